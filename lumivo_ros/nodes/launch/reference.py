"""Writes the tables of topics, services and parameters, for `make reference`."""

import json
import typing
from collections.abc import Iterable, Sequence
from typing import Any

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from lumivo_ros.config import Settings, fields, flatten
from lumivo_ros.nodes.launch.arguments import ARGUMENTS
from lumivo_ros.nodes.launch.graph import LAUNCHES
from lumivo_ros.nodes.runtime.names import Names
from lumivo_ros.nodes.runtime.options import Options
from lumivo_ros.nodes.runtime.topics import SERVICES, TOPICS, Topic
from lumivo_ros.nodes.runtime.tuning import TUNABLE

_SENSOR_TYPES = {"imu": "Imu", "baro": "FluidPressure", "range": "Range"}
_SIGNS = {"gt": ">", "ge": ">=", "lt": "<", "le": "<="}


def bounds(info: FieldInfo) -> tuple[Any, Any]:
    rules = _rules(info)
    return rules.get("ge", rules.get("gt")), rules.get("le", rules.get("lt"))


def limits(info: FieldInfo) -> str:
    if typing.get_origin(info.annotation) is typing.Literal:
        return ", ".join(map(str, typing.get_args(info.annotation)))
    return ", ".join(f"{_SIGNS[rule]} {value}" for rule, value in _rules(info).items())


def page() -> str:
    sensors = Names("").sensor_topics(Settings().ros)
    parts = [
        "# Topics, services and parameters",
        "`make reference` writes this page from the code, and a test keeps it true."
        " [ros.md](ros.md) explains the nodes.",
        "## Sensors",
        "Without `calib`, sync also reads `camera_info` beside each image, `/tf` and `/tf_static`.",
        _table(("Default topic", "Type", "Setting"), (_sensor(*each) for each in sensors.items())),
        "## Topics",
        "Relative names lie under `/lumivo`. All are reliable and keep only the last messages.",
        _topics(topic for topic in TOPICS if not topic.hidden),
        "Between the stages, hidden, and free to change from one release to the next:",
        _topics(topic for topic in TOPICS if topic.hidden),
        "## Services",
        "`set_pose` is nav_msgs/srv/SetMap, and all others are std_srvs/srv/Trigger."
        " The ground's radio offers the last five under `radio/`.",
        _table(("Service", "Effect"), ((f"`{name}`", text) for name, text in SERVICES.items())),
        "## Launch arguments",
        _table(
            ("Argument", "Default", "Files", "Meaning"),
            (
                (f"`{name}`", f"`{default}`" if default else "", _files(name), text)
                for name, (default, text) in ARGUMENTS.items()
            ),
        ),
        "## Parameters",
        "Every node declares all of them. Only these can be set while it runs: "
        + ", ".join(f"`{name}` ({', '.join(nodes)})" for name, nodes in TUNABLE.items())
        + ".",
        "These say what to run. `control` is listed as `controller`, and answers to both names:",
        _parameters(Options()),
        "These are the settings, with the same keys as in a settings file and in `--set`:",
        _parameters(Settings()),
    ]
    return "\n\n".join(parts) + "\n"


def _rules(info: FieldInfo) -> dict[str, Any]:
    return {rule: getattr(m, rule) for rule in _SIGNS for m in info.metadata if hasattr(m, rule)}


def _sensor(role: str, topic: str) -> tuple[str, str, str]:
    setting = "extra_topics" if role.startswith("extra") else f"{role}_topic"
    kind = _SENSOR_TYPES.get(role, "Image or CompressedImage")
    return f"`{topic}`", f"sensor_msgs/msg/{kind}", f"`ros.{setting}`"


def _files(argument: str) -> str:
    return ", ".join(name for name, launch in LAUNCHES.items() if argument in launch.arguments)


def _topics(topics: Iterable[Topic]) -> str:
    rows = ((f"`{t.name}`", t.type, t.meaning + " (latched)" * t.latched) for t in topics)
    return _table(("Topic", "Type", "Meaning"), rows)


def _parameters(tree: BaseModel) -> str:
    values = flatten(tree.model_dump(mode="json"))
    rows = (
        (f"`{key}`", f"`{json.dumps(values[key])}`", limits(info), info.description or "")
        for key, info in fields(type(tree))
    )
    return _table(("Parameter", "Default", "Allowed", "Meaning"), rows)


def _table(heads: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [heads, ["---"] * len(heads), *rows]
    return "\n".join(f"| {' | '.join(c.replace('|', '/') for c in line)} |" for line in lines)


if __name__ == "__main__":
    print(page(), end="")
