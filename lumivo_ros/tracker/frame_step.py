"""One frame on its way through the tracker: what its cameras measure, and what is made of that."""

from dataclasses import replace

import numpy as np

from lumivo_ros.geometry.poses import adjoint, inverse, pose_error, pose_step
from lumivo_ros.messages import FEATURE, Frame, MotionPrior, SetAside
from lumivo_ros.tracker.camera_tracker import TrackingResult
from lumivo_ros.tracker.integrity.freezes import FreezeWatch
from lumivo_ros.tracker.integrity.gates import contradicts, is_implausible
from lumivo_ros.tracker.rig_tracker import RigTracker
from lumivo_ros.tracker.state.estimate import Estimate
from lumivo_ros.tracker.state.measurements import PoseFix

_FEATURE_FLOOR = np.diag([1e-3**2] * 3 + [3e-4**2] * 3)  # the error of the pose it starts from


class FrameStep:
    def __init__(
        self, frame: Frame, prior: MotionPrior | None, rig: RigTracker, seconds: float
    ) -> None:
        self.frame, self.prior, self._rig, self.seconds = frame, prior, rig, seconds
        self.cameras = rig.optics.cameras
        self.results: dict[int, TrackingResult] = {}
        self.information: dict[int, float] = {}  # on position, of each camera that was fused
        self.refused = False  # a camera gave a fix that the IMU rules out
        self.contradicted = False  # or the frontend a motion
        self.set_aside = [SetAside(f"{i.role} camera", "frozen") for i in frame.images if i.frozen]
        self._by_frontend: PoseFix | None = None

    @property
    def fixed(self) -> bool:
        return bool(self.information)

    @property
    def matches(self) -> np.ndarray:
        """The frontend's FEATURE rows."""
        prior = self.prior
        return np.zeros(0, FEATURE) if prior is None else np.require(prior.features, None, "C")

    def shares(self) -> dict[int, float]:
        total = max(sum(self.information.values()), 1e-9)
        return {index: information / total for index, information in self.information.items()}

    def measure(
        self, estimate: Estimate, index: int, freezes: FreezeWatch
    ) -> TrackingResult | None:
        rig, guess, covariance = self._rig, estimate.T_odom_body, estimate.pose_covariance()
        if not self.results and (fix := self._follow_frontend(estimate)):
            covariance = np.linalg.inv(np.linalg.inv(covariance) + fix.H)
            guess = guess @ pose_step(covariance @ fix.H @ pose_error(guess, fix.T_odom_body))
            self._by_frontend = fix
        image = rig.images[index]
        if image.camera.thermal and (self.fixed or estimate.inertial):
            twist = (estimate.twist().reshape(2, 3) @ image.T_body_cam[:3, :3])[:, :2]
            flow = np.hypot(*(twist[0] / rig.depth_m + twist[1, ::-1] * (1, -1)))
            if freezes.is_frozen(image.camera.pinhole.focal * flow):
                del rig.images[index]
                self.set_aside.append(SetAside(f"{image.camera.role} camera", "frozen"))
                return None
        if image.age_ns:
            T, timing = estimate.look_back(image.age_ns)
            image = rig.images[index] = replace(
                image, T_body_cam=T @ image.T_body_cam, timing=timing
            )
        return rig.trackers[index].measure(image, guess, covariance)

    def test(self, estimate: Estimate, result: TrackingResult) -> list[PoseFix]:
        """The fixes that may be fused."""
        by_frontend, self._by_frontend = self._by_frontend, None
        # The depths of the frontend's features and of the patches err independently.
        fixes = [by_frontend] if by_frontend and result.direct and not result.landmarks else []
        result.fix, index = result.fix or by_frontend, result.image.camera.lead
        if result.fix is not None and is_implausible(estimate, result.fix):
            result, self.refused = result.refused(), True
        self.results[index] = result
        # Dai IV-C: until lengths are metric, the baseline between the spectra would mislead.
        if result.fix is not None and (estimate.metric or not self.fixed):
            self.information[index] = float(result.fix.H[:3, :3].trace())
            fixes.append(result.fix)
        return fixes

    def _follow_frontend(self, estimate: Estimate) -> PoseFix | None:
        """The frontend's motion, put on the pose that it starts from."""
        prior, T_body_cam = self.prior, self._rig.optics.first.T_body_cam
        if prior is None or prior.T_previous_current is None or not estimate.metric:
            return None
        before, to_body = estimate.measured_pose_at(prior.previous_t_ns), adjoint(T_body_cam)
        if before is None:
            return None
        T = before @ T_body_cam @ prior.T_previous_current @ inverse(T_body_cam)
        covariance = to_body @ prior.covariance @ to_body.T + _FEATURE_FLOOR
        fix = PoseFix(T, np.linalg.inv(covariance), np.zeros(6))
        self.contradicted = contradicts(estimate, fix)
        return None if self.contradicted else fix
