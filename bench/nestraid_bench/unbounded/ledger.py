"""What the user has been promised: the values that each sector may have, and whether it must be readable.

A sector has one value, the latest, until something leaves a write in doubt: the write raises, a flush
raises, or the power fails. Then it may have any value since its last flushed one, until it is written again.
A sector is *owed* from the flush after its write. Only another write to it, or an excuse, ends that.
"""

import struct

import numpy as np

from nestraid_bench.unbounded.code import Bytes, Flags
from nestraid_bench.unbounded.script import SECTOR

_LABEL = struct.Struct("<4sII")
"""Each written sector begins with a mark, its own number and that of its write. The rest is noise."""
_MARK = b"nest"


def describe(value: Bytes) -> str:
    mark, sector, write = _LABEL.unpack_from(value.tobytes())
    if mark == _MARK:
        return f"what write {write} gave sector {sector}"
    return "bytes that nobody wrote" if value.any() else "zeros"


class Ledger:
    def __init__(self, sectors: int) -> None:
        self.latest: Bytes = np.zeros((sectors, SECTOR), np.uint8)
        self.owed: Flags = np.ones(sectors, np.bool_)
        self.unflushed: Flags = np.zeros(sectors, np.bool_)
        """Written since the last flush, whether or not the write returned."""
        self.unsure: Flags = np.zeros(sectors, np.bool_)
        """May have an earlier value than the latest."""
        self._owed_after_flush: Flags = np.zeros(sectors, np.bool_)
        self._splintered: Flags = np.zeros(sectors, np.bool_)
        """A write that got an I/O error may have happened in any part, so each byte may be from another value."""
        self._earlier: list[list[bytes]] = [[] for _ in range(sectors)]
        """The values since the last that was surely flushed, without the latest."""
        self._noise, self._writes = np.random.default_rng(0), 0

    def new_values(self, span: slice) -> Bytes:
        self._writes += 1
        values = self._noise.integers(0, 1 << 32, (span.stop - span.start, SECTOR // 4), np.uint32)
        values[:, 0] = int.from_bytes(_MARK, "little")
        values[:, 1], values[:, 2] = np.arange(span.start, span.stop), self._writes
        return values.view(np.uint8)

    def is_certain(self, sector: int) -> bool:
        return bool(self.promised()[sector] and not self.unsure[sector])

    def write_begins(self, span: slice, values: Bytes) -> None:
        for earlier, value in zip(self._earlier[span], self.latest[span], strict=True):
            earlier.append(value.tobytes())
        self.latest[span] = values
        self.unflushed[span] = self.unsure[span] = True
        self.owed[span] = self._owed_after_flush[span] = False

    def write_returned(self, span: slice) -> None:
        self.unsure[span], self._owed_after_flush[span] = False, True

    def splinter(self, sectors: slice | Flags) -> None:
        self._splintered[sectors] = True

    def flushed(self) -> None:
        for sector in np.flatnonzero(self.unflushed & ~self.unsure).tolist():
            self._earlier[sector].clear()
            self._splintered[sector] = False
        self.owed |= self._owed_after_flush
        self.unflushed[:] = self._owed_after_flush[:] = False

    def doubt_unflushed(self) -> None:
        self.unsure |= self.unflushed
        self._owed_after_flush[:] = False

    def release(self, sectors: Flags) -> None:
        self.owed &= ~sectors
        self._owed_after_flush &= ~sectors

    def promised(self) -> Flags:
        """Return the sectors that are owed, or will be at the next flush."""
        return self.owed | self._owed_after_flush

    def settle(self, content: Bytes) -> None:
        """The array is whole and flushed, and holds this. From now on it owes all of it."""
        self.latest[:] = content
        self.owed[:] = True
        self.unflushed[:] = self.unsure[:] = self._owed_after_flush[:] = self._splintered[:] = False
        for earlier in self._earlier:
            earlier.clear()

    def values_of(self, sector: int) -> Bytes:
        """Return the values that a sector may have, one in each row."""
        values = [*(self._earlier[sector] if self.unsure[sector] else ()), self.latest[sector].tobytes()]
        return np.frombuffer(b"".join(values), np.uint8).reshape(-1, SECTOR)

    def wrong(self, span: slice, values: Bytes, given: Flags) -> list[int]:
        """Return the sectors for which a read has `given` a value that they may not have."""
        differing = np.flatnonzero((values != self.latest[span]).any(axis=1) & given) + span.start
        return [sector for sector in differing.tolist() if not self._may_be(sector, values[sector - span.start])]

    def _may_be(self, sector: int, value: Bytes) -> bool:
        same = self.values_of(sector) == value
        return bool(same.any(axis=0).all() if self._splintered[sector] else same.all(axis=1).any())
