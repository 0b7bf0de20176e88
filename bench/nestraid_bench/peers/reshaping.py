"""An idle reshape beside bare calls that move the same member bytes, and the memory that it takes."""

import contextlib
import functools
import os
import tempfile
import tracemalloc
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from nestraid import Array
from nestraid.devices.file import MemberFile
from nestraid.layout.notation import parse
from nestraid.layout.tree import Layout
from nestraid.units import format_size
from nestraid_bench.peers.rounds import Row, Settings, check, compare, timed
from nestraid_bench.peers.scale import Figure
from nestraid_bench.workloads.buffers import aligned_buffer, aligned_noise

PAIRS = (("5:4", "6:7"), ("6:8", "5x5:3x4"))
TARGET = 0.7
_CHUNK = 64 << 10
_PIECE = 30 * _CHUNK
"""Whole stripes of each layout above, which stay in the CPU's cache."""
_PIECES_A_WINDOW = 40


@contextlib.contextmanager
def _written(layout: str, size: int, pieces: int, settings: Settings) -> Iterator[Array]:
    """Yield an array with pieces of noise spread evenly over it. After the block it must still have them."""
    data, buffer = aligned_noise(_PIECE), aligned_buffer(_PIECE)
    offsets = [size // _PIECE * number // pieces * _PIECE for number in range(pieces)]
    with (
        tempfile.TemporaryDirectory(prefix="nestraid-bench-", dir=settings.place) as scratch,
        Array.create(scratch, layout, size // Layout(parse(layout)).cells, _CHUNK) as array,
    ):
        for offset in offsets:
            array.write(offset, data)
        array.flush()
        yield array
        for offset in offsets:
            array.read_into(offset, buffer)
            check(np.array_equal(buffer, data), f"{array.layout} gave wrong bytes")
        check(not array.scrub().mismatches, f"{array.layout} has wrong checks")


def _ours(old: str, new: str, pieces: int, settings: Settings) -> float:
    with _written(old, pieces * _PIECE, pieces, settings) as array:
        return timed(lambda: array.reshape(new))()


def _bare(old: str, new: str, pieces: int, settings: Settings) -> float:
    """Read the data's share of each old file, write all of each new one, and flush and punch a window at a time."""
    trees, data = [Layout(parse(layout)) for layout in (old, new)], aligned_noise(_PIECE)
    old_piece, new_piece = (_PIECE // tree.cells for tree in trees)
    with (
        tempfile.TemporaryDirectory(prefix="nestraid-bench-", dir=settings.place) as scratch,
        contextlib.ExitStack() as stack,
    ):
        sources, targets = (
            [
                stack.enter_context(
                    contextlib.closing(MemberFile(Path(scratch, f"{side}{n}"), pieces * _PIECE, True))
                )
                for n in tree.top.disks
            ]
            for side, tree in zip(("old", "new"), trees, strict=True)
        )
        for number in range(pieces):
            for file in sources:
                os.pwrite(file.fd, data[:old_piece].data, number * old_piece)
        for file in sources:
            file.flush()
        reads = [[part.data] for part in np.split(data, len(sources))]
        writes = [data[n * new_piece % _PIECE :][:new_piece].data for n in range(len(targets))]

        def move() -> None:
            for first in range(0, pieces, _PIECES_A_WINDOW):
                for number in range(first, min(pieces, first + _PIECES_A_WINDOW)):
                    for file, part in zip(sources, reads, strict=True):
                        os.preadv(file.fd, part, number * old_piece)
                    for file, content in zip(targets, writes, strict=True):
                        os.pwrite(file.fd, content, number * new_piece)
                for file in targets:
                    file.flush()
                for file in sources:
                    file.punch(first * old_piece, _PIECES_A_WINDOW * old_piece)

        return timed(move)()


def _peak_memory(size: int, pieces: int, settings: Settings) -> Figure:
    with _written(PAIRS[0][0], size, pieces, settings) as array:
        tracemalloc.start()
        try:
            array.reshape(PAIRS[0][1])
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
    return Figure(
        f"memory to reshape {format_size(size)} that holds {format_size(pieces * _PIECE)}", peak / 2**20, "MiB"
    )


def reshape(settings: Settings) -> Iterator[Row | Figure]:
    pieces = 4 if settings.brief else 300
    for old, new in PAIRS:
        if settings.wants(what := f"{old} to {new}"):
            ours, theirs = (functools.partial(side, old, new, pieces, settings) for side in (_ours, _bare))
            yield compare(what, "bare calls", ours, theirs, pieces * _PIECE / 1e9, "GB/s", settings.rounds, TARGET)
    if settings.wants("memory"):
        for size, written in ((pieces // 4, pieces // 4), (pieces, pieces), (pieces << 15, pieces)):
            yield _peak_memory(size * _PIECE, written, settings)
