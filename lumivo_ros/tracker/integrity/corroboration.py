"""How far the velocity may be off without any test having failed.

An IMU cannot feel a steady speed. If what the cameras follow moves steadily, or draws the filter
along no faster than the IMU drifts, every innovation is small. Only a conclusive view rules that
out: one too large to be a thing that moves, or one in which nothing has been seen to move.
"""

import math
from typing import NamedTuple

import numpy as np

from lumivo_ros.tracker.points.consensus import TRUSTED_S
from lumivo_ros.tracker.points.groups import FEWEST_WITH_IMU, MIN_LANDMARKS
from lumivo_ros.tracker.results import Group

RICH = 12  # trusted landmarks: so many do not all err alike by chance
LARGE_M = 1.8  # the radius of a group; people, carts and vans are smaller
_FILLING = 0.5  # of the image; a smaller group may be the only thing with a texture
_BUSY_SHARE, _BUSY_S = 0.3, 1.5  # of the landmarks in view, rejected within about this time
_AT_REST_M_S = 0.1  # a thing that stands still beside a rig at rest is no coincidence
_UNSTEERED_S = 1.5  # after a choice; later, a controller may have made the two stand still
_SETTLING_S = 0.5  # until the tilt is known, a view can draw the velocity along at no cost
_UNPICKED = 0.9  # of the votes; with less, the prediction has picked its own landmarks
_CLEARING_S = 0.25  # the time constant in a conclusive view
_SLOW_CLEARING_S = 1.0  # and in one that agrees with itself, but is too poor or too small
_FAR_PX = 10.0  # what has moved so far in the image does not move with the camera
_PASSING_SIGMAS = 4.0  # a group so far from the prediction still passes, and draws it along
_UNNOTICED = 0.1  # of a doubted speed; a view that clears the doubt has mended about so much
_FASTEST_DRIFT = 0.5  # m/s^2, from a tilt of three degrees; a first start has settled below it


class Circumstances(NamedTuple):
    drift: float | None  # of the IMU alone, in m/s^2; None if it is not known
    speed_m_s: float
    wary: bool  # things have lately been found to move with the camera
    strained: bool  # the cameras pass only with a widened covariance, or by depths that are guessed


class _Support(NamedTuple):
    """What the groups that were fused in a frame speak for."""

    trusted: int  # landmarks and lines
    whole: bool  # one of them is all that its camera matched
    calm: bool  # nothing has lately been seen to move
    large: bool = False  # the one that the filter follows is too large to be a thing that moves
    filling: bool = False  # or fills a calm view


class _ChosenSpeed:
    """The speed that rests on a choice between groups."""

    def __init__(self) -> None:
        self.m_s = self._since_s = self._settling_s = 0.0
        self._rocked = False
        self._seemed_at_rest = False  # to the gyro, then; few rigs travel without rocking

    def choose(self, change_m_s: float, rocks: bool) -> None:
        if change_m_s > _AT_REST_M_S:
            self._seemed_at_rest |= not rocks
            self._since_s = 0.0
            self.m_s = float(np.hypot(self.m_s, change_m_s))

    def begin(self, speed_m_s: float, rocks: bool) -> None:
        self.choose(speed_m_s, rocks)
        self._settling_s, self._rocked = _SETTLING_S, rocks

    def update(self, support: _Support, now: Circumstances, seconds: float) -> None:
        self._since_s += seconds
        resting = now.speed_m_s < _AT_REST_M_S and self._since_s < _UNSTEERED_S
        resting &= support.trusted >= RICH and not now.wary
        if support.large or (support.filling and not self._seemed_at_rest) or resting:
            self.m_s *= np.exp(-seconds / _CLEARING_S) * (self.m_s > 0.1 * _AT_REST_M_S)
            self._seemed_at_rest &= self.m_s > 0
        elif self._settling_s > 0 and not support.calm and now.speed_m_s > self.m_s:
            self.m_s = 0.0
            self.choose(now.speed_m_s, self._rocked)
        self._settling_s -= seconds


class _DriftedSpeed:
    """The speed that a view could have added by drawing the filter along with the IMU's drift."""

    def __init__(self) -> None:
        self.m_s = self._drift = 0.0

    def update(self, support: _Support, drift: float | None, seconds: float) -> bool:
        """Whether it has grown."""
        self._drift = min(drift or self._drift, _FASTEST_DRIFT)
        rich = support.trusted >= RICH
        if support.large or (support.calm and rich):
            self.m_s *= np.exp(-seconds / _CLEARING_S)
            return False
        if support.whole and rich:  # that group may move, but it draws the filter no further
            return False
        if support.whole and support.calm and support.trusted >= FEWEST_WITH_IMU:
            self.m_s *= np.exp(-seconds / _SLOW_CLEARING_S)
        self.m_s += self._drift * seconds
        return True


class Corroboration:
    def __init__(self) -> None:
        self.begun = False  # some view was rich enough to rely on
        self._chosen, self._drifted = _ChosenSpeed(), _DriftedSpeed()
        self._disputed_m_s = 0.0  # the speed by which two cameras differ
        self._strayed_m = 0.0  # what doubts added up to among moving things; no view undoes it
        self._rejected = self._doubted_s = 0.0

    @property
    def speed_sigma(self) -> float:
        return math.hypot(self._drifted.m_s, self._chosen.m_s, self._disputed_m_s)

    @property
    def distance_sigma(self) -> float:
        """What that speed has added up to, for as long as it has been in doubt."""
        return math.hypot(self.speed_sigma * self._doubted_s, self._strayed_m)

    @property
    def busy(self) -> bool:
        """Many landmarks have lately turned out to move."""
        return bool(self._rejected > _BUSY_SHARE)

    def choose(self, change_m_s: float, rocks: bool) -> None:
        """The velocity has been changed so much on the word of new landmarks alone."""
        self._chosen.choose(change_m_s, rocks)

    def begin(self, speed_m_s: float, rocks: bool) -> None:
        """The velocity was unknown, and new landmarks have given it."""
        self._chosen.begin(speed_m_s, rocks)

    def dispute(self, speed_m_s: float, seconds: float) -> None:
        self._disputed_m_s += speed_m_s * (1.0 - np.exp(-seconds / _SLOW_CLEARING_S))

    def reject(self, share: float) -> None:
        self._rejected += share

    def update(self, groups: list[Group], now: Circumstances, seconds: float) -> None:
        """Call it for each frame in which a camera was fused, with the groups that were chosen."""
        self._rejected *= math.exp(-seconds / _BUSY_S)
        self._disputed_m_s *= math.exp(-seconds / _SLOW_CLEARING_S)
        self._doubted_s = (self._doubted_s + seconds) * (self.speed_sigma > _AT_REST_M_S)
        support = self._support(groups, now)
        self.begun |= support.trusted >= RICH
        if not support.calm:
            self._strayed_m += _UNNOTICED * self._chosen.m_s * seconds
        self._chosen.update(support, now, seconds)
        drawn = self._drifted.update(support, now.drift, seconds)
        if drawn and self.busy and support.trusted < MIN_LANDMARKS:  # so few may match by chance
            self._strayed_m += _PASSING_SIGMAS * self._drifted.m_s * seconds

    def _support(self, groups: list[Group], now: Circumstances) -> _Support:
        whole = [
            g for g in groups if g.unanimity > _UNPICKED and (g.flow_px >= _FAR_PX or not now.wary)
        ]
        trusted = sum(group.trusted + len(group.lines) for group in groups)
        support = _Support(trusted, bool(whole), calm=not (self.busy or now.wary))
        doubted = self._chosen.m_s > 0 or now.wary
        if (doubted and now.strained) or (not doubted and support.calm):
            return support  # its shape could clear no doubt, or there is none to clear
        followed = max(groups, key=lambda group: group.fix.H[:3, :3].trace(), default=None)
        if followed is None or followed not in whole or followed.trusted < RICH:
            return support
        radius_m, share = followed.shape(TRUSTED_S)
        filling = support.calm and share > _FILLING
        return support._replace(large=radius_m > LARGE_M, filling=filling)
