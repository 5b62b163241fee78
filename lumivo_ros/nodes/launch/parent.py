"""What an including launch file means to hand down, and what only lies about in its scope."""

import inspect
from collections.abc import Collection, Mapping
from typing import Any

from lumivo_ros.nodes.launch.arguments import INHERITED

OF_PARENT = ("ros_namespace", "global_params", "ros_remaps")  # launch_ros's configurations
_EVERYONES = ("config", "params_file", "rviz", "out")  # a parent's own mean something else


def handed_down(
    configurations: Mapping[str, Any], wanted: Collection[str], passed: Collection[str] | None
) -> dict[str, Any]:
    """The arguments for graph.py. `passed` are those that the include names, if that is known."""
    given = {
        name: configurations[name]
        for name in wanted
        if name in configurations and (passed is None or name in passed or name not in _EVERYONES)
    }
    pushed = configurations.get("ros_namespace") or ""
    given["namespace"] = _joined(pushed, given.get("namespace", ""))
    given[INHERITED] = list(configurations.get("global_params") or ())
    return given


def remappings(configurations: Mapping[str, Any]) -> list[tuple[str, str]]:
    """The parent's. It means a relative target in its own namespace, and not in ours below it."""
    pushed = (configurations.get("ros_namespace") or "").rstrip("/")
    return [
        (old, new if new.startswith(("/", "~")) else f"{pushed}/{new}")
        for old, new in configurations.get("ros_remaps") or ()
    ]


def innermost(kind: type) -> Any:
    """The nearest action of that kind that launch is visiting, or None.

    launch puts an include's arguments into the parent's own scope and keeps no record of them.
    But it visits actions by recursion, so the include is still on the stack.
    """
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        if isinstance(entity := frame.f_locals.get("entity"), kind):
            return entity
    return None


def _joined(pushed: str, own: str) -> str:
    """A parent often pushes the very namespace that it also has as an argument."""
    if own.startswith("/"):
        return own
    return pushed if f"{pushed}/".endswith(f"/{own.strip('/')}/") else f"{pushed}/{own}"
