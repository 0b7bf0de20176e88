"""Sets of byte ranges."""

import sys
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from typing import Self

import msgspec

FOREVER = sys.maxsize


class Ranges(msgspec.Struct, frozen=True, array_like=True):
    """Half-open ranges, held as their rising bounds: start, end, start, end, ..."""

    bounds: tuple[int, ...] = ()

    @classmethod
    def of(cls, pairs: Iterable[tuple[int, int]]) -> Self:
        bounds: list[int] = []
        for start, end in sorted(pairs):
            if bounds and start <= bounds[-1]:
                bounds[-1] = max(bounds[-1], end)
            elif start < end:
                bounds += start, end
        return cls(tuple(bounds))

    def __bool__(self) -> bool:
        return bool(self.bounds)

    def __len__(self) -> int:
        return len(self.bounds) // 2

    def __iter__(self) -> Iterator[tuple[int, int]]:
        return zip(self.bounds[::2], self.bounds[1::2], strict=True)

    def __or__(self, other: "Ranges") -> "Ranges":
        return self.plus(*other.bounds) if len(other) == 1 else Ranges.of([*self, *other])

    def __sub__(self, other: "Ranges") -> "Ranges":
        if len(other) == 1:
            return self.minus(*other.bounds)
        gaps = (-FOREVER, *other.bounds, FOREVER)
        return Ranges(tuple(bound for gap in Ranges(gaps) for bound in self.within(*gap).bounds))

    def __and__(self, other: "Ranges") -> "Ranges":
        return Ranges(tuple(bound for pair in other for bound in self.within(*pair).bounds))

    @property
    def total(self) -> int:
        return sum(self.bounds[1::2]) - sum(self.bounds[::2])

    def _with(self, start: int, end: int, inside: bool) -> "Ranges":
        if start >= end:
            return self
        left, right = bisect_left(self.bounds, start), bisect_right(self.bounds, end)
        edges = (start,) * (left % 2 != inside) + (end,) * (right % 2 != inside)
        return Ranges(self.bounds[:left] + edges + self.bounds[right:])

    def plus(self, start: int, end: int) -> "Ranges":
        return self._with(start, end, True)

    def minus(self, start: int, end: int) -> "Ranges":
        return self._with(start, end, False)

    def within(self, start: int, end: int) -> "Ranges":
        if start >= end:
            return Ranges()
        left, right = bisect_right(self.bounds, start), bisect_left(self.bounds, end)
        return Ranges((start,) * (left % 2) + self.bounds[left:right] + (end,) * (right % 2))

    def shifted(self, by: int) -> "Ranges":
        return Ranges(tuple(bound + by for bound in self.bounds)) if by else self

    def aligned(self, unit: int) -> "Ranges":
        """Return the whole units that the ranges touch."""
        return Ranges.of((start - start % unit, end + -end % unit) for start, end in self)

    def at(self, offset: int) -> tuple[bool, int]:
        """Return whether `offset` is inside, and where that next changes."""
        index = bisect_right(self.bounds, offset)
        return index % 2 == 1, self.bounds[index] if index < len(self.bounds) else FOREVER

    def next_from(self, offset: int) -> int:
        """Return the first offset inside, from `offset` on."""
        inside, change = self.at(offset)
        return offset if inside else change

    def coarsened(self, most: int) -> "Ranges":
        """Return a superset of at most `most` ranges, made by filling the smallest gaps."""
        if len(self) <= most:
            return self
        bounds = self.bounds
        gaps = sorted(zip(bounds[1:-1:2], bounds[2::2], strict=True), key=lambda gap: gap[0] - gap[1])
        return Ranges((bounds[0], *(bound for gap in sorted(gaps[: most - 1]) for bound in gap), bounds[-1]))

    def extents(self) -> list[tuple[int, int]]:
        """Return offset and length pairs."""
        return [(start, end - start) for start, end in self]


EVERYWHERE = Ranges((0, FOREVER))
