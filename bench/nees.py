"""Is the covariance honest? The NEES of the translation over 1 s, on 20 simulated flights.

The error has three degrees of freedom, so an exact covariance gives a mean of 3.
"""

import argparse
import itertools
import sys

import numpy as np

from lumivo_ros.config import Settings
from lumivo_ros.messages import State, Status
from lumivo_ros.pipeline.runner import Pipeline
from lumivo_ros.sim.flight import FRAME_PERIOD_NS, Flight
from lumivo_ros.sim.rigs import half_resolution, simulated_rig
from lumivo_ros.sync.images import sensor_messages

PATHS, LIGHTS = ("eight", "wander", "circle", "dash", "square"), ("steady", "switched")
FLIGHTS, SECONDS, LIMITS = 20, 10.0, (1.0, 9.0)
FRAMES_A_SECOND = 10**9 // FRAME_PERIOD_NS


def track(flight: Flight) -> list[State]:
    pipeline, steps = Pipeline(flight.rig, Settings()), []
    for shot in flight:
        done = pipeline.feed(sensor_messages(*shot))
        steps += [step.tracked.state for step in done]
    return [state for state in steps if state.status is not Status.STARTING]


def nees(flight: Flight, before: State, now: State) -> float:
    """The truth is turned to the earlier pose's heading, which no sensor can know."""
    T_before, T_now = flight.truth(before.t_ns), flight.truth(now.t_ns)
    R = before.T_odom_body[:3, :3] @ T_before[:3, :3].T
    if flight.rig.imu is not None:  # an error of tilt counts as an error of the motion
        yaw = np.arctan2(R[1, 0] - R[0, 1], R[0, 0] + R[1, 1])
        R = np.array([[np.cos(yaw), -np.sin(yaw), 0], [np.sin(yaw), np.cos(yaw), 0], [0, 0, 1]])
    error = now.position - before.position - R @ (T_now - T_before)[:3, 3]
    return float(error @ np.linalg.solve(now.motion_covariance, error))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sensors", default="stereo,imu", choices=["stereo,imu", "stereo"])
    parser.add_argument("--half-size", action="store_true", help="quicker, with smaller images")
    options = parser.parse_args()
    rig = simulated_rig(options.sensors)
    rig = half_resolution(rig) if options.half_size else rig
    means = []
    for seed, path, light in zip(range(FLIGHTS), itertools.cycle(PATHS), itertools.cycle(LIGHTS)):
        flight = Flight(path, SECONDS, light, seed, rig)
        states = track(flight)
        values = [nees(flight, *pair) for pair in zip(states, states[FRAMES_A_SECOND:])]
        means.append(np.mean(values))
        figures = f"mean {means[-1]:6.2f}, median {np.median(values):5.2f}, max {max(values):6.1f}"
        print(f"seed {seed:2} {path:7} {light:9} {figures}", flush=True)
    print(f"mean NEES {np.mean(means):.2f}; it must lie between {LIMITS[0]:g} and {LIMITS[1]:g}")
    return int(not LIMITS[0] <= np.mean(means) <= LIMITS[1])


if __name__ == "__main__":
    sys.exit(main())
