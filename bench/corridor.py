"""What lines do for stereo odometry in a bare corridor, over five seeds."""

import sys

import numpy as np

from lumivo_ros.config import load_settings
from lumivo_ros.pipeline.runner import Pipeline
from lumivo_ros.recordings import Trajectory
from lumivo_ros.report.metrics import compare
from lumivo_ros.sim.flight import Flight
from lumivo_ros.sim.rigs import simulated_rig
from lumivo_ros.sync.images import sensor_messages

SECONDS, SEEDS, WANTED_CUT = 15.0, range(5), 0.25


def errors_m(seed: int) -> list[float]:
    """The live ATE without lines and with them."""
    flight = Flight("corridor", SECONDS, seed=seed, rig=simulated_rig("stereo"))
    options = ({"mapper.enabled": False, "frontend.lines": on} for on in (False, True))
    runs = {Pipeline(flight.rig, load_settings(overrides=option)): [] for option in options}
    for shot in flight:
        for pipeline, states in runs.items():
            states += [s.tracked.state for s in pipeline.feed(sensor_messages(*shot))]
    t_ns = np.array([state.t_ns for state in states])
    truth = Trajectory(t_ns, flight.trajectory.poses(t_ns / 1e9))
    poses = (np.array([state.T_odom_body for state in states]) for states in runs.values())
    return [compare(Trajectory(t_ns, estimate), truth).ate_m() for estimate in poses]


def main() -> int:
    table = 1e3 * np.array([errors_m(seed) for seed in SEEDS])
    for name, (points, lines) in [*zip(SEEDS, table), ("mean", table.mean(0))]:
        print(f"seed {name}: ATE {points:.1f} mm with points, {lines:.1f} mm with lines too")
    cut = 1 - table[:, 1].mean() / table[:, 0].mean()
    print(f"lines cut the mean by {cut:.0%}; wanted: {WANTED_CUT:.0%}")
    return int(cut < WANTED_CUT)


if __name__ == "__main__":
    sys.exit(main())
