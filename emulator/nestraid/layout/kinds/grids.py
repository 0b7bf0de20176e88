"""Schwarz and Burkhard's arrays: two-dimensional parity, and disks on strings that share hardware."""

import functools
import random
import re
from collections.abc import Sequence
from dataclasses import dataclass

from nestraid.layout.kinds.stringing import resilient_strings
from nestraid.layout.level import Level, Pattern, Spot, Wrong, coded, one_of, require, shuffled


def _two_numbers(size: str, example: str) -> tuple[int, int]:
    if match := re.fullmatch(r"0*([1-9]\d{0,3})x0*([1-9]\d{0,3})", size):
        return int(match[1]), int(match[2])
    raise Wrong(f"{size[:20]!r} is not two numbers; write it like {example}")


def _grid(height: int, length: int, members: Sequence[int]) -> Pattern:
    """The members stand row by row, each row followed by its check; the columns' checks come last."""
    spots: list[Spot] = [(member, 0) for member in members]
    rows = [spots[row * (length + 1) : (row + 1) * (length + 1)] for row in range(height)]
    columns = [spots[column :: length + 1] for column in range(length)]
    return Pattern((spot for row in rows for spot in row[:-1]), (coded(line, 1) for line in rows + columns))


def _diagonal_strings(height: int, length: int) -> list[list[int]]:
    """The diagonals of the data, then the rows' checks, then the columns' checks."""
    count = max(height, length)
    strings: list[list[int]] = [[] for _ in range(count + 2)]
    for member in range((height + 1) * (length + 1) - 1):
        row, column = divmod(member, length + 1)
        strings[count + 1 if row == height else count if column == length else (column - row) % count].append(
            member
        )
    return strings


@dataclass(frozen=True)
class Parity2D(Level):
    name, example, summary = "parity2d", "parity2d:2x3", "A grid of data with a check for each row and column"
    size_fields = ("height",)
    least_width = 3

    height: int = 1
    strings_: int = 0

    @classmethod
    def sized(cls, size: str) -> dict[str, int]:
        height, length = _two_numbers(size, cls.example)
        return {"width": (height + 1) * (length + 1) - 1, "height": height}

    def __post_init__(self) -> None:
        _ = self.strings

    @property
    def _length(self) -> int:
        return (self.width + 1) // (self.height + 1) - 1

    @property
    def size(self) -> str:
        return f"{self.height}x{self._length}"

    @property
    def tolerates(self) -> int:
        return 2

    @property
    def strings(self) -> list[list[int]]:
        if self.strings_:
            return resilient_strings(self.height, self._length, self.strings_)
        return _diagonal_strings(self.height, self._length)

    def place(self, phase: int) -> Pattern:
        return _grid(self.height, self._length, range(self.width))


@dataclass(frozen=True)
class Strings(Level):
    """Members are numbered string by string."""

    name, example = "strings", "strings:4x2,scheme=4b"
    summary = "Parity across strings: sets of disks that share hardware, and so fail together"
    size_fields = ("count",)
    least_width = 3

    count: int = 3
    scheme: str = one_of("4a", "4b", "4c", "4d", "5a", "5b", "5c", "5d", "5e")
    tracks: int = 1000
    spares: int = 4

    @classmethod
    def sized(cls, size: str) -> dict[str, int]:
        count, length = _two_numbers(size, cls.example)
        return {"width": count * length, "count": count}

    def __post_init__(self) -> None:
        if self.scheme.startswith("5"):
            cure = f"as in strings:{self._length + 2}x{self._length}"
            require(self.count == self._length + 2, f"scheme {self.scheme} takes n+2 strings of n disks, {cure}")
        least = self.tolerates + 1 + self.scheme.startswith("4")
        require(self.count >= least, f"scheme {self.scheme} takes at least {least} strings")
        require(1 <= self.tracks <= 1024, f"tracks takes 1 to 1024, not {self.tracks}")
        require(self._shuffles or self.tracks == Strings.tracks, f"scheme {self.scheme} has no option 'tracks'")
        require(self.spares <= 64, f"a spare string holds at most 64 disks, not {self.spares}")
        require(self._has_spares or self.spares == Strings.spares, f"scheme {self.scheme} has no spare string")

    @property
    def _length(self) -> int:
        return self.width // self.count

    @property
    def _shuffles(self) -> bool:
        return self.scheme in ("4a", "4c", "5b", "5c", "5e")

    @property
    def _has_spares(self) -> bool:
        return self.scheme in ("4c", "5d", "5e")

    @property
    def size(self) -> str:
        return f"{self.count}x{self._length}"

    @property
    def tolerates(self) -> int:
        return 1 if self.scheme < "4d" else 2

    @property
    def spare_disks(self) -> int:
        return self.spares * self._has_spares

    @property
    def period(self) -> int:
        return self.tracks if self._shuffles else self.count if self.scheme.startswith("4") else 1

    @functools.cached_property
    def strings(self) -> list[list[int]]:
        return [list(range(at, at + self._length)) for at in range(0, self.width, self._length)]

    def place(self, phase: int) -> Pattern:
        rng, count, length = random.Random(phase), self.count, self._length
        if self.scheme == "5b":
            return _grid(length, length, shuffled(self.width, rng))
        if self._shuffles:
            strings = [[string * length + at for at in shuffled(length, rng)] for string in shuffled(count, rng)]
        else:
            strings = [self.strings[(string - phase) % count] for string in range(count)]
        if self.scheme.startswith("5"):
            parts = zip(_diagonal_strings(length, length), strings, strict=True)
            members = dict(pair for logical, real in parts for pair in zip(logical, real, strict=True))
            return _grid(length, length, [members[logical] for logical in range(self.width)])
        words = [coded([(member, 0) for member in group], self.tolerates) for group in zip(*strings, strict=True)]
        return Pattern((spot for word in words for spot in word.spots[: word.code.data]), words)
