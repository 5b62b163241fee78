"""Peak memory and time per frame of `lumivo run`, on a flight and on one ten times as long.

The long one plays the same images forth and back, turning where the vehicle is at rest. A machine's
speed drifts, so time is set against that of sync, which does the same work for every frame.
"""

import csv
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from lumivo_ros.sim.flight import FRAME_PERIOD_NS, Flight
from lumivo_ros.sim.paths import eight
from lumivo_ros.sim.recording import write_recording

LUMIVO = [sys.executable, "-m", "lumivo_ros.cli"]
SECONDS, PASSES = 20.0, 10
PEAK_LIMIT_MB, GROWTH_LIMIT_MB, SLOWDOWN_LIMIT = 600, 30, 1.25
# The child reads its own peak: getrusage would count that of the process which started it.
MEASURED = """
import sys
from lumivo_ros.cli.main import main
status = main(sys.argv[1:])
print(open("/proc/self/status").read().partition("VmHWM:")[2].split()[0])
sys.exit(status)
"""


def forth_and_back(t: float) -> tuple[np.ndarray, float]:
    return eight(SECONDS / 2 * (1 - np.cos(np.pi * t / SECONDS)))


def lengthen(short: Path, long: Path) -> None:
    """The images are used again; the IMU's samples are new."""
    frames = round(SECONDS * 1e9) // FRAME_PERIOD_NS
    flight = Flight(forth_and_back, PASSES * SECONDS)
    for name in ("cam0", "cam1", "imu0"):
        (long / name).mkdir(parents=True)
        (long / name / "sensor.yaml").symlink_to(short / name / "sensor.yaml")
    shown = [frames - abs(k % (2 * frames) - frames) for k in range(len(flight))]
    rows = [f"{k * FRAME_PERIOD_NS},{old * FRAME_PERIOD_NS}.png\n" for k, old in enumerate(shown)]
    for name in ("cam0", "cam1"):
        (long / name / "data").symlink_to(short / name / "data")
        (long / name / "data.csv").write_text("".join(rows))
    samples = np.concatenate([samples for samples, _ in flight.inertial()])
    table = np.column_stack([samples["t_ns"], samples["gyro"], samples["accel"]])
    np.savetxt(long / "imu0" / "data.csv", table, ["%d"] + ["%.9f"] * 6, ",")


def run(recording: Path, out: Path, adjust: bool = False) -> tuple[float, np.ndarray]:
    """The peak in MB, and each frame's time in sync and in all stages."""
    command = [sys.executable, "-c", MEASURED, "run", str(recording), "--out", str(out)]
    command.append(f"--set=mapper.adjust={adjust}")
    peak_kb = int(subprocess.check_output(command, text=True).split()[-1])
    with (out / "frames.csv").open() as file:
        times = [
            (float(row["sync_ms"]), sum(float(v) for k, v in row.items() if k.endswith("_ms")))
            for row in csv.DictReader(file)
        ]
    return peak_kb / 1024, np.array(times)


def main() -> int:
    subprocess.run([*LUMIVO, "compile"], check=True)  # the compiler's memory is not a run's
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_recording(folder / "short", seconds=SECONDS + 0.05, path=forth_and_back)
        lengthen(folder / "short/mav0", folder / "long/mav0")
        short_mb, _ = run(folder / "short", folder / "out")
        long_mb, times = run(folder / "long", folder / "out")
        adjusted_mb, _ = run(folder / "long", folder / "out", adjust=True)
    costs = [part[:, 1].sum() / part[:, 0].sum() for part in np.array_split(times, PASSES // 2)]
    slowdown = costs[-1] / costs[0]
    print(f"peak memory: {short_mb:.0f} MB, and {long_mb:.0f} MB on {PASSES} times the frames")
    print(
        f"with the final bundle adjustment, whose memory is that of one span: {adjusted_mb:.0f} MB"
    )
    print(f"time per frame in units of sync's, by fifths: {np.round(costs, 2).tolist()}")
    failures = {
        f"the peak is above {PEAK_LIMIT_MB} MB": max(short_mb, long_mb, adjusted_mb)
        > PEAK_LIMIT_MB,
        f"memory grows by more than {GROWTH_LIMIT_MB} MB": long_mb - short_mb > GROWTH_LIMIT_MB,
        f"the last fifth takes {slowdown:.2f} times the first": slowdown > SLOWDOWN_LIMIT,
    }
    print("; ".join(text for text, failed in failures.items() if failed) or "flat")
    return int(any(failures.values()))


if __name__ == "__main__":
    sys.exit(main())
