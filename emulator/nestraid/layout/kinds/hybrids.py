"""Arrays that hold XORs of a few chunks where a mirror would hold copies: Thomasian's sections 2.6 to 2.10."""

from collections.abc import Sequence
from dataclasses import dataclass

from nestraid.layout.level import Level, Pattern, Spot, Word, Wrong, coded, require


def _ring(data: Sequence[Spot], checks: Sequence[Spot], offsets: Sequence[int]) -> list[Word]:
    """Check i is the XOR of the data at i plus each offset, cyclically."""
    return [coded([*(data[(i + at) % len(data)] for at in offsets), check], 1) for i, check in enumerate(checks)]


def _row(width: int, row: int) -> list[Spot]:
    return [(member, row) for member in range(width)]


@dataclass(frozen=True)
class Lsi(Level):
    name, example, summary = "lsi", "lsi:8", "LSI RAID: between two data members lies their XOR"
    least_width = 6

    def __post_init__(self) -> None:
        require(not self.width % 2, "the width of lsi must be even")

    @property
    def tolerates(self) -> int:
        return 2

    def place(self, phase: int) -> Pattern:
        spots = _row(self.width, 0)
        return Pattern(spots[::2], _ring(spots[::2], spots[1::2], (0, 1)))


@dataclass(frozen=True)
class Sspiral(Level):
    name, example, summary = "sspiral", "sspiral:8", "SSPiRAL: half hold data, half XORs of `degree` data members"
    least_width = 6

    degree: int = 3

    def __post_init__(self) -> None:
        sound = not self.width % 2 and 2 <= self.degree < self.width // 2
        require(sound, f"sspiral takes a degree from 2 up, and an even width above twice that, here {self.degree}")

    @property
    def tolerates(self) -> int:
        return min(self.degree, 3)

    def place(self, phase: int) -> Pattern:
        spots, half = _row(self.width, 0), self.width // 2
        return Pattern(spots[:half], _ring(spots[:half], spots[half:], range(self.degree)))


# For each t, offsets with their least width and the widths at which they fall short. The first that fits is taken.
_WEAVES: dict[int, list[tuple[tuple[int, ...], int, tuple[int, ...]]]] = {
    1: [((1,), 2, ())],
    2: [((1, 2), 4, ())],
    3: [((2, 3, 5), 7, (9,)), ((2, 3, 4), 6, (7,))],
    4: [((2, 4, 6, 7), 10, ())],
    5: [((3, 5, 6, 7, 9), 12, (13, 14)), ((1, 2, 3, 6, 12), 13, ())],
}


@dataclass(frozen=True)
class Weaver(Level):
    name, example, summary = "weaver", "weaver:8,t=3", "Weaver: each member holds data and the XOR of `t` others'"

    t: int = 2

    def __post_init__(self) -> None:
        require(self.t in _WEAVES, f"weaver takes t from 1 to {max(_WEAVES)}, not {self.t}")
        self._offsets()

    def _offsets(self) -> tuple[int, ...]:
        for offsets, least, gaps in _WEAVES[self.t]:
            if self.width >= least and self.width not in gaps:
                return offsets
        least = min(least for _, least, _ in _WEAVES[self.t])
        raise Wrong(f"weaver with t={self.t} takes at least {least} members, not {self.width}")

    @property
    def tolerates(self) -> int:
        return self.t

    @property
    def rows(self) -> int:
        return 2

    def place(self, phase: int) -> Pattern:
        data = _row(self.width, 0)
        return Pattern(data, _ring(data, _row(self.width, 1), self._offsets()))


class BCode(Level):
    name, example, summary = "bcode", "bcode:6", "The dual B-code: any two of six members give all data"
    least_width = most_width = 6

    @property
    def tolerates(self) -> int:
        return 4

    @property
    def rows(self) -> int:
        return 3

    def place(self, phase: int) -> Pattern:
        data = _row(6, 0)
        return Pattern(data, _ring(data, _row(6, 1), (1, 2)) + _ring(data, _row(6, 2), (3, 5)))


@dataclass(frozen=True)
class Resar(Level):
    name, example, summary = "resar", "resar:7,group=3", "RESAR: each data chunk is in two parity groups"
    least_width = 5

    group: int = 2

    def __post_init__(self) -> None:
        # At this width no chain of groups through two failed members can close.
        sound = 2 <= self.group <= 64 and self.width > 2 * self.group
        require(sound, f"resar takes a group of 2 to 64 disklets and a width above twice that, here {self.group}")

    @property
    def tolerates(self) -> int:
        return 2

    @property
    def rows(self) -> int:
        return self.group + 2

    def place(self, phase: int) -> Pattern:
        rows = range(self.group)
        words = [
            coded([*(((member + slope * (row + 1)) % self.width, row) for row in rows), (member, check)], 1)
            for check, slope in enumerate((1, -1), self.group)
            for member in range(self.width)
        ]
        return Pattern((spot for row in rows for spot in _row(self.width, row)), words)
