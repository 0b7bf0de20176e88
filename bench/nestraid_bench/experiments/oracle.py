"""What an array must hold, given what was written to it, flushed, and cut short."""

import numpy as np

from nestraid.devices.device import Bytes
from nestraid.ranges import Ranges

MOST_BYTES = 4 << 30
_MOST_UNFLUSHED_BYTES = 256 << 20


class Oracle:
    def __init__(self, size: int) -> None:
        self._content = np.zeros(size, np.uint8)
        self._unflushed: list[tuple[int, Bytes, Ranges]] = []
        """What the writes since the last flush replaced."""
        self._unflushed_bytes = 0
        self._doubts: list[tuple[int, Bytes, Ranges]] = []
        """Other content that is right too, each with the ranges in which it still is."""

    @property
    def needs_flush(self) -> bool:
        """Whether the writes to remember have grown too many."""
        return self._unflushed_bytes > _MOST_UNFLUSHED_BYTES

    def write(self, offset: int, data: bytes, acknowledged: bool) -> None:
        """A write that was not acknowledged may have happened, in any part."""
        end = offset + len(data)
        replaced = offset, self._content[offset:end].copy(), Ranges((offset, end))
        self._content[offset:end] = np.frombuffer(data, np.uint8)
        if acknowledged:
            self._unflushed += [replaced, *self._settle(offset, end)]
            self._unflushed_bytes += len(data)
        else:
            self._doubts.append(replaced)

    def resize(self, size: int) -> None:
        """What is added holds zeros, and what is cut off is forgotten."""
        kept = self._content[:size]
        self._content = np.concatenate([kept, np.zeros(size - len(kept), np.uint8)])
        for earlier in (self._unflushed, self._doubts):
            earlier[:] = [(at, data, ranges.within(0, size)) for at, data, ranges in earlier]

    def flushed(self) -> None:
        self._unflushed, self._unflushed_bytes = [], 0

    def crashed(self) -> None:
        self._doubts += self._unflushed
        self.flushed()

    def wrong_bytes(self, offset: int, data: Bytes) -> int:
        """Count the bytes that no write explains. A byte in doubt must stay as it is first seen."""
        end = offset + len(data)
        wrong = data != self._content[offset:end]
        for start, other, ranges in self._settle(offset, end):
            for first, last in ranges:
                here = slice(first - offset, last - offset)
                explained = wrong[here] & (data[here] == other[first - start : last - start])
                self._content[first:last][explained] = data[here][explained]
                wrong[here] &= ~explained
        return int(np.count_nonzero(wrong))

    def _settle(self, start: int, end: int) -> list[tuple[int, Bytes, Ranges]]:
        """End the doubts in a range, and return them."""
        ended = [(at, data, part) for at, data, ranges in self._doubts if (part := ranges.within(start, end))]
        if ended:
            self._doubts = [
                (at, data, rest) for at, data, ranges in self._doubts if (rest := ranges.minus(start, end))
            ]
        return ended
