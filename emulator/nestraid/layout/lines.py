"""The codewords of one stripe of an array. A nested array is nothing but these *lines*."""

import functools
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Protocol

from nestraid.layout.code import ALWAYS_ZERO, Code, mds
from nestraid.layout.kinds.declustered import Declustered
from nestraid.layout.level import Spot
from nestraid.layout.tree import Layout, Node

_MOST_REMEMBERED = 128
"""The bands of a stripe whose lines are kept at hand. Keeping all would cost a large layout too much memory."""


class Rearranging(Hashable, Protocol):
    def applied_to(self, stripe: "Stripe") -> "Stripe": ...


Spared = tuple[tuple[int, int] | Rearranging, ...]
"""The disks that a distributed spare stands in for, each with that spare's number in its group.

In an array that has restriped or adapted, how it has done so follows them.
"""


@dataclass(frozen=True, eq=False)
class Line:
    """The band of each symbol."""

    depth: int
    code: Code
    bands: tuple[int, ...]

    @property
    def data(self) -> tuple[int, ...]:
        return self.bands[: self.code.data]

    @property
    def checks(self) -> tuple[int, ...]:
        return self.bands[self.code.data :]


class Stripe:
    """The lines of the stripes of one phase, worked out as they are asked for."""

    def __init__(self, layout: Layout, phase: int, spared: Spared) -> None:
        self.layout, self.phase = layout, phase
        self._lines: dict[tuple[object, ...], Line] = {}
        self._stand_ins = stand_ins(layout, spared)
        self._through: dict[int, tuple[Line, ...]] = {}

    def band_of(self, cell: int) -> int:
        return self.layout.top.chunk_of(self.phase, cell)[0]

    def cell_of(self, band: int) -> int | None:
        """Return which of the array's data cells a band holds; None for a check."""
        cell: int | None = 0
        for group, stripe, spot, lane in self._climb(band):
            cell = group.cell_at(stripe, spot, lane)
        return cell

    def lines_of(self, band: int) -> tuple[Line, ...]:
        """Return the lines through a band, lowest first."""
        if (known := self._through.get(band)) is not None:
            return known
        copy = self._stand_ins.get(band)
        lines = [copy] if copy else []
        for group, stripe, spot, lane in self._climb(band):
            assert group.level
            if not group.redundant:
                continue
            pattern = group.level.pattern(stripe)
            if lane < group.lanes and (spot in pattern.words_at or spot in pattern.chunk_at):
                lines += [self._line(group, stripe, word, lane) for word in pattern.words_at.get(spot, ())]
            elif not copy or band in copy.data:
                lines.append(self._lines.setdefault((band,), Line(group.depth, ALWAYS_ZERO, (band,))))
        found = tuple(lines)
        if len(self._through) < _MOST_REMEMBERED:
            self._through[band] = found
        return found

    def lines_in(self, island: Node) -> list[Line]:
        """Return all lines of an island, upper levels first."""
        lines = dict.fromkeys(line for band in island.bands for line in self.lines_of(band))
        return sorted(lines, key=lambda line: line.depth)

    def copies_of(self, band: int) -> list[int]:
        """Return all bands that hold the same bytes, this one first."""
        copies = [band]
        for found in copies:
            copies += [
                b for line in self.lines_of(found) if line.code.copies for b in line.bands if b not in copies
            ]
        return copies

    def _climb(self, band: int) -> Iterator[tuple[Node, int, Spot, int]]:
        """Yield a band's stripe, spot and lane in each group, up to the one in which it is no data."""
        node, rows = self.layout.disk_of(band), self.layout.rows
        stripe = self.phase * rows + band % rows
        cell: int | None = 0
        while node.parent and cell is not None:
            stripe, spot, lane = node.up(stripe, cell)
            node = node.parent
            yield node, stripe, spot, lane
            cell = node.cell_at(stripe, spot, lane)

    def _line(self, group: Node, stripe: int, word: int, lane: int) -> Line:
        if (key := (group, stripe, word, lane)) not in self._lines:
            assert group.level
            code, spots = group.level.pattern(stripe).words[word]
            below = (group.down(stripe, spot, lane) for spot in spots)
            line = Line(group.depth, code, tuple(member.chunk_of(at, cell)[0] for member, at, cell in below))
            self._lines.setdefault(key, line)  # Lines compare by identity: one must win a race.
        return self._lines[key]


@functools.lru_cache(16)
def stand_ins(layout: Layout, spared: Spared) -> dict[int, Line]:
    """A distributed spare in use is one more copy. Return those lines, by both their bands."""
    groups: dict[Node | None, dict[int, int]] = {}
    for disk, number in (each for each in spared if isinstance(each, tuple)):
        groups.setdefault(layout.disks[disk].parent, {})[layout.disks[disk].index] = number
    lines = {}
    for group, members in groups.items():
        assert group and isinstance(group.level, Declustered)
        for spots in group.level.stand_ins(members).items():
            for top in range(0, layout.rows, group.rows):
                bands = tuple(group.members[member].bands[top + row] for member, row in spots)
                lines.update(dict.fromkeys(bands, Line(group.depth + 1, mds(1, 1), bands)))
    return lines


@functools.lru_cache(1024)
def _stripe(layout: Layout, phase: int, spared: Spared) -> Stripe:
    if spared and not isinstance(last := spared[-1], tuple):
        return last.applied_to(_stripe(layout, phase, spared[:-1]))
    return Stripe(layout, phase, spared)


def stripe_of(layout: Layout, number: int, spared: Spared = ()) -> Stripe:
    return _stripe(layout, number % layout.period, spared)
