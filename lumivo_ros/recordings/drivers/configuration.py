"""Lets the configuration of a bought camera choose among a bag's topics."""

import dataclasses
import logging

from lumivo_ros.config import Settings
from lumivo_ros.recordings.drivers.imu_halves import other_half
from lumivo_ros.recordings.recording import Recording
from lumivo_ros.settings.driver import advised
from lumivo_ros.settings.ros import RosSettings

log = logging.getLogger(__name__)


def follow_configuration(recording: Recording, settings: Settings) -> Recording:
    """Take the topics that the settings name, if they are there and the user has named none."""
    cameras, imus = [camera.name for camera in recording.cameras], recording.imus()
    found = {role: _configured(settings, role, cameras) for role in ("left", "right")}
    choice, driver = recording.choice, settings.driver
    if not (choice.left or choice.right):
        if all(found.values()):
            choice = dataclasses.replace(choice, left=found["left"], right=found["right"])
        elif driver.images:
            lack = f"has no pair on {settings.ros.left_topic} and {settings.ros.right_topic}"
            log.warning("%s: %s", recording.path, advised(lack, driver.images))
    if not choice.imu:
        choice = dataclasses.replace(choice, imu=_configured(settings, "imu", imus))
        if driver.imu and not choice.imu and not any(map(other_half, imus)):
            lack = f"has no IMU on {settings.ros.imu_topic}"
            log.warning("%s: %s", recording.path, advised(lack, driver.imu))
    recording.choice = choice
    return recording


def _configured(settings: Settings, role: str, topics: list[str]) -> str | None:
    wanted = getattr(settings.ros, f"{role}_topic")
    if wanted == getattr(RosSettings(), f"{role}_topic"):
        return None
    names = [f"/{wanted.lstrip('/')}{transport}" for transport in ("", "/compressed")]
    return next((name for name in names if name in topics), None)
