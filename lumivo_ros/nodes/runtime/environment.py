"""What has to be in place before rclpy and NumPy are imported."""

import importlib.util
import os
from pathlib import Path

from lumivo_ros.errors import LumivoError
from lumivo_ros.nodes.runtime.memory import skip_unused_modules
from lumivo_ros.settings.shipped import shipped_configs

_PROFILE_VARIABLES = ("FASTRTPS_DEFAULT_PROFILES_FILE", "FASTDDS_DEFAULT_PROFILES_FILE")
_PROFILE_FILES = ("DEFAULT_FASTRTPS_PROFILES.xml", "DEFAULT_FASTDDS_PROFILES.xml")
_SENDING_IMAGES = ("player", "lockstep", "simulator")
_POOL_SIZES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "OPENCV_FOR_THREADS_NUM")


def shipped_file(relative: str) -> Path:
    """In a checkout or in the installed share folder."""
    return shipped_configs()["vi_sensor"].parent.parent / relative


def dds_profile() -> dict[str, str]:
    """The variable that selects our Fast DDS profile, unless the user has one."""
    if any(map(os.environ.get, _PROFILE_VARIABLES)) or any(map(os.path.exists, _PROFILE_FILES)):
        return {}
    confined = (
        os.environ.get("ROS_LOCALHOST_ONLY") == "1"
        or os.environ.get("ROS_AUTOMATIC_DISCOVERY_RANGE") == "LOCALHOST"
    )
    file = "config/fastdds_localhost.xml" if confined else "config/fastdds.xml"
    return {_PROFILE_VARIABLES[0]: str(shipped_file(file))}


def prepare_environment(executable: str) -> None:
    os.environ.update(dds_profile() | dict.fromkeys(_POOL_SIZES, "1"))
    profile = Path(os.environ.get(_PROFILE_VARIABLES[0], ""))
    lean = shipped_file(f"config/{profile.stem}_stages.xml")
    if executable not in _SENDING_IMAGES and profile.parent == lean.parent and lean.is_file():
        os.environ[_PROFILE_VARIABLES[0]] = str(lean)
    os.environ.setdefault("OPENCV_LOG_LEVEL", "OFF")
    skip_unused_modules()


def require_ros() -> None:
    if importlib.util.find_spec("rclpy") is None:
        raise LumivoError(
            "this needs ROS 2: source its setup file, or on a machine without ROS run `make setup`"
        )
