"""Which copy a read goes to."""

import itertools
import random
from collections import defaultdict

from nestraid.engine import abi
from nestraid.engine.members import Members
from nestraid.layout.lines import stripe_of
from nestraid.plan.damage import Damage
from nestraid.plan.planner import Route

# While disks are out, the copies' shares are fractions. Picks go in these steps, and each has its own plans.
_STEPS = 240
_LEAP = 149
"""About the golden section of the steps, so that any series of turns covers them evenly."""


class Router:
    """It decides by a request's first chunk. The others follow with the same pick."""

    def __init__(self, members: Members) -> None:
        self._members, self._config, self._tree = members, members.config, members.config.tree
        self._policy, self._rng = members.config.reads, random.Random(members.config.array_id)
        self._turns: dict[int, itertools.count[int]] = defaultdict(itertools.count)
        self._copies: dict[tuple[int, int], list[int]] = {}

    def route(self, start: int, cell: int, chunks: int, damage: Damage) -> Route:
        """Choose for a read of `chunks` chunks from `cell` on, at band offset `start`."""
        key = start // self._config.chunk % self._tree.period, cell
        if not (copies := self._copies.get(key)):
            stripe = stripe_of(self._tree, key[0])
            copies = self._copies[key] = stripe.copies_of(stripe.band_of(cell))
        if self._policy in ("round-robin", "random", "affinity"):
            steps = _STEPS if damage.absent else len(copies)
            if self._policy == "round-robin":
                step = next(self._turns[cell]) * (_LEAP if damage.absent else 1) % steps
            else:
                step = (
                    self._rng.randrange(steps) if self._policy == "random" else start * steps // self._config.span
                )
            return (step + 0.5) / steps, True
        live = [band for band in copies if band not in damage.erased] or copies
        if self._policy == "size":
            best = live[-1] if chunks > 1 else live[0]
        else:
            turn = next(self._turns[cell]) % len(live)
            best = min(live[turn:] + live[:turn], key=lambda band: self._cost(band, start))
        return (live.index(best) + 0.5) / len(live), False

    def _cost(self, band: int, start: int) -> int:
        members, disk = self._members, band // self._tree.rows
        if self._policy == "shortest-queue":
            return members.queues[disk]
        return abs(int(members.table[disk, abi.HEAD]) - members.placings[band].on_disk(start))
