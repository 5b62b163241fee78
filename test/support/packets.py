"""A recording as sync groups and decodes it, before any rectifying, for tests to inspect."""

from dataclasses import dataclass

import numpy as np

from lumivo_ros.recordings.playback import RecordingReader
from lumivo_ros.sync.grouping import Grouper
from lumivo_ros.sync.images import ImageLoader, sensor_messages


@dataclass(frozen=True, eq=False)
class Packet:
    """A frame's images, and all that came since the last frame's."""

    imu: list[np.ndarray]
    t_ns: int  # by the clock of the camera that makes the frame
    left: np.ndarray | None
    right: np.ndarray | None
    thermal: list[tuple[int, np.ndarray]]
    exposure_s: float

    def messages(self):
        return [*self.imu, *sensor_messages(self.t_ns, self.left, self.right, None, self.thermal)]


def play(recording, rig, skew_ms):
    imu, loader = [], ImageLoader(rig)
    grouper = Grouper(rig, skew_ms, lambda samples, _: imu.append(samples))

    def packets():
        while grouper.groups:
            group = grouper.groups.popleft()
            shots = (
                [shot for _, shot in grouper.until("thermal", group.t_ns)] if rig.thermal else []
            )
            heat = [(s.t_ns, image) for s in shots if (image := loader.load(s)) is not None]
            lead = group.left or group.right
            pair = loader.pair(group.left, group.right) if lead else (None, None)
            lead = lead or shots[-1]
            yield Packet(imu.copy(), lead.t_ns, *pair, heat, lead.exposure_s)
            imu.clear()

    for message in RecordingReader(recording, rig).messages():
        grouper.push(message)
        yield from packets()
    grouper.finish()
    yield from packets()
