"""A straight-line program over chunk buffers: all reads, then all sums, then all writes.

A program names no offsets, only bands, the number of a stripe counted from the program's first
(`nth`), and buffers. So one program serves every stripe of the same phase and every byte range
within the chunks. Buffer i >= 0 is chunk i of the caller's memory; buffer ~i is scratch chunk i.
"""

import functools
from collections.abc import Collection, Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nestraid_kernels import tables


class Value:
    """The content of one chunk buffer. It is written once."""

    __slots__ = ("buffer",)

    def __init__(self, buffer: int | None = None) -> None:
        self.buffer = buffer


Terms = dict[Value, int]
Place = tuple[int, int]
"""A band, and the number of a stripe in the program."""


class Transfer(NamedTuple):
    """One vectored call: one band in consecutive stripes."""

    band: int
    nth: int
    buffers: list[int]


@functools.lru_cache(4096)
def _table(rows: tuple[tuple[int, ...], ...], isa: str) -> NDArray[np.int64]:
    return tables.prepare(np.array(rows, np.uint8), isa)


class Builder:
    def __init__(self) -> None:
        self.reads: dict[Place, Value] = {}
        self.writes: dict[Place, Value] = {}
        self.sums: list[dict[Value, Terms]] = []
        """Each item's sums have the same sources, and run as one kernel call."""
        self.zeros: list[Value] = []
        """What must come out as zeros."""
        self.spans: dict[Value, tuple[int, int]] = {}
        """The first and last band that a sum concerns."""

    def read(self, place: Place) -> Value:
        return self.reads.setdefault(place, Value())

    def sum(self, terms: Iterable[tuple[Value, int]], bands: Collection[int]) -> Value:
        merged: Terms = {}
        for value, coefficient in terms:
            merged[value] = merged.get(value, 0) ^ coefficient
        if list(merged.values()) == [1]:
            return next(iter(merged))
        self.spans[result := Value()] = min(bands), max(bands)
        return self._emit(merged, result)

    def deliver(self, value: Value, buffer: int) -> None:
        """Have `value` end up in one of the caller's buffers."""
        if value.buffer is None:
            value.buffer = buffer
        else:
            self._emit({value: 1}, Value(buffer))

    def _emit(self, terms: Terms, result: Value) -> Value:
        if not self.sums or next(iter(self.sums[-1].values())).keys() != terms.keys():
            self.sums.append({})
        self.sums[-1][result] = terms
        return result


class Program:
    """The builder's result, also as int64 words for the compiled executor.

    The words begin with the offsets of the reads, sums, writes, zeros and end. A transfer is band, nth,
    count, buffers. A sum is table address, source count, output count, source buffers, output buffers.
    A zero is a buffer.
    """

    def __init__(self, builder: Builder, isa: str) -> None:
        self.scratch_buffers = 0
        self.reads = self._transfers(builder.reads)
        self._tables = []
        sums = []
        for group in builder.sums:
            sources = list(next(iter(group.values())))
            table = _table(tuple(tuple(terms[source] for source in sources) for terms in group.values()), isa)
            self._tables.append(table)
            sums += [table.ctypes.data, len(sources), len(group), *map(self.buffer, [*sources, *group])]
        self.writes = self._transfers(builder.writes)
        self.read_cells, self.written_cells = len(builder.reads), len(builder.writes)
        self.written_mask = band_mask(transfer.band for transfer in self.writes)
        self.mask = self.written_mask | band_mask(transfer.band for transfer in self.reads)
        reads, writes = (
            [word for band, nth, buffers in transfers for word in (band, nth, len(buffers), *buffers)]
            for transfers in (self.reads, self.writes)
        )
        offsets = np.cumsum([5, len(reads), len(sums), len(writes), len(builder.zeros)]).tolist()
        self.words = np.array([*offsets, *reads, *sums, *writes, *map(self.buffer, builder.zeros)], np.int64)
        self.address: int = self.words.ctypes.data

    def buffer(self, value: Value) -> int:
        if value.buffer is None:
            value.buffer = ~self.scratch_buffers
            self.scratch_buffers += 1
        return value.buffer

    def _transfers(self, values: dict[Place, Value]) -> list[Transfer]:
        transfers: list[Transfer] = []
        for band, nth in sorted(values):
            if (band, nth - 1) not in values:
                transfers.append(Transfer(band, nth, []))
            transfers[-1].buffers.append(self.buffer(values[band, nth]))
        return transfers


def band_mask(bands: Iterable[int]) -> int:
    """Return a set of bands as the bits of an integer."""
    return sum(1 << band for band in set(bands))


def masked_bands(mask: int) -> list[int]:
    return [band for band, bit in enumerate(reversed(f"{mask:b}")) if bit == "1"]
