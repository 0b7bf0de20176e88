"""What the models are given, and what they answer. Times are in hours."""

import math
from collections import Counter
from dataclasses import dataclass, fields
from decimal import Decimal
from pathlib import Path
from typing import Any

import msgspec

from nestraid import stored
from nestraid.errors import UsageError, choose
from nestraid.layout.kinds.parity import Concat, Raid0
from nestraid.layout.notation import Shape
from nestraid_reliability import mttr
from nestraid_reliability.mttr import THESIS_EXPONENT, Fit, Law

YEAR = 8760.0
LARGEST = 1e300

STRING_RATES = {"soft": 2e-5, "hardened": 5e-6, "super-hardened": 5e-8, "none": 0.0}
"""Failures an hour: Schwarz and Burkhard, Table 1."""
_CHOICES = {
    "repair": ("parallel", "single"),
    "strings": tuple(STRING_RATES),
    "controllers": ("none", "shared", "dedicated", "crossed"),
    "rebuild_times": ("fixed", "exponential", "measured"),
}
_HOURS = (1e-6, 1e15)
_BOUNDS = {
    **dict.fromkeys(("mttf", "mttr", "mission", "resupply", "scrub", "latent_mttf", "domain_mttr"), _HOURS),
    **dict.fromkeys(("essential_mttf", "controller_mttf", "string_mttf", "group_mttf"), _HOURS),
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
class Assumptions:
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
    group_rate: float = 500e6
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
        rate = self.media_rate or (self.fit and self.fit.media_rate)
        if not self.disk_size or not rate:
            raise UsageError("give --mttr; or --disk-size with --media-rate or --mttr-from, from which it follows")
        law = self.fit.law if self.fit else Law("exponential", [self.exponent])
        if (inefficiency := 1 if copy else law.inefficiency(data_disks)) < 1e-3:
            raise UsageError(f"the {law.name} law gives no rebuild time for {data_disks} data disks; give --mttr")
        return self.disk_size * inefficiency / (rate * self.priority * 3600)

    def repair_hours(self, shape: Shape) -> float:
        """Return the MTTR of a layout's disks. Without spares it includes the wait for a new one."""
        sources = sources_of(shape)
        return self.rebuild_hours(sources, sources == 1) + (self.wait if self.spares == 0 else 0)

    @property
    def wait(self) -> float:
        """For a new disk. McDonald takes 4 hours."""
        return self.resupply or 4.0


def sources_of(shape: Shape) -> int:
    """Return how many disks are read to rebuild one, at most."""
    if not shape.level:
        return 0
    words = shape.level.pattern(0).words if not shape.level.any_will_do else ()
    own = max((word.code.data for word in words), default=shape.level.data if shape.level.tolerates else 0)
    return max(sources_of(child) or own for child in shape.children)


def islands_of(shape: Shape) -> Counter[Shape]:
    """Return the parts that lose data independently, and how many there are of each."""
    if not shape.level or not isinstance(shape.level, Raid0 | Concat):
        return Counter([shape])
    found: Counter[Shape] = Counter()
    for child in shape.children:
        for part, count in islands_of(child).items():
            found[part] += count * shape.level.width // len(shape.children)
    return found


def load_fit(path: Path) -> Fit:
    """Read what `mttr fit --json` or `mttr measure --json` printed, or fit a CSV file."""
    from nestraid_reliability.timings import read_timings

    if not path.is_file() or not path.read_bytes().lstrip().startswith(b"{"):
        return mttr.fit(read_timings(path))
    return stored.load(path, Fit, mttr.VERSION, "save it anew with `nestraid mttr fit TIMINGS.csv --json`")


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
