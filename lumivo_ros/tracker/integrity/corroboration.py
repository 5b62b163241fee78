"""How far the velocity may be off without any test having failed.

An IMU cannot feel a steady speed. If what the cameras follow moves steadily, or draws the filter
along no faster than the IMU drifts, every innovation is small. Only a conclusive view rules that
out: one too large to be a thing that moves, or one in which nothing has been seen to move.
"""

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


class Corroboration:
    def __init__(self) -> None:
        self.begun = False  # some view was rich enough to rely on
        self._rejected = self._drift = 0.0
        self._drifted_m_s = 0.0
        self._strayed_m = 0.0  # what doubts added up to among moving things; no view undoes it
        self._chosen_m_s = 0.0  # the speed that rests on a choice between groups
        self._since_choice_s = self._settling_s = self._doubted_s = 0.0
        self._rocked = False
        self._seemed_at_rest = False  # to the gyro, then; few rigs travel without rocking
        self._disputed_m_s = 0.0  # and by which two cameras differ

    @property
    def speed_sigma(self) -> float:
        return float(np.linalg.norm((self._drifted_m_s, self._chosen_m_s, self._disputed_m_s)))

    @property
    def distance_sigma(self) -> float:
        """What that speed has added up to, for as long as it has been in doubt."""
        return float(np.hypot(self.speed_sigma * self._doubted_s, self._strayed_m))

    @property
    def busy(self) -> bool:
        """Many landmarks have lately turned out to move."""
        return bool(self._rejected > _BUSY_SHARE)

    def choose(self, change_m_s: float, rocks: bool) -> None:
        """The velocity has been changed so much on the word of new landmarks alone."""
        if change_m_s > _AT_REST_M_S:
            self._seemed_at_rest |= not rocks
            self._since_choice_s = 0.0
            self._chosen_m_s = float(np.hypot(self._chosen_m_s, change_m_s))

    def begin(self, speed_m_s: float, rocks: bool) -> None:
        """The velocity was unknown, and new landmarks have given it."""
        self.choose(speed_m_s, rocks)
        self._settling_s, self._rocked = _SETTLING_S, rocks

    def dispute(self, speed_m_s: float, seconds: float) -> None:
        self._disputed_m_s += speed_m_s * (1.0 - np.exp(-seconds / _SLOW_CLEARING_S))

    def reject(self, share: float) -> None:
        self._rejected += share

    def update(self, groups: list[Group], now: Circumstances, seconds: float) -> None:
        """Call it for each frame in which a camera was fused, with the groups that were chosen."""
        self._drift = min(now.drift or self._drift, _FASTEST_DRIFT)
        self._rejected *= np.exp(-seconds / _BUSY_S)
        self._disputed_m_s *= np.exp(-seconds / _SLOW_CLEARING_S)
        self._since_choice_s += seconds
        self._doubted_s = (self._doubted_s + seconds) * (self.speed_sigma > _AT_REST_M_S)
        trusted = sum(group.trusted + len(group.lines) for group in groups)
        self.begun |= trusted >= RICH
        whole = [
            g for g in groups if g.unanimity > _UNPICKED and (g.flow_px >= _FAR_PX or not now.wary)
        ]
        calm, large, filling = not (self.busy or now.wary), False, False
        if (not now.strained) if self._chosen_m_s or now.wary else not calm:
            # The camera that the filter follows must be conclusive itself.
            followed = max(groups, key=lambda group: group.fix.H[:3, :3].trace(), default=None)
            if followed is not None and followed in whole and followed.trusted >= RICH:
                radius_m, share = followed.shape(TRUSTED_S)
                large = radius_m > LARGE_M
                filling = calm and share > _FILLING and not self._seemed_at_rest
        if not calm:
            self._strayed_m += _UNNOTICED * self._chosen_m_s * seconds
        fading = np.exp(-seconds / _CLEARING_S)
        resting = now.speed_m_s < _AT_REST_M_S and self._since_choice_s < _UNSTEERED_S
        if large or filling or (resting and trusted >= RICH and not now.wary):
            self._chosen_m_s *= fading * (self._chosen_m_s > 0.1 * _AT_REST_M_S)
            self._seemed_at_rest &= self._chosen_m_s > 0
        elif self._settling_s > 0 and not calm and now.speed_m_s > self._chosen_m_s:
            self._chosen_m_s = 0.0
            self.choose(now.speed_m_s, self._rocked)
        self._settling_s -= seconds
        if large or (calm and trusted >= RICH):
            self._drifted_m_s *= fading
        elif calm or not whole or trusted < RICH:
            if whole and calm and trusted >= FEWEST_WITH_IMU:
                self._drifted_m_s *= np.exp(-seconds / _SLOW_CLEARING_S)
            self._drifted_m_s += self._drift * seconds
            if self.busy and trusted < MIN_LANDMARKS:  # so few may match by chance
                self._strayed_m += _PASSING_SIGMAS * self._drifted_m_s * seconds
        # Else one rich group is followed. It may move, but it draws the filter no further.
