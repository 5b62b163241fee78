"""One file of a bag: ROS 1, MCAP or SQLite, whole or cut off, and the messages in it."""

import functools
import logging
import shutil
import sqlite3
from collections import Counter
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from rosbags import rosbag1, rosbag2, typesys

from lumivo_ros.errors import InputError
from lumivo_ros.recordings import bag_salvage as salvage
from lumivo_ros.recordings.paths import Scratch

log = logging.getLogger(__name__)

_TRANSFORMS = "geometry_msgs/TransformStamped[] transforms"


class BagFile:
    """`topics` counts the messages by topic and type.

    The libraries raise errors of every kind on damaged bytes, so all kinds are caught here.
    """

    def __init__(self, path: Path) -> None:
        self.path = self._plain = path
        if path.suffix.lower() == ".zstd":
            self._scratch = Scratch()
            self._plain = _decompress(path, self._scratch.folder / path.stem)
        try:
            with self._plain.open("rb") as file:
                self._magic = file.read(16)
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}") from None
        if not self._magic.startswith((salvage.ROS1_MAGIC, salvage.MCAP_MAGIC, b"SQLite")):
            cause = "not a bag of ROS 1 or ROS 2" if self._magic else "the file is empty"
            raise InputError(f"{path}: {cause}")
        self._is_whole = True
        try:
            self.topics = self._count_indexed()
        except Exception:
            self._is_whole = False
            self.topics = self._count_salvaged()

    def messages(self, topic: str) -> Iterator[bytes]:
        try:
            if self._magic.startswith(b"SQLite"):
                yield from (data for _, _, data in self._scan_database(topic))
            elif self._is_whole:
                with self._reader() as reader:
                    wanted = [c for c in reader.connections if c.topic == topic]
                    yield from (data for _, _, data in reader.messages(wanted))
            else:
                yield from (data for name, _, data in self._scan() if name == topic)
        except Exception:
            if self._is_whole:
                log.warning("%s: damaged; the rest of %s in it is skipped", self.path, topic)

    def deserialise(self, data: bytes, kind: str) -> Any:
        """By Humble's definitions. Of the types in use only Range has changed, by one float."""
        is_ros1 = self._magic.startswith(salvage.ROS1_MAGIC)
        try:
            if is_ros1:
                return _types(is_ros1).deserialize_ros1(data, kind)
            if data[:4] == salvage.ZSTD_MAGIC:
                data = salvage.inflate(data, b"zstd")
            if kind == "sensor_msgs/msg/Range":
                with suppress(Exception):
                    return _types(is_ros1).deserialize_cdr(data[:-4], kind)
            return _types(is_ros1).deserialize_cdr(data, kind)
        except Exception:
            raise InputError(f"not a readable {kind.rpartition('/')[2]} message") from None

    def _reader(self) -> Any:
        module = rosbag1 if self._magic.startswith(salvage.ROS1_MAGIC) else rosbag2
        return module.Reader(self._plain)

    def _count_indexed(self) -> Counter[tuple[str, str]]:
        counts: Counter[tuple[str, str]] = Counter()
        if self._magic.startswith(b"SQLite"):
            query = (
                "SELECT name, type, count(*) FROM messages JOIN topics ON topics.id = topic_id"
                " GROUP BY topic_id"
            )
            with closing(self._database()) as database:
                rows = database.execute(query).fetchall()
        else:
            with self._reader() as reader:
                rows = [(c.topic, c.msgtype, c.msgcount) for c in reader.connections]
        for topic, kind, count in rows:
            counts[str(topic), _full_type(kind)] += count
        if not +counts:
            raise LookupError("an index without counts")
        return +counts

    def _count_salvaged(self) -> Counter[tuple[str, str]]:
        counts: Counter[tuple[str, str]] = Counter()
        with suppress(Exception):
            for topic, kind, _ in self._scan():
                counts[str(topic), _full_type(kind)] += 1
        log.warning(
            "%s: cut off or damaged; reading its first %d messages", self.path, counts.total()
        )
        return counts

    def _scan(self) -> Iterator[salvage.Message]:
        if self._magic.startswith(b"SQLite"):
            yield from self._scan_database(None)
            return
        is_ros1 = self._magic.startswith(salvage.ROS1_MAGIC)
        with self._plain.open("rb") as file:
            yield from salvage.scan_ros1(file) if is_ros1 else salvage.scan_mcap(file)

    def _scan_database(self, only: str | None) -> Iterator[salvage.Message]:
        """In the order of writing, which needs no index."""
        with closing(self._database()) as database:
            rows = database.execute("SELECT id, name, type FROM topics")
            topics = {row[0]: row[1:] for row in rows if only in (None, row[1])}
            marks = ", ".join("?" * len(topics))
            query = f"SELECT topic_id, data FROM messages NOT INDEXED WHERE topic_id IN ({marks})"
            for number, data in database.execute(query, list(topics)):
                yield *topics[number], data

    def _database(self) -> sqlite3.Connection:
        # A write-ahead log holds the last messages of a recorder that was cut off.
        has_log = Path(f"{self._plain}-wal").exists()
        uri = f"{self._plain.resolve().as_uri()}?{'mode=ro' if has_log else 'immutable=1'}"
        database = sqlite3.connect(uri, uri=True, check_same_thread=False)
        database.execute("PRAGMA writable_schema = ON")  # tolerates a file that is cut short
        return database


def _full_type(kind: str) -> str:
    package, *_, name = kind.split("/") if "/" in kind else ("", kind)
    return f"{package}/msg/{name}"


@functools.cache
def _types(is_ros1: bool) -> Any:
    if not is_ros1:
        return typesys.get_typestore(typesys.Stores.ROS2_HUMBLE)
    store = typesys.get_typestore(typesys.Stores.ROS1_NOETIC)
    for kind in ("tf2_msgs/msg/TFMessage", "tf/msg/tfMessage"):
        store.register(typesys.get_types_from_msg(_TRANSFORMS, kind))
    return store


def _decompress(path: Path, target: Path) -> Path:
    try:
        with salvage.zstd.open(path) as source, target.open("wb") as file, suppress(EOFError):
            shutil.copyfileobj(source, file)  # what is cut short is salvaged like any other file
    except (salvage.zstd.ZstdError, OSError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot be unpacked into {target.parent}: {cause}") from None
    return target
