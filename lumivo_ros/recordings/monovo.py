"""TUM monoVO's layout: images or images.zip, times.txt with exposures, and camera.txt."""

from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

import numpy as np

from lumivo_ros.errors import InputError
from lumivo_ros.geometry.rig import Rig
from lumivo_ros.recordings import tables
from lumivo_ros.recordings.calibration import peers, rigs
from lumivo_ros.recordings.paths import Unpacked, children, find
from lumivo_ros.recordings.recording import Recording, file_shot, probe_files
from lumivo_ros.recordings.streams import ImageStream, Role
from lumivo_ros.recordings.trajectory import Trajectory, parse_pose
from lumivo_ros.sync.images import RawImage


class MonoVoRecording(Recording):
    @staticmethod
    def recognises(path: Path) -> bool:
        has_images = find(path, "images").is_dir() or find(path, "images.zip").is_file()
        return has_images and find(path, "times.txt").is_file()

    def find_cameras(self) -> list[ImageStream]:
        return [probe_files("images", self._files)]

    def count(self, camera: str) -> int:
        return len(self._rows)

    def rig(self) -> Rig:
        path = find(self.folder, "camera.txt")
        return rigs.assemble([peers.read_dso(path)], self.choice, str(path))

    def shots(self, role: Role, stream: str) -> Iterator[RawImage]:
        return (file_shot(role, *row) for row in self._rows)

    def ground_truth(self, calibration: Rig) -> Trajectory | None:
        """It covers the start and the end; the lines between hold NaN."""
        path = find(self.folder, "groundtruthSync.txt")
        if not path.is_file():
            return None
        parsed = tables.read_rows(
            path, lambda fields: None if "nan" in map(str.lower, fields) else parse_pose(fields)
        )
        known = [row for _, row in parsed if row is not None]
        t_ns = tables.to_nanoseconds(path, [stamp for stamp, _ in known], step_s=0.03)
        order = tables.time_order(path, t_ns)
        rows = np.array([numbers for _, numbers in known])[order]
        return Trajectory.from_parts(t_ns[order], rows[:, :3], rows[:, 3:])

    @cached_property
    def _files(self) -> list[Path]:
        folder = find(self.folder, "images")
        if not folder.is_dir():
            self._images = Unpacked(find(self.folder, "images.zip"))
            folder = self._images.folder
        inner = find(folder, "images")
        return [path for path in children(inner if inner.is_dir() else folder) if path.is_file()]

    @cached_property
    def _rows(self) -> list[tuple[int, Path, float]]:
        """A line names its image; where it does not, the n-th line is the n-th image's."""
        path = find(self.folder, "times.txt")
        rows = list(tables.read_rows(path, _parse_time))
        t_ns = tables.to_nanoseconds(path, [row[1] for _, row in rows], step_s=0.03)
        by_name = {file.stem: file for file in self._files}
        if any(row[0] in by_name for _, row in rows):
            files = [by_name.get(row[0], self.folder / "images" / row[0]) for _, row in rows]
        elif rows[-1][0] + 1 == len(self._files):
            files = [self._files[index] for index, _ in rows]
        else:
            raise InputError(f"{path}: {len(rows)} lines for {len(self._files)} images")
        return [(int(t_ns[i]), files[i], rows[i][1][2]) for i in tables.time_order(path, t_ns)]


def _parse_time(fields: list[str]) -> tuple[str, tables.Stamp, float]:
    tables.require_columns(fields, 2)
    if "\0" in fields[0]:
        raise ValueError("the first column is not a file name")
    exposure_ms = tables.parse_numbers(fields[2:3] or ["0"])[0]
    return fields[0], tables.parse_stamp(fields[1]), max(exposure_ms, 0.0) / 1e3
