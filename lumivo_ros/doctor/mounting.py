"""Checks of the IMU against the camera: its clock, its axes, its mounting, and the scale."""

from collections.abc import Iterator, Sequence

import numpy as np

from lumivo_ros.doctor import alignment, tracks
from lumivo_ros.doctor.alignment import SIGNED_PERMUTATIONS, CameraMotion, GyroFit
from lumivo_ros.doctor.evidence import Evidence
from lumivo_ros.doctor.findings import Finding, Severity
from lumivo_ros.geometry.frames import R_LINK_OPTICAL
from lumivo_ros.geometry.scipy_rotation import scipy_rotation
from lumivo_ros.settings.driver import advised

_LEARNED_OFFSET_S, _LEARNED_DEG = 0.05, 3.0  # what the estimator learns by itself
_LEAST_TURNING = 0.04  # rad/s
_ILL_FITTING = 0.25  # of the turning is unexplained; one camera alone leaves up to this
_WRONG_AXIS_DEG = 15.0  # one camera over flat ground misjudges the axis by some degrees
_ONE_AXIS = "not checked: it turned about one axis"
_MOVE = "turn the rig about all three axes, and move it, within the first half minute"


def check_mounting(
    evidence: Evidence, steps: Sequence[tracks.TrackStep], trust_stereo: bool, trust_accel: bool
) -> Iterator[Finding]:
    samples = evidence.imu
    if len(samples) < 100 or not steps or not samples["gyro"].any():
        return
    reach_ns = round(2e9 * alignment.SEARCH_S)
    samples = samples[samples["t_ns"] < steps[-1].end_ns + reach_ns]
    samples = samples[samples["t_ns"] > steps[0].start_ns - reach_ns]
    if len(samples) < 100:
        return
    t_s = (samples["t_ns"] - samples["t_ns"][0]) / 1e9
    motion = _measure(evidence, steps, int(samples["t_ns"][0]), trust_stereo)
    rates = motion.turns / (motion.end_s - motion.start_s)[:, None]
    fit = None
    if len(rates) >= 12 and np.linalg.norm(rates.std(axis=0)) > _LEAST_TURNING:
        fit = alignment.fit_gyro(motion, t_s, samples["gyro"])
    if fit is None:
        yield Finding(
            Severity.NOTE, "camera to IMU", "not checked: too little turning was seen", _MOVE
        )
        return
    if fit.unexplained > _ILL_FITTING and alignment.lacks_quick_turns(
        motion, fit, t_s, samples["gyro"]
    ):
        found = "the video is stabilised: it lacks the quick turns that the gyro feels"
        change = "turn the stabilisation off, or run without the IMU"
        yield Finding(Severity.FAULT, f"{evidence.lead} camera", found, change)
        return
    if fit.unexplained > 0.5:
        found = f"at no time offset within {alignment.SEARCH_S:.0f} s does the gyro fit the images"
        change = "check that it is this rig's IMU, its clock, and the lens's calibration"
        level = Severity.FAULT if trust_stereo or rates.std(axis=0).max() > 0.2 else Severity.NOTE
        yield Finding(level, "camera to IMU", found, change)
        return
    yield from (misscaled := list(_gyro_scale(fit)))
    if fit.only_axis is not None:
        yield _time_offset(evidence, fit)
        yield _one_axis(evidence, fit, fit.only_axis)
        return
    if not trust_stereo and not misscaled:
        fit = alignment.refine_by_rays(fit, motion, t_s, samples["gyro"])
    yield _time_offset(evidence, fit)
    yield _rotation(evidence, fit)
    if trust_accel and np.linalg.det(fit.R_gyro_cam) > 0 and fit.rotation_sigma < 0.05:
        lever_m = evidence.view.T_body_cam[:3, 3]
        changes = alignment.acceleration_changes(motion, fit, t_s, samples, lever_m)
        yield from _acceleration(evidence, *changes, has_depth=motion.shifts is not None)


def lever(evidence: Evidence) -> Iterator[Finding]:
    distance_m = float(np.linalg.norm(evidence.view.T_body_cam[:3, 3]))
    if evidence.rig.imu is not None and distance_m > 3:
        found = f"they are {distance_m:.1f} m apart"
        yield Finding(Severity.FAULT, "camera to IMU", found, "give the translation in metres")


def _measure(
    evidence: Evidence, steps: Sequence[tracks.TrackStep], zero_ns: int, stereo: bool
) -> CameraMotion:
    solve = tracks.motion_from_depth if stereo else tracks.turn_from_one_camera
    plain = [step for step in steps if not step.repeats]
    solved = [(s, T) for s in plain if (T := solve(s, evidence.view.camera)) is not None]
    times = np.array([(s.start_ns - zero_ns, s.end_ns - zero_ns) for s, _ in solved]).reshape(-1, 2)
    turns = np.array(
        [scipy_rotation().from_matrix(T[:3, :3]).as_rotvec() for _, T in solved]
    ).reshape(-1, 3)
    shifts = np.array([T[:3, 3] for _, T in solved]) if stereo else None
    rays = np.full((2, len(solved), tracks.CORNERS, 3), np.nan)
    for k, (step, _) in enumerate(solved):
        rays[:, k, : len(step.corners)] = tracks.bearings(step, evidence.view.camera)
    return CameraMotion(times[:, 0] / 1e9, times[:, 1] / 1e9, rays, turns, shifts)


def _one_axis(evidence: Evidence, fit: GyroFit, axis: np.ndarray) -> Finding:
    """The rotation about the only axis of turning stays unknown, but that axis can be compared."""
    stated = evidence.view.T_body_cam[:3, :3] @ fit.R_gyro_cam.T @ axis
    error = float(np.degrees(np.arccos(np.clip(stated @ axis, -1, 1))))
    if error < _WRONG_AXIS_DEG:
        return Finding(Severity.NOTE, "camera to IMU", _ONE_AXIS, _MOVE)
    found = f"the transform is wrong: they turn about axes that are {error:.0f} degrees apart"
    return Finding(
        Severity.FAULT, "camera to IMU", found, advised(_MOVE, evidence.driver.transforms)
    )


def _time_offset(evidence: Evidence, fit: GyroFit) -> Finding:
    size = f"{fit.offset_s * 1e3:+.1f} ms (+-{fit.offset_sigma_s * 1e3:.1f})"
    certain_s = abs(fit.offset_s) - 3 * fit.offset_sigma_s
    if certain_s < 0.003:
        return Finding(Severity.OK, "time offset", size)
    rig = evidence.rig
    stated_ns = rig.thermal_to_imu_ns if evidence.lead == "thermal" else rig.camera_to_imu_ns
    change = f"set timeshift_cam_imu to {stated_ns / 1e9 + fit.offset_s:.4f}"
    found = f"{size} must be added to the camera's stamps"
    if certain_s > _LEARNED_OFFSET_S:
        return Finding(Severity.FAULT, "time offset", found, change)
    return Finding(Severity.NOTE, "time offset", f"{found}, which the estimator learns", change)


def _gyro_scale(fit: GyroFit) -> Iterator[Finding]:
    found = f"it turns {fit.scale:.3g} times as fast as the images"
    if 40 < fit.scale < 80:
        change = "multiply them by pi/180 for rad/s"
        yield Finding(Severity.FATAL, "gyroscope", f"{found}, so its rates are in degrees", change)
    elif abs(np.log(fit.scale)) > 0.06 + fit.unexplained:
        change = "check its unit and range, and that the focal length is for this image size"
        yield Finding(Severity.FAULT, "gyroscope", found, change)


def _rotation(evidence: Evidence, fit: GyroFit) -> Finding:
    """Compared in the raw camera's frame, as the calibration file has it."""
    stated = evidence.cameras[evidence.lead].T_body_cam[:3, :3]
    implied = fit.R_gyro_cam @ evidence.view.T_body_cam[:3, :3].T @ stated
    axes = min(SIGNED_PERMUTATIONS, key=lambda P: np.linalg.norm(implied - P @ stated))
    if np.linalg.det(implied) < 0:
        found = f"flipped axes: they are left-handed, and nearest to {_spell(axes)}"
        return Finding(Severity.FAULT, "gyroscope", found, "mend the signs in the driver")
    error, sigma = _degrees(implied, stated), float(np.degrees(fit.rotation_sigma))
    size = f"{error:.1f} degrees (+-{sigma:.1f}) from what the data imply"
    rows = np.round(implied, 4).tolist()
    change = f"the data imply R_imu_cam = {rows}, whose transpose goes into Kalibr's T_cam_imu"
    if error - 3 * sigma > _LEARNED_DEG:
        inverted, flipped = _degrees(implied, stated.T), _degrees(implied, axes @ stated)
        causes = []
        if inverted < min(5 + 3 * sigma, error / 2, flipped + 0.5 + 2 * sigma):
            causes.append("the transform is inverted")
        if flipped < min(5 + 3 * sigma, error / 2, inverted + 0.5 + 2 * sigma):
            causes.append(f"the IMU has flipped axes and gives {_spell(axes)}")
        if _degrees(implied, stated @ R_LINK_OPTICAL) < min(5 + 3 * sigma, error / 2):
            causes.insert(0, "the camera's frame is a link with x forward, and no optical frame")
        change = advised(change, evidence.driver.transforms)
        found = f"{', or '.join(causes) or 'the transform is wrong'}: its rotation is {size}"
        return Finding(Severity.FAULT, "camera to IMU", found, change)
    if sigma > 2:
        return Finding(Severity.NOTE, "camera to IMU", _ONE_AXIS, _MOVE)
    if error - 3 * sigma > 0.7:
        found = f"the rotation is {size}, which the estimator learns"
        return Finding(Severity.NOTE, "camera to IMU", found, change)
    return Finding(Severity.OK, "camera to IMU", f"the rotation is {size}")


def _acceleration(
    evidence: Evidence, seen: np.ndarray, lever: np.ndarray, felt: np.ndarray, has_depth: bool
) -> Iterator[Finding]:
    """Try every order and sign of the accelerometer's axes, each with its best scale."""
    if len(seen) < 15:
        return

    def fit(P: np.ndarray) -> tuple[float, float, float]:
        moved = np.einsum("nijk,jk->ni", felt, P) + lever
        scale = max(float((moved * seen).sum() / max((seen * seen).sum(), 1e-12)), 0.0)
        return _rms(moved - scale * seen), scale, _rms(moved)

    fits = [fit(P) for P in SIGNED_PERMUTATIONS]
    best = min(range(len(fits)), key=lambda k: fits[k][0])
    error, scale, signal = fits[0]
    if error > 0.25 and fits[best][0] < 0.5 * error:
        axes = _spell(SIGNED_PERMUTATIONS[best].T) + ("" if has_depth else ", or the opposite")
        found = f"flipped axes: in the gyro's frame it gives {axes}"
        yield Finding(Severity.FAULT, "accelerometer", found, "mend the axes in the driver")
    elif has_depth and error < 0.4 * signal:
        stated_m = evidence.view.camera.baseline_m
        found = f"the IMU implies a baseline of {stated_m * scale:.3f} m, for {stated_m:.3f} stated"
        if abs(np.log(scale)) > 0.15 + error / signal:
            change = "check the baseline's unit, and the size of the calibration target"
            yield Finding(Severity.FAULT, "scale", found, change)
        else:
            yield Finding(Severity.OK, "scale", found)
    elif has_depth:
        yield Finding(Severity.NOTE, "scale", "not checked: too little acceleration", _MOVE)


def _rms(vectors: np.ndarray) -> float:
    return float(np.sqrt((vectors**2).sum(axis=1).mean()))


def _degrees(a: np.ndarray, b: np.ndarray) -> float:
    return float(np.degrees(np.arccos(np.clip((np.trace(a.T @ b) - 1) / 2, -1, 1))))


def _spell(P: np.ndarray) -> str:
    """Such as (x, -z, y)."""
    names = ["-" * int(row.sum() < 0) + "xyz"[np.abs(row).argmax()] for row in P]
    return f"({', '.join(names)})"
