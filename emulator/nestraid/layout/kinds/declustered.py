"""Clustered RAID with distributed sparing.

A *slice* lays codewords end to end over all columns but the spare ones, for as many rows as make
them come out even. A stripe is one slice for each turn of the columns over the members, so each
member plays each part equally often. The columns are ordered so that all pairs of members share
about as many codewords, which spreads a rebuild evenly.
"""

import functools
import math
import random
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from nestraid.layout.level import Level, Pattern, Spot, coded, require

_SWAPS = 600


@dataclass(frozen=True)
class Declustered(Level):
    name, example = "declustered", "declustered:7,data=2,checks=1,spares=1"
    summary = "Codewords narrower than the group, and spare space on all members"
    least_width, most_width = 3, 255

    data_: int = 0
    checks: int = 0
    spares: int = 0

    def __post_init__(self) -> None:
        require(self.data_ and self.checks, f"declustered takes data and checks from 1 up, as in {self.example}")
        needed = self.data_ + self.checks + self.spares
        require(needed <= self.width, f"data, checks and spares need {needed} members, and there are {self.width}")

    @property
    def tolerates(self) -> int:
        return self.checks

    @property
    def _slice_rows(self) -> int:
        symbols = self.data_ + self.checks
        return symbols // math.gcd(symbols, self.width - self.spares)

    @property
    def rows(self) -> int:
        return self._slice_rows * self.width

    @property
    def data(self) -> int:
        return self.rows * (self.width - self.spares) // (self.data_ + self.checks) * self.data_

    @functools.cached_property
    def _columns(self) -> list[int]:
        """The member of each column in the first slice: the best order that a fixed series of swaps finds."""
        width, used, rng = self.width, self.width - self.spares, random.Random(0)
        words = (np.arange(self._slice_rows * used) % used).reshape(-1, self.data_ + self.checks)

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

    def _spot(self, column: int, row: int) -> Spot:
        return (self._columns[column] + row // self._slice_rows) % self.width, row

    def place(self, phase: int) -> Pattern:
        spots = [self._spot(column, row) for row in range(self.rows) for column in range(self.width - self.spares)]
        symbols = self.data_ + self.checks
        words = [coded(spots[at : at + symbols], self.checks) for at in range(0, len(spots), symbols)]
        return Pattern((spot for word in words for spot in word.spots[: self.data_]), words)

    def stand_ins(self, spared: Mapping[int, int]) -> dict[Spot, Spot]:
        """Return the spare spot that copies each spot of these members, given the number of each one's spare."""
        moves = {}
        for row in range(self.rows):
            spares = [self._spot(column, row) for column in range(self.width - self.spares, self.width)]
            for member, number in spared.items():
                if (member, row) not in spares:
                    while spares[number][0] in spared:  # That member has no chunk here, so its own spare is free.
                        number = spared[spares[number][0]]
                    moves[member, row] = spares[number]
        return moves
