"""What `mttr measure` and `mttr fit` show."""

import itertools
import math
import statistics
from collections.abc import Sequence

import numpy as np

from nestraid.units import format_duration, format_size
from nestraid_bench.rebuilds.stopwatch import MODES
from nestraid_bench.rebuilds.sweep import Measurement
from nestraid_bench.report import Chart, Page, Series, Table
from nestraid_reliability.mttr import THESIS_EXPONENT, Fit, Law, Timing, fit

_THESIS = Law("exponential", [THESIS_EXPONENT], f"I = exp({THESIS_EXPONENT} n)")
PREDICTED_WIDTHS = (4, 8, 16, 32, 48)


def exponent_line(result: Fit) -> str:
    interval = " (95%: {:.4f} to {:.4f})".format(*result.interval) if result.interval else ""
    return f"exponent y = {result.exponent:.4f}{interval} in I = exp(y n), for n data disks"


def predictions(result: Fit, disk_size: float, priority: float) -> dict[str, list[float | None]]:
    """Return each law's seconds at `PREDICTED_WIDTHS` data disks; None where a line has fallen to nothing."""
    copy = disk_size / result.media_rate / priority
    laws = {law.name: law for law in result.laws} | {"thesis": _THESIS}
    return {
        name: [copy * i if i > 1e-6 else None for i in map(law.inefficiency, PREDICTED_WIDTHS)]
        for name, law in laws.items()
    }


def law_chart(timings: Sequence[Timing], result: Fit, title: str = "Inefficiency against width") -> Chart:
    n, values = [timing.data_disks for timing in timings], [timing.inefficiency for timing in timings]
    grid = np.linspace(min(n) * 0.8, max(n) * 1.05, 80)
    series = [Series("measured", n, values, "points")]
    series += [Series(law.name, grid.tolist(), list(map(law.inefficiency, grid))) for law in result.laws]
    series += [Series("thesis, 0.08", grid.tolist(), list(map(_THESIS.inefficiency, grid)), "dashed")]
    return Chart(
        title, "data disks", "inefficiency I", series, log_y=True, y_range=(min(values) / 2, max(values) * 3)
    )


def fit_page(timings: Sequence[Timing], result: Fit, disk_size: float = 20e12, priority: float = 1.0) -> Page:
    least = min((law.aicc for law in result.laws if law.aicc is not None), default=0)
    rows = [
        (law.name, law.formula, f"{law.error:.3f}", "" if law.aicc is None else f"{law.aicc - least:.1f}")
        for law in result.laws
    ]
    times = [
        (name, *(format_duration(s) if s else "" for s in row))
        for name, row in predictions(result, disk_size, priority).items()
    ]
    n, logs = [timing.data_disks for timing in timings], np.log([timing.inefficiency for timing in timings])
    shown = {law.name: law for law in result.laws if law.name in ("exponential", result.best_model)}
    residuals = [
        Series(name, n, (logs - law.log_inefficiency(n)).tolist(), "points") for name, law in shown.items()
    ]
    parts: list[str | Table | Chart] = [
        exponent_line(result),
        result.verdict,
        Table(("law", "fit", "error of ln I", "AICc above least"), rows),
        f"A disk of {disk_size / 1e12:g} TB at M = {result.media_rate / 1e6:.4g} MB/s and priority {priority:g}; "
        f"the fit saw n from {result.data_disks[0]} to {result.data_disks[1]}:",
        Table(("law", *(f"n = {width}" for width in PREDICTED_WIDTHS)), times),
        law_chart(timings, result),
        Chart("Residuals", "data disks", "ln I, measured minus fitted", residuals),
    ]
    return Page("Rebuild inefficiency", parts)


def measurement_page(result: Measurement) -> Page:
    rows, exponents = [], []
    for (checks, priority, load), alike in itertools.groupby(
        result.timings, lambda r: (r.check_disks, r.priority, r.load)
    ):
        runs = list(alike)
        exponents.append((checks, f"{priority:g}", f"{load:g}", f"{fit(runs).exponent:.4f}"))
        for layout, repeats in itertools.groupby(runs, lambda run: run.layout):
            seconds, values = zip(*((run.seconds, run.inefficiency) for run in repeats), strict=True)
            error = f" ± {statistics.stdev(values) / math.sqrt(len(values)):.2f}" if len(values) > 1 else ""
            figures = f"{statistics.mean(seconds):.4f}", f"{statistics.mean(values):.2f}{error}"
            rows.append((layout, f"{priority:g}", f"{load:g}", *figures))
    size = format_size(result.timings[0].disk_size)
    page = fit_page(result.timings, result.fit)
    page.parts[:0] = [
        f"Mode {result.mode}: {MODES[result.mode]}; disks of {size}"
        + f"; {result.resumed} timings come from the earlier run" * bool(result.resumed),
        Table(("layout", "priority", "reads/s", "seconds", "I ± standard error"), rows),
        *[Table(("checks", "priority", "reads/s", "exponent"), exponents)] * (len(exponents) > 1),
    ]
    if result.groups:
        groups = [
            (g.layout, f"{g.seconds:.4f}", f"{g.equation_9:.4f}", f"{g.seconds / g.equation_9:.2f}")
            for g in result.groups
        ]
        page.parts.append(Table(("a whole group of", "seconds", "McDonald's equation 9", "ratio"), groups))
    return page
