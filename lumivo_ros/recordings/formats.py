"""Works out the format of a recording or a calibration from its path."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

from lumivo_ros.errors import CalibrationError, InputError
from lumivo_ros.geometry.euroc import euroc_rig
from lumivo_ros.geometry.rig import Rig
from lumivo_ros.recordings.bag import BagRecording
from lumivo_ros.recordings.calibration import rigs
from lumivo_ros.recordings.calibration.values import Size
from lumivo_ros.recordings.euroc import EurocRecording
from lumivo_ros.recordings.kitti import KittiRecording
from lumivo_ros.recordings.monovo import MonoVoRecording
from lumivo_ros.recordings.paths import Unpacked, children, is_archive
from lumivo_ros.recordings.recording import Recording
from lumivo_ros.recordings.streams import Choice

FORMATS: dict[str, type[Recording]] = {
    "EuRoC's layout (a folder with mav0/cam0 or cam0)": EurocRecording,
    "a KITTI odometry sequence (a folder with image_0)": KittiRecording,
    "a TUM monoVO sequence (images and times.txt)": MonoVoRecording,
    "a ROS bag (.bag, .db3, .mcap, or a folder of them)": BagRecording,
}
SHIPPED = {"euroc": euroc_rig}

_NO_CHOICE = Choice()


def open_recording(path: str | Path, choice: Choice = _NO_CHOICE) -> Recording:
    """Files are read when their content is first asked for; an archive is unpacked at once."""
    path = Path(path)
    if not path.exists():
        raise InputError(f"{path}: no such file or folder")
    unpacked = Unpacked(path) if is_archive(path) else None
    inner = unpacked.folder if unpacked else path
    while unpacked and not _reader(inner) and len(folders := _folders_in(inner)) == 1:
        inner = folders[0]
    if (reader := _reader(inner)) is None:
        raise InputError(f"{path}: neither {', nor '.join(FORMATS)}")
    recording = reader(inner, choice)
    recording.path, recording.unpacked = path, unpacked
    return recording


def load_rig(
    *paths: str | Path, choice: Choice = _NO_CHOICE, size: Size | None = None, extra: bool = False
) -> Rig:
    """One calibration from files, folders of them, a recording, or a shipped one's name.

    `choice` picks among more than two cameras. `size` is for files that state no image size.
    With `extra`, the rig keeps the cameras that have no other role.
    """
    chains, files = [], []
    for path in dict.fromkeys(map(Path, paths)):
        if str(path).lower() in SHIPPED and not _may_hold_calibration(path):
            chains.append(rigs.chain_of(SHIPPED[str(path).lower()](), str(path)))
        elif not path.exists():
            shipped = ", ".join(SHIPPED)
            raise CalibrationError(f"{path}: no such file or folder, and not one of: {shipped}")
        elif _is_recording(path):
            chains.append(rigs.chain_of(open_recording(path, choice).rig(), str(path)))
        else:
            files += rigs.files_in(path) if path.is_dir() else [path]
    chains += rigs.read_files(list(dict.fromkeys(files)), size)
    rig = rigs.assemble(chains, choice, ", ".join(map(str, paths)))
    return rig if extra else dataclasses.replace(rig, extra=(), extra_to_imu_ns=())


def calibrate(recording: Recording, paths: Sequence[str | Path] = ()) -> Rig:
    """The calibration for a recording: that in `paths`, or without any its own."""
    sizes = {camera.size for camera in recording.cameras}
    if not paths:
        return recording.rig()
    size = sizes.pop() if len(sizes) == 1 else None
    return load_rig(*paths, choice=recording.hints, size=size, extra=True)


def _may_hold_calibration(path: Path) -> bool:
    return path.is_file() or bool(rigs.files_in(path)) or _reader(path) not in (None, BagRecording)


def _is_recording(path: Path) -> bool:
    """Calibration files count before a bag beside them, such as the one they were made from."""
    if _reader(path) is BagRecording and path.is_dir():
        return not rigs.files_in(path)
    return is_archive(path) or _reader(path) is not None


def _folders_in(path: Path) -> list[Path]:
    return [child for child in children(path) if child.is_dir()]


def _reader(path: Path) -> type[Recording] | None:
    return next((reader for reader in FORMATS.values() if reader.recognises(path)), None)
