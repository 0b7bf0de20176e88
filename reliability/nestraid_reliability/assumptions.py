"""What the models are given, and what they answer. Times are in hours."""

import math
from collections import Counter
from dataclasses import dataclass, fields
from decimal import Decimal
from typing import Any

import msgspec
import numpy as np

from nestraid.errors import UsageError, choose
from nestraid.layout.kinds.declustered import Declustered
from nestraid.layout.kinds.parity import Concat, Raid0
from nestraid.layout.notation import Shape
from nestraid_reliability.mttr import THESIS_EXPONENT, Fit, Law

YEAR = 8760.0
LARGEST = 1e300

STRING_RATES = {"soft": 2e-5, "hardened": 5e-6, "super-hardened": 5e-8, "none": 0.0}
"""Failures an hour: Schwarz and Burkhard, Table 1."""
_CHOICES = {
    "repair": ("parallel", "single", "per-group"),
    "strings": tuple(STRING_RATES),
    "controllers": ("none", "shared", "dedicated", "crossed"),
    "rebuild_times": ("fixed", "exponential", "measured"),
    "on_failure": ("wait", "restripe", "adapt"),
}
_HOURS = (1e-6, 1e15)
_BOUNDS = {
    **dict.fromkeys(("mttf", "mttr", "mission", "resupply", "scrub", "latent_mttf", "domain_mttr"), _HOURS),
    **dict.fromkeys(("essential_mttf", "controller_mttf", "string_mttf", "group_mttf"), _HOURS),
    **dict.fromkeys(("group_mttr", "restore"), _HOURS),
    **dict.fromkeys(("media_rate", "group_rate", "disk_size"), (1, 1e18)),
    **dict.fromkeys(("spares", "spare_groups"), (0, 64)),
    "priority": (0.001, 1),
    "exponent": (-1, 1),
    "ber": (0, 1e-6),
    "weibull": (0.2, 10),
    "correlation": (1, 1e6),
    "iops": (1e-3, 1e9),
    "precision": (0.001, 1),
    "seed": (0, 2**63),
}


def check_range(name: str, value: float, least: float, most: float) -> None:
    if not least <= value <= most:
        unit = " hours" * ((least, most) == _HOURS)
        raise UsageError(f"{name.replace('_', '-')} must be from {least:g} to {most:g}{unit}, not {value:g}")


@dataclass(frozen=True)
class Predicted:
    """Rebuild times that come from modelled drives. They are in `mttr` and `group_mttr`, or else in `curve`."""

    conditions: str
    curve: tuple[tuple[int, float], ...] = ()
    """The seconds for each byte of a disk, by the count of data disks in its group."""


@dataclass(frozen=True)
class Assumptions:
    """docs/reliability.md explains each field, under the name of its option."""

    mttf: float
    mttr: float | None = None
    """Where it is None, it follows from the disk size, the media rate, the priority and the law."""
    disk_size: float | None = None
    media_rate: float | None = None
    priority: float = 1.0
    exponent: float = THESIS_EXPONENT
    fit: Fit | None = None
    mission: float = 5 * YEAR
    cooperative: bool = False
    repair: str = "parallel"
    spares: int | None = None
    """None for as many as are needed."""
    spare_groups: int | None = None
    resupply: float | None = None
    ber: float | None = None
    group_rate: float | None = None
    iops: float = 100.0
    strings: str = "hardened"
    string_mttf: float | None = None
    essential_mttf: float | None = None
    controllers: str = "none"
    controller_mttf: float | None = None
    weibull: float = 1.0
    rebuild_times: str = "fixed"
    latent_mttf: float | None = None
    scrub: float | None = None
    correlation: float = 1.0
    group_mttf: float | None = None
    domain_mttr: float | None = None
    precision: float = 0.05
    seed: int = 0
    group_mttr: float | None = None
    restore: float = 24.0
    """How long the data is unavailable after a loss."""
    mttf_from_afr: bool = False
    """Whether `mttf` only stands for a yearly failure rate within the mission, and is no disk's mean life."""
    predicted: Predicted | None = None
    on_failure: str = "wait"

    def __post_init__(self) -> None:
        for field in fields(self):
            if field.name in _CHOICES:
                choose(getattr(self, field.name), _CHOICES[field.name], f"value of {field.name}")
            elif field.name in _BOUNDS and (value := getattr(self, field.name)) is not None:
                check_range(field.name, value, *_BOUNDS[field.name])
        if self.mttr and self.fit:
            raise UsageError("give --mttr or --mttr-from, not both")

    def rebuild_hours(self, data_disks: int, copy: bool = False) -> float:
        """McDonald's equations 7 and 8, without the wait for a disk."""
        if self.mttr:
            return self.mttr
        if self.predicted and self.disk_size:
            widths, seconds = zip(*self.predicted.curve, strict=True)
            return self.disk_size * float(np.interp(data_disks, widths, seconds)) / 3600
        if not self.disk_size or not (rate := self.copy_rate):
            raise UsageError(
                "give --mttr, the time to rebuild a disk; or --disk-size with --drive, --media-rate or "
                "--mttr-from, from which that time follows"
            )
        law = self.fit.law if self.fit else Law("exponential", [self.exponent])
        if (inefficiency := 1 if copy else law.inefficiency(data_disks)) < 1e-3:
            raise UsageError(f"the {law.name} law gives no rebuild time for {data_disks} data disks; give --mttr")
        return self.disk_size * inefficiency / (rate * self.priority * 3600)

    @property
    def copy_rate(self) -> float | None:
        return self.media_rate or (self.fit.media_rate if self.fit else None)

    def disk_hours(self, shape: Shape) -> float:
        """Return the time to rebuild a disk of a layout, once there is a place to rebuild it to."""
        sources = sources_of(shape)
        return self.rebuild_hours(sources, sources == 1) / (1 if self.mttr else spread_of(shape))

    def repair_hours(self, shape: Shape) -> float:
        """Return the MTTR of a layout's disks. Without spares it includes the wait for a new one."""
        return self.disk_hours(shape) + (self.wait if self.spares == 0 else 0)

    def group_hours(self, parent: Shape, member: Shape) -> float | None:
        """Return the time to rebuild a member that is a group and has lost its data, by McDonald's equation 9.

        None means, as in Baek's model, that the group is back as soon as one of its disks is.
        """
        if self.cooperative or not sources_of(member) or not own_sources(parent):
            return None
        rate = self.group_rate or (None if self.mttr else self.copy_rate)
        if self.group_mttr or not rate:
            return self.group_mttr
        if not self.disk_size:
            raise UsageError("--group-rate needs --disk-size")
        return self.disk_size * disks_read_for(parent, member) / (rate * self.priority * 3600)

    @property
    def wait(self) -> float:
        """For a new disk. McDonald takes 4 hours."""
        return self.resupply or 4.0


def own_sources(shape: Shape) -> int:
    """Return how many of a group's members are read to rebuild one, at most; 0 without redundancy."""
    if not shape.level:
        return 0
    if isinstance(shape.level, Declustered):
        return shape.level.data_
    words = shape.level.pattern(0).words if not shape.level.any_will_do else ()
    return max((word.code.data for word in words), default=shape.level.data if shape.level.tolerates else 0)


def sources_of(shape: Shape) -> int:
    """Return how many disks are read to rebuild one, at most."""
    return max((sources_of(child) or own_sources(shape) for child in shape.children), default=0)


def _data_disks(shape: Shape) -> float:
    if not shape.level:
        return 1
    return min(map(_data_disks, shape.children)) * shape.level.data / shape.level.rows


def disks_read_for(parent: Shape, member: Shape) -> float:
    """Return how many disks' worth of data is read to rebuild a whole member."""
    return _data_disks(member) * own_sources(parent)


def nested_groups(shape: Shape) -> list[tuple[Shape, Shape]]:
    """Return each kind of redundant group that another can rebuild, after that other one."""
    own = [(shape, child) for child in shape.children if sources_of(child) and own_sources(shape)]
    return own + [pair for child in shape.children for pair in nested_groups(child)]


def spread_of(shape: Shape) -> float:
    """Return how much faster than a dedicated spare a distributed one can be, in the slowest group.

    The surviving members share the reads of a codeword's data and the write of its lost chunk.
    """
    if isinstance(level := shape.level, Declustered) and level.spares:
        return (level.width - 1) / (level.data_ + 1)
    return min(map(spread_of, shape.children), default=1.0)


def exposure_of(shape: Shape) -> float:
    """Return the share of a group's surviving members that must be read when it has no redundancy left.

    In a declustered group that is only the codewords which lie on every one of the failed members.
    """
    if not isinstance(level := shape.level, Declustered):
        return 1.0
    on_all = math.prod((level.symbols - down) / (level.width - down) for down in range(1, level.checks))
    return level.data_ * on_all / (level.width - level.checks)


def islands_of(shape: Shape) -> Counter[Shape]:
    """Return the parts that lose data independently, and how many there are of each."""
    if not shape.level or not isinstance(shape.level, Raid0 | Concat):
        return Counter([shape])
    found: Counter[Shape] = Counter()
    for child in shape.children:
        for part, count in islands_of(child).items():
            found[part] += count * shape.level.width // len(shape.children)
    return found


class Answer(msgspec.Struct):
    mttdl_hours: float
    loss_probability: float
    """Within the mission."""
    mttr_hours: float | None = None
    interval: tuple[float, float] | None = None
    """Of the probability, at 95%."""
    expected_bytes_lost: float | None = None
    details: dict[str, Any] = {}
    warnings: list[str] = []

    @classmethod
    def of(cls, mttdl: Decimal | float, mission: float, probability: float | None = None, **more: Any) -> "Answer":
        """Without a probability, losses are taken to come at a constant rate."""
        hours = float(max(Decimal(1 / LARGEST), min(Decimal(mttdl), Decimal(LARGEST))))
        answer = cls(hours, max(1 / LARGEST, probability or -math.expm1(-mission / hours)), **more)
        if hours >= LARGEST:
            answer.warnings.append(f"the MTTDL is {Decimal(mttdl):.3e} hours; the figures stop at {LARGEST:g}")
        return answer
