"""Latency, CPU and memory of the nodes, fed in real time by a publisher with default DDS settings.

Arguments: `separate`, `single` or `learned` (default: all three). It plays the real clip if that
lies beside the checkout, and otherwise a simulated flight.
"""

import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT / "test" / "support"))

import ros_harness as ros  # noqa: E402

from lumivo_ros.cli.main import main as lumivo  # noqa: E402
from lumivo_ros.report.metrics import compare  # noqa: E402

WEIGHTS = os.environ.get("LUMIVO_WEIGHTS", ROOT / ".venv" / "weights")
RUNS = {
    "separate": [],
    "single": ["--single-process"],
    "learned": ["--set=frontend.points=learned", f"--set=frontend.weights={WEIGHTS}"],
}


def measure(name: str, clip: Path, events: list, truth: object, folder: Path) -> bool:
    with (
        ros.Stranger() as node,
        ros.Command(folder / name, "up", "--calib", clip, *RUNS[name]) as up,
    ):
        begun = time.monotonic()
        poses, fast = node.listen("/lumivo/odometry_camera"), node.listen("/lumivo/odometry")
        node.advertise()
        up.until(node.is_heard)
        start_s, pids = time.monotonic() - begun, up.nodes()
        before, begun = {n: ros.usage(pid) for n, pid in pids.items()}, time.monotonic()
        node.play(events)
        after, seconds = {n: ros.usage(pid) for n, pid in pids.items()}, time.monotonic() - begun
        time.sleep(0.5)
        begun = time.monotonic()
        up.interrupt()
        stop_s = time.monotonic() - begun
    arrivals = zip(poses, node.arrivals["/lumivo/odometry_camera"])
    ms = [1e3 * (arrived - node.sent_s[ros.stamp_ns(pose)]) for pose, arrived in arrivals]
    median, slowest = np.percentile(ms, (50, 99))
    share, ate_m = len(poses) / len(node.sent_s), compare(ros.trajectory_of(poses), truth).ate_m()
    imu_hz = (len(fast) - 1) / (ros.stamp_ns(fast[-1]) - ros.stamp_ns(fast[0])) * 1e9
    cpu = {n: 100 * (after[n][0] - before[n][0]) / seconds for n in pids}
    print(
        f"{name}: image to pose {median:.1f} ms, 99th percentile {slowest:.1f} ms;"
        f" {share:.1%} of frames have a pose; ATE {ate_m:.4f} m; odometry at {imu_hz:.0f} Hz\n"
        f"  CPU {sum(cpu.values()):.0f} % of a core"
        f" ({', '.join(f'{n} {value:.0f}' for n, value in cpu.items())});"
        f" memory {sum(mb for _, mb in after.values()):.0f} MB;"
        f" ready after {start_s:.1f} s; Ctrl-C took {stop_s:.1f} s"
    )
    quick = name == "learned" or (median < 30 and slowest < 100)
    return quick and share >= 0.95 and ate_m < 0.012 and imu_hz > 190 and stop_s < 5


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
