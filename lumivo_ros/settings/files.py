"""Text and YAML as people save them, within limits that keep a wrong file from doing harm."""

import codecs
import re
from pathlib import Path
from typing import Any

import yaml

from lumivo_ros.errors import LumivoError

MAX_YAML_BYTES = 1 << 20
MAX_YAML_DEPTH = 32
MAX_YAML_VALUES = 50_000

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OPENCV_DIRECTIVE = re.compile(r"^%YAML[: ].*$", re.MULTILINE | re.IGNORECASE)
_TIGHT_KEY = re.compile(r"^([ \t]*[A-Za-z_][\w.]*[ \t]*:)(?=\S)", re.MULTILINE)


def text_encoding(start: bytes) -> str:
    """From a file's first bytes: its byte-order mark, or the zeros that UTF-16 puts in ASCII."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    for encoding, high, low in (("utf-16-le", 1, 0), ("utf-16-be", 0, 1)):
        if start[high:64:2].count(0) > len(start[:64]) / 4 and 0 not in start[low:64:2]:
            return encoding
    return "utf-8-sig"


def read_yaml(path: Path, refusal: type[LumivoError]) -> Any:
    """Plain data from YAML, OpenCV's dialect of it, or JSON."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_YAML_BYTES + 1)
    except OSError as error:
        raise refusal(f"{path}: {error.strerror}") from None
    if len(data) > MAX_YAML_BYTES:
        raise refusal(f"{path}: larger than {MAX_YAML_BYTES >> 20} MiB, the limit for such a file")
    text = data.decode(text_encoding(data), "replace").replace("\r\n", "\n").replace("\r", "\n")
    if _OPENCV_DIRECTIVE.search(text) or "!!opencv-" in text:
        text = _TIGHT_KEY.sub(r"\1 ", text)  # OpenCV needs no space after a colon
    try:
        return parse_yaml(_OPENCV_DIRECTIVE.sub("", text.rstrip("\x1a\0")))
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        where = f"{path}, line {mark.line + 1}" if mark else path
        cause = getattr(error, "problem", None) or str(error).splitlines()[0]
        hint = "; indent with spaces, not tabs" if "\n\t" in text else ""
        raise refusal(f"{where}: not valid YAML: {cause}{hint}") from None


def parse_yaml(text: str) -> Any:
    """Raises only YAMLError."""
    try:
        return yaml.load(text.expandtabs(4).replace("\xa0", " "), _Loader)
    except (ValueError, KeyError, TypeError, AttributeError, IndexError, OverflowError) as error:
        raise yaml.YAMLError(f"a value does not fit its type ({error})") from None


class _Loader(yaml.SafeLoader):
    """Counts values and nesting as they would be with every alias written out."""

    def __init__(self, text: str) -> None:
        super().__init__(text)
        self._depth = self._values = 0
        self._extents: dict[int, tuple[int, int]] = {}  # of each finished node: values and levels

    def fetch_flow_collection_start(self, token: Any) -> None:
        self._refuse_past(self.flow_level, 0)  # the scanner reads ahead, in quadratic time
        super().fetch_flow_collection_start(token)

    def compose_node(self, parent: Any, index: Any) -> Any:
        before, is_alias = self._values, self.check_event(yaml.AliasEvent)
        self._refuse_past(self._depth, before)
        self._depth += 1
        node: Any = super().compose_node(parent, index)
        self._depth -= 1
        if is_alias:  # one to an unfinished node would hold itself
            values, levels = self._extents.get(id(node), (0, MAX_YAML_DEPTH + 1))
            self._values += values
            self._refuse_past(self._depth + levels, self._values)
            return node
        self._values += 1
        children = [] if isinstance(node, yaml.ScalarNode) else node.value
        if isinstance(node, yaml.MappingNode):
            children = [child for pair in children for child in pair]
        levels = 1 + max((self._extents[id(child)][1] for child in children), default=0)
        self._extents[id(node)] = self._values - before, levels
        return node

    @staticmethod
    def _refuse_past(depth: int, values: int) -> None:
        if depth > MAX_YAML_DEPTH:
            raise yaml.YAMLError(f"nested deeper than the limit of {MAX_YAML_DEPTH} levels")
        if values > MAX_YAML_VALUES:
            raise yaml.YAMLError(f"more values than the limit of {MAX_YAML_VALUES}")


_Loader.add_multi_constructor(
    "tag:yaml.org,2002:opencv-", lambda loader, _, node: loader.construct_mapping(node, deep=True)
)
