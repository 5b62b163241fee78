"""ROS's `qos_overrides` parameters, read and checked without ROS."""

import re
from collections.abc import Mapping
from typing import Any

from lumivo_ros.errors import SettingsError

PREFIX = "qos_overrides."
CHOICES = {
    "reliability": ("reliable", "best_effort", "system_default"),
    "durability": ("volatile", "transient_local", "system_default"),
    "history": ("keep_last", "keep_all", "system_default"),
    "liveliness": ("automatic", "manual_by_topic", "system_default"),
}
DURATIONS = ("deadline", "lifespan", "liveliness_lease_duration")  # in ns

_POLICIES = (*CHOICES, "depth", *DURATIONS)
_NAME = re.compile(r"qos_overrides\.(/[\w/]+)\.(publisher|subscription)(_\w+)?\.(\w+)")

Policies = dict[str, str | int]


def read_overrides(given: Mapping[str, Any]) -> dict[tuple[str, str], Policies]:
    """By the topic's full name, and by `publisher` or `subscription`."""
    overrides: dict[tuple[str, str], Policies] = {}
    for name, value in given.items():
        if not name.startswith(PREFIX):
            continue
        if not (match := _NAME.fullmatch(name)):
            raise SettingsError(
                f"{name}: expected qos_overrides./TOPIC.publisher.POLICY, or subscription"
            )
        topic, end, entity, policy = match.groups()
        overrides.setdefault((topic, end + (entity or "")), {})[policy] = _checked(
            name, policy, value
        )
    return overrides


def _checked(name: str, policy: str, value: Any) -> str | int:
    if policy not in _POLICIES:
        raise SettingsError(f"{name}: the policy is not one of {', '.join(_POLICIES)}")
    if policy in CHOICES:
        if value not in CHOICES[policy]:
            raise SettingsError(f"{name}: {value!r} is not one of {', '.join(CHOICES[policy])}")
        return value
    if not re.fullmatch(r"[0-9]{1,9}" if policy == "depth" else r"[0-9]{1,18}", str(value)):
        raise SettingsError(f"{name}: expected a whole number from 0, not {value!r}")
    return int(value)
