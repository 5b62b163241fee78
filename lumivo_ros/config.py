"""The one tree of settings, and how presets, YAML files and `--set` fill it."""

import dataclasses
import difflib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml
from pydantic import BaseModel, ValidationError
from pydantic.fields import FieldInfo

from lumivo_ros.errors import SettingsError
from lumivo_ros.geometry.rig import Rig
from lumivo_ros.settings.control import ControlSettings
from lumivo_ros.settings.driver import DriverSettings
from lumivo_ros.settings.estimator import (
    PRESETS,
    BackendSettings,
    ImuSettings,
    SyncSettings,
    TrackerSettings,
)
from lumivo_ros.settings.files import parse_yaml, read_yaml
from lumivo_ros.settings.frontend import FrontendSettings
from lumivo_ros.settings.link import LinkSettings
from lumivo_ros.settings.mapper import MapperSettings
from lumivo_ros.settings.ros import RosSettings
from lumivo_ros.settings.section import Section


class Settings(Section):
    sync: SyncSettings = SyncSettings()
    imu: ImuSettings = ImuSettings()
    frontend: FrontendSettings = FrontendSettings()
    tracker: TrackerSettings = TrackerSettings()
    backend: BackendSettings = BackendSettings()
    mapper: MapperSettings = MapperSettings()
    control: ControlSettings = ControlSettings()
    link: LinkSettings = LinkSettings()
    ros: RosSettings = RosSettings()
    driver: DriverSettings = DriverSettings()

    def rig_in_use(self, rig: Rig) -> Rig:
        """Without the sensors that the settings turn off."""
        if self.sync.use_imu and rig.imu:
            return rig
        return dataclasses.replace(
            rig, imu=None, baro=None, range=None
        )  # no height without gravity


def fields(
    section: type[BaseModel] = Settings, prefix: str = ""
) -> Iterator[tuple[str, FieldInfo]]:
    """Every setting with its dotted key."""
    for name, info in section.model_fields.items():
        if isinstance(info.default, BaseModel):
            yield from fields(type(info.default), f"{prefix}{name}.")
        else:
            yield prefix + name, info


def flatten(tree: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in tree.items():
        if isinstance(value, Mapping):
            flat |= flatten(value, f"{prefix}{name}.")
        else:
            flat[f"{prefix}{name}"] = value
    return flat


def load_settings(
    preset: str = "balanced",
    config: str | Path | None = None,
    overrides: Sequence[str] | Mapping[str, Any] = (),
) -> Settings:
    """The preset, then the YAML file, then `overrides`: "key=value" texts or a mapping."""
    if preset not in PRESETS:
        raise SettingsError(f"no preset is called {preset!r}; choose from {', '.join(PRESETS)}")
    values = dict(PRESETS[preset])
    if config is not None:
        values |= _read_file(Path(config))
        _validate(values, f"{config}: ")
    if isinstance(overrides, Mapping):
        return _validate(values | flatten(overrides))
    return _validate(values | dict(map(_parse_assignment, overrides)))


def dump_settings(settings: Settings) -> str:
    return yaml.safe_dump(settings.model_dump(mode="json"), sort_keys=False)


def _read_file(path: Path) -> dict[str, Any]:
    tree = read_yaml(path, SettingsError)
    if not isinstance(tree, Mapping | None):
        raise SettingsError(f"{path}: expected lines of the form 'key: value'")
    sections = {key.rpartition(".")[0] for key, _ in fields()}
    return {k: v for k, v in flatten(tree or {}).items() if v is not None or k not in sections}


def _parse_assignment(text: str) -> tuple[str, Any]:
    key, equals, value = (part.strip() for part in text.partition("="))
    if not equals:
        raise SettingsError(f"the setting {text!r} has no value; write KEY=VALUE")
    if not value.startswith("["):
        return key, value  # pydantic converts it, so that YAML cannot turn "off" into False
    try:
        return key, parse_yaml(value)
    except yaml.YAMLError:
        raise SettingsError(f"setting {key}: {value!r} is not a list like [1, 2, 3]") from None


def _validate(values: Mapping[str, Any], source: str = "") -> Settings:
    known = [key for key, _ in fields()]
    tree: dict[str, Any] = {}
    for key, value in values.items():
        if key not in known:
            same_name = [k for k in known if k.rpartition(".")[2] == key.rpartition(".")[2]]
            nearest = difflib.get_close_matches(key, same_name or known, 1, 0.0)[0]
            raise SettingsError(f"{source}unknown setting {key!r}; the nearest is {nearest!r}")
        *sections, name = key.split(".")
        branch = tree
        for section in sections:
            branch = branch.setdefault(section, {})
        branch[name] = value
    try:
        return Settings.model_validate(tree)
    except ValidationError as error:
        first = error.errors()[0]
        key = ".".join(map(str, first["loc"]))
        raise SettingsError(
            f"{source}setting {key}: {first['msg']}, not {first['input']!r}"
        ) from None
