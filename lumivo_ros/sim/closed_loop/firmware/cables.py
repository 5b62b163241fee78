"""A firmware's serial ports, as ports of our links. None can be reached from another machine."""

import contextlib
import os
import select
import socket
import time
import tty

LOOPBACK = "127.0.0.1"
_CHUNK_BYTES = 1 << 16
_READER_S = 0.05  # the longest wait for a firmware's thread to take what was written
_YIELD_S = 5e-5


def bound_socket(kind: socket.SocketKind) -> socket.socket:
    """On a free port, so that several flights can run at once. A stream socket listens."""
    bound = socket.socket(socket.AF_INET, kind)
    bound.bind((LOOPBACK, 0))
    if kind == socket.SOCK_STREAM:
        bound.listen(1)
    return bound


class TcpCable:
    """The firmware connects to `address` when it opens its port. Until then, writes are lost."""

    def __init__(self) -> None:
        self._listener = bound_socket(socket.SOCK_STREAM)
        self._listener.setblocking(False)
        self._line: socket.socket | None = None
        self.address = f"{LOOPBACK}:{self._listener.getsockname()[1]}"

    def read(self, t_ns: int) -> bytes:
        try:
            if self._line is None:
                self._line = self._listener.accept()[0]
                self._line.setblocking(False)
                self._line.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            return self._line.recv(_CHUNK_BYTES)
        except (BlockingIOError, ConnectionError):  # the simulator's link reports a dead firmware
            return b""

    def write(self, data: bytes) -> None:
        if self._line:
            with contextlib.suppress(BlockingIOError, ConnectionError):
                self._line.send(data)

    def close(self) -> None:
        self._listener.close()
        if self._line:
            self._line.close()


class TerminalCable:
    """A pseudo-terminal, which the firmware opens as `device`."""

    def __init__(self) -> None:
        self._ours, self._theirs = os.openpty()
        tty.setraw(self._theirs)
        os.set_blocking(self._ours, False)
        self.device = os.ttyname(self._theirs)
        self._heard = False

    def read(self, t_ns: int) -> bytes:
        data = b""
        while select.select([self._ours], [], [], 0)[0]:
            data += os.read(self._ours, _CHUNK_BYTES)
            self._heard = True
        return data

    def write(self, data: bytes) -> None:
        if self._heard:  # or it would pile up for a firmware that has not opened the port yet
            with contextlib.suppress(BlockingIOError):
                os.write(self._ours, data)

    def wait_until_read(self) -> None:
        """The firmware reads outside the lockstep, so a busy machine would make messages late."""
        give_up = time.monotonic() + _READER_S
        while select.select([self._theirs], [], [], 0)[0] and time.monotonic() < give_up:
            time.sleep(_YIELD_S)

    def close(self) -> None:
        os.close(self._ours)
        os.close(self._theirs)
