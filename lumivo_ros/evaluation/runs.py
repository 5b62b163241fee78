"""From a recording's path to its result files: what `run` does once, and `benchmark` for each."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path

from lumivo_ros.config import Settings
from lumivo_ros.doctor import RECORDING_S, START_S, Evidence, check_start
from lumivo_ros.evaluation.relighting import RelitRecording
from lumivo_ros.evaluation.tracking import read_truth, track
from lumivo_ros.geometry.rig import Rig
from lumivo_ros.recordings import Choice, Recording, Trajectory, calibrate, open_recording
from lumivo_ros.recordings.drivers.configuration import follow_configuration
from lumivo_ros.recordings.selection import select_sensors
from lumivo_ros.report.folder import prepare_folder
from lumivo_ros.report.outcome import Outcome
from lumivo_ros.settings.driver import advised

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Recipe:
    """All that decides a result, apart from the recording."""

    settings: Settings
    sensors: str | None
    calib: tuple[Path, ...]
    choice: Choice
    relight: bool = False


@dataclass(frozen=True, eq=False)
class RunResult:
    outcome: Outcome
    page: Path  # the report
    recorded_frames: int


@dataclass(frozen=True, eq=False)
class PreparedRun:
    recording: Recording
    rig: Rig
    settings: Settings
    truth: Trajectory | None


def prepare_run(path: Path, out: Path | None, recipe: Recipe) -> PreparedRun:
    """Open the recording, make the folder for the results, and check the start."""
    recording = _open(path, recipe)
    recording = RelitRecording(recording) if recipe.relight else recording
    settings = _with_photometric_folder(recipe.settings, recording)
    calibration = calibrate(recording, recipe.calib)
    rig = settings.rig_in_use(select_sensors(recording, calibration, recipe.sensors))
    if calibration.imu is None and recording.imus() and settings.driver.transforms:
        log.warning("%s", advised("TF does not place the IMU", settings.driver.transforms))
    if out is not None:
        prepare_folder(out)
    truth = read_truth(recording, calibration)
    check_start(
        Evidence(rig, settings.sync, settings.driver).read(recording.messages(rig), START_S)
    )
    return PreparedRun(recording, rig, settings, truth)


def read_evidence(path: Path, recipe: Recipe) -> Evidence:
    """For all the doctor's checks, from the sensors that a run of this recipe would use."""
    recording, settings = _open(path, recipe), recipe.settings
    rig = select_sensors(recording, calibrate(recording, recipe.calib), recipe.sensors)
    evidence = Evidence(settings.rig_in_use(rig), settings.sync, settings.driver)
    return evidence.read(recording.messages(evidence.rig), RECORDING_S)


def run_recording(path: Path, out: Path, recipe: Recipe, overlap: bool) -> RunResult:
    """Check the start, track, and write the results, also those of an interrupted run."""
    run = prepare_run(path, out, recipe)
    outcome = track(run.recording, run.rig, run.settings, run.truth, overlap=overlap)

    from lumivo_ros.report.files import write_results  # matplotlib would delay the first frame

    return RunResult(outcome, write_results(out, outcome).resolve(), run.recording.frame_count)


def _open(path: Path, recipe: Recipe) -> Recording:
    recording = open_recording(path, replace(recipe.choice, sensors=recipe.sensors))
    return follow_configuration(recording, recipe.settings)


def _with_photometric_folder(settings: Settings, recording: Recording) -> Settings:
    if settings.tracker.photometric != "file" or settings.tracker.photometric_folder:
        return settings
    places = [recording.folder / "dso" / "cam0", recording.folder]  # TUM VI's, monoVO's
    folder = next(filter(Path.is_dir, places))
    tracker = settings.tracker.model_copy(update={"photometric_folder": str(folder)})
    return settings.model_copy(update={"tracker": tracker})
