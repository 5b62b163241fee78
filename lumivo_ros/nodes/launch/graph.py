"""Which processes run, and with what: the one description behind `ros2 launch` and `lumivo up`."""

import atexit
import contextlib
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from lumivo_ros.config import Settings
from lumivo_ros.errors import SettingsError
from lumivo_ros.geometry.rig import Rig
from lumivo_ros.nodes.launch.arguments import ON_BOARD, Arguments
from lumivo_ros.nodes.launch.rviz import rviz_file
from lumivo_ros.nodes.runtime.executables import REFUSED
from lumivo_ros.nodes.runtime.names import logger_name
from lumivo_ros.nodes.runtime.options import SIMULATOR, Options, under_way_file
from lumivo_ros.pipeline.stages import estimator_stages

RVIZ = "rviz2"
NO_RVIZ = f"there is no {RVIZ}; install ros-$ROS_DISTRO-rviz2 and -compressed-image-transport"


@dataclass(frozen=True)
class Process:
    executable: str  # of this package, or RVIZ
    namespace: str
    parameters: Mapping[str, Any] = field(default_factory=dict)
    remappings: Sequence[tuple[str, str]] = ()
    arguments: Sequence[str] = ()
    log_level: str = "info"
    respawn: bool = True
    last: bool = False  # when it ends, so do all
    may_fly: bool = False  # a vehicle may be in the air on the other nodes

    @property
    def log_arguments(self) -> list[str]:
        """For the node's own logger: rcl's would tell of every message."""
        own = f"{logger_name(self.namespace, self.executable)}:="
        return ["--log-level", own * (self.executable != RVIZ) + self.log_level]

    def ends_all(self, code: int) -> bool:
        """Whether its exit stops the others. In flight a refusal is taken as a crash."""
        if self.last:
            return True
        checkpoint = self.parameters.get("checkpoint", "")
        in_flight = self.may_fly and os.path.exists(under_way_file(checkpoint))
        return code == REFUSED and self.executable != RVIZ and not in_flight


def keep_tidy(processes: Iterable[Process]) -> None:
    """Sees to the files by which a respawned node learns how far the others are."""
    for checkpoint in filter(None, {process.parameters.get("checkpoint") for process in processes}):
        _remove(under_way_file(checkpoint))
        atexit.register(_remove, under_way_file(checkpoint))


def stages(options: Options, settings: Settings, calibration: Rig | None) -> list[str]:
    wanted = {"controller": options.control, "autopilot": options.autopilot, "radio": options.radio}
    estimator = estimator_stages(settings, options.roles(calibration, settings))
    return estimator + [name for name, on in wanted.items() if on]


def drone(given: Mapping[str, Any]) -> list[Process]:
    arguments = Arguments(given)
    return _on_board(arguments, may_fly=True) + _rviz(arguments)


def replay(given: Mapping[str, Any]) -> list[Process]:
    """With rviz, the view stays open after the end."""
    arguments = Arguments(given, (*ON_BOARD, "player", "lockstep"), use_sim_time=True)
    if not arguments.options.bag:
        raise SettingsError("bag: name the recording, as in bag:=MH_01_easy.bag")
    rviz = _rviz(arguments)
    if arguments.options.in_lockstep:
        return [_lockstep(arguments, last=not rviz), *rviz]
    on_board = _on_board(arguments)
    return [*on_board, _process(arguments, "player", respawn=False, last=not rviz), *rviz]


def play(given: Mapping[str, Any]) -> list[Process]:
    arguments = Arguments(given, (*ON_BOARD, "player", "lockstep"))
    if arguments.options.in_lockstep:
        return [_lockstep(arguments, last=True)]
    return [_process(arguments, "player", respawn=False, last=True)]


def ground(given: Mapping[str, Any]) -> list[Process]:
    arguments = Arguments(given, ("ground_radio",), calib=[])  # a shared file names the drone's
    if not arguments.options.radio:
        return _rviz(arguments, default=True)
    arguments.require_port("radio")
    return [_process(arguments, "ground_radio"), *_rviz(arguments, default=True, by_radio=True)]


def sim(given: Mapping[str, Any]) -> list[Process]:
    fixed = {"use_sim_time": True, "control": True, "calib": [SIMULATOR]}
    arguments = Arguments(given, (*ON_BOARD, "simulator"), **fixed)
    on_board, rviz = _on_board(arguments), _rviz(arguments)
    return [*on_board, _process(arguments, "simulator", respawn=False, last=not rviz), *rviz]


class Launch(NamedTuple):
    describe: Callable[[Mapping[str, Any]], list[Process]]
    arguments: tuple[str, ...]


_NAMING = ("remap", "namespace", "frame_prefix")
_ALWAYS = ("config", "params_file", "set", *_NAMING, "log_level", "rviz", "radio")
_STAGES = (*_ALWAYS, "sensors", "preset", "single_process")
_REAL = (*_STAGES, "calib", "streams", "control", "autopilot")
LAUNCHES = {
    "drone": Launch(drone, (*_REAL, "use_sim_time")),
    "replay": Launch(replay, (*_REAL, "bag", "rate", "loop", "lockstep", "out")),
    "ground": Launch(ground, (*_ALWAYS, "use_sim_time")),
    "sim": Launch(sim, (*_STAGES, "rate", "path", "light", "seed", "seconds", "half_size")),
}


def _process(arguments: Arguments, executable: str, **how: Any) -> Process:
    namespace, parameters = arguments.names.namespace, arguments.parameters(executable)
    return Process(
        executable, namespace, parameters, arguments.remappings, (), arguments.log_level, **how
    )


def _on_board(arguments: Arguments, **how: Any) -> list[Process]:
    options = arguments.options
    names = stages(options, arguments.settings, options.calibration(arguments.settings))
    for link in ("autopilot", "radio"):
        if getattr(options, link):
            arguments.require_port(link)
    arguments.choose_checkpoint()
    names = ["estimator"] if arguments.is_on("single_process") else names
    return [_process(arguments, name, **how) for name in names]


def _lockstep(arguments: Arguments, last: bool) -> Process:
    for name in ("loop", "control", "autopilot", "radio"):
        if getattr(arguments.options, name):
            raise SettingsError(f"{name}: does not go with a replay in lockstep, nor with out")
    return _process(arguments, "lockstep", respawn=False, last=last)


def _rviz(arguments: Arguments, default: bool = False, by_radio: bool = False) -> list[Process]:
    if not arguments.is_on("rviz", default):
        return []
    settings, names = arguments.settings, arguments.names
    roles = arguments.options.roles(arguments.options.calibration(arguments.settings), settings)
    has_map = "mapper" in estimator_stages(settings, roles) and not by_radio
    frame = settings.ros.map_frame if has_map else settings.ros.odom_frame
    return [
        Process(
            RVIZ,
            names.namespace,
            {"use_sim_time": arguments.is_on("use_sim_time")},
            [("goal", "radio/goal")] * by_radio + arguments.remappings,
            ["-d", str(rviz_file(names)), "-f", names.frame(frame)],
            arguments.log_level,
            respawn=False,
        )
    ]


def _remove(path: str) -> None:
    with contextlib.suppress(OSError):
        os.unlink(path)
