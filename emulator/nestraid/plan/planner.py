"""Plans for every kind of request, over any damage.

Invariant: a chunk that is not erased holds its symbol of the stripe's true codeword. So a plan that
changes a symbol either writes it or lists it as left behind.
"""

import itertools
from bisect import bisect
from collections.abc import Callable, Hashable

from nestraid.layout.lines import Line, stripe_of
from nestraid.layout.load import routing
from nestraid.layout.recovery import recover
from nestraid.layout.tree import Layout, Node
from nestraid.plan.damage import Damage, cells_at_stake
from nestraid.plan.program import Builder, Place, Program, Value
from nestraid.plan.stripe import StripeMath
from nestraid.plan.traffic import Traffic, traffic_of

Step = Callable[..., None]
"""Adds one stripe to a plan. It takes the plan, the stripe's `StripeMath`, the damage, and its own arguments."""

Zone = tuple[int, int]
"""The first of the cells that a request's addresses run through, and their count."""
Route = tuple[float, bool]
"""A pick from 0 to 1 among the copies of a chunk, and whether their shares are to even out the load."""

_PRECISION = 1e-5
"""A read waits for the shares of the copies, so they are found only roughly."""
_CACHE_WORDS = 1 << 19


class Plan:
    program: Program
    traffic: Traffic | None = None
    routine = False
    """Whether it serves everything, and leaves no chunk behind or cured."""

    def __init__(self) -> None:
        self.lost: list[tuple[int, int]] = []
        """What the plan cannot serve, as (the caller's buffer or a band, number of the stripe)."""
        self.refused = False
        """Whether it turns down a write for what that would cost."""
        self.weighed = False
        """Whether it had to ask that cost, so that it depends on what is `Damage.gone`."""
        self.changes = False
        """Whether the codeword changes, so that a crash could leave it half written."""
        self.missed: list[Place] = []
        """Changes that absent or stale bands do not get."""
        self.voided: list[Place] = []
        """Checks that can no longer be computed. They must be on record as stale before the write."""
        self.healed: list[Place] = []
        """Stale chunks that the writes make current."""
        self.syndromes: list[tuple[int, Line, Value]] = []
        """With the numbers of their stripes: values that are zero where the stripe is consistent."""


class Planner:
    """Builds plans and caches them. Each covers `stripes` stripes from `stripe` on."""

    def __init__(self, layout: Layout, isa: str) -> None:
        self.layout, self._isa = layout, isa
        self._cache: dict[Hashable, Plan] = {}
        self._cached_words = 0
        self._with_traffic = False

    def work_out_traffic(self) -> None:
        """Give all further plans their `traffic`."""
        self._with_traffic, self._cache = True, {}

    def plan(self, step: Step, stripe: int, stripes: int, damage: Damage, *what: Hashable) -> Plan:
        key = (step, stripe % self.layout.period, stripes, damage, what)
        plan = self._cache.get(key)
        if plan is None:
            plan, builder, erased = Plan(), Builder(), damage.erased
            for nth in range(stripes):
                lines = stripe_of(self.layout, stripe + nth, damage.spared)
                step(plan, StripeMath(builder, lines, nth, erased, damage.torn), damage, *what)
            plan.program = Program(builder, self._isa)
            plan.routine = not (plan.lost or plan.missed or plan.voided or plan.healed)
            plan.traffic = traffic_of(self.layout, builder) if self._with_traffic else None
            self._cached_words += len(plan.program.words)
            if self._cached_words > _CACHE_WORDS:
                self._cache, self._cached_words = {}, 0
            self._cache[key] = plan
        return plan


def _buffers(math: StripeMath, zone: Zone, first: int, count: int) -> dict[int, int]:
    """Map bands to the caller's buffers, for `count` data chunks from the zone's cell `first` of stripe 0 on."""
    start, cells = zone
    base = math.nth * cells - first
    mine = range(max(0, -base), min(cells, count - base))
    return {math.stripe.band_of(start + cell): base + cell for cell in mine}


def read(
    plan: Plan, math: StripeMath, damage: Damage, zone: Zone, first: int, count: int, route: Route | None
) -> None:
    for band, buffer in _buffers(math, zone, first, count).items():
        _deliver(plan, math, _routed(math, damage, band, *route) if route and not damage.torn else band, buffer)


def _routed(math: StripeMath, damage: Damage, band: int, pick: float, balanced: bool) -> int:
    layout = math.stripe.layout
    live = [copy for copy in math.stripe.copies_of(band) if copy not in math.erased]
    island = layout.island_of(band)
    absent = frozenset(b for b in damage.absent if b in island.bands) if balanced and len(live) > 1 else None
    disks = tuple(b // layout.rows for b in live)
    if absent and (shares := routing(layout, island, absent, _PRECISION).shares.get(disks)):
        return live[bisect(list(itertools.accumulate(shares[:-1])), pick)]
    return live[int(pick * len(live))] if live else band


def fetch(plan: Plan, math: StripeMath, _damage: Damage, band: int) -> None:
    """Read what one band should hold, data and checks alike."""
    _deliver(plan, math, band, math.nth)


def _deliver(plan: Plan, math: StripeMath, band: int, buffer: int) -> None:
    if math.known(band):
        math.builder.deliver(math.old(band), buffer)
    else:
        plan.lost.append((buffer, math.nth))


def write(plan: Plan, math: StripeMath, damage: Damage, zone: Zone, first: int, count: int, _: None) -> None:
    buffers = _buffers(math, zone, first, count)
    new = {band: Value(buffer) for band, buffer in buffers.items()}
    lines, changed = math.affected(new)
    # A stale chunk that can be decoded is left to the rebuild. An overwrite is the only cure for a lost one.
    skipped = {band for band in changed & damage.stale if math.known(band)} | changed & damage.absent
    math.update(new, lines, changed, changed - skipped)
    written = new.keys() - skipped
    decodable = all(map(math.known, changed))
    plan.weighed |= not decodable
    if not decodable and not _keeps_data(math, damage, set(buffers), changed, written):
        plan.lost += [(buffer, math.nth) for buffer in buffers.values()]
        plan.refused = True
        return
    plan.changes = True
    math.builder.writes.update({(band, math.nth): new[band] for band in written})
    plan.missed += [(band, math.nth) for band in (changed & (damage.absent | damage.stale)) - written]
    plan.voided += [(band, math.nth) for band in changed - written - damage.absent - damage.stale]
    plan.healed += [(band, math.nth) for band in written & damage.stale]


def _keeps_data(math: StripeMath, damage: Damage, data: set[int], changed: set[int], written: set[int]) -> bool:
    """Return whether the write can be read back, and costs no other data now or later."""
    after = damage.after_write(changed, written)
    if not recover(math.stripe, after.erased, after.torn).lost.isdisjoint(data):
        return False
    layout = math.stripe.layout
    islands = {layout.island_of(band) for band in changed}
    return not any(cells_at_stake(layout, island, math.stripe.phase, damage, after) for island in islands)


def restore(plan: Plan, math: StripeMath, damage: Damage, targets: frozenset[int]) -> None:
    """Decode the erased bands among `targets`, and write them."""
    for band in sorted(targets & math.erased - damage.absent):
        if not math.known(band):
            plan.lost.append((band, math.nth))
            continue
        math.builder.writes[band, math.nth] = math.old(band)
        if band in damage.stale:
            plan.healed.append((band, math.nth))


def verify(plan: Plan, math: StripeMath, _damage: Damage, island: Node) -> None:
    """Read all of an island that is sound, and work out each line's syndromes."""
    for band in island.bands:
        if band not in math.erased:
            math.old(band)
    for line in math.stripe.lines_in(island):
        for check in range(line.code.checks):
            if value := math.syndrome(line, check):
                plan.syndromes.append((math.nth, line, value))
                math.builder.zeros.append(value)


def reseal(plan: Plan, math: StripeMath, damage: Damage, island: Node) -> None:
    """Take an island's data as right, and compute all its checks anew."""
    new: dict[int, Value] = {}
    for line in math.stripe.lines_in(island):
        computable = all(band in new or math.known(band) for band in line.data)
        for band, terms in zip(line.checks, line.code.sums, strict=True):
            if band in damage.absent:
                plan.missed.append((band, math.nth))
            if computable:
                sources = [(line.bands[at], value) for at, value in terms.items()]
                new[band] = math.builder.sum(
                    [(new.get(d) or math.old(d), value) for d, value in sources], line.bands
                )
    plan.changes = True
    for band in new.keys() - damage.absent - damage.stale:
        math.builder.writes[band, math.nth] = new[band]
