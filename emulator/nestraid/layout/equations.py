"""A layout's codes as the blocks of equations that `nestraid_kernels.erasures` judges."""

import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from nestraid.layout.level import Level
from nestraid.layout.lines import Line, stripe_of
from nestraid.layout.notation import DISK, Shape
from nestraid.layout.tree import Layout
from nestraid_kernels.erasures import System

_ALIKE_PHASES = 12
_LARGE = 64


class Block(NamedTuple):
    elements: tuple[int, ...]
    """Who holds each column."""
    height: int
    columns: bytes | None
    """None where any `height` columns are independent."""

    def renamed(self, names: list[int] | range) -> "Block":
        return self._replace(elements=tuple(names[element] for element in self.elements))


def level_blocks(level: Level) -> Sequence[Block]:
    """Return the blocks of one group, over its members."""
    if level.any_will_do:
        return [Block(tuple(range(level.width)), level.tolerates, None)]
    return island_blocks(Shape(level, (DISK,)))


@functools.lru_cache(4)
def island_blocks(shape: Shape) -> tuple[Block, ...]:
    """Return the blocks of all levels of an island together, over its disks."""
    layout = Layout(shape)
    top = layout.top
    # In a large product of MDS codes the phases differ only by rare accidents of the coefficients.
    alike = shape.disks > _LARGE and all(node.level.any_will_do for node in top.walk() if node.level)
    blocks: dict[Block, None] = {}
    for phase in range(min(layout.period, _ALIKE_PHASES) if alike else layout.period):
        lines = stripe_of(layout, phase).lines_in(top)
        bare = set(top.bands).difference(*(line.bands for line in lines))
        parts = [*map(_block, _connected(lines)), *(Block((band,), 0, None) for band in bare)]
        for part in parts:
            blocks[part._replace(elements=tuple(band // layout.rows for band in part.elements))] = None
    return tuple(blocks)


def array_blocks(layout: Layout) -> list[Block]:
    """Return the blocks of all islands, over the array's disks."""
    return [block.renamed(island.disks) for island in layout.islands for block in island_blocks(island.shape)]


def _connected(lines: list[Line]) -> Iterator[list[Line]]:
    through: dict[int, list[Line]] = {}
    for line in lines:
        for band in line.bands:
            through.setdefault(band, []).append(line)
    left = dict.fromkeys(lines)
    while left:
        found = [left.popitem()[0]]
        for line in found:
            for other in (other for band in line.bands for other in through[band] if other in left):
                del left[other]
                found.append(other)
        yield found


def _block(lines: list[Line]) -> Block:
    bands, height = sorted({band for line in lines for band in line.bands}), sum(line.code.checks for line in lines)
    if len(lines) == 1:
        return Block(tuple(bands), height, None)
    column, columns, row = {band: at for at, band in enumerate(bands)}, np.zeros((len(bands), height), np.uint8), 0
    for line in sorted(lines, key=lambda line: line.bands):
        columns[[column[band] for band in line.bands], row : row + line.code.checks] = line.code.equations.T
        row += line.code.checks
    return Block(tuple(bands), height, columns.tobytes())


def system_of(owned: Iterable[tuple[int, Block]], elements: int) -> System:
    """Pack blocks, each with its owner."""
    blocks, holdings, stored, size = [], [], {}, 0
    for number, (owner, block) in enumerate(owned):
        if block.columns is not None and block.columns not in stored:
            stored[block.columns], size = size, size + len(block.columns)
        blocks.append((owner, block.height, -1 if block.columns is None else stored[block.columns]))
        holdings += [(element, number, column) for column, element in enumerate(block.elements)]
    table = np.array(sorted(holdings), np.int64)
    side = max((height for _, height, start in blocks if start >= 0), default=0) + 1
    return System(
        np.array(blocks, np.int64),
        np.frombuffer(b"".join(stored), np.uint8).copy(),
        np.searchsorted(table[:, 0], np.arange(elements + 1)),
        np.ascontiguousarray(table[:, 1:]),
        np.zeros((side, side), np.uint8),
    )
