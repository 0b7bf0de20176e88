"""A fully written array, and plain files like its members on which bare system calls do the same I/O."""

import contextlib
import os
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from nestraid import Array
from nestraid.layout.notation import parse
from nestraid.layout.tree import Layout
from nestraid_bench.peers.rounds import Settings, check
from nestraid_bench.workloads.buffers import aligned_buffer, aligned_noise

CHUNK = 64 << 10
_REQUEST = 6 << 20


class Subject:
    """A request is some whole stripes, about 6 MiB. The array's content repeats it."""

    def __init__(self, directory: Path, layout: str, settings: Settings, bare: bool, **options: Any) -> None:
        tree = Layout(parse(layout))
        self.directory, self.disks = directory, len(tree.disks)
        self.piece = max(1, _REQUEST // (tree.cells * CHUNK)) * CHUNK
        """What a request has on each disk."""
        self.request = self.piece * tree.cells
        self.requests = max(2, ((16 if settings.brief else 384) << 20) // (self.piece * self.disks))
        self.disk_size, self.size = self.piece * self.requests, self.request * self.requests
        self.data, self.buffer = aligned_noise(self.request), aligned_buffer(self.request)
        self.array = Array.create(directory / "array", layout, self.disk_size, CHUNK, **options)
        self.fds = [os.open(directory / f"bare{n}", os.O_RDWR | os.O_CREAT) for n in range(self.disks * bare)]
        self.fill_beside(self.bare_write if bare else lambda _: None)

    def fill_beside(self, other: Callable[[slice], None]) -> None:
        """In turns, since the pages that a host hands out first can be a fifth slower than later ones."""
        for number in range(self.requests):
            self.write(slice(number, number + 1))
            other(slice(number, number + 1))

    def write(self, part: slice = slice(None)) -> None:
        for offset in range(0, self.size, self.request)[part]:
            self.array.write(offset, self.data)

    def read(self) -> None:
        for offset in range(0, self.size, self.request):
            self.array.read_into(offset, self.buffer)

    def bare_write(self, part: slice = slice(None)) -> None:
        pieces = [
            self.data[at % self.request :][: self.piece].data
            for at in range(0, self.disks * self.piece, self.piece)
        ]
        for offset in range(0, self.disk_size, self.piece)[part]:
            for fd, piece in zip(self.fds, pieces, strict=True):
                os.pwrite(fd, piece, offset)

    def bare_read(self) -> None:
        """Only the data's share of each disk."""
        share = self.request // self.disks
        pieces = [[self.buffer[n * share :][:share].data] for n in range(self.disks)]
        for offset in range(0, self.disk_size, self.piece):
            for fd, piece in zip(self.fds, pieces, strict=True):
                os.preadv(fd, piece, offset)

    def verify(self) -> None:
        for offset in range(0, self.size, self.request):
            self.array.read_into(offset, self.buffer)
            check(np.array_equal(self.buffer, self.data), f"{self.array.layout} gave wrong bytes")
        check(not self.array.scrub().mismatches, f"{self.array.layout} has wrong checks")


@contextlib.contextmanager
def subject(layout: str, settings: Settings, bare: bool = True, **options: Any) -> Iterator[Subject]:
    """After the block, the array must hold what it was made with."""
    with tempfile.TemporaryDirectory(prefix="nestraid-bench-", dir=settings.place) as scratch:
        made = Subject(Path(scratch), layout, settings, bare, **options)
        try:
            yield made
            made.verify()
        finally:
            made.array.close()
            for fd in made.fds:
                os.close(fd)
