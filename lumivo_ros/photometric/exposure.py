"""Each frame's exposure from the trails, which are cut where the light changes."""

import numpy as np

from lumivo_ros.imaging.pyramid import LEVELS, left_pyramid, level_view
from lumivo_ros.messages import Frame
from lumivo_ros.photometric.model import GREYS, log_vignette
from lumivo_ros.photometric.trails import TRAIL, implied_exposures

_FEWEST_TRAILS = 5
_FLOOR = 0.005  # of a trail's sigma
_UNEVEN = 0.012  # scatter among the trails' steps, beyond their noise, that means a lamp switched
_SUDDEN = 0.2  # a step of the whole image that is more likely a lamp's than the camera's
_SHADOW = 0.05  # one trail's step that means its own light changed
_PATIENCE_FRAMES = 20  # before a trail that is out of observation is forgotten
_LESSON_INTERVAL = 3  # frames
_TRAVEL_PX = 12.0  # that a landmark moves between two lessons


class ExposureMeter:
    def __init__(self) -> None:
        self._trails = np.zeros(0, TRAIL)  # those of the last frame come first
        self._frame, self._in_view = 0, 0
        self._log_exposure = 0.0
        self._thumbnail: np.ndarray | None = None
        self._shutter, self._shutter_origin = np.nan, np.nan

    def exposure(self, exponent: float) -> float:
        """The last frame's, relative to the first; by the stated times where there are any."""
        if np.isnan(self._shutter):
            return float(np.exp(np.clip(self._log_exposure / exponent, -50, 50)))
        if np.isnan(self._shutter_origin):
            self._shutter_origin = self._shutter - self._log_exposure / exponent
        return float(np.exp(self._shutter - self._shutter_origin))

    def measure(
        self,
        frame: Frame,
        ids: np.ndarray,
        observations: np.ndarray,
        log_response: np.ndarray,
        coefficients: np.ndarray | None,
    ) -> None:
        """Take a frame's BRIGHTNESS rows. `coefficients` give their falloff if they have none."""
        self._frame += 1
        exposure_s = frame.image("left").exposure_s
        self._shutter = np.log(exposure_s) if 0 < exposure_s < np.inf else np.nan
        before, self._thumbnail = self._thumbnail, level_view(left_pyramid(frame), LEVELS - 1)
        observations["frame"], observations["shutter"] = self._frame, self._shutter
        _, rows, seen = np.intersect1d(self._trails["id"], ids, True, return_indices=True)
        old = self._trails.take(rows)
        old["last"] = observations.take(seen)
        if coefficients is not None:
            for observation in (old["first"], old["last"]):
                observation["falloff"] = log_vignette(coefficients, observation["radius2"])
        unbroken = self._follow(old, log_response)
        if unbroken is None:
            unbroken = np.zeros(len(old), bool)
            self._log_exposure += _gradual_change(before, self._thumbnail, log_response)
        observations["exposure"] = old["last"]["exposure"] = self._log_exposure

        fresh = np.ones(len(ids), bool)
        fresh[seen[unbroken]] = False
        new = np.zeros(np.count_nonzero(fresh), TRAIL)
        new["id"], new["taught_at"] = ids[fresh], observations["pixel"][fresh]
        new["first"] = new["last"] = observations.compress(fresh)
        waiting = self._trails["last"]["frame"] > self._frame - _PATIENCE_FRAMES
        waiting[rows] = False
        if len(old) >= _FEWEST_TRAILS and not unbroken.any():
            waiting[:] = False
        parts = old.compress(unbroken), new, self._trails.compress(waiting)
        self._trails = np.frombuffer(bytearray().join(part.tobytes() for part in parts), TRAIL)
        self._in_view = len(ids)

    def lesson(self) -> np.ndarray:
        """The largest set of trails in view that began together and have moved since their last."""
        trails = self._trails[: self._in_view]
        moved = np.hypot(*(trails["last"]["pixel"] - trails["taught_at"]).T) > _TRAVEL_PX
        if self._frame % _LESSON_INTERVAL or not moved.any():
            return trails[:0]
        frames, counts = np.unique(trails["first"]["frame"][moved], return_counts=True)
        moved &= trails["first"]["frame"] == frames[counts.argmax()]
        trails["taught_at"][moved] = trails["last"]["pixel"][moved]
        return trails.compress(moved)

    def _follow(self, trails: np.ndarray, log_response: np.ndarray) -> np.ndarray | None:
        """Find the exposure and which trails lie in the same light as before; None if none do."""
        measured = np.empty((2, len(trails)))
        implied_exposures(trails, log_response.astype(np.float32), measured)
        implied, sigmas = measured[0], np.hypot(measured[1], _FLOOR)
        usable = sigmas < 1.0
        if np.count_nonzero(usable) < _FEWEST_TRAILS:
            return None
        levels = implied - trails["residual"]
        level = _median(levels[usable])
        steps = np.abs(levels - level)
        if _median((steps - 0.5 * sigmas)[usable]) > 0.67 * _UNEVEN:
            return None
        if abs(level - self._log_exposure) > _SUDDEN:
            self._log_exposure = level
            return np.zeros(len(trails), bool)
        self._log_exposure = _robust_mean(implied[usable], sigmas[usable])
        trails["residual"] = implied - self._log_exposure
        return usable & (steps < _SHADOW + 2 * sigmas)


def _gradual_change(before: np.ndarray | None, now: np.ndarray, log_response: np.ndarray) -> float:
    """Without trails, as in the dark: the step of the whole image, unless it is a lamp's."""
    if before is None:
        return 0.0
    darker = [np.quantile(image, 0.25) for image in (before, now)]  # the last to saturate
    step = float(np.diff(np.interp(darker, GREYS, log_response))[0])
    return step if abs(step) < _SUDDEN else 0.0


def _median(values: np.ndarray) -> float:
    return float(np.partition(values, len(values) // 2)[len(values) // 2])


def _robust_mean(values: np.ndarray, sigmas: np.ndarray) -> float:
    mean = _median(values)
    scatter2 = (1.5 * _median(np.abs(values - mean))) ** 2
    for _ in range(2):
        weights = 1.0 / (sigmas**2 + scatter2 + (values - mean) ** 2)
        mean = float(weights @ values / weights.sum())
    return mean
