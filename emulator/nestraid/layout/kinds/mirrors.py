"""Mirrors that spread their copies: Thomasian's section 2, and Linux md's RAID 10."""

import functools
import math
from dataclasses import dataclass

from nestraid.layout.level import Level, Pattern, one_of, require


@dataclass(frozen=True)
class _Copies(Level):
    copies: int = 2

    def __post_init__(self) -> None:
        most = min(self.width, 16)
        require(2 <= self.copies <= most, f"{self.name}:{self.width} takes 2 to {most} copies, not {self.copies}")

    @property
    def tolerates(self) -> int:
        return self.copies - 1

    @property
    def rows(self) -> int:
        return self.copies

    def _stepped(self, step: int) -> Pattern:
        """Each further copy lies a row down and `step` members on."""
        return Pattern.of_copies(
            [((member + copy * step) % self.width, copy) for copy in range(self.copies)]
            for member in range(self.width)
        )


class Chained(_Copies):
    name, example, summary = "chained", "chained:8", "Chained declustering: the copy is on the next member"

    @property
    def areas(self) -> int:
        return self.copies

    def place(self, phase: int) -> Pattern:
        return self._stepped(1)


class Shifted(_Copies):
    name, example = "shifted", "shifted:5,copies=3"
    summary = "Shifted declustering: the distance between copies grows from stripe to stripe"

    @functools.cached_property
    def _steps(self) -> list[int]:
        return [step for step in range(1, self.width) if self.width // math.gcd(step, self.width) >= self.copies]

    @property
    def period(self) -> int:
        return len(self._steps)

    def place(self, phase: int) -> Pattern:
        return self._stepped(self._steps[phase])


@dataclass(frozen=True)
class Raid10(_Copies):
    name, example, summary = "raid10", "raid10:5", "Linux md's near, far and offset copies, on any width"

    layout: str = one_of("near", "far", "offset")

    @property
    def rows(self) -> int:
        return self.copies // math.gcd(self.copies, self.width) if self.layout == "near" else self.copies

    @property
    def areas(self) -> int:
        return self.copies if self.layout == "far" else 1

    def place(self, phase: int) -> Pattern:
        if self.layout != "near":
            return self._stepped(1)
        spots = [(member, row) for row in range(self.rows) for member in range(self.width)]
        return Pattern.of_copies(spots[at : at + self.copies] for at in range(0, len(spots), self.copies))


class GroupRotate(_Copies):
    name, example = "group-rotate", "group-rotate:8"
    summary = "Group rotate declustering: a striped side, and a copy that turns from stripe to stripe"

    def __post_init__(self) -> None:
        super().__post_init__()
        require(not self.width % self.copies, f"the width of group-rotate must be a multiple of {self.copies}")

    @property
    def rows(self) -> int:
        return 1

    @property
    def period(self) -> int:
        return self.width // self.copies

    def place(self, phase: int) -> Pattern:
        side = self.period
        return Pattern.of_copies(
            [(copy * side + (member + copy * phase) % side, 0) for copy in range(self.copies)]
            for member in range(side)
        )


@dataclass(frozen=True)
class _TwoCopies(Level):
    @property
    def tolerates(self) -> int:
        return 1


@dataclass(frozen=True)
class Interleaved(_TwoCopies):
    name, example = "interleaved", "interleaved:8,clusters=2"
    summary = "Interleaved declustering: a member's copies are spread over its cluster"

    clusters: int = 1

    def __post_init__(self) -> None:
        sound = self.clusters and not self.width % self.clusters and self.width > self.clusters
        require(sound, f"{self.width} members make no {self.clusters} equal clusters of two or more")

    @property
    def rows(self) -> int:
        return 2

    @property
    def areas(self) -> int:
        return 2

    @property
    def period(self) -> int:
        return self.width // self.clusters - 1

    def place(self, phase: int) -> Pattern:
        size = self.period + 1
        return Pattern.of_copies(
            [(member, 0), (member - member % size + (member + 1 + phase) % size, 1)] for member in range(self.width)
        )


class RaidX(_TwoCopies):
    name, example, summary = "raidx", "raidx:4", "RAID-x: striped data, and the copies of a run on one member"
    most_width = 128

    @property
    def rows(self) -> int:
        return 2 * (self.width - 1)

    @property
    def areas(self) -> int:
        return 2

    def place(self, phase: int) -> Pattern:
        width, run = self.width, self.width - 1
        return Pattern.of_copies(
            [(chunk % width, chunk // width), (run - chunk // run, run + chunk % run)]
            for chunk in range(width * run)
        )


@dataclass(frozen=True)
class DualStripe(_TwoCopies):
    name, example = "dual-stripe", "dual-stripe:6"
    summary = "One side striped by the chunk, the other by `large` chunks"

    large: int = 4

    def __post_init__(self) -> None:
        require(not self.width % 2, "the width of dual-stripe must be even")
        require(2 <= self.large <= 256, f"large takes 2 to 256 chunks, not {self.large}")

    @property
    def rows(self) -> int:
        return self.large

    def place(self, phase: int) -> Pattern:
        side = self.width // 2
        return Pattern.of_copies(
            [(chunk % side, chunk // side), (side + chunk // self.large, chunk % self.large)]
            for chunk in range(side * self.large)
        )
