"""Takes two stereo frames out of a recording, with the true motion between them."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from lumivo_ros.errors import InputError
from lumivo_ros.evaluation.energies import Images
from lumivo_ros.geometry.poses import inverse
from lumivo_ros.geometry.rectification import RectifiedRig
from lumivo_ros.geometry.rig import Rig
from lumivo_ros.geometry.stereo import RectifiedCamera
from lumivo_ros.recordings import Recording, Trajectory
from lumivo_ros.recordings.playback import RecordingReader
from lumivo_ros.report.metrics import compare
from lumivo_ros.settings.estimator import SyncSettings
from lumivo_ros.sync.grouping import ImageGroup
from lumivo_ros.sync.stage import Sync


@dataclass(frozen=True, eq=False)
class FramePair:
    camera: RectifiedCamera
    seconds: tuple[float, float]  # since the recording's first frame
    before: Images
    now: Images
    T_before_now: np.ndarray | None  # None where there is no full pose in the ground truth


def read_pair(
    recording: Recording,
    rig: Rig,
    truth: Trajectory | None,
    at_s: float,
    gap: int,
    settings: SyncSettings,
) -> FramePair:
    """The first stereo frame from `at_s` on, and the one `gap` frames later."""
    if rig.left is None or rig.right is None:
        raise InputError(f"{recording.path}: the analysis needs two cameras")
    rectified = RectifiedRig(rig, settings.max_pixels)
    first_ns, seconds, stamps = None, 0.0, []
    images: list[Images] = []  # the first pair and the latest
    sync = Sync(dataclasses.replace(rig, imu=None), settings.model_copy(update={"mask": ""}))
    for group in _groups(sync, RecordingReader(recording, rig)):
        first_ns = group.t_ns if first_ns is None else first_ns
        seconds = (group.t_ns - first_ns) / 1e9
        if seconds < at_s:
            sync.drop()
            continue
        frame = sync.take()
        if frame.left is not None and frame.right is not None:
            stamps.append(frame.t_ns)
            images[1:] = [(frame.left, frame.right)]
        if len(stamps) > gap:
            break
    else:
        raise InputError(
            f"{recording.path}: has no {gap + 1} stereo frames from {at_s:g} s on;"
            f" it lasts {seconds:.1f} s"
        )
    before, now = images
    motion = _true_motion(truth, stamps[0] + frame.clock_offset_ns, stamps[-1] - stamps[0])
    if motion is not None:
        motion = inverse(rectified.T_body_cam) @ motion @ rectified.T_body_cam
    span = (seconds - (stamps[-1] - stamps[0]) / 1e9, seconds)
    return FramePair(rectified.camera, span, before, now, motion)


def _groups(sync: Sync, reader: RecordingReader) -> Iterator[ImageGroup]:
    """The caller takes or drops each one, so that frames which it skips are not decoded."""
    for message in reader.messages():
        sync.push(message)
        while group := sync.due():
            yield group


def _true_motion(truth: Trajectory | None, t_ns: int, later_ns: int) -> np.ndarray | None:
    if truth is None or not truth.oriented:
        return None
    stamps = t_ns + np.array([0, later_ns // 2, later_ns])
    found = compare(Trajectory(stamps, np.tile(np.eye(4), (3, 1, 1))), truth)
    return None if found is None else inverse(found.truth.poses[0]) @ found.truth.poses[-1]
