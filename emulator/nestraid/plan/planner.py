"""Plans for every kind of request, over any damage.

Invariant: a chunk that is not erased holds its symbol of the stripe's true codeword. So a plan that
changes a symbol either writes it or lists it as left behind.
"""

from collections.abc import Callable, Hashable
from typing import NamedTuple

from nestraid.layout.recovery import recover
from nestraid.layout.tree import Layout, Line, Node
from nestraid.plan.program import Builder, Place, Program, Value
from nestraid.plan.stripe import StripeMath

Step = Callable[..., None]
"""Adds one stripe to a plan. It takes the plan, the stripe's `StripeMath`, the damage, and its own arguments."""

_CACHE_WORDS = 1 << 19


class Damage(NamedTuple):
    """The erased disks of some byte range, by cause."""

    absent: frozenset[int] = frozenset()
    """Out of service: neither read nor written."""
    stale: frozenset[int] = frozenset()
    """In service, but behind."""
    unreadable: frozenset[int] = frozenset()
    """In service; a read has just failed."""

    @property
    def erased(self) -> frozenset[int]:
        return self.absent | self.stale | self.unreadable


class Plan:
    program: Program

    def __init__(self) -> None:
        self.lost: list[tuple[int, int]] = []
        """What the plan cannot serve, as (slot of the caller's buffer or disk, row)."""
        self.changes = False
        """Whether the codeword changes, so that a crash could leave it half written."""
        self.missed: list[Place] = []
        """Changes that absent disks do not get."""
        self.voided: list[Place] = []
        """Checks that can no longer be computed. They must be on record as stale before the write."""
        self.healed: list[Place] = []
        """Stale chunks that the writes make current."""
        self.syndromes: list[tuple[int, Line, Value]] = []
        """With their rows: values that are zero where the stripe is consistent."""


class Planner:
    """Builds plans and caches them. Each covers `rows` stripes from `stripe` on."""

    def __init__(self, layout: Layout, isa: str) -> None:
        self.layout, self._isa = layout, isa
        self._cache: dict[Hashable, Plan] = {}
        self._cached_words = 0

    def plan(self, step: Step, stripe: int, rows: int, damage: Damage, *what: Hashable) -> Plan:
        key = (step, stripe % self.layout.period, rows, damage, what)
        plan = self._cache.get(key)
        if plan is None:
            plan, builder, erased = Plan(), Builder(), damage.erased
            for row in range(rows):
                step(plan, StripeMath(builder, self.layout.stripe(stripe + row), row, erased), damage, *what)
            plan.program = Program(builder, self._isa)
            self._cached_words += len(plan.program.words)
            if self._cached_words > _CACHE_WORDS:
                self._cache, self._cached_words = {}, 0
            self._cache[key] = plan
        return plan


def _slots(math: StripeMath, first: int, count: int) -> dict[int, int]:
    """Map disks to the caller's slots, for `count` data chunks from cell `first` of row 0 on."""
    cells = math.stripe.layout.cells
    base = math.row * cells - first
    mine = range(max(0, -base), min(cells, count - base))
    return {math.stripe.disk_of(cell): base + cell for cell in mine}


def read(plan: Plan, math: StripeMath, _damage: Damage, first: int, count: int) -> None:
    for disk, slot in _slots(math, first, count).items():
        _deliver(plan, math, disk, slot)


def fetch(plan: Plan, math: StripeMath, _damage: Damage, disk: int) -> None:
    """Read what one disk should hold, data and checks alike."""
    _deliver(plan, math, disk, math.row)


def _deliver(plan: Plan, math: StripeMath, disk: int, slot: int) -> None:
    if math.known(disk):
        math.builder.deliver(math.old(disk), slot)
    else:
        plan.lost.append((slot, math.row))


def write(plan: Plan, math: StripeMath, damage: Damage, first: int, count: int) -> None:
    slots = _slots(math, first, count)
    new = {disk: Value(slot) for disk, slot in slots.items()}
    lines, changed = math.affected(new)
    # A stale chunk that can be decoded is left to the rebuild. An overwrite is the only cure for a lost one.
    skipped = {disk for disk in changed & damage.stale if math.known(disk)} | changed & damage.absent
    math.update(new, lines, changed, changed - skipped)
    written = new.keys() - skipped
    if not _keeps_data(math, damage, set(slots), changed, written):
        plan.lost += [(slot, math.row) for slot in slots.values()]
        return
    plan.changes = True
    math.builder.writes.update({(disk, math.row): new[disk] for disk in written})
    plan.missed += [(disk, math.row) for disk in changed & damage.absent]
    plan.voided += [(disk, math.row) for disk in changed - written - damage.absent - damage.stale]
    plan.healed += [(disk, math.row) for disk in written & damage.stale]


def _keeps_data(math: StripeMath, damage: Damage, data: set[int], changed: set[int], written: set[int]) -> bool:
    """Return whether the write can be read back, and costs no other data now or later."""
    if all(map(math.known, changed)):
        return True
    lost = math.recovery.lost
    if not lost.isdisjoint(changed & damage.absent):
        return False  # The disk may return, and holds what nothing else does.
    after = recover(math.stripe, (math.erased | changed) - written).lost
    return all(math.stripe.cell_of(disk) is None for disk in after - (lost - data))


def restore(plan: Plan, math: StripeMath, damage: Damage, targets: frozenset[int]) -> None:
    """Decode the erased disks among `targets`, and write them."""
    for disk in sorted(targets & math.erased - damage.absent):
        if not math.known(disk):
            plan.lost.append((disk, math.row))
            continue
        math.builder.writes[disk, math.row] = math.old(disk)
        if disk in damage.stale:
            plan.healed.append((disk, math.row))


def verify(plan: Plan, math: StripeMath, _damage: Damage, domain: Node) -> None:
    """Read all of a domain that is sound, and work out each line's syndromes."""
    for disk in domain.disks:
        if disk not in math.erased:
            math.old(disk)
    for line in math.stripe.lines_in(domain):
        for check in range(line.code.checks):
            if value := math.syndrome(line, check):
                plan.syndromes.append((math.row, line, value))


def reseal(plan: Plan, math: StripeMath, damage: Damage, domain: Node) -> None:
    """Take a domain's data as right, and compute all its checks anew."""
    new: dict[int, Value] = {}
    for line in math.stripe.lines_in(domain):
        computable = all(disk in new or math.known(disk) for disk in line.data)
        for disk, terms in zip(line.checks, line.code.sums, strict=True):
            if disk in damage.absent:
                plan.missed.append((disk, math.row))
            if computable:
                sources = [(line.disks[at], value) for at, value in terms.items()]
                new[disk] = math.builder.sum([(new.get(d) or math.old(d), value) for d, value in sources])
    plan.changes = True
    for disk in new.keys() - damage.absent - damage.stale:
        math.builder.writes[disk, math.row] = new[disk]
