"""A volatile write cache under every disk, and the power cut that empties it.

Writes go to the files at once, and what they replaced is kept until the disk is flushed. A cut
takes all of them back, then lets each land whole, in some of its sectors, or not at all.
"""

import random
import threading
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from nestraid.devices.device import SECTOR, Bytes, Gone, Medium, read_bytes
from nestraid.errors import PowerCut

CACHE_BYTES = 64 << 20
"""Beyond this much a disk has written its oldest data out by itself."""


class _Write(NamedTuple):
    number: int
    offset: int
    old: Bytes
    new: Bytes
    durable: bool


class Power:
    def __init__(self, on_write: Callable[[], None]) -> None:
        self.lock = threading.RLock()
        self.off = False
        self.writes = 0
        self.on_write = on_write
        self._caches: dict[Medium, CacheLayer] = {}

    def layer(self, file: Medium) -> "CacheLayer":
        with self.lock:
            self._caches = {file: cache for file, cache in self._caches.items() if file.is_open}
            return self._caches.setdefault(file, CacheLayer(file, self))

    def check(self) -> None:
        if self.off:
            raise PowerCut

    def cut(self, seed: int) -> tuple[int, int]:
        """Stop all I/O. Return how many writes were dropped, and how many torn."""
        with self.lock:
            self.off = True
            fates = [fate for file, cache in self._caches.items() if file.is_open for fate in cache.lose(seed)]
        return fates.count("dropped"), fates.count("torn")


class CacheLayer:
    def __init__(self, file: Medium, power: Power) -> None:
        self._file, self._power = file, power
        self._writes: deque[_Write] = deque()
        self._bytes = 0

    def read_into(self, offset: int, buffer: Bytes) -> None:
        with self._power.lock:
            self._power.check()
            self._file.read_into(offset, buffer)

    def write(self, offset: int, data: Bytes, durable: bool = False) -> None:
        power = self._power
        with power.lock:
            power.check()
            start, end = offset - offset % SECTOR, offset + len(data)  # A cache holds whole sectors.
            old = read_bytes(self._file, start, end + -end % SECTOR - start)
            new = old.copy()
            new[offset - start : end - start] = data
            power.writes += 1
            # Until the call returns, even a durable write may be lost.
            self._writes.append(_Write(power.writes, start, old, new, False))
            self._bytes += len(new)
            self._file.write(offset, data, durable)
            power.on_write()
            power.check()
            self._writes[-1] = self._writes[-1]._replace(durable=durable)
            while self._bytes > CACHE_BYTES:
                self._bytes -= len(self._writes.popleft().new)

    def flush(self) -> None:
        with self._power.lock:
            self._power.check()
            self._file.flush()
            self._writes.clear()
            self._bytes = 0

    def next_data(self, offset: int) -> int:
        self._power.check()
        return self._file.next_data(offset)

    def lose(self, seed: int) -> list[str]:
        fates = []
        try:
            for write in reversed(self._writes):
                self._file.write(write.offset, write.old)
            for write in self._writes:
                rng = random.Random(f"{seed}/{write.number}")
                fates.append(fate := "landed" if write.durable else rng.choice(("landed", "dropped", "torn")))
                if fate == "landed":
                    self._file.write(write.offset, write.new)
                for start in range(0, len(write.new), SECTOR) if fate == "torn" else ():
                    if rng.getrandbits(1):
                        self._file.write(write.offset + start, write.new[start : start + SECTOR])
        except Gone:
            pass  # The file itself is damaged, and is found so at the next opening.
        return fates
