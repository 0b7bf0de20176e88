"""McDonald's model: the shortest path to loss, by disk failures, correlated failures, or an unreadable sector.

One recursion over the tree gives his equations 10 to 56.
"""

import math
from decimal import Decimal
from typing import NamedTuple

from nestraid.errors import UsageError
from nestraid.layout.notation import Shape
from nestraid_reliability.assumptions import Answer, Assumptions

HARMONIC_NOTE = (
    "McDonald's MTTDL is the harmonic mean of his three terms, which is three times what adding their loss rates "
    "gives; the probability of loss comes from the added rates"
)
_GROUP_RATE = 500e6
_GROUP_PRIORITY = 0.8
_GROUP_WAIT_HOURS = 12


class Group(NamedTuple):
    """Unlike a layout, this may be wider than any code. Without members it is a disk."""

    checks: int = 0
    members: tuple[tuple["Group", int], ...] = ()
    """Each kind of member, and its count."""

    @classmethod
    def of(cls, shape: Shape) -> "Group":
        if not shape.level:
            return cls()
        if not shape.level.any_will_do:
            raise UsageError(f"McDonald's model has no {shape.level.name}; use --model markov or simulate")
        return cls(
            shape.level.tolerates,
            tuple((cls.of(c), shape.level.width // len(shape.children)) for c in shape.children),
        )

    @classmethod
    def nested(cls, *tiers: tuple[int, int]) -> "Group":
        """Take the width and the checks of each level, lowest first."""
        group = cls()
        for width, checks in tiers:
            group = cls(checks, ((group, width),))
        return group


class Terms(NamedTuple):
    """Three MTTDLs."""

    independent: Decimal
    correlated: Decimal
    unreadable: Decimal
    data_disks: int
    mttr: float = 0.0
    """The longest of a disk; 0 where there is no redundancy."""

    @property
    def summed(self) -> Decimal:
        return 1 / (1 / self.independent + 1 / self.correlated + 1 / self.unreadable)


def _ber(given: Assumptions) -> float:
    return 1e-15 if given.ber is None else given.ber


def terms(group: Group, given: Assumptions) -> Terms:
    if not group.members:
        life = Decimal(given.mttf)
        return Terms(life, life, life, 1)
    parts = [(terms(member, given), count) for member, count in group.members]
    width, checks, mttr = sum(count for _, count in parts), group.checks, max(part.mttr for part, _ in parts)
    if not checks:
        a, b, c = (1 / sum(count / Decimal(part[kind]) for part, count in parts) for kind in range(3))
        return Terms(
            Decimal(a), Decimal(b), Decimal(c), sum(part.data_disks * count for part, count in parts), mttr
        )
    if not given.disk_size:
        raise UsageError("McDonald's model needs --disk-size")
    weakest = min((part for part, _ in parts), key=lambda part: part.summed)
    data = min(part.data_disks for part, _ in parts) * (width - checks)

    def path(mttf: Decimal, failures: int, hours: float, correlated: bool = False) -> Decimal:
        """With `correlated`, each failure is ten times as likely as the one before."""
        ways: int = math.perm(width, failures) * 10 ** (correlated * failures * (failures - 1) // 2)
        return mttf**failures / (ways * Decimal(hours) ** (failures - 1))

    if weakest.mttr:  # Equation 9.
        hours = given.disk_size * data / ((given.group_rate or _GROUP_RATE) * _GROUP_PRIORITY * 3600)
        hours += _GROUP_WAIT_HOURS * (given.spare_groups == 0)
        hours = given.group_mttr or hours
        a, b, c = (path(Decimal(weakest[kind]), checks + 1, hours) for kind in range(3))
        return Terms(a, b, c, data, mttr)
    hours = given.rebuild_hours(data, width - checks == 1) + given.wait * (given.spares == 0)
    sectors, sector_error = math.ceil(given.disk_size / 512), 4096 * _ber(given)
    unreadable = max(1e-200, -math.expm1(data * sectors * math.log1p(-sector_error)))  # Equations 39 to 42.
    mttf = weakest.independent
    last = path(mttf, checks, hours, True) / Decimal(unreadable)
    return Terms(path(mttf, checks + 1, hours), path(mttf, checks + 1, hours, True), last, data, hours)


def graid(shape: Shape, given: Assumptions) -> Answer:
    found = terms(Group.of(shape), given)
    parts = {name: Answer.of(getattr(found, name), 1).mttdl_hours for name in (*Terms._fields[:3], "summed")}
    details = {f"{name}_hours": hours for name, hours in parts.items()} | {
        "ber": _ber(given),
        "note": HARMONIC_NOTE,
    }
    mean = found.summed * 3  # Equation 58.
    probability = Answer.of(found.summed, given.mission).loss_probability
    return Answer.of(mean, given.mission, probability, mttr_hours=found.mttr or None, details=details)
