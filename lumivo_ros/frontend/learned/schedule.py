"""When the networks run, and what the tracker is told of their results."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np

from lumivo_ros.config import Settings
from lumivo_ros.frontend.learned.location import StereoAnchor
from lumivo_ros.frontend.learned.locator import Locator
from lumivo_ros.geometry.poses import adjoint, inverse, rotation_vector
from lumivo_ros.geometry.stereo import RectifiedCamera
from lumivo_ros.imaging.pyramid import WHITE, left_pyramid, right_pyramid
from lumivo_ros.messages import Frame, MotionPrior

_WEAK_INLIERS = 30
_ATTEMPTS = 4  # at most; all but the first two only while the image is overexposed
_OVEREXPOSED = 0.25  # share of white pixels, as after a blackout until the camera adapts
_REST_NS = 300_000_000  # between searches where corners stay weak
_PATIENCE_NS = 1_000_000_000  # the tracker is not asked to wait longer for a slow machine
_INERTIAL_REACH_NS = 2_500_000_000  # an IMU bridges so long a gap better than waiting would
_EARLY = 0.9  # an anchor is due at this share of the tracker's limits for a keyframe
_FEW_MATCHES = 60  # Xu's upper threshold: with fewer the frame becomes the anchor

Schedule = Callable[[Frame, MotionPrior, bool], MotionPrior]
"""From a frame, the corners' prior, and whether the frame shows a scene, to the final prior."""


def schedule_networks(camera: RectifiedCamera, settings: Settings) -> Schedule:
    kind = EveryFrame if settings.frontend.network_every_frame else WhereTheyPay
    return kind(Locator(camera, settings.frontend), camera, settings)


@dataclass(eq=False)
class _Search:
    """The networks are locating a frame that the corners could not, or only weakly."""

    result: Future
    t_ns: int
    attempt: int
    last: bool  # no attempt follows
    since: MotionPrior | None  # the corners' motion from that frame to now; None if they lost it


class WhereTheyPay:
    """Corners carry the motion. The networks describe likely keyframes and search for the last
    one when corners fail, in a thread of their own. Results count only after a fixed delay, so
    a run offline sees what a flight does, and two runs agree.
    """

    def __init__(self, locator: Locator, camera: RectifiedCamera, settings: Settings) -> None:
        self._locator, self._camera, self._settings = locator, camera, settings
        self._worker = ThreadPoolExecutor(1, "networks")
        self._jobs: list[Future] = []
        self._search: _Search | None = None
        self._travel: MotionPrior | None = None  # since the anchor, by corners
        self._unbroken: MotionPrior | None = None  # all the corners' motion during a search
        self._rested_ns, self._sure_ns, self._anchored = 0, 0, False

    def __call__(self, frame: Frame, prior: MotionPrior, usable: bool) -> MotionPrior:
        result = self._advance(frame, prior, usable)
        if usable and not result.searching:
            self._sure_ns = frame.t_ns
        if len(frame.imu) > 1 and frame.t_ns - self._sure_ns < _INERTIAL_REACH_NS:
            return replace(result, searching=False)
        return result

    def _advance(self, frame: Frame, prior: MotionPrior, usable: bool) -> MotionPrior:
        if not usable:  # the corners keep their last frame, so no chain breaks here
            self._rested_ns = 0
            return replace(prior, searching=self._search is not None)
        self._travel = chain(self._travel, prior)
        if self._search is not None:
            self._search.since = chain(self._search.since, prior)
            self._unbroken = chain(self._unbroken, prior) or _standing(prior)
            return self._await(frame, prior, self._search)
        if self._anchored and len(prior.features) < _WEAK_INLIERS and frame.t_ns >= self._rested_ns:
            self._unbroken = _standing(prior) if prior.T_previous_current is None else prior
            return self._start_search(frame, prior, 1)
        if _is_due(self._travel, self._camera, self._settings) and self._has_room():
            self._submit(self._locator.keep, frame)
            self._travel, self._anchored = _standing(prior), True
            return replace(prior, preferred=True)
        return prior

    def _start_search(self, frame: Frame, prior: MotionPrior, attempt: int) -> MotionPrior:
        assert frame.left is not None
        if np.mean(frame.left[::8, ::8] > WHITE) > _OVEREXPOSED:
            last = attempt == _ATTEMPTS
        else:
            last = attempt > 1 or prior.T_previous_current is not None
        result = self._submit(lambda scene: self._find(scene, last), frame)
        self._search = _Search(result, frame.t_ns, attempt, last, _standing(prior))
        return self._await(frame, prior, self._search)

    def _await(self, frame: Frame, prior: MotionPrior, search: _Search) -> MotionPrior:
        settings = self._settings.frontend
        waited_ns = frame.t_ns - search.t_ns
        if waited_ns < settings.network_delay_ms * 1e6:
            return replace(prior, searching=True)
        if settings.realtime and not search.result.done():
            return replace(prior, searching=waited_ns < _PATIENCE_NS)
        found, self._search = search.result.result(), None
        if found is None and not search.last:
            return self._start_search(frame, prior, search.attempt + 1)
        self._travel, self._rested_ns = search.since, frame.t_ns + _REST_NS
        # The tracker has been waiting, so if the networks fail it needs all that the corners saw.
        caught_up = chain(found, search.since) or self._unbroken
        return caught_up if caught_up and caught_up.previous_t_ns < frame.t_ns else prior

    def _has_room(self) -> bool:
        """Anchors never queue up: offline the last is waited for, in flight the next is put off."""
        if self._settings.frontend.realtime and not all(job.done() for job in self._jobs):
            return False
        while self._jobs:
            self._jobs.pop().result()  # raises what the networks raised
        return True

    def _submit(self, task: Callable, frame: Frame) -> Future:
        assert frame.left is not None
        images = frame.t_ns, frame.left, left_pyramid(frame), right_pyramid(frame)
        job = self._worker.submit(lambda: task(self._locator.describe(*images)))
        self._jobs = [*self._jobs[-1:], job]
        return job

    def _find(self, scene: StereoAnchor, last_attempt: bool) -> MotionPrior | None:
        found = self._locator.locate(scene)
        if found is not None or last_attempt:
            self._locator.keep(scene)
        return found


class EveryFrame:
    """Xu III-A and III-D: each frame is matched against the last keyframe, and waited for."""

    def __init__(self, locator: Locator, camera: RectifiedCamera, settings: Settings) -> None:
        self._locator, self._camera, self._settings = locator, camera, settings

    def __call__(self, frame: Frame, prior: MotionPrior, usable: bool) -> MotionPrior:
        if frame.left is None:
            return prior
        images = frame.left, left_pyramid(frame), right_pyramid(frame)
        scene = self._locator.describe(frame.t_ns, *images)
        found = self._locator.locate(scene)
        if found is None:
            return replace(prior, preferred=usable and self._locator.keep(scene))
        due = len(found.features) < _FEW_MATCHES or _is_due(found, self._camera, self._settings)
        return replace(found, preferred=due and self._locator.keep(scene))


def chain(first: MotionPrior | None, second: MotionPrior | None) -> MotionPrior | None:
    """One motion after the other; None unless both are known and they meet."""
    if first is None or second is None or first.t_ns != second.previous_t_ns:
        return None
    if first.T_previous_current is None or second.T_previous_current is None:
        return None
    back = adjoint(inverse(second.T_previous_current))
    return replace(
        second,
        previous_t_ns=first.previous_t_ns,
        T_previous_current=first.T_previous_current @ second.T_previous_current,
        covariance=back @ first.covariance @ back.T + second.covariance,
    )


def _standing(prior: MotionPrior) -> MotionPrior:
    """No motion, from a prior's frame to itself."""
    return MotionPrior(prior.t_ns, prior.t_ns, np.eye(4), np.zeros((6, 6)), prior.features)


def _is_due(travel: MotionPrior | None, camera: RectifiedCamera, settings: Settings) -> bool:
    """Xu III-D, with the tracker's limits."""
    if travel is None or (T := travel.T_previous_current) is None or not len(travel.features):
        return True
    limits, disparity = settings.tracker, np.median(travel.features["disparity"])
    shares = (
        (travel.t_ns - travel.previous_t_ns) * 1e-9 / limits.keyframe_interval_s,
        np.degrees(np.linalg.norm(rotation_vector(T))) / limits.keyframe_angle_deg,
        np.linalg.norm(T[:3, 3])
        * disparity
        / (camera.focal * camera.baseline_m)
        / limits.keyframe_distance,
    )
    return bool(max(shares) > _EARLY)
