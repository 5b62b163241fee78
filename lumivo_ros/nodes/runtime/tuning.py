"""Which settings may change while a node runs."""

from collections.abc import Mapping
from typing import Any

from lumivo_ros.config import Settings, flatten, load_settings
from lumivo_ros.errors import SettingsError
from lumivo_ros.nodes.runtime.options import as_settings

TUNABLE = {
    "ros.odometry_hz": ("tracker",),
    "ros.odom_tf": ("tracker",),
    "ros.map_tf": ("tracker",),
    "ros.tf_hz": ("tracker",),
    "ros.view.map_hz": ("tracker", "mapper"),
    "ros.view.overlay_hz": ("tracker",),
    "ros.view.overlay_px": ("tracker",),
    "ros.view.overlay_kb": ("tracker",),
    "ros.view.landmarks": ("tracker",),
    "ros.camera_hz": ("sync",),
    "ros.imu_hz": ("sync",),
}
"""With the nodes that use them. None has a say in the estimate or in a command."""

HOUSING_ALL = ("estimator", "lockstep")  # the executables that house all the stages


def is_tunable(name: str, executable: str) -> bool:
    return name in TUNABLE and executable in (*TUNABLE[name], *HOUSING_ALL)


def tuned(settings: Settings, changes: Mapping[str, Any], executable: str) -> Settings:
    """Raises SettingsError with the reason. Another spelling of a present value is no change."""
    present = flatten(settings.model_dump(mode="json"))
    if others := [name for name in changes if name not in present]:
        raise SettingsError(
            f"{others[0]} decides how the nodes are set up; start them anew with it"
        )
    chosen = flatten(settings.model_dump(mode="json", exclude_unset=True))
    result = load_settings(overrides=chosen | as_settings(changes))
    for name, value in flatten(result.model_dump(mode="json")).items():
        if value == present[name] or is_tunable(name, executable):
            continue
        if name in TUNABLE:
            raise SettingsError(
                f"{name} does nothing here; set it on {' and '.join(TUNABLE[name])}"
            )
        raise SettingsError(
            f"{name} is read once, and the stages must agree on it; start the nodes anew with it"
        )
    return result
