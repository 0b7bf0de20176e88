"""A layout's nodes, and how their chunks make up one another's.

An upper chunk is one full stripe of the group below. So a fixed number of rows of all disks together
form one codeword, a *stripe* of the array, and the same holds for each byte position in those chunks.
Row r of every stripe on one disk is a *band*. Most layouts have one row, and there a band is a disk.

A node offers its parent a row of data *cells* a stripe, each a chunk of some band. A group applies its
codes to cell j of all its members, for each *lane* j. Where members are unequal, RAID 0 and concat use
all their cells; other kinds use as many as the smallest member has, and keep the rest zero.

Addresses run through a node's cells and then on to the next stripe, with two exceptions. A concat
divides the cells into *zones*, each of which is filled through all stripes before the next. RAID 3
deals the bytes out over `ways` neighbouring cells.
"""

import functools
import itertools
import math
from bisect import bisect_right
from collections.abc import Iterator

from nestraid.errors import UsageError
from nestraid.layout.kinds.parity import Concat, Raid0, Raid3
from nestraid.layout.level import Spot
from nestraid.layout.notation import Shape

TOP = "array"
MAX_BANDS = 1 << 16


class Node:
    """A disk or a group. Disks are numbered from left to right, and so are their bands."""

    bands: range

    def __init__(self, shape: Shape, parent: "Node | None" = None, index: int = 0, first_disk: int = 0):
        self.shape, self.level, self.parent, self.index = shape, shape.level, parent, index
        self.name: str = parent.member_name(index) if parent else TOP
        self.depth: int = parent.depth + 1 if parent else 0
        self.disks = range(first_disk, first_disk + shape.disks)
        self.members: list[Node] = []
        for member in shape.members:
            self.members.append(Node(member, self, len(self.members), first_disk))
            first_disk += member.disks
        self.redundant = bool(self.level) and not isinstance(self.level, Raid0 | Concat)
        self.rows = self.period = self.cells = self.ways = self.lanes = 1
        self.repeat = 1
        """How many of its stripes make one chunk of its parent: more than one where its siblings have more rows."""
        self.zones: tuple[int, ...] = (0, 1)
        """The first cell of each zone, and the end."""
        if self.level:
            self._measure()

    def _measure(self) -> None:
        level, members = self.level, self.members
        assert level
        unit = math.lcm(*(member.rows for member in members))
        for member in members:
            member.repeat = unit // member.rows
        self.rows = level.rows * unit
        self.period = math.lcm(
            level.period, *(m.period // math.gcd(m.period, level.rows * m.repeat) for m in members)
        )
        offers = [member.cells * member.repeat for member in members]
        self.lanes, self._starts = min(offers), [0, *itertools.accumulate(offers)]
        concat = isinstance(level, Concat)
        self._joined = concat or (not self.redundant and len(set(offers)) > 1)
        zoned = any(len(member.zones) > 2 for member in members)
        if len({(m.ways, (m.zones, m.rows) if zoned and not concat else None) for m in members}) > 1:
            raise UsageError(f"in {self.shape}, a raid3 or concat needs siblings that are built alike")
        self._data = level.data
        self.ways = members[0].ways * (self._data if isinstance(level, Raid3) else 1)
        self.cells = self._starts[-1] if self._joined else self.lanes * self._data
        self._lane_zones = members[0].zones if zoned else (0, self.lanes)
        if concat:
            bounds = (
                at + zone * m.repeat for at, m in zip(self._starts, members, strict=False) for zone in m.zones
            )
            self.zones = tuple(sorted(set(bounds)))
        else:
            self.zones = (0, self.cells) if self._joined else tuple(at * self._data for at in self._lane_zones)

    def member_name(self, part: int | str) -> str:
        return f"{self.name}.{part}" if self.parent else str(part)

    def walk(self) -> Iterator["Node"]:
        yield self
        for member in self.members:
            yield from member.walk()

    def zone_of(self, cell: int) -> tuple[int, int]:
        """Return the first cell and the size of a cell's zone."""
        return _span(self.zones, cell)

    def spot_of(self, stripe: int, cell: int) -> tuple[Spot, int]:
        """Return the spot and the lane of one of this group's cells."""
        assert self.level
        if self._joined:
            member = bisect_right(self._starts, cell) - 1
            return (member, 0), cell - self._starts[member]
        if isinstance(self.level, Raid3):
            lane, chunk = divmod(cell, self._data)
        else:
            first, size = _span(self._lane_zones, cell // self._data)
            chunk, lane = divmod(cell - first * self._data, size)
            lane += first
        return self.level.pattern(stripe).chunks[chunk], lane

    def cell_at(self, stripe: int, spot: Spot, lane: int) -> int | None:
        """The reverse of `spot_of`; None where there is no data."""
        assert self.level
        if self._joined:
            return self._starts[spot[0]] + lane
        chunk = self.level.pattern(stripe).chunk_at.get(spot)
        if chunk is None or lane >= self.lanes:
            return None
        if isinstance(self.level, Raid3):
            return lane * self._data + chunk
        first, size = _span(self._lane_zones, lane)
        return first * self._data + chunk * size + lane - first

    def down(self, stripe: int, spot: Spot, lane: int) -> tuple["Node", int, int]:
        """Return the member at a spot, with its stripe and cell."""
        assert self.level
        member = self.members[spot[0]]
        first, size = member.zone_of(lane // member.repeat)
        turn, cell = divmod(lane - first * member.repeat, size)
        return member, (stripe * self.level.rows + spot[1]) * member.repeat + turn, first + cell

    def up(self, stripe: int, cell: int) -> tuple[int, Spot, int]:
        """The reverse of the parent's `down`."""
        assert self.parent and self.parent.level
        chunk, turn = divmod(stripe, self.repeat)
        stripe, row = divmod(chunk, self.parent.level.rows)
        first, size = self.zone_of(cell)
        return stripe, (self.index, row), first * self.repeat + turn * size + cell - first

    def chunk_of(self, stripe: int, cell: int) -> tuple[int, int]:
        """Return the band that holds one of this node's cells, and the array's stripe."""
        node = self
        while node.level:
            node, stripe, cell = node.down(stripe, *node.spot_of(stripe, cell))
        stripe, row = divmod(stripe, len(node.bands))
        return node.bands[row], stripe


def _span(bounds: tuple[int, ...], at: int) -> tuple[int, int]:
    index = bisect_right(bounds, at)
    return bounds[index - 1], bounds[index] - bounds[index - 1]


class Layout:
    def __init__(self, shape: Shape, one_island: bool = False) -> None:
        """`one_island` is for an array whose codewords may come to span its groups."""
        self.top = Node(shape)
        self.nodes = {node.name: node for node in self.top.walk()}
        self.disks = [node for node in self.nodes.values() if not node.level]
        self.cells, self.rows, self.period = self.top.cells, self.top.rows, self.top.period
        if (chunks := len(self.disks) * self.rows) > MAX_BANDS:
            raise UsageError(f"a stripe of {shape} has {chunks:,} chunks; at most {MAX_BANDS:,} are handled")
        for node in self.nodes.values():
            node.bands = range(node.disks.start * self.rows, node.disks.stop * self.rows)
        self.islands = [self.top] if one_island else list(self._islands(self.top))
        """The smallest nodes that no codeword leaves. Each can be checked and repaired on its own."""
        self._island_starts = [island.bands.start for island in self.islands]

    def __str__(self) -> str:
        return str(self.top.shape)

    def _islands(self, node: Node) -> Iterator[Node]:
        if node.redundant or not node.level:
            yield node
        else:
            for member in node.members:
                yield from self._islands(member)

    def island_of(self, band: int) -> Node:
        return self.islands[bisect_right(self._island_starts, band) - 1]

    def disk_of(self, band: int) -> Node:
        return self.disks[band // self.rows]

    def node(self, name: str) -> Node:
        if name not in self.nodes:
            raise UsageError(
                f"{self} has no node {name!r}; its disks are {self.disks[0].name} to {self.disks[-1].name}"
            )
        return self.nodes[name]

    @functools.cached_property
    def strings(self) -> dict[str, list[str]]:
        """The failure domains that come with the layout. Equal strings of several groups are one."""
        domains: dict[str, list[str]] = {}
        for group in self.nodes.values():
            for number, members in enumerate(group.level.strings if group.level else ()):
                domains.setdefault(f"string{number}", []).extend(group.members[member].name for member in members)
        return domains

    def placing(self, band: int, stripes: int) -> tuple[int, int]:
        """Return which chunk of its disk a band starts at, and how many lie from one of its chunks to the next."""
        path = [self.disk_of(band)]
        while path[-1].parent:
            path.append(path[-1].parent)
        start, stride, row = 0, 1, band % self.rows
        for member in reversed(path[:-1]):
            assert member.parent and member.parent.level
            level = member.parent.level
            height = level.rows // level.areas
            chunk, row = divmod(row, member.rows)
            chunk, turn = divmod(chunk, member.repeat)
            area, chunk = divmod(chunk, height)
            start = ((area * stripes + start) * height + chunk) * member.repeat + turn
            stride, stripes = stride * height * member.repeat, stripes * level.rows * member.repeat
        return start, stride
