"""What a kind of group has to say: where its data chunks lie, and which chunks check which."""

import dataclasses
import functools
import random
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from nestraid.layout.code import Code, mds

Spot = tuple[int, int]
"""A member, and a row of the stripe."""


class Wrong(Exception):
    """Why a layout cannot be."""


def require(condition: object, cause: str) -> None:
    if not condition:
        raise Wrong(cause)


class Word(NamedTuple):
    """One codeword: the spot of each symbol, data first."""

    code: Code
    spots: tuple[Spot, ...]


def coded(spots: Sequence[Spot], checks: int) -> Word:
    """The last `checks` spots protect the others: by XOR, P+Q or Reed-Solomon."""
    return Word(mds(len(spots) - checks, checks), tuple(spots))


class Pattern:
    """One stripe of a group. A spot that is neither data nor a check holds zeros."""

    def __init__(self, chunks: Iterable[Spot], words: Iterable[Word] = ()) -> None:
        self.chunks, self.words = tuple(chunks), tuple(words)
        """The data in address order, and the codewords over it."""
        self.chunk_at = {spot: index for index, spot in enumerate(self.chunks)}
        self.words_at: dict[Spot, list[int]] = {}
        for index, word in enumerate(self.words):
            for spot in word.spots:
                self.words_at.setdefault(spot, []).append(index)

    @classmethod
    def of_copies(cls, copies: Iterable[Sequence[Spot]]) -> "Pattern":
        """Take the spots of each chunk, in address order."""
        words = [coded(spots, len(spots) - 1) for spots in copies]
        return cls((word.spots[0] for word in words), words)


def one_of(*choices: str) -> Any:
    """Declare an option that takes one of some words. The first is the default."""
    return dataclasses.field(default=choices[0], metadata={"choices": choices})


def shuffled(count: int, rng: random.Random) -> list[int]:
    """Placements are on disk for good, and of all its methods Python promises to keep only `random`."""
    return sorted(range(count), key=lambda _: rng.random())


@dataclass(frozen=True)
class Level:
    """A kind of group with its width. A subclass's further fields are its options; `__post_init__` checks them."""

    name: ClassVar[str]
    summary: ClassVar[str]
    example: ClassVar[str]
    least_width: ClassVar[int] = 2
    most_width: ClassVar[int] = 1024
    size_fields: ClassVar[tuple[str, ...]] = ()
    """The fields that are written in the size, after the colon, and not as options."""
    any_will_do: ClassVar[bool] = False
    """Whether it survives exactly the failures of up to `tolerates` members."""

    width: int

    @classmethod
    def sized(cls, size: str) -> dict[str, int]:
        """Return the fields that the text after the colon gives."""
        require(re.fullmatch(r"[0-9]{1,9}", size), f"{size[:20]!r} is no width; write it like {cls.example}")
        return {"width": int(size)}

    @property
    def size(self) -> str:
        return str(self.width)

    def place(self, phase: int) -> Pattern:
        raise NotImplementedError

    @property
    def tolerates(self) -> int:
        """A count of failed members that it survives by construction."""
        return 0

    @property
    def rows(self) -> int:
        """The chunks of each member in one stripe."""
        return 1

    @property
    def period(self) -> int:
        """The stripes after which the placement repeats."""
        return 1

    @property
    def areas(self) -> int:
        """Into how many parts a member is divided. Each holds an equal share of every stripe's rows."""
        return 1

    @property
    def data(self) -> int:
        """The data chunks in one stripe."""
        return len(self.pattern(0).chunks)

    @property
    def strings(self) -> list[list[int]]:
        """The sets of members that share hardware."""
        return []

    @property
    def spare_disks(self) -> int:
        """The hot spares that belong to the organisation."""
        return 0

    def pattern(self, stripe: int) -> Pattern:
        return _pattern(self, stripe % self.period)


@functools.lru_cache(4096)
def _pattern(level: Level, phase: int) -> Pattern:
    return level.place(phase)
