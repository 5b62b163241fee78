"""Wires for the links' tests: pseudo-terminals, and a slow radio that damages what it carries."""

import os
import select
import tty

import numpy as np


class Terminal:
    """A pseudo-terminal behind a fixed path, as a USB adapter is. This object is the far end."""

    def __init__(self, path):
        self.path = path
        self.plug_in()

    def plug_in(self):
        self._far, self._near = os.openpty()
        tty.setraw(self._near)
        os.set_blocking(self._far, False)
        self.path.symlink_to(os.ttyname(self._near))

    def unplug(self):
        self.path.unlink()
        os.close(self._far)
        os.close(self._near)

    def read(self):
        ready = select.select([self._far], [], [], 0)[0]  # this also flushes the kernel's queue
        return os.read(self._far, 1 << 16) if ready else b""

    def write(self, data):
        os.write(self._far, data)


class Wire:
    """A port in memory."""

    def __init__(self):
        self.incoming, self.sent = b"", []

    def read(self, t_ns):
        data, self.incoming = self.incoming, b""
        return data

    def write(self, data):
        self.sent.append(data)

    def close(self):
        pass


class Air:
    """Two radios that share one bit rate, split the stream anywhere, and spoil a share of it."""

    def __init__(self, ends, bits_per_s, spoiled=0.0, seed=0):
        self._ends, self._rate, self._spoiled = ends, bits_per_s, spoiled
        self._rng, self._queues, self._bytes = np.random.default_rng(seed), [b"", b""], 0.0
        self.carried, self.longest_queue, self.mishaps = [b"", b""], 0, 0

    def advance(self, seconds):
        self._bytes = min(self._bytes + self._rate / 8 * seconds, 84)
        for side in self._rng.permutation(2):
            queue = self._queues[side] + self._ends[side].read()
            self.longest_queue = max(self.longest_queue, len(queue))
            size = min(int(self._bytes), len(queue))
            self._bytes -= size
            self._queues[side] = queue[size:]
            self.carried[side] += queue[:size]
            if size:
                self._ends[1 - side].write(self._spoil(queue[:size], self.carried[side]))

    def _spoil(self, data, history):
        if self._rng.random() >= self._spoiled:
            return data
        self.mishaps += 1
        flipped = bytearray(data)
        flipped[self._rng.integers(len(data))] ^= 1 << self._rng.integers(8)
        return (b"", bytes(flipped), data + history[-400:])[self._rng.integers(3)]
