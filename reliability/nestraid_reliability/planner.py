"""McDonald's calculator, and a search for the fewest disks that reach a durability target."""

import dataclasses
import itertools
import math
import re
import shlex
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import msgspec

from nestraid.errors import UsageError
from nestraid_reliability.assumptions import YEAR, Answer, Assumptions, check_range
from nestraid_reliability.caveats import law_warnings
from nestraid_reliability.models.graid import Group, terms
from nestraid_reliability.mttr import THESIS_UNITS
from nestraid_reliability.parallel import Mapper

LEVELS = ("50", "55", "56", "60", "65", "66", "550", "560", "650", "660")
RACKS = {12: 20, 16: 13, 24: 10, 28: 8, 36: 6, 48: 5}
"""The enclosures in a rack, by their disks."""
DERATING = 3.4
"""The thesis's ratio of a maker's MTBF to that seen in the field."""
CLASSES = {
    "pata": (1.0e6, 133e6, 1e-13),
    "sata": (1.2e6, 300e6, 1e-14),
    "sas": (1.4e6, 300e6, 1e-15),
    "fc": (1.6e6, 320e6, 1e-16),
}
"""The maker's MTBF, the media rate and the bit error rate."""
_CHECKS = {"0": 0, "5": 1, "6": 2, "7": 3, "8": 4}
_SEARCHED = ("50", "60", "70", "80", "550", "560", "650", "660", "750", "760", "770", "850", "860")
_MOST_ARRAY_DISKS = 16384


class Design(msgspec.Struct):
    """The counts include one spare disk an enclosure and, with checks above, one spare enclosure a group."""

    level: str
    recommended: bool
    enclosure_size: int
    enclosures: int
    racks: int
    disks: int
    failures_per_year: float
    efficiency: float
    mttdl_hours: float
    """The harmonic mean, as in the thesis."""
    mttr_hours: float
    summed_hours: float
    """The MTTDL from the sum of the three loss rates: a third of the harmonic mean, and the one to quote."""
    loss_probability: float
    """Within a year, from `summed_hours`."""
    data_disks: int
    """Of one enclosure."""


class Found(msgspec.Struct):
    level: str
    layout: str
    options: str
    arrays: int
    """One array takes 16,384 disks at most, so a large store is several."""
    disks: int
    efficiency: float
    mttdl_hours: float
    """From the sum of the three loss rates."""
    nines: float
    data_disks: int
    """Of one lowest group."""
    command: str
    """Creates one of the arrays; it is quoted for a POSIX shell."""


def levels_of(text: str) -> list[str]:
    """Take a level, a family such as 6x or xx0, or `all`; several with commas between."""
    chosen: list[str] = []
    for word in text.lower().split(","):
        word = re.sub(r"^\s*g?raid", "", word).strip()
        found = [
            level
            for level in LEVELS
            if word == "all"
            or (len(word) == len(level) and all(a in (b, "x") for a, b in zip(word, level, strict=True)))
        ]
        if not found:
            raise UsageError(f"{word!r} is no level; take one of {', '.join(LEVELS)}, a family such as 6x, or all")
        chosen += found
    return list(dict.fromkeys(chosen))


@dataclass(frozen=True)
class Site:
    capacity: float
    given: Assumptions
    rated_mtbf: float
    """A design is recommended if its MTTDL is above this."""
    as_in_thesis: bool = False
    """Whether that is asked of the harmonic mean, as the thesis does, and not of the summed loss rates."""

    def __post_init__(self) -> None:
        check_range("the capacity", self.capacity, 1, 1e30)

    def changed(self, **assumptions: Any) -> "Site":
        return dataclasses.replace(self, given=dataclasses.replace(self.given, **assumptions))

    def design(self, level: str, size: int) -> Design:
        """Appendix C, for one size of enclosure."""
        assert self.given.disk_size
        inner, outer = _CHECKS[level[0]], _CHECKS[level[1]]
        spare, per_rack, data_disks = int(outer > 0), RACKS[size], size - 1 - inner
        needed = math.ceil(self.capacity / (self.given.disk_size * data_disks))
        if len(level) == 2:
            width, copies = needed + outer, 1
            racks = -(-(width + spare) // per_rack)
        else:
            width = per_rack - spare
            racks = copies = -(-needed // (width - outer))
        found = terms(Group.nested((size - 1, inner), (width, outer), (copies, 0)), self.given)
        hours, enclosures = Answer.of(3 * found.summed, 1).mttdl_hours, (width + spare) * copies
        summed = Answer.of(found.summed, YEAR)
        return Design(
            level=level,
            recommended=(hours if self.as_in_thesis else summed.mttdl_hours) > self.rated_mtbf,
            enclosure_size=size,
            enclosures=enclosures,
            racks=racks,
            disks=enclosures * size,
            failures_per_year=enclosures * size * YEAR / self.given.mttf,
            efficiency=found.data_disks / (enclosures * size),
            mttdl_hours=hours,
            mttr_hours=found.mttr,
            summed_hours=summed.mttdl_hours,
            loss_probability=summed.loss_probability,
            data_disks=data_disks,
        )

    def recommend(self, level: str) -> Design:
        """Two levels take the largest enclosure up to which all will do; three the smallest, which packs best."""
        designs = [self.design(level, size) for size in RACKS]
        fit = list(itertools.takewhile(lambda design: design.recommended, designs))
        return fit[-1] if fit and len(level) == 2 else designs[0]

    def warnings(self, shown: Iterable[Design | Found]) -> list[str]:
        """Say where the narrowest or the widest design lies beyond the measurements behind the repair law."""
        widths = [design.data_disks for design in shown]
        extremes = (min(widths), max(widths)) if widths else ()
        return list(dict.fromkeys(text for width in extremes for text in law_warnings(self.given, width)))

    def search(self, mttdl_hours: float, levels: list[str] | None, mapper: Mapper) -> list[Found]:
        """Return the design with the fewest disks of each level that reaches the target, best first."""
        check_range("the target", mttdl_hours, 1e-6, 1e300)
        tasks = [(self, level, mttdl_hours) for level in levels or _SEARCHED]
        return sorted(filter(None, mapper(_best, tasks)), key=lambda found: (found.disks, -found.mttdl_hours))


def _size_text(size: int) -> str:
    units = {"TB": 10**12, "GB": 10**9, "TiB": 1 << 40, "GiB": 1 << 30, "MB": 10**6, "MiB": 1 << 20, "": 1}
    return next(f"{size // unit}{name}" for name, unit in units.items() if not size % unit)


def _best(task: tuple[Site, str, float]) -> Found | None:
    site, level, target = task
    assert site.given.disk_size
    inner, outer, designs = _CHECKS[level[0]], _CHECKS[level[1]], []
    for width in range(inner + 2, max(RACKS)):
        needed = math.ceil(site.capacity / (site.given.disk_size * (width - inner)))
        uppers = range(outer + 2, 33) if len(level) == 3 else [max(2, needed) + outer] if outer else [1]
        for groups in (
            groups for groups in uppers if groups < 258 and (groups + 1) * (width + 1) <= _MOST_ARRAY_DISKS
        ):
            each, copies = (width + 1) * (groups + (outer > 0)), -(-needed // (groups - outer))
            arrays = -(-copies // (_MOST_ARRAY_DISKS // each))
            designs.append((each * arrays * -(-copies // arrays), width, groups, -(-copies // arrays), arrays))
    for disks, width, groups, copies, arrays in sorted(designs):
        found = terms(Group.nested((width, inner), (groups, outer), (copies * arrays, 0)), site.given)
        if (answer := Answer.of(found.summed, YEAR)).mttdl_hours >= target:
            layout = f"raid{level[0]}:{width}"
            layout = f"raid{level[1]}:{groups}({layout})" if outer else layout
            layout = f"raid0:{copies}({layout})" if copies > 1 else layout
            options, nines = "--spares 1" + " --spare-groups 1" * (outer > 0), -math.log10(answer.loss_probability)
            size = site.given.disk_size / (THESIS_UNITS if site.as_in_thesis else 1)
            command = f"nestraid create DIR {shlex.quote(layout)} --disk-size {_size_text(round(size))} {options}"
            figures = arrays, disks, found.data_disks / disks, answer.mttdl_hours, nines, width - inner
            return Found(level, layout, options, *figures, command)
    return None
