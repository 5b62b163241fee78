"""Kim's ablation: what each part of the tracking contributes."""

import dataclasses
import itertools
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from lumivo_ros.config import load_settings
from lumivo_ros.errors import InputError
from lumivo_ros.evaluation import tables
from lumivo_ros.evaluation.tracking import read_truth, track
from lumivo_ros.geometry.rig import Rig
from lumivo_ros.recordings import Recording, Trajectory, calibrate, open_recording
from lumivo_ros.recordings.selection import select_sensors
from lumivo_ros.report.outcome import Outcome
from lumivo_ros.settings.shipped import find_config

VARIANTS = {
    "features only": ["tracker.direct=false"],
    "direct only": ["frontend.prior=false"],
    "both": [],
    "both, one gain": ["tracker.gains=global"],
}
_LIVE_ONLY = ["mapper.enabled=false"]  # it never moves the live pose, which is what is scored
_NAMES = ("Recording", "Method", "Variant")
_FIGURES = ("ATE (m)", "RPE (m)", "ms a frame", "Tracked", "Resets")


def ablation_table(
    paths: Sequence[Path], sensors: str | None, calib: Sequence[Path]
) -> Iterator[str]:
    """The lines of a Markdown table, each as soon as its run has ended."""
    subjects = [_open(path, sensors, calib) for path in paths]
    methods = {"full": None, "paper": find_config("kim2019")}
    yield from tables.header(_NAMES, _FIGURES)
    for (recording, rig, truth), method, variant in itertools.product(subjects, methods, VARIANTS):
        names = (Path(os.path.abspath(recording.path)).name, method, variant)
        settings = load_settings(config=methods[method], overrides=VARIANTS[variant] + _LIVE_ONLY)
        used = dataclasses.replace(rig, imu=None) if method == "paper" else rig
        try:
            outcome = track(recording, used, settings, truth, title=", ".join(names))
        except (ArithmeticError, np.linalg.LinAlgError) as error:
            yield tables.row(*names, f"failed: {error}", *[""] * (len(_FIGURES) - 1))
            continue
        if outcome.interrupted:
            raise KeyboardInterrupt
        yield tables.row(*names, *_figures(outcome))


def _open(
    path: Path, sensors: str | None, calib: Sequence[Path]
) -> tuple[Recording, Rig, Trajectory]:
    recording = open_recording(path)
    calibration = calibrate(recording, calib)
    rig = select_sensors(recording, calibration, sensors)
    if rig.right is None:
        raise InputError(f"{path}: the ablation needs two cameras")
    truth = read_truth(recording, calibration)
    if truth is None:
        raise InputError(f"{path}: has no ground truth to measure errors against")
    return recording, rig, truth


def _figures(outcome: Outcome) -> list[str]:
    summary, errors = outcome.summary, outcome.summary["errors"]
    tracked = summary["status"]["tracking"] / summary["frames"]
    if errors is None:
        ate, rpe = "failed: no poses", ""
    else:
        ate, rpe = (tables.figure(errors[key], 4) for key in ("ate_m", "rpe_m"))
        if summary["resets"] or summary["status"]["lost"]:
            ate = f"lost ({ate})"
    return [
        ate,
        rpe,
        f"{summary['cpu_ms_per_frame']:.1f}",
        f"{tracked:.0%}",
        str(summary["resets"]),
    ]
