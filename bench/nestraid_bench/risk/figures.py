"""What `reproduce` shows: the papers' values, and their figures drawn from the models."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from nestraid.layout.notation import Shape, parse
from nestraid.layout.survival import survivors
from nestraid_bench.report import Chart, Page, Series, Table
from nestraid_reliability.assumptions import YEAR, Assumptions
from nestraid_reliability.models import counting
from nestraid_reliability.papers import HP_CASES, THOMASIAN, Value

_BAEK_LEVELS: dict[str, Callable[[int], str]] = {
    "RAID 5 over mirrors": lambda i: f"5x1:{i * i // 2}x2",
    "RAID 5 over RAID 5": lambda i: f"5x5:{i}x{i}",
    "one group, 4 checks": lambda i: f"raid8:{i * i}",
    "striped mirrors": lambda i: f"1/0:2x{i * i // 2}",
    "mirror of two RAID 5": lambda i: f"1x5:2x{i * i // 2}",
    "one group, 3 checks": lambda i: f"raid7:{i * i}",
    "RAID 0 over RAID 5": lambda i: f"0x5:{i}x{i}",
    "RAID 6": lambda i: f"raid6:{i * i}",
    "RAID 5": lambda i: f"raid5:{i * i}",
    "RAID 5 over RAID 0": lambda i: f"5x0:{i}x{i}",
    "RAID 0": lambda i: f"raid0:{i * i}",
}
_INTRODUCTIONS = {
    "Baek": "Baek, Kim, Joung and Park, Reliability and Performance of Hierarchical RAID with Multiple "
    "Controllers. Table 2 is the share of all sets of four failed disks that lose nothing, in a RAID 5 of i groups "
    "that are each a RAID 5 of j disks. The other rows take a mean disk life of 23 years and a rebuild of one day. "
    "R(t) is the chance of no loss until the time t.",
    "McDonald": "McDonald, Designing Reliable Large-Scale Storage Arrays (master's thesis, 2007). y is the "
    "exponent of his rebuild law. A level's digits run from the lowest group up, so 65 is RAID 5 over RAID 6. "
    "Figure 39 is his design of level 66 for 10 PiB. In Tables 15 to 18, 0 disks means that the level is not "
    "recommended at that capacity.",
    "Thomasian": "Thomasian, Mirrored and Hybrid Disk Arrays. Nothing is repaired. The survivors are the counts of "
    "the sets of 0, 1, 2, ... failed disks that lose nothing. A lifetime is one disk's mean life. The leading term "
    "is the chance of loss when each disk has failed with the small chance ε.",
    "HP": "HP, An Analysis of RAID 5DP. RAID 5DP is RAID 6. Each case is the MTTDL of an array of about 104 disks: "
    + "; ".join(
        f"case {n} has {c[2]} {c[0]} groups of {c[1]}, rebuilt in {c[3]} h" for n, c in enumerate(HP_CASES, 1)
    )
    + ".",
    "Schwarz": "Schwarz and Burkhard, Multi-Dimensional Disk Array Reliability. A string is a set of disks that "
    "share power and cables, and an essential component is one that all disks need. 4A to 5E are ways of laying "
    "parity over the strings. The values are MTTDLs. Their Table 2 cannot follow from the rates of their Table 1, "
    "so it is recomputed with the rates of disks and essential components at a tenth.",
}
_FAR_OFF = "more than twice off"


def _baek() -> Iterator[Chart]:
    shapes = {name: [parse(text(i)) for i in range(4, 13)] for name, text in _BAEK_LEVELS.items()}
    axes: dict[str, Callable[[Shape], float]] = {
        "all disks": lambda shape: shape.disks,
        "data disks": lambda shape: shape.disks * counting.efficiency(shape),
    }
    for figure, years, days in ((7, 5, 7), (8, 23, 1)):
        given = Assumptions(years * YEAR, days * 24)
        times = {name: [counting.markov(s, given).mttdl_hours / 24 for s in row] for name, row in shapes.items()}
        for label, x in axes.items():
            series = [Series(name, list(map(x, shapes[name])), row) for name, row in times.items()]
            yield Chart(
                f"Baek, Figure {figure}: disks last {years} years, rebuilds take {days} d",
                label,
                "MTTDL in days",
                series,
                log_y=True,
            )


def _thomasian() -> Chart:
    ages, series = np.linspace(0.001, 1.5, 60).tolist(), []
    for name, (text, _) in THOMASIAN.items():
        if not name.startswith(("Weaver", "dual", "SSP", "RAID 8")):
            counts = survivors(parse(text)).counts
            series.append(Series(name, ages, [1 - counting.unreliability(8, counts, age) for age in ages]))
    return Chart(
        "Thomasian, Figure 11: 8 disks without repair", "time in disk lifetimes", "chance of no loss", series
    )


def _hp_arrays(kind: str, width: int, mttr: float) -> Iterator[tuple[int, float, float]]:
    """Yield disks, efficiency and MTTDL. Groups fill up in turn; each has the MTTR of a full one."""
    for disks in range(5, 106):
        full, rest = divmod(disks, width)
        groups = [width] * full + [rest] * (rest >= {"raid1": 2, "raid5": 3, "raid6": 5}[kind])
        parts = " ".join(f"{kind}:{size}" for size in groups)
        shape = parse(f"raid0({parts})" if len(groups) > 1 else parts)
        answer = counting.closed_form(shape, Assumptions(1e6, mttr))
        yield disks, answer.details["efficiency"] * shape.disks / disks, answer.mttdl_hours


def _hp() -> Iterator[Chart]:
    cases = [
        (
            f"RAID {kind[-1]}, {width} disks, {mttr:.0f} h",
            list(zip(*_hp_arrays(kind, width, mttr), strict=True)),
        )
        for kind, width, _, mttr, _ in HP_CASES
    ]
    names = ("disks", "share of the disks that hold data", "MTTDL in hours")
    for figure, x, y, shown in (
        (1, 0, 1, cases[:6]),
        (2, 0, 2, cases[:6]),
        (3, 1, 2, cases[:6]),
        (4, 1, 2, cases[:4] + cases[6:]),
    ):
        series = [Series(name, axes[x], axes[y], "points" if x else "line") for name, axes in shown]
        priority = {3: ": high rebuild priority", 4: ": RAID 6 at low rebuild priority"}.get(figure, "")
        yield Chart(
            f"HP, Figure {figure}{priority} (group size, rebuild time)", names[x], names[y], series, log_y=y == 2
        )


def _shown(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(map(_shown, value))
    if isinstance(value, int):
        return f"{value:,}"
    return "-" if value is None else f"{value:,.6g}" if isinstance(value, float) else str(value)


def _rows(value: Value) -> Iterator[tuple[str, str, str, str]]:
    """A value with labels gets a row for each item, and its note stands only where the item differs."""
    if not value.labels:
        yield value.what, _shown(value.ours), _shown(value.printed), value.note
        return
    what = value.what.removesuffix(" from 100 TiB up")
    for label, ours, printed in zip(value.labels, value.ours, value.printed, strict=True):
        note = value.note * (ours != printed)
        if value.paper == "Schwarz":
            note = "" if printed / 2 <= ours <= printed * 2 else _FAR_OFF
        yield f"{what}: {label}", _shown(ours), _shown(printed), note


def reproduction_page(values: Sequence[Value], charts: bool) -> Page:
    page = Page("The papers, recomputed")
    page.parts.append(
        "Each table sets what nestraid computes beside what a paper prints; a dash means that it prints no value. "
        "MTTDL is the mean time to data loss."
    )
    for paper in dict.fromkeys(value.paper for value in values):
        rows = [row for value in values if value.paper == paper for row in _rows(value)]
        far = sum(row[-1] == _FAR_OFF for row in rows)
        summary = f" Even so, {far} of its cells are {_FAR_OFF}." if far else ""
        page.parts += [_INTRODUCTIONS[paper] + summary, Table((paper, "nestraid", "printed", "note"), rows)]
    page.parts += [*_baek(), _thomasian(), *_hp()] if charts else []
    return page
