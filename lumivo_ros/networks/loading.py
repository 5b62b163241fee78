"""Finds the detector and the matcher that the settings name."""

import os
import shlex
from pathlib import Path

import numpy as np

from lumivo_ros.errors import SettingsError
from lumivo_ros.networks.detector import LearnedDetector
from lumivo_ros.networks.matcher import LearnedMatcher
from lumivo_ros.networks.runtime import Model
from lumivo_ros.settings.frontend import FrontendSettings


def load_networks(settings: FrontendSettings) -> tuple[LearnedDetector, LearnedMatcher]:
    """Both have run once, so a pair that does not fit fails here and not in flight."""
    folder = settings.weights or os.environ.get("LUMIVO_WEIGHTS", "")
    if not folder:
        raise SettingsError(
            "learned points need their models: run `lumivo weights FOLDER`,"
            " and name the folder with frontend.weights or $LUMIVO_WEIGHTS"
        )
    models = [_model(Path(folder).expanduser(), settings, key) for key in ("detector", "matcher")]
    detect = LearnedDetector(models[0], settings.keypoints, settings.network_side_px)
    match = LearnedMatcher(models[1])
    blocks = np.random.default_rng(0).integers(0, 256, (12, 16), np.uint8)
    points = detect(np.kron(blocks, np.ones((12, 12), np.uint8)))
    match(points, points)
    return detect, match


def _model(folder: Path, settings: FrontendSettings, key: str) -> Model:
    name = getattr(settings, key)
    path = folder / Path(name).expanduser()
    if path.is_file():
        return Model(path)
    if name == FrontendSettings.model_fields[key].default:
        raise SettingsError(
            f"{path}: no such file; run `lumivo weights {shlex.quote(str(folder))}`"
        )
    raise SettingsError(f"{path}: no such file, but frontend.{key} names it")
