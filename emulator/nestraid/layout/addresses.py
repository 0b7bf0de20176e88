"""From a node's byte offsets to its stripes and cells, and back."""

from collections.abc import Iterator

from nestraid.layout.tree import Node


class Addresses:
    """A *run* is `ways` neighbouring cells, over which the bytes are dealt out. Without RAID 3 it is a chunk."""

    def __init__(self, node: Node, disk_size: int, chunk: int) -> None:
        self._node, self._chunk, self._ways = node, chunk, node.ways
        self._stripes = disk_size // chunk // node.rows
        self.size = self._stripes * node.cells * chunk

    def zone_at(self, offset: int) -> tuple[tuple[int, int], int, int]:
        """Return an offset's zone as its first cell and size, and the zone's start and end."""
        per_cell = self._stripes * self._chunk
        first, cells = zone = self._node.zone_of(offset // per_cell)
        return zone, first * per_cell, (first + cells) * per_cell

    def pieces(self, start: int, end: int) -> Iterator[tuple[int, int, int]]:
        """Yield the band of each piece of a range, and its start and end there."""
        chunk, ways = self._chunk, self._ways
        for base in range(start - start % (chunk * ways), end, chunk * ways):
            (first, cells), zone_start, _ = self.zone_at(base)
            stripe, cell = divmod((base - zone_start) // chunk, cells)
            for way in range(ways):
                low, high = (min(chunk, max(0, -((base + way - at) // ways))) for at in (start, end))
                if low < high:
                    band, row = self._node.chunk_of(stripe, first + cell + way)
                    yield band, row * chunk + low, row * chunk + high

    def range_of(self, stripe: int, cell: int, low: int, high: int) -> tuple[int, int]:
        """Return the start and end of the offsets that need these columns of a cell."""
        first, cells = self._node.zone_of(cell)
        base = (first * self._stripes + stripe * cells + cell - cell % self._ways - first) * self._chunk
        return base + low * self._ways, base + high * self._ways
