"""The self-adaptive disk array, SADA: mirrors that turn into parity as their disks fail (Thomasian, section 9).

Each pair mirrors one *part* of the data, and each disk has a *role*: the parts whose XOR it holds. A disk that
has failed keeps its role, so a new one in its place is rebuilt to that. The roles of the others follow three rules:

1. A part with no plain copy left gets one, on the disk that held it in an XOR.
2. Parts that the next failure would lose join the role of the disk that protects the fewest.
3. Once all disks are back, each pair is a mirror again.

                      A1       A2  B1  B2  C1  C2   D1  D2
    at first          A        A   B   B   C   C    D   D
    B1 fails          A+B      A   -   B   C   C    D   D
    D1 fails          A+B      A   -   B   C   C+D  -   D
    D2 fails          A+B+C+D  A   -   B   C   D    -   -
    B2 fails          B        A   -   -   C   D    -   -
"""

from collections import Counter
from collections.abc import Set

import msgspec

from nestraid.layout.code import mds
from nestraid.layout.kinds.parity import Raid0, Raid1, Raid4
from nestraid.layout.lines import Line, Stripe, stripe_of
from nestraid.layout.notation import DISK, Shape
from nestraid.layout.tree import Layout

Role = tuple[int, ...]


def can_adapt(layout: Layout) -> bool:
    """Return whether a layout stripes over two or more pairs of disks that mirror one another."""
    if not (layout.rows == layout.period == 1 and len(layout.top.zones) == 2 and layout.cells > 1):
        return False
    stripe = stripe_of(layout, 0)
    pairs = (stripe.copies_of(stripe.band_of(part)) for part in range(layout.cells))
    return len(layout.disks) == 2 * layout.cells and all(len(pair) == 2 for pair in pairs)


class Roles(msgspec.Struct, frozen=True, tag="adapt"):
    roles: tuple[Role, ...]
    """By disk."""

    @classmethod
    def created(cls, layout: Layout) -> "Roles":
        stripe = stripe_of(layout, 0)
        parts = {disk: part for part in range(layout.cells) for disk in stripe.copies_of(stripe.band_of(part))}
        return cls(tuple((parts[disk],) for disk in range(len(parts))))

    def applied_to(self, stripe: Stripe) -> Stripe:
        return _Adapted(stripe.layout, self.roles)

    def sources(self, before: Stripe) -> dict[int, list[int]]:
        """Return, for each band whose role this changes, the bands whose XOR it gets."""
        old = before.roles if isinstance(before, _Adapted) else Roles.created(before.layout).roles
        return {disk: list(map(before.band_of, role)) for disk, role in enumerate(self.roles) if role != old[disk]}

    def retired(self, layout: Layout, out: Set[int]) -> set[int]:
        """Return those of the disks that are out which the layout now does without."""
        settled = self != Roles.created(layout) and len(self._homes(out)) == layout.cells
        return set(out) if settled and not self.following(layout, out, set()) else set()

    def _homes(self, out: Set[int]) -> dict[int, int]:
        """Return a disk in service with a plain copy, for each part that has one."""
        return {role[0]: disk for disk, role in enumerate(self.roles) if len(role) == 1 and disk not in out}

    def _guards(self, out: Set[int]) -> dict[int, Role]:
        """Return the roles of the other disks in service."""
        homes = set(self._homes(out).values())
        return {disk: role for disk, role in enumerate(self.roles) if disk not in out and disk not in homes}

    def following(self, layout: Layout, failed: Set[int], away: Set[int]) -> "Roles | None":
        """Return the roles for the disks that have not `failed`. While some are `away`, nothing changes."""
        roles = None if away else self._without(layout, failed) if failed else Roles.created(layout)
        return None if roles == self else roles

    def _without(self, layout: Layout, failed: Set[int]) -> "Roles | None":
        now, parts = self, set(range(layout.cells))
        while homeless := parts - now._homes(failed).keys():
            lacking = ((disk, homeless.intersection(role)) for disk, role in now._guards(failed).items())
            if not (found := next(((disk, only) for disk, only in lacking if len(only) == 1), None)):
                return None  # Data is lost, or waits for a disk to be put back.
            now = now._with(*found)
        guards = now._guards(failed)
        counts = Counter(part for role in guards.values() for part in role)
        if not guards or not (bare := parts - counts.keys()):
            return now
        needed = {disk: {part for part in role if counts[part] == 1} for disk, role in guards.items()}
        disk, kept = min(needed.items(), key=lambda pair: len(pair[1]))
        if len(guards[disk]) == 1 and sum(len(role) > 1 for role in now.roles) % 2:
            disk = now._homes(failed)[guards[disk][0]]  # As in the paper, a first disk gives and then a second.
        return now._with(disk, kept | bare)

    def _with(self, disk: int, parts: Set[int]) -> "Roles":
        return Roles((*self.roles[:disk], tuple(sorted(parts)), *self.roles[disk + 1 :]))

    def tolerates(self, layout: Layout, out: Set[int]) -> int:
        guarded = {part for role in self._guards(out).values() for part in role}
        return int(len(self._homes(out)) == len(guarded) == layout.cells)

    def shape(self, layout: Layout, out: Set[int]) -> Shape:
        if not self.retired(layout, out):
            return layout.top.shape
        groups, left = [], set(range(layout.cells))
        for role in sorted(self._guards(out).values(), key=len):
            if parts := left.intersection(role):
                groups.append((min(parts), Shape((Raid4 if len(parts) > 1 else Raid1)(len(parts) + 1), (DISK,))))
                left -= parts
        members = tuple(
            shape for _, shape in sorted([*groups, *((part, DISK) for part in left)], key=lambda m: m[0])
        )
        if len(members) == 1:
            return members[0]
        return Shape(Raid0(len(members)), members[:1] if len(set(members)) == 1 else members)


class _Adapted(Stripe):
    """The first disk with a plain copy of a part has the data chunk, and every other disk a check."""

    def __init__(self, layout: Layout, roles: tuple[Role, ...]) -> None:
        super().__init__(layout, 0, ())
        self.roles = roles
        self._data = {role[0]: disk for disk, role in reversed(list(enumerate(roles))) if len(role) == 1}
        self._by_band: list[list[Line]] = [[] for _ in roles]
        for disk, role in sorted(enumerate(roles), key=lambda pair: len(pair[1])):
            if self.cell_of(disk) is None:
                line = Line(int(len(role) == 1), mds(len(role), 1), (*map(self.band_of, role), disk))
                for band in line.bands:
                    self._by_band[band].append(line)

    def band_of(self, cell: int) -> int:
        return self._data[cell]

    def cell_of(self, band: int) -> int | None:
        return part if self._data[part := self.roles[band][0]] == band else None

    def lines_of(self, band: int) -> tuple[Line, ...]:
        return tuple(self._by_band[band])
