"""How a namespace keeps two drones apart, in topics and in frames."""

import re
from dataclasses import dataclass

from lumivo_ros.errors import SettingsError
from lumivo_ros.geometry.rig import HEIGHT_SENSORS, Rig, extra_role
from lumivo_ros.settings.ros import BY_NAMESPACE, RosSettings

ROOT = "lumivo"
ROLES = ("imu", "thermal", "left", "right")

_NAME = re.compile(r"[A-Za-z_]\w*(/[A-Za-z_]\w*)*", re.ASCII)


@dataclass(frozen=True)
class Names:
    drone: str  # the namespace without slashes at its ends, and without /lumivo; may be empty
    frame_prefix: str = BY_NAMESPACE

    @classmethod
    def of(cls, namespace: str, frame_prefix: str = BY_NAMESPACE) -> "Names":
        drone = f"/{namespace.strip('/')}".removesuffix(f"/{ROOT}").strip("/")
        if drone and not _NAME.fullmatch(drone):
            raise SettingsError(
                f"the namespace {namespace!r} must be words of letters, digits and underscores"
                " that start with no digit, with / between them"
            )
        return cls(drone, frame_prefix)

    @property
    def namespace(self) -> str:
        return self.topic(ROOT)

    def frame(self, name: str) -> str:
        prefix = f"{self.drone}/" if self.frame_prefix == BY_NAMESPACE else self.frame_prefix
        return f"{prefix}{name}".lstrip("/")

    def topic(self, name: str) -> str:
        """A relative name lies in the drone's namespace, beside `lumivo`."""
        return name if name.startswith("/") else f"/{self.drone}/{name}".replace("//", "/")

    def sensor_topics(self, settings: RosSettings, rig: Rig | None = None) -> dict[str, str]:
        """By role: the setting if it was given, else what the calibration names, else EuRoC's."""
        topics = {}
        for role in ROLES:
            name = getattr(settings, f"{role}_topic")
            if rig is not None and f"{role}_topic" not in settings.model_fields_set:
                camera = getattr(rig, role)
                named = rig.imu_stream if role == "imu" else camera.stream if camera else ""
                if named.startswith("/") and _NAME.fullmatch(named[1:]):
                    name = named[1:]
            topics[role] = self.topic(name)
        for k in range(max(len(rig.extra) if rig else 1, len(settings.extra_topics))):
            named = rig.extra[k].stream if rig and k < len(rig.extra) else ""
            name = named[1:] if named.startswith("/") else f"cam{k + 2}/image_raw"
            topics[extra_role(k)] = self.topic((*settings.extra_topics[k:], name)[0])
        return topics | {r: self.topic(getattr(settings, f"{r}_topic")) for r in HEIGHT_SENSORS}


def logger_name(namespace: str, node: str) -> str:
    return f"{namespace}/{node}".strip("/").replace("/", ".")


def info_topic(image_topic: str) -> str:
    """Beside the image, as image_transport has it."""
    return f"{image_topic.removesuffix('/compressed').rpartition('/')[0]}/camera_info"
