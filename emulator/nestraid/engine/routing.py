"""Which copy a read goes to."""

import zlib

import numpy as np

from nestraid.engine.members import Members
from nestraid.engine.picks import COUNTING_POLICIES, FINE_CHOICES, pick_of
from nestraid.layout.lines import stripe_of
from nestraid.plan.damage import Damage
from nestraid.plan.planner import Route


class Router:
    """It decides by a request's first chunk. The others follow with the same pick."""

    def __init__(self, members: Members) -> None:
        self._members, self._config, self._tree = members, members.config, members.config.tree
        self.policy = members.config.reads
        self.number = COUNTING_POLICIES.index(self.policy) if self.policy in COUNTING_POLICIES else -1
        self.seed = zlib.crc32(members.config.array_id.encode())
        self.turns = np.zeros(self._tree.cells, np.int64)
        """The reads of each cell so far. Compiled requests count here too."""
        self._copies: dict[tuple[int, int], list[int]] = {}

    def _copies_of(self, start: int, cell: int) -> list[int]:
        key = start // self._config.chunk % self._tree.period, cell
        if not (copies := self._copies.get(key)):
            stripe = stripe_of(self._tree, key[0])
            copies = self._copies[key] = stripe.copies_of(stripe.band_of(cell))
        return copies

    def choices(self, start: int, cell: int, damage: Damage) -> int:
        """Return how many picks a policy that only counts has."""
        return FINE_CHOICES if damage.absent else len(self._copies_of(start, cell))

    def route_of(self, pick: int, start: int, cell: int, damage: Damage) -> Route:
        return (pick + 0.5) / self.choices(start, cell, damage), True

    def route(self, start: int, cell: int, chunks: int, damage: Damage) -> Route:
        """Choose for a read of `chunks` chunks from `cell` on, at band offset `start`."""
        turn = int(self.turns[cell])
        self.turns[cell] = turn + 1
        if self.number >= 0:
            choices = self.choices(start, cell, damage)
            pick = pick_of(self.number, choices, turn, self.seed + cell, start, self._config.span)
            return self.route_of(pick, start, cell, damage)
        copies = self._copies_of(start, cell)
        live = [band for band in copies if band not in damage.erased] or copies
        if self.policy == "size":
            best = live[-1] if chunks > 1 else live[0]
        else:
            turn %= len(live)
            best = min(live[turn:] + live[:turn], key=lambda band: self._cost(band, start))
        return (live.index(best) + 0.5) / len(live), False

    def _cost(self, band: int, start: int) -> int:
        members = self._members
        if self.policy == "shortest-queue":
            return members.queues[band // self._tree.rows]
        return abs(members.entry(band).head - members.placings[band].on_disk(start))
