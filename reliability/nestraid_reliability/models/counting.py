"""The models that need only a layout's survivor counts: Baek's, Thomasian's, and the closed forms."""

import itertools
import math
import random
from collections.abc import Hashable, Sequence
from decimal import Decimal
from fractions import Fraction

from nestraid.errors import UsageError
from nestraid.layout.lines import stripe_of
from nestraid.layout.load import routing
from nestraid.layout.notation import DISK, Shape
from nestraid.layout.recovery import recover
from nestraid.layout.survival import Survivors, survivors
from nestraid.layout.tree import Layout
from nestraid_reliability.assumptions import Answer, Assumptions, exposure_of, islands_of, nested_groups
from nestraid_reliability.models.chains import LOST, Chain, loss_probability, mean_time

_MOST_ROUTED_BANDS = 128
_ORDERS = 24
MOST_SURVIVED = 2500


def sampling_warnings(found: Survivors) -> list[str]:
    if found.sampled_from is None:
        return []
    return [
        f"the survivors of {found.sampled_from} or more failed disks are sampled; a sample misses rare fatal sets, "
        "so check with --model simulate"
    ]


def bytes_lost(shape: Shape, given: Assumptions, probability: float) -> float | None:
    """Known for equal groups of disks under one code: a loss takes the data of one disk more than the checks."""
    (part, _), *others = islands_of(shape).items()
    if others or not given.disk_size or not part.level or not part.level.any_will_do or part.children != (DISK,):
        return None
    return probability * given.disk_size * (part.level.tolerates + 1) * part.level.data / part.level.width


def _most_survived(shape: Shape) -> int:
    """Return about the most failed disks that a layout survives, which is the length of its list of counts."""
    if not shape.level:
        return 0
    checks = shape.level.width - shape.level.data // shape.level.rows
    return max(checks * each.disks + (shape.level.width - checks) * _most_survived(each) for each in shape.children)


def check_countable(shape: Shape) -> None:
    """Refuse a layout whose survivable failures would take minutes to count."""
    for part in islands_of(shape):
        if nested_groups(part) and _most_survived(part) > MOST_SURVIVED:
            raise UsageError(
                f"{part} can survive up to {_most_survived(part):,} failed disks, and this model counts up to "
                f"{MOST_SURVIVED:,} in one nested group; use --model graid"
            )


def exposed_share(group: Shape) -> float:
    """Return the share of a member that has no redundancy left, where that member's failure would lose data."""
    if (share := exposure_of(group)) == 1 or not group.level:
        return 1.0
    size = group.level.tolerates + 1  # Where few members are at risk, each has the larger part.
    survived = [*survivors(Shape(group.level, (DISK,))).counts, 0][size] / math.comb(group.level.width, size)
    return share / max(share, 1 - survived)


def baek_chain(disks: int, counts: Sequence[int], mttf: float, mttr: float, parallel: bool = True) -> Chain:
    """State k has k disks down. The next failure is survived with the probability P(k+1)/P(k)."""
    failure, repair = 1 / Decimal(mttf), 1 / Decimal(mttr)
    chain: dict[Hashable, dict[Hashable, Decimal]] = {}
    for k, (here, further) in enumerate(zip(counts, [*counts[1:], 0], strict=True)):
        harmless = further * (k + 1)
        chain[k] = {LOST: failure * Decimal(max(0, here * (disks - k) - harmless)) / here}
        chain[k] |= {k + 1: failure * Decimal(harmless) / here} if further else {}
        chain[k] |= {k - 1: repair * (k if parallel else 1)} if k else {}
    return chain


def markov(shape: Shape, given: Assumptions) -> Answer:
    """Baek's chain over the whole array."""
    found = survivors(shape, given.cooperative)
    mttr = given.repair_hours(shape) if len(found.counts) > 1 else None
    chain = baek_chain(shape.disks, found.counts, given.mttf, mttr or 1, given.repair == "parallel")
    hours, likely = mean_time(chain), dict(itertools.islice(chain.items(), found.tolerates + 100))
    likely = {k: {to: rate for to, rate in out.items() if to == LOST or to in likely} for k, out in likely.items()}
    # The matrix of all states may be too large. The first will do if they give the same mean.
    exact = loss_probability(likely, given.mission) if abs(mean_time(likely) / hours - 1) < 1e-9 else None
    answer = Answer.of(hours, given.mission, exact, mttr_hours=mttr, warnings=sampling_warnings(found))
    answer.expected_bytes_lost = bytes_lost(shape, given, answer.loss_probability)
    return answer


def raid5_reliability(disks: int, mttf: float, mttr: float, hours: float) -> float:
    """Baek's equation 17."""
    failure, repair = 1 / mttf, 1 / mttr
    root = math.sqrt(failure**2 + (4 * disks - 2) * failure * repair + repair**2)
    fast = ((2 * disks - 1) * failure + repair + root) / 2
    slow = disks * (disks - 1) * failure**2 / fast
    return (fast * math.exp(-slow * hours) - slow * math.exp(-fast * hours)) / (fast - slow)


def leading_term(disks: int, counts: Sequence[int]) -> tuple[int, int]:
    """Return the count and the size of the smallest fatal sets: the unreliability is about count · ε^size."""
    fatal = (math.comb(disks, size) - count for size, count in enumerate([*counts, 0]))
    return next((count, size) for size, count in enumerate(fatal) if count > 0)


def closed_form(shape: Shape, given: Assumptions) -> Answer:
    """The loss rate of the shortest paths. For one code it is the classic formula, and HP's equations 1 to 3."""
    rate, warnings, mttr = Decimal(0), [], None
    for part, times in islands_of(shape).items():
        found = survivors(part, given.cooperative)
        count, size = leading_term(part.disks, found.counts)
        hours = given.repair_hours(part) if size > 1 else 0
        orders = Decimal(size if given.repair == "parallel" else math.factorial(size))
        if given.repair == "single":  # The one repairer is an M/M/1 queue, shared with all the other groups.
            if (busy := shape.disks * hours / given.mttf) >= 1:
                raise UsageError("disks fail faster than a single repairer mends them; use --model markov")
            orders /= Decimal(1 - busy) ** (size - 1)
        rate += (
            times * count * orders * (Decimal(hours or 1) / Decimal(given.mttf)) ** (size - 1) / Decimal(given.mttf)
        )
        warnings += sampling_warnings(found) if size >= (found.sampled_from or math.inf) else []
        mttr = max(mttr or 0, hours) or None
        if part.disks * hours > given.mttf / 10:
            warnings.append(f"the closed form needs an MTTR far below the MTTF over {part.disks} disks; use markov")
    answer = Answer.of(1 / rate, given.mission, mttr_hours=mttr, warnings=warnings)
    answer.expected_bytes_lost = bytes_lost(shape, given, answer.loss_probability)
    answer.details["efficiency"] = efficiency(shape)
    return answer


def efficiency(shape: Shape) -> float:
    """HP's equation 4."""
    parts = [(Layout(part), times) for part, times in islands_of(shape).items()]
    return sum(tree.cells / tree.rows * times for tree, times in parts) / shape.disks


def lifetimes(disks: int, counts: Sequence[int]) -> Fraction:
    """Thomasian's equation 11: the MTTDL without repair, in disk lifetimes."""
    return sum((Fraction(count, math.comb(disks, i) * (disks - i)) for i, count in enumerate(counts)), Fraction())


def unreliability(disks: int, counts: Sequence[int], age: float) -> float:
    """One minus Thomasian's equation 5, at an age in lifetimes. A sum over the fatal sets cancels nothing."""
    log_down, total, sets = math.log(-math.expm1(-age)), 0.0, 1
    for size in range(disks + 1):
        if (fatal := sets - (counts[size] if size < len(counts) else 0)) > 0:
            total += math.exp(math.log(fatal) + size * log_down - (disks - size) * age)
        sets = sets * (disks - size) // (size + 1)
    return min(1.0, total)


def _read_rates(shape: Shape, most: int) -> list[float]:
    """Return the uniform reads that the array can serve with 0, 1, ... disks down, in those of one disk."""
    tree, rng, samples = Layout(shape), random.Random(0), list[list[float]]([] for _ in range(most + 1))
    for _ in range(_ORDERS):
        order = rng.sample(tree.disks, len(tree.disks))
        for count, found in enumerate(samples):
            absent = frozenset(band for disk in order[:count] for band in disk.bands)
            if any(recover(stripe_of(tree, phase), absent).lost for phase in range(tree.period)):
                break
            loads = (routing(tree, part, absent.intersection(part.bands)).loads for part in tree.islands)
            found.append(tree.cells / max(map(max, loads)))
    rates: list[float] = []
    for found in samples:
        rates.append(sum(found) / len(found) if found else rates[-1])
    return rates


def no_repair(shape: Shape, given: Assumptions) -> Answer:
    found, disks = survivors(shape, given.cooperative), shape.disks
    stays = [count / (math.comb(disks, i) * (disks - i)) for i, count in enumerate(found.counts)]
    count, size = leading_term(disks, found.counts)
    details: dict[str, object] = {"leading_term": {"count": count, "power": size}}
    if disks <= _MOST_ROUTED_BANDS:
        details["lifetimes"] = str(lifetimes(disks, found.counts))
        if (tree := Layout(shape)).period * len(tree.top.bands) <= 16 * _MOST_ROUTED_BANDS:
            reads = sum(stay * rate for stay, rate in zip(stays, _read_rates(shape, len(stays) - 1), strict=True))
            details["performability"] = reads * given.mttf * 3600 * given.iops  # Thomasian, section 8.2.
    probability = unreliability(disks, found.counts, given.mission / given.mttf)
    return Answer.of(
        sum(stays) * given.mttf, given.mission, probability, details=details, warnings=sampling_warnings(found)
    )
