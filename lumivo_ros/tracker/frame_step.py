"""One frame on its way through the tracker, and how its cameras are measured."""

from dataclasses import replace

import numpy as np

from lumivo_ros.geometry.poses import adjoint, inverse, pose_error, pose_step
from lumivo_ros.messages import FEATURE, Frame, MotionPrior, SetAside
from lumivo_ros.tracker.integrity.consistency import ConsistencyTest, Selection
from lumivo_ros.tracker.integrity.imu_health import ImuReport
from lumivo_ros.tracker.results import Prediction, TrackingResult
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
        self.imu: ImuReport | None = None
        self.results: dict[int, TrackingResult] = {}
        self.by_frontend: PoseFix | None = None
        self.selection = Selection()
        self.heights_set_aside: list[SetAside] = []

    @property
    def fixed(self) -> bool:
        return bool(self.selection.information)

    @property
    def matches(self) -> np.ndarray:
        """The frontend's FEATURE rows."""
        prior = self.prior
        return np.zeros(0, FEATURE) if prior is None else np.require(prior.features, None, "C")

    @property
    def set_aside(self) -> tuple[SetAside, ...]:
        return (
            *(self.imu.set_aside if self.imu else ()),
            *self._rig.set_aside,
            *self.selection.set_aside,
            *self.heights_set_aside,
        )

    def shares(self) -> dict[int, float]:
        total = max(sum(self.selection.information.values()), 1e-9)
        return {index: part / total for index, part in self.selection.information.items()}

    def measure(self, estimate: Estimate, test: ConsistencyTest) -> None:
        """Nothing is fused yet. What one camera finds only tells the next where to look."""
        rig, self.by_frontend = self._rig, self._follow_frontend(estimate)
        hint = second_choice = test.probation.hint(estimate) or self.by_frontend
        for index, image in list(rig.images.items()):
            guess = prediction = test.prediction(estimate, index)
            # Features slip on repeating patterns, so with an IMU they are only the second choice.
            if hint is not None and (
                not estimate.inertial
                or (hint is not second_choice and not prediction.open and prediction.allows(hint))
            ):
                guess, hint = _narrowed(prediction, hint), None
            if image.age_ns:
                T, timing = estimate.look_back(image.age_ns, guess.T_odom_body)
                image = rig.images[index] = replace(
                    image, T_body_cam=T @ image.T_body_cam, timing=timing
                )
            result = self.results[index] = rig.trackers[index].measure(
                image, prediction, guess, hint
            )
            hint = result.heaviest.fix if result.heaviest else result.direct or second_choice

    def _follow_frontend(self, estimate: Estimate) -> PoseFix | None:
        """The frontend's motion, put on the pose that it starts from."""
        prior, first = self.prior, self._rig.optics.first
        if prior is None or prior.T_previous_current is None or not estimate.metric:
            return None
        before, to_body = estimate.measured_pose_at(prior.previous_t_ns), adjoint(first.T_body_cam)
        if before is None or first.index not in self._rig.images:
            return None
        T = before @ first.T_body_cam @ prior.T_previous_current @ inverse(first.T_body_cam)
        covariance = to_body @ prior.covariance @ to_body.T + _FEATURE_FLOOR
        return PoseFix(T, np.linalg.inv(covariance), np.zeros(6))


def _narrowed(prediction: Prediction, fix: PoseFix) -> Prediction:
    T, covariance = (
        prediction.T_odom_body,
        np.linalg.inv(np.linalg.inv(prediction.covariance) + fix.H),
    )
    return Prediction(
        T @ pose_step(covariance @ fix.H @ pose_error(T, fix.T_odom_body)), covariance
    )
