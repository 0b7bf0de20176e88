"""Restriping: a failed disk's chunks take the place of the last check (Thomasian, section 9).

The code stays what it is, and only two chunks of each stripe change places. The failed disk then has the last
check of every stripe, which it does not get, so the group works as the next lower level on the other disks:

    RAID 6     0 1 2 P Q      disk 1 fails      0 Q 2 P 1      a RAID 5 on disks 0, 2, 3 and 4
               4 5 P Q 3      ------------>     4 Q P 5 3

A new disk in that place is rebuilt like any other, and brings the level back.
"""

from collections.abc import Set

import msgspec

from nestraid.layout.kinds.parity import Mds, Raid0, Raid1, Raid3, Raid5, Raid6, Raid7, ReedSolomon
from nestraid.layout.lines import Line, Stripe
from nestraid.layout.notation import DISK, Shape
from nestraid.layout.tree import Layout, Node

_WITH_CHECKS = (Raid0, Raid5, Raid6, Raid7)


def can_restripe(group: Node) -> bool:
    level = group.level
    if not isinstance(level, Mds) or isinstance(level, Raid1 | Raid3) or len(group.members) != len(group.disks):
        return False
    return level.tolerates > 0 and level.data > 1 and not any(member.level for member in group.members)


class Swaps(msgspec.Struct, frozen=True, tag="restripe"):
    steps: tuple[tuple[int, int], ...] = ()
    """In order: the number of a disk, and of the check that it has taken for its own chunk."""

    def applied_to(self, stripe: Stripe) -> Stripe:
        return _Swapped(stripe, self.steps)

    def sources(self, before: Stripe) -> dict[int, list[int]]:
        """Return, for each band that the last step changes, the bands whose XOR it gets."""
        pairs = [pair for pair in _pairs(before, *self.steps[-1]) if pair[0] != pair[1]]
        return {a: [b] for a, b in pairs} | {b: [a] for a, b in pairs}

    def holders(self, layout: Layout) -> dict[tuple[Node | None, int], int]:
        """Return the disk that holds a check in every stripe, by group and check."""
        return {(layout.disks[disk].parent, check): disk for disk, check in self.steps}

    def retired(self, layout: Layout, out: Set[int]) -> set[int]:
        """Return those of the disks that are out which the layout now does without."""
        return {disk for disk in self.holders(layout).values() if disk in out}

    def following(self, layout: Layout, failed: Set[int], away: Set[int]) -> "Swaps | None":
        """Return the next step for the disks that have `failed`. Those that are `away` may come back."""
        holders = self.holders(layout)
        for disk in sorted(failed - set(holders.values())):
            group = layout.disks[disk].parent
            assert group and group.level
            if can_restripe(group) and sum(n in failed or n in away for n in group.disks) <= group.level.tolerates:
                checks = reversed(range(group.level.tolerates))
                free = (
                    n for n in checks if (holder := holders.get((group, n))) not in failed and holder not in away
                )
                return Swaps((*self.steps, (disk, next(free))))
        return None

    def shape(self, layout: Layout, out: Set[int]) -> Shape:
        retired = self.retired(layout, out)

        def without_retired(node: Node) -> Shape:
            if not node.level or not (gone := len(retired.intersection(node.disks))):
                return node.shape
            if not can_restripe(node):
                members = tuple(map(without_retired, node.members))
                return Shape(node.level, members[:1] if len(set(members)) == 1 else members)
            width, checks = node.level.width - gone, node.level.tolerates - gone
            as_rs = checks and isinstance(node.level, ReedSolomon)
            return Shape(ReedSolomon(width, checks=checks) if as_rs else _WITH_CHECKS[checks](width), (DISK,))

        return without_retired(layout.top)


def _pairs(stripe: Stripe, disk: int, check: int) -> list[tuple[int, int]]:
    """Return each band of a disk, with the band that has that check of the same line in the disk's own group."""
    return [(band, stripe.lines_of(band)[0].checks[check]) for band in stripe.layout.disks[disk].bands]


class _Swapped(Stripe):
    def __init__(self, created: Stripe, steps: tuple[tuple[int, int], ...]) -> None:
        super().__init__(created.layout, created.phase, ())
        self._created, self._moved = created, dict[Line, Line]()
        self._place: dict[int, int] = {}
        """Where the chunk that was created on a band is now."""
        self._origin: dict[int, int] = {}
        for disk, check in steps:
            for band, origin in _pairs(created, disk, check):
                there, displaced = self._place.get(origin, origin), self._origin.get(band, band)
                self._place[displaced], self._place[origin] = there, band
                self._origin[there], self._origin[band] = displaced, origin

    def band_of(self, cell: int) -> int:
        return self._place.get(band := self._created.band_of(cell), band)

    def cell_of(self, band: int) -> int | None:
        return self._created.cell_of(self._origin.get(band, band))

    def lines_of(self, band: int) -> tuple[Line, ...]:
        return tuple(map(self._moved_line, self._created.lines_of(self._origin.get(band, band))))

    def _moved_line(self, line: Line) -> Line:
        if line not in self._moved:
            bands = tuple(self._place.get(band, band) for band in line.bands)
            self._moved.setdefault(line, Line(line.depth, line.code, bands))  # One must win a race.
        return self._moved[line]
