"""Ordinary ROS parameter files. A launch reads them itself, since they decide which nodes run."""

import logging
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from lumivo_ros.config import flatten
from lumivo_ros.errors import SettingsError
from lumivo_ros.nodes.runtime import qos
from lumivo_ros.nodes.runtime.names import Names
from lumivo_ros.nodes.runtime.options import foreign_names, own_parameters
from lumivo_ros.settings.files import read_yaml

log = logging.getLogger(__name__)

Inherited = Sequence[str | tuple[str, Any]]
"""What a parent launch file has set for all its nodes: files, and names with their values."""

_VALUES = "ros__parameters"
_WILDCARDS = {"**": r"(/\w+)*", "*": r"/\w+"}


class _Block(NamedTuple):
    nodes: set[str]
    values: dict[str, Any]


class GivenParameters:
    """For `nodes`, in the namespace of `names`. A later file counts before an earlier one."""

    def __init__(
        self, names: Names, nodes: Sequence[str], inherited: Inherited, files: Sequence[str]
    ) -> None:
        self._names, self._nodes = names, nodes
        self._blocks: list[_Block] = []
        for entry in inherited:
            if isinstance(entry, tuple):
                self._blocks.append(_Block(set(nodes), own_parameters(dict([entry]))))
            else:
                self._read(Path(entry), ours=False)
        for file in files:
            self._read(Path(file), ours=True)

    def of(self, nodes: Iterable[str]) -> dict[str, Any]:
        """What is addressed to a process that houses these."""
        return _merged(block for block in self._blocks if block.nodes.intersection(nodes))

    def shared(self) -> dict[str, Any]:
        """The stages must agree, so what only one node is told is the default of the others."""
        to_all = _merged(block for block in self._blocks if len(block.nodes) == len(self._nodes))
        values = self.of(self._nodes) | to_all
        return {name: value for name, value in values.items() if not name.startswith(qos.PREFIX)}

    def _read(self, path: Path, ours: bool) -> None:
        blocks = []
        for key, given in _sections(path, read_yaml(path, SettingsError) or {}):
            nodes = {node for node in self._nodes if self._is_addressed(key, node, ours)}
            if not nodes:
                continue
            try:
                values = own_parameters(given, strict=ours and not key.endswith("*"))
            except SettingsError as error:
                raise SettingsError(f"{path}: {error}") from None
            if ours and (foreign := foreign_names(given)):
                log.warning("%s: left to other nodes: %s", path, ", ".join(foreign))
            blocks.append(_Block(nodes, values))
        if ours and not blocks:
            log.warning("%s: has nothing for the nodes in %s", path, self._names.namespace)
        self._blocks += sorted(blocks, key=lambda block: -len(block.nodes))  # wildcards first

    def _is_addressed(self, key: str, node: str, ours: bool) -> bool:
        """In a file that is meant for Lumivo, `tracker` and `lumivo/tracker` fit any namespace."""
        tokens = filter(None, key.split("/"))
        pattern = "".join(_WILDCARDS.get(token, f"/{re.escape(token)}") for token in tokens)
        name = f"{self._names.namespace}/{node}"
        if ours and not key.startswith("/") and f"{name}/".endswith(f"/{key}/"):
            return True
        return re.fullmatch(pattern, name) is not None


def _sections(path: Path, tree: Any, key: str = "") -> Iterator[tuple[str, dict[str, Any]]]:
    if not isinstance(tree, Mapping) or (not key and _VALUES in tree):
        raise SettingsError(
            f"{path}: expected a node's name or /**, and under it {_VALUES};"
            " a plain settings file is given as config"
        )
    for name, branch in tree.items():
        if name != _VALUES:
            yield from _sections(path, branch, f"{key}/{name}" if key else str(name))
        elif isinstance(branch, Mapping | None):
            yield key, flatten(branch or {})
        else:
            raise SettingsError(f"{path}: {key}: expected lines of the form 'name: value'")


def _merged(blocks: Iterable[_Block]) -> dict[str, Any]:
    return {name: value for block in blocks for name, value in block.values.items()}
