"""What `mttr measure`, `mttr fit` and `mttr predict` show."""

import itertools
import math
import statistics
from collections.abc import Sequence

import numpy as np

from nestraid.units import format_duration, format_rate, format_size
from nestraid_bench.rebuilds.predict import Prediction
from nestraid_bench.rebuilds.stopwatch import MODES
from nestraid_bench.rebuilds.sweep import Measurement
from nestraid_bench.report import Chart, Page, Series, Table
from nestraid_reliability.mttr import THESIS_EXPONENT, Fit, Law, Timing, fit

_THESIS = Law("exponential", [THESIS_EXPONENT], f"I = exp({THESIS_EXPONENT} n)")
PREDICTED_WIDTHS = (4, 8, 16, 32, 48)
_SYMBOLS = (
    "A rebuild takes size · I / (M · P). M is the rate of a plain copy, P the rebuild's priority, and n the count "
    "of data disks. The inefficiency I says how many plain copies a rebuild is worth. The error is the typical "
    "miss of ln I, so 0.05 is about 5%. AICc, Akaike's criterion, weighs that error against a law's parameters, "
    "and less is better. `thesis` is McDonald's law, I = exp(0.08 n)."
)
_BOTTLENECKS = {
    "disk": "the disks themselves; the busiest is {}",
    "bus": "the bus between {} and its members",
    "controller": "the controller of {}",
    "link": "the link from {} to the level above",
    "max-rate": "the limit set by --max-rate",
}
_PARTS = {kind: f"the busiest {kind}" for kind in _BOTTLENECKS} | {"max-rate": "the limit of --max-rate"}


def exponent_line(result: Fit) -> str:
    interval = " (95%: {:.4f} to {:.4f})".format(*result.interval) if result.interval else ""
    widths = "{} to {}".format(*result.data_disks)
    return f"exponent y = {result.exponent:.4f}{interval} in I = exp(y n), for n = {widths} data disks"


def knee_lines(result: Fit) -> list[str]:
    if not (result.floor and result.knee and result.slope):
        return []
    floor, knee, slope = (
        "{:.3g} (95%: {:.3g} to {:.3g})".format(each.value, *each.interval)
        for each in (result.floor, result.knee, result.slope)
    )
    return [f"As a floor and a line: I = {floor} up to a knee at n = {knee}, then {slope} more for each disk."]


def _label(law: Law, result: Fit) -> str:
    if result.decided:
        return law.name + " (best fit)" * (law.name == result.best_model)
    return law.name + " (possible)" * (law.name in (result.best_model, *result.rivals))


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
    series += [
        Series(
            _label(law, result),
            grid.tolist(),
            list(map(law.inefficiency, grid)),
            "line" if _label(law, result) != law.name else "dashed",
        )
        for law in result.laws
    ]
    series += [Series("McDonald, exp(0.08 n)", grid.tolist(), list(map(_THESIS.inefficiency, grid)), "dashed")]
    return Chart(
        title,
        "data disks n",
        "inefficiency I, in plain copies",
        series,
        log_y=True,
        y_range=(min(values) / 2, max(values) * 3),
    )


def fit_page(
    timings: Sequence[Timing],
    result: Fit,
    disk_size: float = 20e12,
    priority: float = 1.0,
    hardware: Sequence[str] = (),
) -> Page:
    least = min((law.aicc for law in result.laws if law.aicc is not None), default=0)
    rows = [
        (
            _label(law, result),
            law.formula,
            f"{law.error:.3f}",
            "" if law.aicc is None else f"{law.aicc - least:.1f}",
        )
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
        *knee_lines(result),
        f"Measured with {' | '.join(hardware[:4])}."
        if hardware
        else "The file does not name its drives; a column `hardware` may.",
        Table(("law", "fit", "error of ln I", "AICc above least"), rows),
        f"Each law's time for a disk of {disk_size / 1e12:g} TB at M = {format_rate(result.media_rate)} and "
        f"priority {priority:g}. A star marks widths beyond those measured.",
        Table(
            ("law", *(f"n = {width}" + "*" * (not min(n) <= width <= max(n)) for width in PREDICTED_WIDTHS)), times
        ),
        _SYMBOLS,
        law_chart(timings, result),
        Chart("By how much the laws miss", "data disks n", "ln I, measured minus fitted", residuals),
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
    page = fit_page(result.timings, result.fit, hardware=[result.hardware])
    page.parts[:0] = [
        f"Mode {result.mode}: {MODES[result.mode]}; disks of {size}"
        + f"; {result.resumed} timings come from the earlier run" * bool(result.resumed),
        Table(("layout", "priority", "reads/s", "seconds", "I ± standard error"), rows),
        *[Table(("parity disks", "priority", "reads/s", "exponent"), exponents)] * (len(exponents) > 1),
    ]
    if result.groups:
        groups = [
            (g.layout, f"{g.seconds:.4f}", f"{g.equation_9:.4f}", f"{g.seconds / g.equation_9:.2f}")
            for g in result.groups
        ]
        page.parts.append(
            "One whole group was also rebuilt in each of these nested arrays. "
            "McDonald's equation 9 divides the data read by the rate between groups."
        )
        page.parts.append(Table(("a whole group of", "seconds", "McDonald's equation 9", "ratio"), groups))
    return page


def bottleneck_text(result: Prediction) -> str:
    node = result.bottleneck_node
    where = "the array" if node == "array" else f"{'disk' if result.bottleneck == 'disk' else 'group'} {node}"
    return _BOTTLENECKS[result.bottleneck].format(where)


def prediction_page(result: Prediction) -> Page:
    shares = [(_PARTS[kind], f"{share:.0%}") for kind, share in reversed(result.utilization.items())]
    lost = "group" if result.onto == "new disks" else "disk"
    return Page(
        "Predicted rebuild time",
        [
            f"Rebuilding {lost} {result.node} of {result.layout} onto {result.onto} takes "
            f"{result.seconds / 3600:,.3g} h ({result.seconds:,.0f} s).",
            f"The bottleneck is {bottleneck_text(result)}.",
            f"Each disk holds {result.disk_size / 1e12:,.4g} TB, and is full.",
            f"Modelled with {result.conditions}.",
            Table(("part", "busy, or held back by the priority"), shares),
            *(f"Warning: {warning}." for warning in result.warnings),
        ],
    )
