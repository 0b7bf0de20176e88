"""Bytes that a disk should have and could not be given, kept for it until it takes them."""

import threading

from nestraid.devices.device import Bytes
from nestraid.ranges import Ranges

MOST_HELD_BYTES = 64 << 20
"""A disk for which more is held takes no further writes."""


class Held:
    """They lie over the disk's own content: a read sees them, and a write that succeeds ends them."""

    def __init__(self) -> None:
        self.extents: dict[int, Bytes] = {}
        """By offset in the data area; none overlap. Replaced as a whole, so that a reader needs no lock."""
        self.ranges = Ranges()
        self._lock = threading.Lock()

    def put(self, offset: int, data: Bytes) -> None:
        with self._lock:
            self.extents = self._without(offset, offset + len(data)) | {offset: data.copy()}
            self.ranges = self.ranges.plus(offset, offset + len(data))

    def drop(self, start: int, end: int) -> None:
        if self.ranges.within(start, end):
            with self._lock:
                self.extents, self.ranges = self._without(start, end), self.ranges.minus(start, end)

    def _without(self, start: int, end: int) -> dict[int, Bytes]:
        if not self.ranges.within(start, end):
            return self.extents
        return {
            first: data[first - at : last - at]
            for at, data in self.extents.items()
            for first, last in Ranges((at, at + len(data))).minus(start, end)
        }

    def lay_over(self, offset: int, buffer: Bytes) -> None:
        """Copy what is held into a buffer that was read at `offset`."""
        for at, data in self.extents.items() if self.ranges.within(offset, offset + len(buffer)) else ():
            first, last = max(at, offset), min(at + len(data), offset + len(buffer))
            if first < last:
                buffer[first - offset : last - offset] = data[first - at : last - at]
