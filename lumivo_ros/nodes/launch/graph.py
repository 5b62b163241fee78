"""Which processes run, and with what: the one description behind `ros2 launch` and `lumivo up`."""

import os
import re
import tempfile
import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from lumivo_ros.config import Settings
from lumivo_ros.errors import SettingsError
from lumivo_ros.geometry.rig import Rig
from lumivo_ros.nodes.runtime.environment import shipped_file
from lumivo_ros.nodes.runtime.names import Names
from lumivo_ros.nodes.runtime.options import SIMULATOR, Options, as_parameters, read_parameters
from lumivo_ros.pipeline.stages import estimator_stages

RVIZ = "rviz2"

ARGUMENTS = {
    "calib": ("", "Calibration files with commas between, a recording, or euroc"),
    "config": (
        "",
        "Settings files or shipped names, with commas between; see ros.md for the default",
    ),
    "sensors": ("", "stereo or mono, imu, thermal. Default: all that are calibrated"),
    "preset": ("balanced", "fast, balanced or accurate"),
    "set": ("", "Settings as KEY=VALUE, with spaces between"),
    "remap": ("", "Remappings as FROM:=TO, with spaces between"),
    "namespace": ("", "Goes before the topics and the frames of this drone"),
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
    "path": ("square", "hover, square, circle, eight, or free: take off and wait for goals"),
    "light": ("switched", "steady, switched or outage"),
    "seed": ("0", "Of the room, the noise and the gusts"),
    "seconds": ("30", "The time along the path"),
    "half_size": ("false", "Halve the images, for slow machines"),
}
_LISTS = {"calib": ",", "config": ",", "streams": ",", "set": r"\s+(?=[\w.]+=)", "remap": r"\s+"}
_SWITCHES = {"true": True, "1": True, "yes": True, "false": False, "0": False, "no": False}
_REMAPPING = re.compile(r"[\w/~:]+:=[\w/~]+", re.ASCII)


@dataclass(frozen=True)
class Process:
    executable: str  # of this package, or RVIZ
    namespace: str
    parameters: Mapping[str, Any] = field(default_factory=dict)
    remappings: Sequence[tuple[str, str]] = ()
    arguments: Sequence[str] = ()
    respawn: bool = True
    last: bool = False  # when it ends, so do all
    refusal_ends_all: bool = True  # or else it is started again, as after a crash


def stages(options: Options, settings: Settings, calibration: Rig | None) -> list[str]:
    wanted = {"controller": options.control, "autopilot": options.autopilot, "radio": options.radio}
    estimator = estimator_stages(settings, options.roles(calibration, settings))
    return estimator + [name for name, on in wanted.items() if on]


class Arguments:
    """Arguments as launch or the command line gives them, checked before anything starts."""

    def __init__(self, given: Mapping[str, Any], **fixed: Any) -> None:
        values: dict[str, Any] = {name: default for name, (default, _) in ARGUMENTS.items()}
        self.values = values = values | dict(given) | fixed
        for name, separator in _LISTS.items():
            values[name] = _items(values[name], separator)
        values["bag"] = os.path.expanduser(values["bag"])
        self.names = Names.of(values["namespace"])
        for rule in values["remap"]:
            if not _REMAPPING.fullmatch(rule):
                raise SettingsError(f"remap: expected FROM:=TO, not {rule!r}")
        self.remappings = [tuple(rule.split(":=", 1)) for rule in values["remap"]]
        parameters = as_parameters(values["set"])
        for link in ("autopilot", "radio"):
            if ":" in str(values[link]):
                parameters[f"link.{link}.port"], values[link] = values[link], True
        if not values["config"] and values["calib"] in ([], ["euroc"]) and not values["bag"]:
            values["config"] = ["vi_sensor"]  # its mounting must not be put on another rig
        parameters = {n: values[n] for n in Options.model_fields if n in values} | parameters
        self.options, self.settings = read_parameters(parameters)
        own = self.options.model_dump(mode="json", exclude_defaults=True)
        self.parameters: dict[str, Any] = {
            k: v for k, v in parameters.items() if k not in Options.model_fields
        }
        self.parameters |= own | {"use_sim_time": self.is_on("use_sim_time")}

    def is_on(self, name: str, default: bool = False) -> bool:
        text = str(self.values[name]).lower()
        if text and text not in _SWITCHES:
            raise SettingsError(f"{name}: expected true or false, not {text!r}")
        return _SWITCHES.get(text, default)

    def process(self, executable: str, **how: Any) -> Process:
        return Process(executable, self.names.namespace, self.parameters, self.remappings, **how)

    def on_board(self) -> list[Process]:
        names = stages(self.options, self.settings, self.options.calibration())
        for link in ("autopilot", "radio"):
            if getattr(self.options, link):
                self.require_port(link)
        folder = "/dev/shm" if os.access("/dev/shm", os.W_OK) else tempfile.gettempdir()
        self.parameters.setdefault("checkpoint", f"{folder}/lumivo-{uuid.uuid4().hex}")
        names = ["estimator"] if self.is_on("single_process") else names
        return [self.process(name) for name in names]

    def require_port(self, link: str) -> None:
        if not getattr(self.settings.link, link).port:
            raise SettingsError(f"{link}: give its port, such as /dev/ttyUSB0:57600")

    def rviz(self, default: bool = False, by_radio: bool = False) -> list[Process]:
        if not self.is_on("rviz", default):
            return []
        frame = self.settings.ros.odom_frame if by_radio else self.settings.ros.map_frame
        return [
            Process(
                RVIZ,
                self.names.namespace,
                {"use_sim_time": self.parameters["use_sim_time"]},
                [("goal", "radio/goal")] * by_radio + self.remappings,
                ["-d", str(shipped_file("rviz/lumivo.rviz")), "-f", self.names.frame(frame)],
                respawn=False,
                refusal_ends_all=False,
            )
        ]


def drone(given: Mapping[str, Any]) -> list[Process]:
    arguments = Arguments(given)
    # The vehicle may be in the air on the other nodes.
    may_fly = arguments.options.control or arguments.options.autopilot
    on_board = [replace(process, refusal_ends_all=not may_fly) for process in arguments.on_board()]
    return on_board + arguments.rviz()


def replay(given: Mapping[str, Any]) -> list[Process]:
    """With rviz, the view stays open after the end."""
    arguments = Arguments(given, use_sim_time=True)
    if not arguments.options.bag:
        raise SettingsError("bag: name the recording, as in bag:=MH_01_easy.bag")
    rviz = arguments.rviz()
    return [*arguments.on_board(), arguments.process("player", respawn=False, last=not rviz), *rviz]


def play(given: Mapping[str, Any]) -> list[Process]:
    return [Arguments(given).process("player", respawn=False, last=True)]


def ground(given: Mapping[str, Any]) -> list[Process]:
    arguments = Arguments(given)
    if not arguments.options.radio:
        return arguments.rviz(default=True)
    arguments.require_port("radio")
    return [arguments.process("ground_radio"), *arguments.rviz(default=True, by_radio=True)]


def sim(given: Mapping[str, Any]) -> list[Process]:
    arguments = Arguments(given, use_sim_time=True, control=True, calib=[SIMULATOR])
    rviz = arguments.rviz()
    return [
        *arguments.on_board(),
        arguments.process("simulator", respawn=False, last=not rviz),
        *rviz,
    ]


class Launch(NamedTuple):
    describe: Callable[[Mapping[str, Any]], list[Process]]
    arguments: tuple[str, ...]


_ALWAYS = ("config", "set", "remap", "namespace", "rviz", "radio")
_STAGES = (*_ALWAYS, "sensors", "preset", "single_process")
_REAL = (*_STAGES, "calib", "streams", "control", "autopilot")
LAUNCHES = {
    "drone": Launch(drone, (*_REAL, "use_sim_time")),
    "replay": Launch(replay, (*_REAL, "bag", "rate", "loop")),
    "ground": Launch(ground, (*_ALWAYS, "use_sim_time")),
    "sim": Launch(sim, (*_STAGES, "rate", "path", "light", "seed", "seconds", "half_size")),
}


def _items(value: Any, separator: str) -> list[str]:
    """A shell leaves the tilde in calib:=~/rig.yaml alone, and a path may hold a comma."""
    if isinstance(value, str):
        value = [value] if os.path.exists(value) else re.split(separator, value.strip())
    return [os.path.expanduser(str(item).strip()) for item in value if str(item).strip()]
