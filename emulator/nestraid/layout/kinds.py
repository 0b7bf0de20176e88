"""The kinds of group. Each is a linear code and a placement of its symbols on members."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nestraid_kernels import field

ROTATIONS = ("left-symmetric", "left-asymmetric", "right-symmetric", "right-asymmetric")

Sum = dict[int, int]
"""A linear combination over GF(2^8): the coefficient of each term."""


def nonzero_terms(row: field.Matrix) -> Sum:
    return {index: value for index, value in enumerate(row.tolist()) if value}


class Code:
    """A systematic code. Its symbols are numbered through the data and on through the checks."""

    def __init__(self, matrix: field.Matrix) -> None:
        self.checks, self.data = matrix.shape
        self.sums = [nonzero_terms(row) for row in matrix]
        self.equations = field.equations(matrix)
        self.solve = functools.lru_cache(4096)(self._solve)

    def _solve(self, erased: frozenset[int]) -> dict[int, Sum]:
        return {symbol: nonzero_terms(row) for symbol, row in field.solve(self.equations, erased).items()}


ALWAYS_ZERO = Code(np.zeros((1, 0), np.uint8))


@functools.cache
def _code(data: int, checks: int) -> Code:
    # With one data symbol, copies serve as well as any other checks.
    return Code(np.ones((checks, 1), np.uint8) if data == 1 else field.check_matrix(data, checks))


class Placement(NamedTuple):
    """One stripe of a group, as member numbers."""

    symbols: tuple[int, ...]
    """The member that holds each symbol of the code."""
    chunks: tuple[int, ...]
    """The member that holds each data chunk, in address order."""


@dataclass(frozen=True)
class Kind:
    name: str
    least_width: int
    checks: int | None
    """None where the width or the notation says how many."""
    rotates: bool = False


KINDS = {
    kind.name: kind
    for kind in (
        Kind("raid0", 2, 0),
        Kind("raid1", 2, None),
        Kind("raid4", 3, 1),
        Kind("raid5", 3, 1, rotates=True),
        Kind("raid6", 4, 2, rotates=True),
        Kind("rs", 2, None, rotates=True),
    )
}


@dataclass(frozen=True)
class Level:
    """A kind with its width and options."""

    kind: Kind
    width: int
    checks: int
    rotation: str = ROTATIONS[0]

    @property
    def data(self) -> int:
        return self.width - self.checks

    @property
    def code(self) -> Code:
        return _code(self.data, self.checks)

    @property
    def period(self) -> int:
        """The stripes after which the placement repeats."""
        return self.width if self.kind.rotates else 1

    def placement(self, stripe: int) -> Placement:
        return _placement(self, stripe % self.period)


@functools.lru_cache(4096)
def _placement(level: Level, phase: int) -> Placement:
    # As in Linux md: the checks follow P, and the code's data symbols follow the checks, cyclically.
    width = level.width
    rotated = width - 1 - phase if level.rotation.startswith("left") else phase
    p = rotated if level.kind.rotates else level.data
    symbols = tuple((p + level.checks + symbol) % width for symbol in range(width))
    data = symbols[: level.data]
    return Placement(symbols, tuple(sorted(data)) if level.rotation.endswith("asymmetric") else data)
