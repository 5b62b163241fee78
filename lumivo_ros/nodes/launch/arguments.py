"""A launch's arguments and the parameters that it is given, checked before anything starts."""

import json
import os
import re
import tempfile
import uuid
from collections.abc import Mapping, Sequence
from typing import Any

from lumivo_ros.errors import SettingsError
from lumivo_ros.nodes.launch.parameter_files import GivenParameters
from lumivo_ros.nodes.runtime.names import Names
from lumivo_ros.nodes.runtime.options import Options, as_parameters, read_parameters
from lumivo_ros.pipeline.stages import STAGES

ARGUMENTS = {
    "calib": ("", "Calibration files with commas between, a recording, or euroc"),
    "config": (
        "",
        "Settings files or shipped names, with commas between; see ros.md for the default",
    ),
    "params_file": ("", "ROS parameter files, with commas between"),
    "sensors": ("", "stereo or mono, imu, thermal. Default: all that are calibrated"),
    "preset": ("balanced", "fast, balanced or accurate"),
    "set": ("", "Settings as KEY=VALUE, with spaces between"),
    "remap": ("", "Remappings as FROM:=TO, with spaces between"),
    "namespace": ("", "Goes before the topics and the frames of this drone"),
    "frame_prefix": ("", "Goes before the frames in its place, such as uav1/; / for none"),
    "log_level": ("info", "debug, info, warn, error or fatal"),
    "rviz": ("", "Start rviz. Default: true on the ground, otherwise false"),
    "single_process": ("false", "Run all stages in one process"),
    "control": ("false", "Run the controller"),
    "autopilot": ("false", "Talk to the autopilot: true, or its port"),
    "radio": ("false", "Run this end of the radio: true, or its port"),
    "use_sim_time": ("false", "Follow /clock"),
    "bag": ("", "The recording: a bag or a data set's folder"),
    "streams": ("", "Where the choice is open, such as left=cam2,right=cam3"),
    "rate": ("1.0", "1 is real time"),
    "loop": ("false", "Start again at the end"),
    "lockstep": ("false", "Time waits for the estimator, so that every replay is the same"),
    "out": ("", "A folder for the files of `lumivo run`. It turns lockstep on"),
    "path": ("square", "hover, square, circle, eight, or free: take off and wait for goals"),
    "light": ("switched", "steady, switched or outage"),
    "seed": ("0", "Of the room, the noise and the gusts"),
    "seconds": ("30", "The time along the path"),
    "half_size": ("false", "Halve the images, for slow machines"),
}
INHERITED = "inherited"  # among the arguments: the parameters that a parent launch file has set
ON_BOARD = (*STAGES, "controller", "autopilot", "radio", "estimator")

_LISTS = {
    **dict.fromkeys(("calib", "config", "params_file", "streams"), ","),
    "set": r"\s+(?=[\w./]+=)",
    "remap": r"\s+",
}
_OF_SOURCES = {  # the options that say what is played or simulated
    "player": ("bag", "rate", "loop", "lockstep", "out", "clock", "wait"),
    "simulator": ("rate", "path", "light", "seed", "seconds", "half_size"),
}
_SWITCHES = {"true": True, "1": True, "yes": True, "false": False, "0": False, "no": False}
_LEVELS = ("debug", "info", "warn", "error", "fatal")
_REMAPPING = re.compile(r"[\w/~:]+:=[\w/~]+", re.ASCII)
_MADE_UP_CHECKPOINT = re.compile(r".*/lumivo-[0-9a-f]{32}")


class Arguments:
    """A parent's parameters, then `params_file`, then the arguments in `given`, then `set`."""

    def __init__(
        self, given: Mapping[str, Any], nodes: Sequence[str] = ON_BOARD, **fixed: Any
    ) -> None:
        given = {name: value for name, value in given.items() if value not in ("", (), [])} | fixed
        namespace = given.get("namespace", "")
        files = _items(given.get("params_file", ""), ",")
        self._files = GivenParameters(Names.of(namespace), nodes, given.get(INHERITED, ()), files)
        filed = self._usable(self._files.shared(), nodes)
        values: dict[str, Any] = {name: default for name, (default, _) in ARGUMENTS.items()}
        self.values = values = values | {k: v for k, v in filed.items() if _is_option(k)} | given
        for name, separator in _LISTS.items():
            values[name] = _items(values[name], separator)
        for name in ("bag", "out"):
            values[name] = os.path.expanduser(str(values[name]))
        self.remappings = list(map(_remapping, values["remap"]))
        self.log_level = str(values["log_level"]).lower().replace("warning", "warn")
        if self.log_level not in _LEVELS:
            raise SettingsError(f"log_level: {self.log_level!r} is not one of {', '.join(_LEVELS)}")
        chosen: dict[str, Any] = as_parameters(values["set"])
        if values["frame_prefix"]:
            chosen.setdefault("ros.frame_prefix", values["frame_prefix"])
        for link in ("autopilot", "radio"):
            if ":" in str(values[link]):
                chosen[f"link.{link}.port"], values[link] = values[link], True
        if not values["config"] and values["calib"] in ([], ["euroc"]) and not values["bag"]:
            values["config"] = ["vi_sensor"]
        options = {name: values[name] for name in Options.model_fields if name in values}
        self.options, self.settings = read_parameters(filed | options | chosen)
        self.names = Names.of(namespace, self.settings.ros.frame_prefix)
        self._chosen = _without_options(chosen)
        self._chosen["use_sim_time"] = self.is_on("use_sim_time")
        self._chosen |= self.options.model_dump(mode="json", exclude_defaults=True)
        self._shared = _without_options(filed)

    def is_on(self, name: str, default: bool = False) -> bool:
        text = str(self.values[name]).lower()
        if text and text not in _SWITCHES:
            raise SettingsError(f"{name}: expected true or false, not {text!r}")
        return _SWITCHES.get(text, default)

    def parameters(self, node: str) -> dict[str, Any]:
        housed = ON_BOARD if node == "estimator" else (node,)
        own = _without_options(self._files.of((*housed, *["player"] * (node == "lockstep"))))
        parameters = self._shared | own | self._chosen
        read_parameters(parameters)
        return {name: _portable(value) for name, value in parameters.items()}

    def choose_checkpoint(self) -> str:
        folder = "/dev/shm" if os.access("/dev/shm", os.W_OK) else tempfile.gettempdir()
        return self._chosen.setdefault("checkpoint", f"{folder}/lumivo-{uuid.uuid4().hex}")

    def require_port(self, link: str) -> None:
        if not getattr(self.settings.link, link).port:
            raise SettingsError(f"{link}: give its port, such as /dev/ttyUSB0:57600")

    @staticmethod
    def _usable(filed: dict[str, Any], nodes: Sequence[str]) -> dict[str, Any]:
        """Under /**, a drone's `rate` or `path` is another node's. A dumped checkpoint is spent."""
        unused = {name for names in _OF_SOURCES.values() for name in names}
        unused -= {name for node in nodes for name in _OF_SOURCES.get(node, ())}
        if _MADE_UP_CHECKPOINT.fullmatch(str(filed.get("checkpoint"))):
            unused.add("checkpoint")
        return {name: value for name, value in filed.items() if name not in unused}


def _is_option(name: str) -> bool:
    return name in Options.model_fields or name == "use_sim_time"


def _without_options(parameters: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in parameters.items() if not _is_option(name)}


def _portable(value: Any) -> Any:
    """ROS has no null, no empty list and none of mixed numbers; a node reads them from text."""
    is_numbers = isinstance(value, list) and not any(isinstance(item, str) for item in value)
    return json.dumps(value) if value is None or is_numbers else value


def _remapping(rule: str) -> tuple[str, str]:
    if not _REMAPPING.fullmatch(rule):
        raise SettingsError(f"remap: expected FROM:=TO, not {rule!r}")
    old, _, new = rule.partition(":=")
    return old, new


def _items(value: Any, separator: str) -> list[str]:
    """A shell leaves the tilde in calib:=~/rig.yaml alone, and a path may hold a comma."""
    if not isinstance(value, list | tuple):
        text = str(value)
        value = [text] if os.path.exists(text) else re.split(separator, text.strip())
    return [os.path.expanduser(str(item).strip()) for item in value if str(item).strip()]
