"""Latency, CPU and memory of the nodes, fed in real time by a publisher with default DDS settings.

Arguments: names of RUNS (default: all), each played three times; the medians count. It plays the
real clip if that lies beside the checkout, and otherwise a simulated flight.
"""

import json
import os
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT / "test" / "support"))

import ros_harness as ros  # noqa: E402
from yardstick import yardstick_ms  # noqa: E402

from lumivo_ros.cli.main import main as lumivo  # noqa: E402
from lumivo_ros.report.metrics import compare  # noqa: E402

WEIGHTS = os.environ.get("LUMIVO_WEIGHTS", ROOT / ".venv" / "weights")
REPEATS = int(os.environ.get("LUMIVO_REPEATS", 3))


class Run(NamedTuple):
    settings: tuple[str, ...] = ()  # flags that `lumivo run` takes too
    single_process: bool = False
    yardsticks: float = np.inf
    pss_mb: float = np.inf
    odometry_hz: float = 200
    latency_ms: tuple[float, float] = (30, 100)  # median and 99th percentile


RUNS = {
    "separate": Run(yardsticks=2.0, pss_mb=700),
    "single": Run(single_process=True),
    "fast": Run(("--preset=fast",), single_process=True, yardsticks=1.0, pss_mb=350),
    "separate_50": Run(("--set=ros.odometry_hz=50",), odometry_hz=50),
    "fast_50": Run(("--preset=fast", "--set=ros.odometry_hz=50"), True, odometry_hz=50),
    "learned": Run(
        ("--set=frontend.points=learned", f"--set=frontend.weights={WEIGHTS}"),
        latency_ms=(np.inf, np.inf),
    ),
}


def play(run: Run, clip: Path, events: list, truth: object, log: Path) -> dict[str, float]:
    """The processes are the nodes and `lumivo up`, which starts them."""
    flags = [*run.settings, *["--single-process"] * run.single_process]
    with ros.Stranger() as node, ros.Command(log, "up", "--calib", clip, *flags) as up:
        begun = time.monotonic()
        poses, fast = node.listen("/lumivo/odometry_camera"), node.listen("/lumivo/odometry")
        node.advertise()
        up.until(node.is_heard)
        start_s, pids = time.monotonic() - begun, up.nodes() | {"up": up.process.pid}
        before = {name: ros.usage(pid) for name, pid in pids.items()}
        node.play(events)
        after = {name: ros.usage(pid) for name, pid in pids.items()}
        time.sleep(0.5)
        begun = time.monotonic()
        up.interrupt()
        stop_s = time.monotonic() - begun
    arrivals = zip(poses, node.arrivals["/lumivo/odometry_camera"])
    ms = [1e3 * (arrived - node.sent_s[ros.stamp_ns(pose)]) for pose, arrived in arrivals]
    frames = len(node.sent_s)
    cpu_ms = {name: 1e3 * (after[name][0] - before[name][0]) / frames for name in pids}
    return {
        "latency": np.median(ms),
        "slowest": np.percentile(ms, 99),
        "share": len(poses) / frames,
        "ate_m": compare(ros.trajectory_of(poses), truth).ate_m(),
        "hz": (len(fast) - 1) / (ros.stamp_ns(fast[-1]) - ros.stamp_ns(fast[0])) * 1e9,
        "cpu_ms": sum(cpu_ms.values()),
        "pss_mb": sum(mb for _, mb in after.values()),
        "start_s": start_s,
        "stop_s": stop_s,
        **{f"{name} ms": value for name, value in cpu_ms.items()},
        **{f"{name} MB": mb for name, (_, mb) in after.items()},
    }


def offline_ate_m(run: Run, clip: Path, out: Path) -> float:
    command = ["run", clip, "--sensors", "stereo,imu", "--out", out, *run.settings]
    with ros.Command(out.with_suffix(".log"), *command) as offline:
        assert offline.process.wait() == 0
    return json.loads((out / "summary.json").read_text())["errors"]["ate_m"]


def measure(name: str, clip: Path, events: list, truth: object, folder: Path) -> bool:
    run, plays = RUNS[name], []
    offline_m, before_ms = offline_ate_m(run, clip, folder / name), yardstick_ms(clip)
    for _ in range(REPEATS):
        figures, after_ms = play(run, clip, events, truth, folder / "log"), yardstick_ms(clip)
        unit_ms, before_ms = (before_ms + after_ms) / 2, after_ms
        plays.append(figures | {"unit_ms": unit_ms, "yardsticks": figures["cpu_ms"] / unit_ms})
    m = {key: float(np.median([figures[key] for figures in plays])) for key in plays[0]}
    processes = [key.removesuffix(" MB") for key in m if key.endswith(" MB")]
    each = ", ".join(f"{figures['yardsticks']:.2f}" for figures in plays)
    print(
        f"{name}: image to pose {m['latency']:.1f} ms, 99th percentile {m['slowest']:.1f} ms;"
        f" {m['share']:.1%} of frames have a pose; odometry at {m['hz']:.0f} Hz;"
        f" ATE {m['ate_m']:.4f} m, and {offline_m:.4f} m by `lumivo run`\n"
        f"  CPU {m['yardsticks']:.2f} yardsticks of {m['unit_ms']:.1f} ms ({each});"
        f" PSS {m['pss_mb']:.0f} MB; ready after {m['start_s']:.1f} s;"
        f" Ctrl-C took {m['stop_s']:.1f} s\n  ms a frame and MB: "
        + ", ".join(f"{n} {m[n + ' ms']:.1f} and {m[n + ' MB']:.0f}" for n in processes),
        flush=True,
    )
    quick = m["latency"] < run.latency_ms[0] and m["slowest"] < run.latency_ms[1]
    right = m["share"] >= 0.95 and m["ate_m"] < min(offline_m + 0.002, 0.012)
    right &= abs(m["hz"] / run.odometry_hz - 1) < 0.05
    cheap = m["yardsticks"] <= run.yardsticks and m["pss_mb"] <= run.pss_mb
    return quick and right and cheap and m["stop_s"] < 5


def main() -> int:
    ros.stay_on_this_machine()
    with tempfile.TemporaryDirectory() as name:
        folder, clip = Path(name), ROOT.parent / "shared" / "data" / "euroc-mh01"
        if not clip.is_dir():
            clip = folder / "flight"
            lumivo(["simulate", "--out", str(clip), "--seconds", "18"])
        events, truth = ros.read_events(clip)
        results = [measure(run, clip, events, truth, folder) for run in sys.argv[1:] or RUNS]
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
