"""The damage of one stripe, and what a step would cost there.

`cells_at_stake` is the one question of rule 3 in `nestraid.state.machine`. A write asks it through
the planner, and every other step through `nestraid.state.stakes`.
"""

import itertools
from collections.abc import Iterator, Set
from typing import NamedTuple

from nestraid.layout.lines import Spared, stripe_of
from nestraid.layout.recovery import recover
from nestraid.layout.tree import Layout, Node

NO_BANDS: frozenset[int] = frozenset()
_MOST_ENUMERATED = 5


class Damage(NamedTuple):
    """The erased bands of some byte range, by cause."""

    absent: frozenset[int] = NO_BANDS
    """Out of service: neither read nor written."""
    stale: frozenset[int] = NO_BANDS
    """In service, but behind."""
    unreadable: frozenset[int] = NO_BANDS
    """In service; a read has just failed."""
    spared: Spared = ()
    torn: frozenset[int] = NO_BANDS
    """All bands of the islands whose checks a crash may have left out of step. They are not erased."""
    gone: frozenset[int] = NO_BANDS
    """Those absent and unreadable bands that are known not to hold the right bytes. The others may come back."""

    @property
    def erased(self) -> frozenset[int]:
        return self.absent | self.stale | self.unreadable

    def after_write(self, changed: Set[int], written: Set[int]) -> "Damage":
        """Return the damage once the content of `changed` is another, and only `written` have been given it."""
        left_behind = frozenset(changed - written)
        return self._replace(
            stale=(self.stale | (left_behind - self.absent)) - written,
            unreadable=self.unreadable - changed,
            gone=(self.gone | left_behind) - written,
        )


def cells_at_stake(layout: Layout, island: Node, stripe: int, before: Damage, after: Damage) -> set[int]:
    """Return the data cells of an island that could be read before a step, and could not after it.

    A disk that is away may come back, or may not. So the answer covers each outcome: a cell is at stake
    if the step loses it with all of those disks back, with none, or with some. It also covers both
    readings of a torn stripe, since the user may yet choose to trust its checks.
    """

    def lost(damage: Damage, still_away: Set[int], torn: frozenset[int]) -> set[int]:
        erased = frozenset(
            band
            for band in damage.erased
            if band in island.bands
            and (band in damage.stale or band in damage.gone or band // layout.rows in still_away)
        )
        return set(recover(stripe_of(layout, stripe, damage.spared), erased, torn).lost_cells)

    uncertain = (before.erased - before.stale - before.gone) | (after.erased - after.stale - after.gone)
    away = {band // layout.rows for band in uncertain if band in island.bands}
    if not lost(after, away, after.torn):
        return set()
    at_stake: set[int] = set()
    for still_away in _outcomes(away):
        for torn in {before.torn, NO_BANDS}:
            at_stake |= lost(after, still_away, torn) - lost(before, still_away, torn)
    return at_stake


def _outcomes(away: set[int]) -> Iterator[set[int]]:
    """Yield sets of disks that stay away: all sets, or among many disks those within one of all and of none."""
    sizes = range(len(away) + 1) if len(away) <= _MOST_ENUMERATED else (0, 1, len(away) - 1, len(away))
    for size in sizes:
        yield from map(set, itertools.combinations(sorted(away), size))
