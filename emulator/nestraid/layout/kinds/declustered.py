"""Clustered RAID with distributed sparing.

Codewords are laid end to end over the *columns*, of which the last are spare. A *turn* gives each column
a member, and the next turn moves every column on by one member. A stripe has all turns, so each member
plays each part equally often. The columns are ordered so that all pairs of members share about as many
codewords, which spreads a rebuild evenly.

A rebuild needs only a small part of each surviving member. Whether that saves time on a spinning disk
depends on where the part lies, and there are two placements:

- With **short runs** a member holds stripe after stripe. The part is a chunk here and there, and the head
  takes as long to pass over the gaps as to read them. A turn takes as many rows as make the codewords come
  out even.
- With **long runs** a member is divided into one area for each column, and holds there that column's chunks
  of all stripes. The part is a few whole areas. A turn has only the codewords that fit into the columns once.
"""

import functools
import math
import random
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from nestraid.layout.level import Level, Pattern, Spot, coded, one_of, require

_SWAPS = 600
_MOST_CHUNKS = 1 << 16
"""The largest stripe with short runs that `auto` chooses. Stored arrays depend on this number."""
_WIDE = 64
"""From so many members up, a new group with distributed spares gets long runs."""


@dataclass(frozen=True)
class Declustered(Level):
    name, example = "declustered", "declustered:7,data=2,checks=1,spares=1"
    summary = "Codewords narrower than the group, and spare space on all members"
    least_width, most_width = 3, 255

    data_: int = 0
    checks: int = 0
    spares: int = 0
    runs: str = one_of("auto", "short", "long")

    def __post_init__(self) -> None:
        require(self.data_ and self.checks, f"declustered takes data and checks from 1 up, as in {self.example}")
        needed = self.data_ + self.checks + self.spares
        require(needed <= self.width, f"data, checks and spares need {needed} members, and there are {self.width}")

    @property
    def tolerates(self) -> int:
        return self.checks

    @property
    def symbols(self) -> int:
        """The chunks of one codeword."""
        return self.data_ + self.checks

    @functools.cached_property
    def long_runs(self) -> bool:
        too_large = self.width**2 * self._even_rows > _MOST_CHUNKS
        return self.runs == "long" or (self.runs == "auto" and too_large)

    def for_new_array(self) -> "Declustered":
        """Return the group that a user gets. Long runs are spelt out, since `auto` must stay what it is on disk."""
        wants_long = self.runs == "auto" and self.spares and self.width >= _WIDE
        return replace(self, runs="long") if wants_long and not self.long_runs else self

    @property
    def _even_rows(self) -> int:
        return self.symbols // math.gcd(self.symbols, self.width - self.spares)

    @functools.cached_property
    def _turn_rows(self) -> int:
        return 1 if self.long_runs else self._even_rows

    @functools.cached_property
    def _coded_columns(self) -> int:
        columns = self.width - self.spares
        return columns - columns % self.symbols if self.long_runs else columns

    @property
    def words_a_turn(self) -> int:
        return self._turn_rows * self._coded_columns // self.symbols

    @property
    def rows(self) -> int:
        return self._coded_columns + self.spares if self.long_runs else self._turn_rows * self.width

    @property
    def areas(self) -> int:
        return self.rows if self.long_runs else 1

    @property
    def data(self) -> int:
        return self.width * self.words_a_turn * self.data_

    @functools.cached_property
    def _columns(self) -> list[int]:
        """The member of each column in the first turn: the best order that a fixed series of swaps finds."""
        width, used, rng = self.width, self._coded_columns, random.Random(0)
        words = (np.arange(self._turn_rows * used) % used).reshape(-1, self.symbols)

        def unevenness(order: list[int]) -> int:
            members = np.array(order)[words]
            distances = (members[:, :, None] - members[:, None, :]) % width
            return int((np.bincount(distances.ravel())[1:] ** 2).sum())

        best = list(range(width))
        least = unevenness(best)
        for _ in range(_SWAPS):
            order, a, b = best.copy(), int(rng.random() * width), int(rng.random() * width)
            order[a], order[b] = order[b], order[a]
            if (score := unevenness(order)) <= least:
                best, least = order, score
        return best

    def _passes(self) -> Iterator[list[Spot]]:
        """Yield the spots of the columns, for each pass over them. Within one, no member comes twice."""
        columns = self._columns[: self._coded_columns + self.spares]
        for number in range(self.width * self._turn_rows):
            members = ((member + number // self._turn_rows) % self.width for member in columns)
            yield [(member, column if self.long_runs else number) for column, member in enumerate(members)]

    def place(self, phase: int) -> Pattern:
        spots = [spot for columns in self._passes() for spot in columns[: self._coded_columns]]
        words = [coded(spots[at : at + self.symbols], self.checks) for at in range(0, len(spots), self.symbols)]
        return Pattern((spot for word in words for spot in word.spots[: self.data_]), words)

    def stand_ins(self, spared: Mapping[int, int]) -> dict[Spot, Spot]:
        """Return the spare spot that copies each spot of these members, given the number of each one's spare."""
        moves = {}
        for columns in self._passes():
            rows, spares = dict(columns[: self._coded_columns]), columns[self._coded_columns :]
            for member, number in spared.items():
                if member in rows:
                    while spares[number][0] in spared:  # That member has no chunk here, so its own spare is free.
                        number = spared[spares[number][0]]
                    moves[member, rows[member]] = spares[number]
        return moves
