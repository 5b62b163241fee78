"""Whether learned points keep up with a 20 Hz recording, on two cores, offline and in the nodes.

Takes a recording's path. DDS stays on this machine.
"""

import importlib.util
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from lumivo_ros.networks.loading import load_networks
from lumivo_ros.nodes.runtime.environment import prepare_environment
from lumivo_ros.recordings import open_recording
from lumivo_ros.settings.frontend import FrontendSettings

ROOT = Path(__file__).resolve().parents[1]
LUMIVO = [sys.executable, "-m", "lumivo_ros.cli"]
LEARNED = "--set=frontend.points=learned"
FRAME_MS, LEAST_SHARE = 50.0, 0.95  # of the frames, that get a pose through the nodes


def networks_are_in_time(path: Path) -> bool:
    settings, recording = FrontendSettings(), open_recording(path)
    detect, match = load_networks(settings)
    times, before = [], None
    lefts = recording.shots("left", recording.assign(recording.rig())["left"])
    for _, shot in zip(range(15), lefts):
        image = shot.decode()
        start = time.perf_counter()
        points = detect(image)
        middle = time.perf_counter()
        match(before or points, points)
        times.append((middle - start, time.perf_counter() - middle))
        before = points
    detecting, matching = 1e3 * np.median(times, 0)
    print(f"networks: {detecting:.0f} ms to detect and {matching:.0f} ms to match")
    return detecting + matching < settings.network_delay_ms


def offline_keeps_up(path: Path) -> bool:
    with tempfile.TemporaryDirectory() as out:
        command = [*LUMIVO, "run", path, "--out", out, LEARNED]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        spent = json.loads(Path(out, "summary.json").read_text())["cpu_ms_per_frame"]
    print(f"offline: {spent:.1f} ms of CPU a frame over all threads, of {FRAME_MS:.0f}")
    return spent < FRAME_MS


def nodes_keep_up(path: Path) -> bool:
    if importlib.util.find_spec("rclpy") is None:
        print("nodes: skipped, as ROS is absent")
        return True
    import rclpy
    from nav_msgs.msg import Odometry

    rclpy.init()
    node, arrivals = rclpy.create_node("learned_bench"), []
    node.create_subscription(
        Odometry, "/lumivo/odometry_camera", lambda _: arrivals.append(time.monotonic()), 100
    )
    commands = [*LUMIVO, "up", "--calib", path, LEARNED], [*LUMIVO, "play", path]
    drone, player = (subprocess.Popen(c, stdout=subprocess.DEVNULL) for c in commands)
    try:
        deadline = time.monotonic() + 900  # leaves time to compile
        while time.monotonic() < deadline and drone.poll() is None:
            rclpy.spin_once(node, timeout_sec=0.1)
            if player.poll() is not None:
                deadline = min(deadline, time.monotonic() + 0.5)
    finally:
        for process in (player, drone):
            process.send_signal(signal.SIGINT)
            process.wait(30)
        rclpy.shutdown()
    frames, gaps = open_recording(path).frame_count, np.diff(arrivals or [0, np.inf])
    print(f"nodes: poses for {len(arrivals)} of {frames} frames, at most {gaps.max():.3f} s apart")
    return len(arrivals) >= LEAST_SHARE * frames


def main() -> int:
    path = Path(sys.argv[1]) if sys.argv[1:] else ROOT.parent / "shared/data/euroc-mh01"
    if not path.exists():
        print(f"skipped: no recording at {path}")
        return 0
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    os.environ.setdefault("LUMIVO_WEIGHTS", str(ROOT / ".venv/weights"))
    os.environ.update(
        ROS_AUTOMATIC_DISCOVERY_RANGE="LOCALHOST", ROS_LOCALHOST_ONLY="1", ROS_DOMAIN_ID="97"
    )
    prepare_environment()
    held = [check(path) for check in (nodes_keep_up, networks_are_in_time, offline_keeps_up)]
    return int(not all(held))


if __name__ == "__main__":
    sys.exit(main())
