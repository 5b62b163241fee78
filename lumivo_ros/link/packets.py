"""MAVLink 2 packets in a stream of bytes, with signing.

pymavlink packs and unpacks. Framing and signatures are checked here: its parser throws away the
good packets that follow a damaged length, and it takes a signature's timestamp before checking
the signature, so that one forged packet shuts the true sender out.
"""

import hashlib
import hmac
import time
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

from pymavlink.dialects.v20 import common as mavlink

from lumivo_ros.errors import SettingsError

Message = Any  # one of pymavlink's

_MAGIC, _HEADER, _CHECKSUM, _SIGNATURE = 0xFD, 10, 2, 13
_NEWER_FIELDS = 16  # bytes by which a later MAVLink may have extended a message
_SIGNING_EPOCH_NS = 1_420_070_400 * 10**9  # 2015
_TICK_NS = 10_000
_OLDEST_NEW_STREAM = 6_000_000  # ticks: a minute
_SHORTEST_PASSPHRASE = 16


def read_key(path: str) -> bytes | None:
    """The SHA-256 of the passphrase in a file, or None for no path."""
    if not path:
        return None
    try:
        with Path(path).expanduser().open("rb") as file:
            passphrase = file.read(4096).removeprefix(b"\xef\xbb\xbf").strip()
    except OSError as error:
        raise SettingsError(f"setting link.radio.key_file: {path}: {error.strerror}") from None
    if len(passphrase) < _SHORTEST_PASSPHRASE:
        raise SettingsError(
            f"setting link.radio.key_file: {path} needs {_SHORTEST_PASSPHRASE} characters or more"
        )
    return hashlib.sha256(passphrase).digest()


class Codec:
    """One end of a link. With a key, it signs all that it sends and drops all that is unsigned."""

    def __init__(
        self,
        system: int,
        component: int,
        wanted: Collection[int],
        key: bytes | None = None,
        wall_clock_ns: Callable[[], int] = time.time_ns,
    ) -> None:
        self._packer = mavlink.MAVLink(None, system, component)
        self._packer.signing.secret_key, self._packer.signing.sign_outgoing = key, key is not None
        self._unpacker = mavlink.MAVLink(None)
        self._longest = {id_: mavlink.mavlink_map[id_].unpacker.size for id_ in wanted}
        self._key, self._wall_clock_ns = key, wall_clock_ns
        self._newest: dict[bytes, int] = {}  # the last timestamp of each signed stream
        self._buffer = b""
        self.rejected = 0  # whole packets with a missing, wrong or used signature

    @property
    def pending_bytes(self) -> int:
        return len(self._buffer)

    def pack(self, message: Message) -> bytes:
        self._tick()
        packet = bytes(message.pack(self._packer))
        self._packer.seq = (self._packer.seq + 1) % 256
        return packet

    def parse(self, data: bytes) -> list[Message]:
        """The wanted messages that these bytes complete."""
        buffer, messages = self._buffer + data, []
        start, unfinished = buffer.find(_MAGIC), len(buffer)
        while start >= 0:
            end, resume = self._end(buffer, start), start + 1
            if end is not None and end > len(buffer):
                # Look on: a whole packet further along shows that this was a false start.
                unfinished = min(unfinished, start)
            elif end is not None and (message := self._unpack(buffer[start:end])) is not None:
                messages.append(message)
                resume, unfinished = end, len(buffer)
            start = buffer.find(_MAGIC, resume)
        self._buffer = buffer[unfinished:]
        return messages

    def _end(self, buffer: bytes, start: int) -> int | None:
        """Where a packet that starts here would end, or None if no wanted one can start here."""
        header = buffer[start : start + _HEADER]
        if len(header) < _HEADER:
            return start + _HEADER
        length, flags, id_ = header[1], header[2], int.from_bytes(header[7:], "little")
        if flags > 1 or id_ not in self._longest or length > self._longest[id_] + _NEWER_FIELDS:
            return None
        return start + _HEADER + length + _CHECKSUM + _SIGNATURE * flags

    def _unpack(self, packet: bytes) -> Message | None:
        try:
            message = self._unpacker.decode(bytearray(packet))
        except mavlink.MAVError:
            return None
        if self._key is not None and not self._is_authentic(packet, self._key):
            self.rejected += 1
            return None
        return message

    def _is_authentic(self, packet: bytes, key: bytes) -> bool:
        signature = hashlib.sha256(key + packet[:-6]).digest()[:6]
        if not packet[2] or not hmac.compare_digest(signature, packet[-6:]):
            return False
        stream, stamp = packet[5:7] + packet[-13:-12], int.from_bytes(packet[-12:-6], "little")
        if stamp <= self._newest.get(stream, self._tick() - _OLDEST_NEW_STREAM):
            return False
        self._newest[stream] = stamp
        self._tick(stamp)  # so a computer with no clock of its own learns the time
        return True

    def _tick(self, at_least: int = 0) -> int:
        signing, now = self._packer.signing, (self._wall_clock_ns() - _SIGNING_EPOCH_NS) // _TICK_NS
        signing.timestamp = max(signing.timestamp, now, at_least)
        return int(signing.timestamp)


def heartbeat(kind: int, healthy: bool = True, custom_mode: int = 0) -> Message:
    """Of a component that is no autopilot."""
    state = mavlink.MAV_STATE_ACTIVE if healthy else mavlink.MAV_STATE_CRITICAL
    nobody = mavlink.MAV_AUTOPILOT_INVALID
    return mavlink.MAVLink_heartbeat_message(kind, nobody, 0, custom_mode, state, 3)
