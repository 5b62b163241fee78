"""Decides which sensors are believed in a frame. docs/integrity.md derives the rules."""

from dataclasses import dataclass, field

import numpy as np

from lumivo_ros.inertial.start import MAX_SCALE_SIGMA
from lumivo_ros.messages import SetAside
from lumivo_ros.settings.estimator import TrackerSettings
from lumivo_ros.tracker.integrity.corroboration import LARGE_M, RICH, Circumstances, Corroboration
from lumivo_ros.tracker.integrity.imu_health import RESTING_RAD, ImuReport
from lumivo_ros.tracker.integrity.imu_trust import ImuTrust
from lumivo_ros.tracker.integrity.innovation import (
    NOISIEST,
    Innovation,
    between,
    excess,
    gates,
    innovation,
    model_error,
)
from lumivo_ros.tracker.integrity.probation import Probation
from lumivo_ros.tracker.integrity.scale import ScaleVariance
from lumivo_ros.tracker.points.groups import MIN_LANDMARKS
from lumivo_ros.tracker.results import Group, Prediction, TrackingResult
from lumivo_ros.tracker.state.estimate import Estimate
from lumivo_ros.tracker.state.measurements import Measurement, PoseFix, Revision

_USUAL_CHI2 = 5.35  # the median, with six degrees of freedom
_LEARNING_S = 0.5  # the time constant of the factor on a camera's covariance
_USUAL_NOISE = 3.0  # blur and changing light give up to this factor
_AT_EASE = 1.5  # and a view that is to clear a doubt must need less
_SPEED_ERROR = 0.01  # and each root of one beyond it gives this share of the speed
_LONGEST_REFUSAL_S = 4.0  # by then the IMU alone is likelier to be wrong than the whole view
_BETWEEN_CAMERAS = np.repeat((0.01, 0.004), 3) ** 2  # what their landmarks drift apart, m and rad
_UNANIMOUS = 0.6  # of the votes of what was matched
_UNANIMOUS_IF_NEW = 0.8  # new landmarks have nothing else to speak for them
_WARY_S = 10.0  # after things were found to move with the camera; a projector stays on
_AS_GOOD = 0.5  # a group that the IMU allows wins with this share of another's votes
_CATCH_UP_S = 0.1  # a prediction that is off has an error of velocity that built that up so fast


@dataclass(eq=False)
class Selection:
    """What is to be fused, in this order."""

    fused: list[Measurement | Revision] = field(default_factory=list)
    information: dict[int, float] = field(default_factory=dict)  # on position, by camera
    set_aside: list[SetAside] = field(default_factory=list)
    refused: bool = False  # a camera gave a pose that is not believed
    undecided: bool = False  # the frame is only followed, and nothing is made of it yet
    credited_s: float = 0.0  # the time over which the chosen groups have been seen to agree


@dataclass(eq=False)
class _Standing:
    noise: float = 1.0  # how much its innovations exceed its own covariance
    refused_s: float = 0.0  # since it last agreed
    wary_s: float = 0.0  # for so long, landmarks that stand still in its image are not believed


class ConsistencyTest:
    def __init__(self, settings: TrackerSettings, cameras: list[int]) -> None:
        self.gate, self._strict_gate = gates(settings.false_alarm)
        self._patches_only = not settings.landmarks
        self._cameras = {index: _Standing() for index in cameras}
        self.imu_trust, self._seconds = ImuTrust(), 0.0
        self._stereo: dict[int, bool] = {}  # which cameras measure depth in this frame
        self._fused = list(self._cameras.values())  # those that last gave a pose
        self._floor = np.zeros(6)
        self._imu: ImuReport | None = None
        self.probation = Probation()
        self.corroboration, self.scale = Corroboration(), ScaleVariance()

    @property
    def refuses(self) -> bool:
        return any(standing.refused_s for standing in self._cameras.values())

    def unchecked_m_s(self, estimate: Estimate) -> float:
        """The sigma of a speed that the test could have missed."""
        # A camera far noisier than its model, as with a rolling shutter, errs with its motion.
        beyond = max(min(standing.noise for standing in self._fused) - _USUAL_NOISE, 0.0) ** 0.5
        share = _SPEED_ERROR * beyond + self.scale.sigma * estimate.inertial
        modelled = share * np.linalg.norm(estimate.motion.velocity)
        return float(np.hypot(self.corroboration.speed_sigma, modelled))

    def begin(self, estimate: Estimate, imu: ImuReport | None, seconds: float) -> None:
        self._imu = imu
        self.probation.imu_works = estimate.inertial and imu is not None and not imu.set_aside
        for standing in self._cameras.values():
            standing.wary_s -= seconds * (imu is not None and not imu.set_aside)
        self._floor, self._seconds = model_error(estimate, seconds), seconds

    def prediction(self, estimate: Estimate, camera: int) -> Prediction:
        T, covariance = estimate.T_odom_body, estimate.pose_covariance()
        if not estimate.inertial:
            return Prediction(T, covariance)
        gate = self._strict_gate if self._cameras[camera].refused_s else self.gate

        def chi2(fix: PoseFix) -> float:
            found = self._innovation(estimate, camera, fix)
            return max(found.in_frame, found.over_spans)

        return Prediction(
            T,
            covariance + np.diag(self._floor),
            gate,
            self.probation.is_open(estimate),
            self._is_wary(camera),
            self.corroboration.busy,
            chi2,
        )

    def judge(
        self, estimate: Estimate, results: dict[int, TrackingResult], by_frontend: PoseFix | None
    ) -> Selection:
        """Marks each result's chosen group, and takes the patches' pose from those not believed."""
        self._stereo = {index: r.image.paired for index, r in results.items()}
        if self.probation.goes_on(
            estimate, list(results.values()), self._seconds, self.corroboration.busy
        ):
            return Selection(undecided=True)
        if self.probation.untried and not self.probation.is_open(estimate):
            for new in (group for result in results.values() for group in result.groups):
                new.allowed &= new.chi2 < self._strict_gate
        selection, fixes, failed = Selection(), {}, []
        for index, result in results.items():
            fallback = by_frontend if result.image.camera.partner is not None else None
            if allowed := self._allowed(estimate, index, result, fallback):
                fixes[index] = allowed
            elif result.groups or result.direct:
                failed.append(index)
        for index in failed:
            group = results[index].heaviest
            if not fixes and (
                fix := self._overrule_imu(estimate, index, results[index], selection)
            ):
                fixes[index] = [fix]
            elif group and self._moves_with_the_camera(estimate, index, group):
                self._refuse(index, results[index], selection, "what it sees moves with it")
                self._cameras[index].wary_s = _WARY_S
                # New landmarks have yet to move.
                results[index].refused = group if group.trusted else None
            else:
                self._refuse(index, results[index], selection, "disagrees with the IMU")
        for index, result in results.items():
            if result.refused is not None:
                self._undo(estimate, index, result.refused.fix, selection)
        cover = self._against_each_other(estimate, results, fixes, selection)
        for index, own in fixes.items():
            self._accept(estimate, index, own, results[index].chosen, selection)
        self._fused = [self._cameras[index] for index in fixes] or self._fused
        if cover.any():
            selection.fused.append(Revision(np.zeros(9), cover))
        if self.imu_trust.follow_rival(estimate, self._seconds):
            selection.set_aside.append(SetAside("IMU", "disagrees with the cameras"))
        selection.credited_s = max(self.probation.waited_s, self._seconds)
        self.probation.waited_s = 0.0
        self._corroborate(estimate, [results[index] for index in fixes])
        self.scale.observe(results, list(fixes), len(self._cameras) == 1 or self._patches_only)
        if fixes and self.probation.imu_works:
            self.scale.accelerate(estimate, self._seconds)
        return selection

    def _corroborate(self, estimate: Estimate, fused: list[TrackingResult]) -> None:
        if self._patches_only:
            self.corroboration.begun = True
        elif fused and estimate.inertial and self._imu is not None:
            chosen = [result.chosen for result in fused if result.chosen]
            drift = None if self._imu.set_aside else estimate.coasting.drift()
            wary = any(self._is_wary(result.image.camera.lead) for result in fused)
            strained = min(standing.noise for standing in self._fused) > _AT_EASE
            strained |= self.scale.sigma > MAX_SCALE_SIGMA
            speed = float(np.linalg.norm(estimate.motion.velocity))
            now = Circumstances(drift, speed, wary, strained)
            self.corroboration.update(chosen, now, self._seconds)

    def _innovation(self, estimate: Estimate, camera: int, fix: PoseFix) -> Innovation:
        return innovation(estimate, fix.loosened(self._cameras[camera].noise), self._floor)

    def _allowed(
        self, estimate: Estimate, index: int, result: TrackingResult, by_frontend: PoseFix | None
    ) -> list[PoseFix]:
        """The poses of this camera that the prediction allows."""
        heaviest, allows = result.heaviest, self.prediction(estimate, index).allows
        best = max((g for g in result.groups if g.allowed), key=lambda g: g.votes, default=None)
        if heaviest is not None:
            if best is None:
                return []
            if best.votes < _AS_GOOD * heaviest.votes and self._may_overrule(
                estimate, index, heaviest
            ):
                still_world = best.trusted >= MIN_LANDMARKS <= best.apart_from(heaviest)
                if (
                    not still_world
                    or self._innovation(estimate, index, heaviest.fix).over_spans < self.gate
                ):
                    return []
            result.chosen = best
            if not heaviest.allowed and self._was_followed(estimate, index, heaviest.fix):
                result.refused = heaviest
            if (
                result.direct is not None
                and best.count < 4 * MIN_LANDMARKS
                and not allows(result.direct)
            ):
                result.direct = None
            return [best.fix]
        # The depths of the frontend's features and of the patches err independently.
        if (
            self._is_wary(index)
            or (self.corroboration.busy and self.probation.imu_works)
            or (self.probation.is_open(estimate) and not self._patches_only)
        ):
            return []
        fixes = [fix for fix in (by_frontend, result.direct) if fix is not None and allows(fix)]
        if fixes and fixes[-1] is not result.direct:
            result.direct = None
        return fixes

    def _was_followed(self, estimate: Estimate, index: int, fix: PoseFix) -> bool:
        """Whether the filter has been drawn along by what is now found to move."""
        found = self._innovation(estimate, index, fix)
        return found.in_frame < self.gate < found.over_spans

    def _may_overrule(self, estimate: Estimate, index: int, group: Group) -> bool:
        """Landmarks that have long stood still, and all agree, count as much as the IMU."""
        if self._moves_with_the_camera(estimate, index, group):
            return False
        if _is_established(group) and not self.corroboration.busy:
            return group.unanimity > _UNANIMOUS
        if group.unanimity <= _UNANIMOUS_IF_NEW or group.count < RICH:
            return False
        # Things that pass by do not turn the whole view, and are not as large as a room.
        large = self._stereo[index] and not group.stands_in_image and group.shape()[0] > LARGE_M
        # But a flat one that slides past looks much like a turn.
        turns = self._misses_a_turn(estimate, index, group) and not self.corroboration.busy
        return large or turns or self._trusts_camera(index)

    def _misses_a_turn(self, estimate: Estimate, index: int, group: Group) -> bool:
        _, position, rotation = self._innovation(estimate, index, group.fix).chi2.max(0)
        return bool(rotation > max(self.gate, position))

    def _moves_with_the_camera(self, estimate: Estimate, index: int, group: Group) -> bool:
        """It stands still in the image while the rig rocks."""
        if not (group.stands_in_image and self._rocks()):
            return False
        turn_chi2 = self._innovation(estimate, index, group.fix).chi2[:, 2].max()
        return bool(turn_chi2 > self._strict_gate or self._cameras[index].wary_s > 0)

    def _rocks(self) -> bool:
        return self._imu is not None and self._imu.sway() > RESTING_RAD

    def _is_wary(self, index: int) -> bool:
        imu_is_out = self._imu is not None and not len(self._imu.samples)
        return self._cameras[index].wary_s > 0 and (imu_is_out or self._rocks())

    def _trusts_camera(self, index: int) -> bool:
        """Whether the IMU has yet to show that it may overrule this camera."""
        return (
            not self.imu_trust.may_overrule or self._cameras[index].refused_s > _LONGEST_REFUSAL_S
        )

    def _overrule_imu(
        self, estimate: Estimate, index: int, result: TrackingResult, selection: Selection
    ) -> PoseFix | None:
        group = result.heaviest
        if group is not None and self._may_overrule(estimate, index, group):
            fix, result.chosen = group.fix, group
        elif self._patches_only and result.direct is not None and self._trusts_camera(index):
            fix = result.direct
        else:
            return None
        found = self._innovation(estimate, index, fix)
        position, rotation = (found.errors[-1].reshape(2, 3) ** 2).sum(1)
        variances = np.repeat((position, rotation, position / _CATCH_UP_S**2), 3)
        covariance = np.diag(variances)
        covariance[:3, 6:] = covariance[6:, :3] = 0.9 * position / _CATCH_UP_S * np.eye(3)
        if (
            group is not None
            and not _is_established(group)
            and not self._misses_a_turn(estimate, index, group)
        ):
            self.corroboration.choose(
                position**0.5 / max(self._seconds, _CATCH_UP_S), self._rocks()
            )
        if found.over_spans > self.gate:
            self.imu_trust.overruled(estimate, found)
            if not self.corroboration.begun:  # its solutions began at poses that were no better
                estimate.coasting.drop_rival()
        if found.in_frame > self._strict_gate:
            selection.fused.append(Revision(np.zeros(9), covariance))
        return fix

    def _refuse(self, index: int, result: TrackingResult, selection: Selection, why: str) -> None:
        group = result.chosen or result.heaviest
        established = group is not None and _is_established(group)
        result.chosen, result.direct, result.refused = None, None, None if established else group
        self._cameras[index].refused_s += self._seconds
        selection.refused = True
        selection.set_aside.append(SetAside(f"{result.image.camera.role} camera", why))

    def _undo(self, estimate: Estimate, index: int, fix: PoseFix, selection: Selection) -> None:
        """If the filter has followed this pose, go back to what the IMU alone made of that time."""
        if estimate.inertial and self._was_followed(estimate, index, fix):
            span, coasting = self._innovation(estimate, index, fix).worst_span, estimate.coasting
            covariance = coasting.solutions.covariances[span, :9, :9].copy()
            selection.fused.insert(
                0, Revision(coasting.separation(span, estimate.motion), covariance)
            )
            coasting.forget_younger_than(span)

    def _against_each_other(
        self,
        estimate: Estimate,
        results: dict[int, TrackingResult],
        fixes: dict[int, list[PoseFix]],
        selection: Selection,
    ) -> np.ndarray:
        """Of two cameras that contradict each other, the one nearer to the prediction stays.

        The prediction allows both, so it may be the wrong one. Returns a covariance for that.
        """
        cover = np.zeros((9, 9))
        if len(fixes) < 2:
            return cover
        if not estimate.metric:  # Dai IV-C: the baseline between them would mislead
            for index in list(fixes)[1:]:
                del fixes[index]
            return cover
        loosened = {
            index: own[-1].loosened(self._cameras[index].noise) for index, own in fixes.items()
        }
        best, *others = sorted(fixes, key=lambda index: estimate.chi2(loosened[index]))
        for index in others:
            apart, chi2 = between(loosened[best], loosened[index], self._floor + _BETWEEN_CAMERAS)
            if chi2 > self.gate:
                cover[:6, :6] += np.outer(apart, apart)
                why = f"disagrees with the {results[best].image.camera.role} camera"
                self._refuse(index, results[index], selection, why)
                del fixes[index]
            else:  # too little for one frame; if it lasts, one of them follows something slow
                chi2 = between(loosened[best], loosened[index], self._floor)[1]
                unexplained = 1.0 - min(_USUAL_CHI2 / max(chi2, 1e-9), 1.0)
                speed = unexplained * float(np.linalg.norm(apart[:3])) / _CATCH_UP_S
                self.corroboration.dispute(speed, self._seconds)
        return cover

    def _accept(
        self,
        estimate: Estimate,
        index: int,
        fixes: list[PoseFix],
        group: Group | None,
        selection: Selection,
    ) -> None:
        standing = self._cameras[index]
        selection.fused += [fix.loosened(standing.noise) for fix in fixes]
        selection.information[index] = float(fixes[-1].H[:3, :3].trace()) / standing.noise
        standing.refused_s = 0.0
        # An image that stands still has no errors of motion, so its excess is a lie, and no noise.
        if estimate.inertial:
            most = 1.0 if group and not group.stands_in_image and group.count >= RICH else 0.0
            found = self._innovation(estimate, index, fixes[-1])
            change = np.exp(excess(found.in_frame, _USUAL_CHI2, most) * self._seconds / _LEARNING_S)
            standing.noise = float(np.clip(standing.noise * change, 1.0, NOISIEST))
            self.imu_trust.agreed(estimate, found, self._strict_gate, most, self._seconds)
            if self.probation.is_open(estimate) and self.probation.waited_s:
                self.corroboration.begin(
                    np.linalg.norm(found.errors[-1, :3]) / self.probation.waited_s, self._rocks()
                )


def _is_established(group: Group) -> bool:
    return group.trusted >= max(RICH, group.count / 4)
