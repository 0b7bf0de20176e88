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
    "5x1": lambda i: f"5x1:{i * i // 2}x2",
    "5x5": lambda i: f"5x5:{i}x{i}",
    "N-4": lambda i: f"raid8:{i * i}",
    "1": lambda i: f"1/0:2x{i * i // 2}",
    "1x5": lambda i: f"1x5:2x{i * i // 2}",
    "N-3": lambda i: f"raid7:{i * i}",
    "0x5": lambda i: f"0x5:{i}x{i}",
    "6": lambda i: f"raid6:{i * i}",
    "5": lambda i: f"raid5:{i * i}",
    "5x0": lambda i: f"5x0:{i}x{i}",
    "0": lambda i: f"raid0:{i * i}",
}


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
                f"Baek, Figure {figure}: MTTF {years} y, MTTR {days} d", label, "MTTDL in days", series, log_y=True
            )


def _thomasian() -> Chart:
    ages, series = np.linspace(0.001, 1.5, 60).tolist(), []
    for name, (text, _) in THOMASIAN.items():
        if not name.startswith(("Weaver", "dual", "SSP", "RAID 8")):
            counts = survivors(parse(text)).counts
            series.append(Series(name, ages, [1 - counting.unreliability(8, counts, age) for age in ages]))
    return Chart("Thomasian, Figure 11: 8 disks without repair", "time in disk lifetimes", "reliability", series)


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
            f"{'5DP' if kind == 'raid6' else kind[-1]} of {width}",
            list(zip(*_hp_arrays(kind, width, mttr), strict=True)),
        )
        for kind, width, _, mttr, _ in HP_CASES
    ]
    names = ("disks", "efficiency", "MTTDL in hours")
    for figure, x, y, shown in (
        (1, 0, 1, cases[:6]),
        (2, 0, 2, cases[:6]),
        (3, 1, 2, cases[:6]),
        (4, 1, 2, cases[:4] + cases[6:]),
    ):
        series = [Series(name, axes[x], axes[y], "points" if x else "line") for name, axes in shown]
        priority = {3: ": high rebuild priority", 4: ": 5DP at low rebuild priority"}.get(figure, "")
        yield Chart(f"HP, Figure {figure}{priority}", names[x], names[y], series, log_y=y == 2)


def _shown(value: Any) -> str:
    if isinstance(value, list):
        return " ".join(map(_shown, value))
    return "" if value is None else f"{value:.6g}" if isinstance(value, float) else str(value)


def reproduction_page(values: Sequence[Value], charts: bool) -> Page:
    page = Page("The papers, recomputed")
    for paper in dict.fromkeys(value.paper for value in values):
        rows = [(v.what, _shown(v.ours), _shown(v.printed), v.note) for v in values if v.paper == paper]
        page.parts.append(Table((paper, "nestraid", "printed", ""), rows))
    page.parts += [*_baek(), _thomasian(), *_hp()] if charts else []
    return page
