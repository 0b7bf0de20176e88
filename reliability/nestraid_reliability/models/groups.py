"""The Markov model with what Baek's chain leaves out: finite spares, unreadable sectors, whole groups, and age.

Each group gets a chain of its own. The state is the count of its failed members and, with finite spares, the
count of new disks on order. From that chain follows a `Member`: how the group looks to the one above it.

**Spares.** Each failed disk takes a spare, and a new one is ordered. With more orders under way than the group
has spares, the surplus are failed disks that wait.

**Sectors.** A member is *critical* while its failure would lose data. When a failure makes members critical, the
rebuild must read them whole, and one unreadable sector there is a loss. In a lower group it is a loss only if that
group is itself critical, since otherwise the level above repairs it.

**Age.** Under Weibull's law the mission is cut into periods, each with its own failure rate.
"""

import dataclasses
import math
from collections.abc import Hashable, Sequence
from decimal import Decimal
from typing import NamedTuple

from nestraid.errors import UsageError
from nestraid.layout.notation import DISK, Shape
from nestraid.layout.survival import survivors
from nestraid_reliability import lifetimes
from nestraid_reliability.assumptions import (
    Answer,
    Assumptions,
    islands_of,
    nested_groups,
    own_sources,
    sources_of,
)
from nestraid_reliability.models import counting
from nestraid_reliability.models.chains import LOST, loss_probability, mean_time

_MOST_DOWN_WITH_SPARES = 12
"""More failed disks in one group count as a loss, to bound the states."""
_NONE = Decimal(0)


class Member(NamedTuple):
    failure_rate: Decimal
    down_hours: Decimal
    bad_read: Decimal
    """The chance that reading all of it meets a sector that it cannot repair by itself."""
    bad_sector_rate: Decimal = _NONE
    """How often its own rebuilds meet such a sector."""


class _Chain(NamedTuple):
    """The rates between a group's states, and for each state the figures that a `Member` averages."""

    rates: dict[Hashable, dict[Hashable, Decimal]]
    down_hours: dict[Hashable, Decimal]
    """The rate of fatal failures, times how long the group is dead after one."""
    bad_read: dict[Hashable, Decimal]
    bad_sector_rate: dict[Hashable, Decimal]


def _any_of(count: Decimal, reads: int, chance: Decimal) -> Decimal:
    """Return the chance that a critical member has a bad sector. They are `count` on average, `reads` at a time."""
    if count <= 0:
        return _NONE
    together = max(count, Decimal(reads))
    if chance < Decimal("1e-12"):
        return count * chance
    return count / together * (1 - max(_NONE, 1 - chance) ** together)


def _chain(
    width: int, counts: Sequence[int], member: Member, reads: int, spares: int, given: Assumptions
) -> _Chain:
    """`counts` are the survivable sets of failed members, by size. `spares` is 0 where there are always enough."""
    counts = counts[: _MOST_DOWN_WITH_SPARES + 1] if spares else counts
    harmless = [
        Decimal(more) * (k + 1) / here for k, (here, more) in enumerate(zip(counts, [*counts[1:], 0], strict=True))
    ]
    critical = [max(_NONE, width - k - count) for k, count in enumerate(harmless)]
    delivery, chain = 1 / Decimal(given.wait), _Chain({}, {}, {}, {})

    def repairs(down: int, ordered: int) -> Decimal:
        rebuilding = down - max(0, ordered - spares)
        return (rebuilding if given.repair == "parallel" else min(1, rebuilding)) / member.down_hours

    for ordered in range(spares + len(counts) if spares else 1):
        for down in range(max(0, ordered - spares), len(counts)):
            state, next_order = (down, ordered), ordered + bool(spares)
            out = chain.rates[state] = {LOST: critical[down] * member.failure_rate}
            chain.bad_read[state] = _any_of(critical[down], reads, member.bad_read)
            chain.bad_sector_rate[state] = critical[down] * member.bad_sector_rate
            if harmless[down]:
                out[down + 1, next_order] = rate = harmless[down] * member.failure_rate
                newly = critical[down + 1] - critical[down]
                chain.bad_sector_rate[state] += rate * _any_of(newly, reads, member.bad_read)
            out |= {(down - 1, ordered): repairs(*state)} if repairs(*state) else {}
            out |= {(down, ordered - 1): ordered * delivery} if ordered else {}
            revival = repairs(down + 1, next_order)
            if next_order > spares:
                revival += 1 / (member.down_hours + 1 / (next_order * delivery))
            chain.down_hours[state] = out[LOST] / revival
    return chain


def _mean_wait(failure_rate: float, spares: int, resupply: float) -> float:
    """Return the mean wait for a spare. The orders under way are Poisson, and Little's law gives the wait."""
    from scipy.special import pdtrc

    orders = failure_rate * resupply
    return max(0.0, float(orders * pdtrc(spares - 1, orders) - spares * pdtrc(spares, orders))) / failure_rate


def _average(members: list[Member]) -> Member:
    """Stand for unequal members by equal ones that fail as often, and are down for as much of the time."""
    total = sum((member.failure_rate for member in members), _NONE)
    return Member(
        total / len(members),
        sum((member.failure_rate * member.down_hours for member in members), _NONE) / total,
        sum((member.bad_read for member in members), _NONE) / len(members),
        sum((member.bad_sector_rate for member in members), _NONE) / len(members),
    )


def _chain_of(shape: Shape, disk: Member, given: Assumptions) -> _Chain:
    assert shape.level
    if given.cooperative and shape.children != (DISK,):
        return _chain(shape.disks, survivors(shape, True).counts, disk, sources_of(shape), 0, given)
    member = _average([_member(shape, child, disk, given) for child in shape.children])
    counts = survivors(Shape(shape.level, (DISK,))).counts
    spares = (given.spares or 0) if DISK in shape.children else 0
    if spares and len(counts) == 1:  # Its chain ends at the first failure, before any spare is used up.
        wait = _mean_wait(shape.level.width * float(member.failure_rate), spares, given.wait)
        member, spares = member._replace(down_hours=member.down_hours + Decimal(wait)), 0
    if (share := counting.exposed_share(shape)) < 1:
        member = member._replace(bad_read=1 - (1 - member.bad_read) ** Decimal(share))
    return _chain(shape.level.width, counts, member, max(1, own_sources(shape)), spares, given)


def _member(parent: Shape, shape: Shape, disk: Member, given: Assumptions) -> Member:
    if not shape.level:
        return disk
    chain = _chain_of(shape, disk, given)
    life = mean_time(chain.rates)
    down, bad_read, bad_sectors = (mean_time(chain.rates, weights) for weights in chain[1:])
    down = max(down, Decimal(given.group_hours(parent, shape) or 0))
    return Member(1 / life, down, bad_read / life, bad_sectors / life)


def _with_sector_losses(chain: _Chain) -> dict[Hashable, dict[Hashable, Decimal]]:
    """At the top a bad sector ends the chain. A failure that meets one leads to loss, and not to the next state."""
    rates = {state: dict(out) for state, out in chain.rates.items()}
    for state, out in rates.items():
        out[LOST] += chain.bad_sector_rate[state]
        for to in (to for to in out if isinstance(to, tuple) and isinstance(state, tuple) and to[0] > state[0]):
            out[to] = max(_NONE, out[to] - chain.bad_sector_rate[state])
    return rates


class _Risk(NamedTuple):
    loss_rate: Decimal
    by_failures: Decimal
    """The part of that rate which is not due to sectors."""
    hazard: float
    """Minus the logarithm of the chance to get through the mission."""


def _risk(shape: Shape, given: Assumptions) -> _Risk:
    risk, errors = _Risk(_NONE, _NONE, 0.0), 8 * (given.ber or 0) * (given.disk_size or 0)
    for part, times in islands_of(shape).items():
        rate, share, chance = 1 / Decimal(given.mttf), Decimal(1), None
        if part.level:
            disk = Member(rate, Decimal(given.repair_hours(part)), Decimal(-math.expm1(-errors)))
            rates = _with_sector_losses(chain := _chain_of(part, disk, given))
            rate = 1 / mean_time(rates)
            share = mean_time(rates, {state: out[LOST] for state, out in chain.rates.items()})
            chance = loss_probability(rates, given.mission) if given.weibull == 1 else None
        hazard = -math.log1p(-chance) if chance and chance < 1 else float(rate) * given.mission
        risk = _Risk(
            risk.loss_rate + times * rate, risk.by_failures + times * rate * share, risk.hazard + times * hazard
        )
    return risk


def _baek_suffices(shape: Shape, given: Assumptions) -> bool:
    groups = any(given.group_hours(*pair) for pair in nested_groups(shape))
    return not (groups or given.spares or given.ber or given.weibull != 1 or given.repair == "per-group")


def markov(shape: Shape, given: Assumptions) -> Answer:
    if _baek_suffices(shape, given):
        return counting.markov(shape, given)
    if given.ber and not given.disk_size:
        raise UsageError("--ber needs --disk-size")
    mttr = given.repair_hours(shape) if sources_of(shape) else None
    if given.weibull == 1:
        risk = _risk(shape, given)
    else:
        periods = lifetimes.periods(given, mttr or 0)
        parts = [(Decimal(hours / given.mission), _risk(shape, _aged(given, mttf))) for hours, mttf in periods]
        rate, by_failures = (sum((weight * Decimal(part[at]) for weight, part in parts), _NONE) for at in range(2))
        risk = _Risk(rate, by_failures, float(rate) * given.mission)
    answer = Answer.of(1 / risk.loss_rate, given.mission, -math.expm1(-risk.hazard), mttr_hours=mttr)
    share = float(risk.by_failures / risk.loss_rate)
    answer.expected_bytes_lost = counting.bytes_lost(shape, given, answer.loss_probability * share)
    if given.ber:
        answer.details["share_of_losses_by_sectors"] = max(0.0, 1 - share)
    answer.warnings += _warnings(shape, given)
    return answer


def _aged(given: Assumptions, mttf: float) -> Assumptions:
    return dataclasses.replace(given, mttf=min(1e15, max(1e-6, mttf)))


def _warnings(shape: Shape, given: Assumptions) -> list[str]:
    parts, found = islands_of(shape), []
    for part in parts:
        found += counting.sampling_warnings(counts := survivors(part, given.cooperative))
        if given.spares and part.children == (DISK,) and counts.tolerates > _MOST_DOWN_WITH_SPARES:
            found.append(
                f"with finite spares the chain stops at {_MOST_DOWN_WITH_SPARES} failed disks in a group, "
                "so the risk is lower"
            )
    nested = any(part.level and part.children != (DISK,) for part in parts)
    if given.spares and given.cooperative and nested:
        found.append("with --cooperative the markov model takes no account of --spares; --model simulate does")
    if given.repair == "single" and (nested or parts.total() > 1):
        found.append("with these options each group has a repairer of its own, as with --repair per-group")
    return found
