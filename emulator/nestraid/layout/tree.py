"""A layout's nodes, and where each chunk and check lies.

An upper chunk is one full stripe of the group below. So chunk s of all disks together form one
codeword, *stripe* s of the array, and the same holds for each byte position in those chunks.
Within a stripe a disk's number therefore names a chunk.

A node offers its parent a row of data *cells*, each a chunk on some disk. A group applies its code
to cell j of all its members, for each j: that is a *line*. A nested array is nothing but its lines.
Where members are unequal, RAID 0 uses all their cells; other kinds use as many as the smallest
member has, and keep the rest zero.
"""

import functools
import itertools
import math
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass

from nestraid.errors import UsageError
from nestraid.layout.kinds import ALWAYS_ZERO, Code
from nestraid.layout.notation import Shape

TOP = "array"


class Node:
    """A disk or a group. Disks are numbered from left to right."""

    def __init__(self, shape: Shape, parent: "Node | None" = None, index: int = 0, first_disk: int = 0):
        self.shape, self.level, self.parent, self.index = shape, shape.level, parent, index
        self.name: str = parent.member_name(index) if parent else TOP
        self.depth: int = parent.depth + 1 if parent else 0
        self.disks = range(first_disk, first_disk + shape.disks)
        self.members: list[Node] = []
        for member in shape.members:
            self.members.append(Node(member, self, len(self.members), first_disk))
            first_disk += member.disks
        sizes = [member.cells for member in self.members]
        self.lanes: int = min(sizes, default=1)
        self.starts: list[int] = [0, *itertools.accumulate(sizes)]
        self.checks = self.level.checks if self.level else 0
        self.cells: int = self.lanes * (len(sizes) - self.checks) if self.checks else self.starts[-1] or 1

    def member_name(self, part: int | str) -> str:
        return f"{self.name}.{part}" if self.parent else str(part)

    def walk(self) -> Iterator["Node"]:
        yield self
        for member in self.members:
            yield from member.walk()

    def disk_of(self, stripe: int, cell: int) -> int:
        """Return the disk that holds one of this node's data cells."""
        node = self
        while node.level:
            if node.checks:
                chunk, cell = divmod(cell, node.lanes)
                node = node.members[node.level.placement(stripe).chunks[chunk]]
            else:
                member = bisect_right(node.starts, cell) - 1
                node, cell = node.members[member], cell - node.starts[member]
        return node.disks.start


@dataclass(frozen=True, eq=False)
class Line:
    """One codeword of one group's code: the disk of each symbol."""

    depth: int
    code: Code
    disks: tuple[int, ...]

    @property
    def data(self) -> tuple[int, ...]:
        return self.disks[: self.code.data]

    @property
    def checks(self) -> tuple[int, ...]:
        return self.disks[self.code.data :]


class Layout:
    def __init__(self, shape: Shape) -> None:
        self.top = Node(shape)
        self.nodes = {node.name: node for node in self.top.walk()}
        self.disks = [node for node in self.nodes.values() if not node.level]
        self.cells = self.top.cells
        self.period = math.lcm(*{node.level.period for node in self.nodes.values() if node.level})
        self.domains = list(self._domains(self.top))
        """The smallest nodes that no line leaves. Each can be checked and repaired on its own."""
        self._domain_starts = [domain.disks.start for domain in self.domains]

    def __str__(self) -> str:
        return str(self.top.shape)

    def _domains(self, node: Node) -> Iterator[Node]:
        if node.checks or not node.level:
            yield node
        else:
            for member in node.members:
                yield from self._domains(member)

    def domain_of(self, disk: int) -> Node:
        return self.domains[bisect_right(self._domain_starts, disk) - 1]

    def node(self, name: str) -> Node:
        if name not in self.nodes:
            raise UsageError(
                f"{self} has no node {name!r}; its disks are {self.disks[0].name} to {self.disks[-1].name}"
            )
        return self.nodes[name]

    def stripe(self, number: int) -> "Stripe":
        return _stripe(self, number % self.period)


class Stripe:
    """The lines of the stripes of one phase, worked out as they are asked for."""

    def __init__(self, layout: Layout, phase: int) -> None:
        self.layout, self.phase = layout, phase
        self._lines: dict[tuple[Node, int], Line] = {}

    def disk_of(self, cell: int) -> int:
        return self.layout.top.disk_of(self.phase, cell)

    def cell_of(self, disk: int) -> int | None:
        """Return which of the array's data cells a disk holds; None for a check."""
        return self._climb(disk)[1]

    def lines_of(self, disk: int) -> list[Line]:
        """Return the lines through a disk, lowest first. Only in the last can it be a check."""
        return [self._line(group, lane) for group, lane in self._climb(disk)[0]]

    def lines_in(self, domain: Node) -> list[Line]:
        """Return all lines of a domain, upper levels first."""
        lines = dict.fromkeys(line for disk in domain.disks for line in self.lines_of(disk))
        return sorted(lines, key=lambda line: line.depth)

    def _climb(self, disk: int) -> tuple[list[tuple[Node, int]], int | None]:
        node, cell = self.layout.disks[disk], 0
        passed: list[tuple[Node, int]] = []
        while (group := node.parent) and group.level:
            if not group.checks:
                cell += group.starts[node.index]
            elif cell >= group.lanes:
                return [*passed, (node, -1 - cell)], None
            else:
                passed.append((group, cell))
                chunks = group.level.placement(self.phase).chunks
                if node.index not in chunks:
                    return passed, None
                cell += chunks.index(node.index) * group.lanes
            node = group
        return passed, cell

    def _line(self, node: Node, lane: int) -> Line:
        """A negative lane stands for the node's unused cell -1 - lane."""
        if (node, lane) not in self._lines:
            assert node.level
            if lane < 0:
                line = Line(node.depth - 1, ALWAYS_ZERO, (node.disk_of(self.phase, -1 - lane),))
            else:
                members = node.level.placement(self.phase).symbols
                disks = tuple(node.members[member].disk_of(self.phase, lane) for member in members)
                line = Line(node.depth, node.level.code, disks)
            self._lines.setdefault((node, lane), line)  # Lines compare by identity: one must win a race.
        return self._lines[node, lane]


_stripe = functools.lru_cache(256)(Stripe)
