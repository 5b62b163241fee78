"""Tracks the same two seconds of simulated stereo and IMU data on two machines, and compares.

    python tools/same_flight.py record FILE     on the first
    python tools/same_flight.py compare FILE    on the second; exits 1 if the poses differ

FILE is a pickle of the images, the IMU samples and the first machine's states.
"""

import argparse
import pickle
import platform
import sys
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from lumivo_ros.config import load_settings
from lumivo_ros.geometry.rig import Rig
from lumivo_ros.messages import State, Status
from lumivo_ros.pipeline.runner import Pipeline
from lumivo_ros.sim.flight import Flight
from lumivo_ros.sim.paths import named_path
from lumivo_ros.sim.rigs import half_resolution, simulated_rig
from lumivo_ros.sync.images import sensor_messages

SECONDS, UP_TO_SPEED_S = 2.0, 4.0
# Images are float32, and each CPU orders and fuses the sums over them in its own way.
MOST_M, MOST_RAD = 1e-5, 1e-5


def track(rig: Rig, shots: list[tuple]) -> list[State]:
    pipeline, steps = Pipeline(rig, load_settings()), []
    for t_ns, imu, left, right in shots:
        steps += pipeline.feed(sensor_messages(t_ns, left, right, imu))
    return [step.tracked.state for step in steps + pipeline.finish()]


def record(file: Path) -> None:
    rig, path = half_resolution(simulated_rig("stereo,imu")), named_path("eight", 0)
    flight = Flight(lambda t: path(t + UP_TO_SPEED_S), SECONDS, "steady", 0, rig)
    shots = [(shot.t_ns, shot.imu, shot.left, shot.right) for shot in flight]
    file.write_bytes(pickle.dumps((platform.machine(), rig, shots, track(rig, shots))))


def compare(file: Path) -> None:
    machine, rig, shots, expected = pickle.loads(file.read_bytes())
    states = track(rig, shots)
    if [(s.t_ns, s.status) for s in states] != [(s.t_ns, s.status) for s in expected]:
        sys.exit("the frames or their statuses differ")
    if states[-1].status is not Status.TRACKING:
        sys.exit("neither machine tracks the flight")
    T_here, T_there = (np.array([s.T_odom_body for s in run]) for run in (states, expected))
    T_between = np.linalg.inv(T_there) @ T_here
    apart_m = np.linalg.norm(T_between[:, :3, 3], axis=1).max()
    apart_rad = Rotation.from_matrix(T_between[:, :3, :3]).magnitude().max()
    path_m = np.linalg.norm(np.diff(T_there[:, :3, 3], axis=0), axis=1).sum()
    print(
        f"{len(states)} frames, {path_m:.1f} m: {platform.machine()} and {machine} differ by at "
        f"most {apart_m:.1e} m and {apart_rad:.1e} rad"
    )
    if not (apart_m < MOST_M and apart_rad < MOST_RAD):
        sys.exit(f"the limits are {MOST_M} m and {MOST_RAD} rad")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("step", choices=["record", "compare"])
    parser.add_argument("file", type=Path)
    arguments = parser.parse_args()
    {"record": record, "compare": compare}[arguments.step](arguments.file)
