"""What a node takes besides the settings, and how both are read from ROS parameters."""

import contextlib
import difflib
import json
import typing
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
from pydantic import Field, ValidationError

from lumivo_ros.config import Settings, fields, flatten, load_settings
from lumivo_ros.errors import SettingsError
from lumivo_ros.geometry.rig import Camera, ImuNoise, Rig
from lumivo_ros.nodes.runtime import qos
from lumivo_ros.nodes.runtime.names import ROLES
from lumivo_ros.recordings import Choice, calibrate, load_rig, open_recording
from lumivo_ros.recordings.drivers.configuration import follow_configuration
from lumivo_ros.recordings.recording import Recording
from lumivo_ros.recordings.selection import restrict, select_sensors
from lumivo_ros.settings.section import Section
from lumivo_ros.settings.shipped import find_config

SIMULATOR = "simulator"  # as a calibration
_OF_ROS = ("use_sim_time", "start_type_description_service", qos.PREFIX)
DECLARED_AS = {"control": "controller"}  # `ros2 param dump` fails on a name that is a section's too
_MISSPELT = 0.85  # so alike to a setting's name, another is taken for a slip of the pen


class Options(Section):
    calib: tuple[str, ...] = Field(
        (), description="Calibration files, a recording, or euroc. Default: camera_info and TF"
    )
    sensors: str = Field(
        "", description="stereo or mono, imu, thermal, extra, baro, range. Default: up to thermal"
    )
    config: tuple[str, ...] = Field((), description="Settings files or shipped names, in order")
    preset: str = Field("balanced", description="fast, balanced or accurate")
    control: bool = Field(False, description="The controller runs")
    autopilot: bool = Field(False, description="The link to the autopilot runs")
    radio: bool = Field(False, description="The radio runs")
    checkpoint: str = Field("", description="A file that carries the pose over a tracker's death")
    bag: str = Field("", description="The recording that is replayed")
    streams: tuple[str, ...] = Field((), description="Where the choice is open: left=cam2")
    rate: float = Field(1.0, gt=0, le=100, description="Player and simulator: 1 is real time")
    loop: bool = Field(False, description="Player: start again at the end")
    lockstep: bool = Field(False, description="Replay: time waits for the estimator")
    out: str = Field("", description="Replay: a folder for the files of `lumivo run`")
    clock: bool = Field(False, description="Player: publish /clock, as it does with use_sim_time")
    wait: bool = Field(True, description="Player: wait for a subscriber, and until sync is ready")
    path: Literal["hover", "square", "circle", "eight", "free"] = Field(
        "square", description="Simulator: what to fly; free takes off and waits for goals"
    )
    light: Literal["steady", "switched", "outage"] = Field(
        "switched", description="Simulator: what the lamps do"
    )
    seed: int = Field(0, ge=0, description="Simulator: of the room, the noise and the gusts")
    seconds: float = Field(30.0, ge=2, le=3600, description="Simulator: the time along the path")
    half_size: bool = Field(False, description="Simulator: halve the images, for slow machines")

    @property
    def in_lockstep(self) -> bool:
        return self.lockstep or bool(self.out)

    def note_under_way(self) -> None:
        """Tells the launch that from now on a refusal must not end the other nodes."""
        with contextlib.suppress(OSError):
            open(under_way_file(self.checkpoint), "a").close()

    def choice(self) -> Choice:
        named = as_parameters(self.streams)
        if unknown := set(named) - set(ROLES):
            raise SettingsError(f"streams: {unknown.pop()!r} is not one of {', '.join(ROLES)}")
        return Choice(**named, sensors=self.sensors or None)

    def roles(self, calibration: Rig | None, settings: Settings) -> list[str]:
        """Of the sensors in use. Without a calibration the default is stereo with an IMU."""
        camera = Camera(1, 1, 1.0, 1.0, 0.0, 0.0, np.eye(4))
        extra = (camera,) * max(len(settings.ros.extra_topics), 1)
        anything = Rig(camera, camera, ImuNoise(), thermal=camera, extra=extra)
        rig = settings.rig_in_use(calibration or restrict(anything, self.sensors or "stereo,imu"))
        present = rig.shifts_ns()
        return [role for role in dict.fromkeys((*ROLES, *present)) if role in present]

    def recording(self, settings: Settings) -> Recording:
        return follow_configuration(open_recording(self.bag, self.choice()), settings)

    def calibration(self, settings: Settings | None = None) -> Rig | None:
        """With only the sensors in use; None if it is to come from camera_info."""
        sensors = self.sensors or None
        if self.calib == (SIMULATOR,):
            from lumivo_ros.sim.rigs import half_resolution, simulated_rig

            rig = simulated_rig(sensors or "stereo,imu")
            return half_resolution(rig) if self.half_size else rig
        if self.bag:
            recording = self.recording(settings or Settings())
            return select_sensors(recording, calibrate(recording, self.calib), sensors)
        return (
            restrict(load_rig(*self.calib, choice=self.choice(), extra=True), sensors)
            if self.calib
            else None
        )


def under_way_file(checkpoint: str) -> str:
    """It exists once the start has been checked; from then on a vehicle may be in the air."""
    return checkpoint and f"{checkpoint}.under_way"


def foreign_names(given: Mapping[str, Any]) -> list[str]:
    known = {*dict(fields()), *Options.model_fields, *DECLARED_AS.values()}
    return sorted(name for name in given if name not in known and not name.startswith(_OF_ROS))


def own_parameters(given: Mapping[str, Any], strict: bool = False) -> dict[str, Any]:
    """Without those of other nodes, which /** brings too.

    A misspelt setting is refused, and with `strict` any unknown name.
    """
    foreign = foreign_names(given)
    for name in foreign:
        if strict or difflib.get_close_matches(name, dict(fields()), 1, _MISSPELT):
            load_settings(overrides={name: given[name]})  # raises, and names the nearest
    return _as_spelt({name: value for name, value in given.items() if name not in foreign})


def read_parameters(given: Mapping[str, Any]) -> tuple[Options, Settings]:
    """Values may be of their own type or text. An unknown name is refused."""
    qos.read_overrides(given)
    given = {
        k: v for k, v in _as_spelt(given).items() if v is not None and not k.startswith(_OF_ROS)
    }
    own = {key: given.pop(key) for key in Options.model_fields if key in given}
    for key in ("calib", "config", "streams"):
        if isinstance(own.get(key), str):
            own[key] = [own[key]] if own[key] else []
    try:
        options = Options.model_validate(own)
    except ValidationError as error:
        first = error.errors()[0]
        raise SettingsError(f"{first['loc'][0]}: {first['msg']}, not {first['input']!r}") from None
    # Except in lockstep, no frame waits for a network.
    layered: dict[str, Any] = {} if options.in_lockstep else {"frontend.realtime": True}
    for name in options.config:
        file = load_settings(config=find_config(name))
        layered |= flatten(file.model_dump(mode="json", exclude_unset=True))
    return options, load_settings(options.preset, None, layered | as_settings(given))


def as_settings(given: Mapping[str, Any]) -> dict[str, Any]:
    """From the forms that values have as parameters. An empty topic is one that is not set."""
    known, topics = dict(fields()), [f"ros.{role}_topic" for role in ROLES]
    return {
        key: _understood(value, known[key].annotation) if key in known else value
        for key, value in given.items()
        if key not in topics or value != ""
    }


def as_parameters(assignments: Sequence[str]) -> dict[str, str]:
    """From the KEY=VALUE texts of `--set`."""
    parts = [text.partition("=") for text in assignments]
    for key, equals, _ in parts:
        if not equals:
            raise SettingsError(f"the setting {key!r} has no value; write KEY=VALUE")
    return {key.strip(): value.strip() for key, _, value in parts}


def _as_spelt(given: Mapping[str, Any]) -> dict[str, Any]:
    spelt = {declared: name for name, declared in DECLARED_AS.items()}
    return {spelt.get(name, name): value for name, value in given.items()}


def _understood(value: Any, annotation: Any) -> Any:
    choices = typing.get_args(annotation)
    if value is False and "off" in choices:
        return "off"  # as YAML reads it
    if value in ("", "null") and type(None) in choices:
        return None  # a ROS parameter cannot be null
    if value == "" and typing.get_origin(annotation) is tuple:
        return ()  # nor an empty list
    if isinstance(value, str) and value.startswith("[") and annotation is not str:
        try:
            return json.loads(value)
        except ValueError:
            return value
    return value
