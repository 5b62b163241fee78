"""Kim's section 6 on one pair of frames: energies, convergence and the linearity index."""

from dataclasses import dataclass

import numpy as np

from lumivo_ros.evaluation.energies import DirectEnergy, Energy, FeatureEnergy, Images
from lumivo_ros.geometry.poses import pose_error, pose_step
from lumivo_ros.geometry.stereo import RectifiedCamera
from lumivo_ros.settings.estimator import TrackerSettings

AXES = ("x", "y", "z", "about x", "about y", "about z")
ENERGY_REACH = np.repeat([0.3, 0.2], 3)  # metres and radians, as in Kim's figure 8
LINEARITY_REACH = 0.05  # the same, of figure 10
SWEEP = np.linspace(-1, 1, 41) * np.abs(np.linspace(-1, 1, 41))  # dense near the true pose

_ITERATIONS = 20  # on each level
_SETTLED_PX = 0.02  # of the level


@dataclass(frozen=True, eq=False)
class Study:
    """Each dict is by method: features, direct, and for `histories` both."""

    measured_truth: bool  # False: the two-stage estimate stands in for the true pose
    matches: int
    patches: int
    energies: dict[str, np.ndarray]  # (6, len(SWEEP)), at SWEEP * ENERGY_REACH from the truth
    histories: dict[str, np.ndarray]  # (iterations + 1, 6): the pose's error
    linearity: dict[str, np.ndarray]  # (6,): the index per metre or radian; NaN if h is constant


def study_pair(
    camera: RectifiedCamera,
    before: Images,
    now: Images,
    T_before_now: np.ndarray | None,
    settings: TrackerSettings,
) -> Study:
    """`T_before_now` is the camera's true motion, if that is known."""
    start = np.eye(4)
    features = FeatureEnergy(camera, before, now, start if T_before_now is None else T_before_now)
    direct = DirectEnergy(camera, before, now, features.matches, settings)
    depth_m = camera.focal * camera.baseline_m / max(np.median(features.matches[:, 2]), 0.5)
    pixel = np.repeat([depth_m, 1.0], 3) / camera.focal  # steps that move the image by about one
    by_features = descend(features, start, features.levels, pixel)
    paths = {
        "features": by_features,
        "direct": descend(direct, start, direct.levels, pixel),
        "both": by_features + descend(direct, by_features[-1], direct.levels[-1:], pixel)[1:],
    }
    truth = paths["both"][-1] if T_before_now is None else T_before_now
    methods: dict[str, Energy] = {"features": features, "direct": direct}
    return Study(
        measured_truth=T_before_now is not None,
        matches=len(features.matches),
        patches=len(direct.patches.planes),
        energies={name: sweep(energy, truth) for name, energy in methods.items()},
        histories={
            name: np.array([pose_error(truth, T) for T in path]) for name, path in paths.items()
        },
        linearity={
            name: linearity(energy, truth, pixel * 2 ** energy.levels[-1])
            for name, energy in methods.items()
        },
    )


def sweep(energy: Energy, truth: np.ndarray) -> np.ndarray:
    """Along each degree of freedom, with the other five at their true values."""
    steps = np.diag(ENERGY_REACH)
    return np.array([[energy.value(truth @ pose_step(s * step)) for s in SWEEP] for step in steps])


def descend(
    energy: Energy, start: np.ndarray, levels: tuple[int, ...], pixel: np.ndarray
) -> list[np.ndarray]:
    """The poses that Gauss-Newton visits, with no prior."""
    poses = [start]
    for level in levels:
        for _ in range(_ITERATIONS):
            system = energy.system(poses[-1], level)
            step = -np.linalg.lstsq(system[:, :6], system[:, 6], rcond=None)[0]
            poses.append(poses[-1] @ pose_step(step))
            if np.linalg.norm(step / pixel) < _SETTLED_PX * 2**level:
                break
    return poses


def linearity(energy: Energy, truth: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """|h''/h'| of Kim (14) for each axis: the median over the points, by central differences."""
    centre, indices = energy.measurements(truth), []
    for size, step in zip(steps, np.diag(steps)):
        ahead, behind = (energy.measurements(truth @ pose_step(s)) for s in (step, -step))
        slope, bend = (ahead - behind) / 2, ahead - 2 * centre + behind
        moving = np.isfinite(bend) & (np.abs(slope) > 1e-7)
        indices.append(
            np.median(np.abs(bend[moving] / slope[moving])) / size if moving.any() else np.nan
        )
    return np.array(indices)
