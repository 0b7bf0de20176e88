"""What `mttdl` and `plan` show."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from nestraid.units import format_size
from nestraid_bench.report import Chart, Page, Series, Table
from nestraid_reliability.assumptions import YEAR
from nestraid_reliability.models.graid import HARMONIC_NOTE
from nestraid_reliability.planner import RACKS, Design, Found, Site


def _detail(value: Any) -> str:
    if isinstance(value, dict):
        return f"{value['count']} ε^{value['power']}"
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def mttdl_page(results: Sequence[dict[str, Any]]) -> Page:
    rows, notes = [], list[str | Table | Chart]()
    for r in results:
        interval = " (95%: {:.3g} to {:.3g})".format(*r["interval"]) if r["interval"] else ""
        lost, hours = r["expected_bytes_lost"], r["mttdl_hours"]
        risk = (
            f"{r['loss_probability']:.3g}{interval}",
            f"{r['nines']:.1f}",
            "" if lost is None else format_size(lost),
        )
        mttr = f"{r['mttr_hours']:.4g}" if r["mttr_hours"] else ""
        rows.append((r["layout"], f"{r['disks']:,}", mttr, f"{hours:.4g}", f"{hours / YEAR:.4g}", *risk))
        if r["details"]:
            details = (f"{key.replace('_', ' ')}: {_detail(value)}" for key, value in r["details"].items())
            notes.append(f"{r['layout']}: {'; '.join(details)}")
        notes += [f"Warning for {r['layout']}: {warning}" for warning in r["warnings"]]
    first = results[0]
    loss = f"loss in {first['mission_hours'] / YEAR:.3g} y"
    last = "expected loss" * any(row[-1] for row in rows)
    table = Table(("layout", "disks", "MTTR h", "MTTDL h", "years", loss, "nines", last), rows)
    bars = Series("MTTDL", [r["layout"] for r in results], [r["mttdl_hours"] for r in results], "bars")
    heading = f"Model {first['model']}, MTTF {first['mttf_hours']:,.0f} h"
    return Page("Mean time to data loss", [heading, table, *notes, Chart("MTTDL", "", "hours", [bars], log_y=True)])


def plan_page(site: Site, designs: Sequence[Design], found: Sequence[Found] | None, charts: bool) -> Page:
    given, rows = site.given, list[Sequence[object]]()
    for d in designs:
        counts = [
            f"{count:,.0f}" for count in (d.enclosure_size, d.enclosures, d.racks, d.disks, d.failures_per_year)
        ]
        figures = [*counts, f"{d.efficiency:.2%}"] if d.recommended else ["not recommended", *[""] * 5]
        rows.append((d.level, *figures, f"{d.mttdl_hours:.4g}"))
    page = Page(f"A plan for {format_size(site.capacity)}")
    page.parts += [
        f"{format_size(site.capacity)} on disks of {(given.disk_size or 0) / 1e9:.5g} GB, "
        f"MTBF {given.mttf:,.0f} h in the field, bit error rate {given.ber:g}, priority {given.priority:g}",
        Table(
            ("level", "enclosure size", "enclosures", "racks", "disks", "failures/y", "efficiency", "MTTDL h"), rows
        ),
        f"Recommended is an MTTDL above the rated MTBF of {site.rated_mtbf:,.0f} h. "
        f"It is McDonald's: {HARMONIC_NOTE}.",
    ]
    if found:
        best = [
            (
                f"{f.layout} {f.options}",
                f"{f.arrays:,}",
                f"{f.disks:,}",
                f"{f.efficiency:.2%}",
                f"{f.mttdl_hours:.4g}",
                f"{f.nines:.1f}",
            )
            for f in found
        ]
        page.parts.append("The fewest disks that reach the target, by the sum of the loss rates:")
        page.parts.append(
            Table(("for nestraid create", "arrays", "disks", "efficiency", "MTTDL h", "nines a year"), best)
        )
    elif found is not None:
        page.parts.append("No design that was searched reaches the target.")
    page.parts += _plan_charts(site, designs) if charts else []
    return page


def _plan_charts(site: Site, designs: Sequence[Design]) -> list[Chart]:
    def chart(label: str, lines: dict[str, list[tuple[float, Design]]], log_x: bool = False) -> Chart:
        series = [
            Series(name, [x for x, _ in line], [d.mttdl_hours for _, d in line]) for name, line in lines.items()
        ]
        reach = [f(x for each in series for x in each.x) for f in (min, max)]
        series.append(Series("rated MTBF", reach, [site.rated_mtbf] * 2, "dashed"))
        return Chart(f"MTTDL against {label}", label, "hours", series, log_x, log_y=True)

    sizes = {d.level: [site.design(d.level, size) for size in RACKS] for d in designs}
    charts = [
        chart(label, {level: [(getattr(d, key), d) for d in row] for level, row in sizes.items()})
        for label, key in (
            ("enclosure size", "enclosure_size"),
            ("disk count", "disks"),
            ("efficiency", "efficiency"),
        )
    ]
    for label, key, values in (
        ("MTBF in hours", "mttf", np.geomspace(1e5, 3e6, 12)),
        ("a disk's MTTR in hours", "mttr", np.geomspace(0.5, 500, 12)),
        ("bit error rate", "ber", np.geomspace(1e-17, 1e-13, 12)),
        ("disk size in bytes", "disk_size", np.geomspace(8e10, 3e13, 12)),
        ("the exponent", "exponent", np.linspace(0, 0.16, 12)),
    ):
        reset = {"fit": None} if key in ("mttr", "exponent") else {}
        sites = [(value, site.changed(**{key: value} | reset)) for value in values.tolist()]
        lines = {d.level: [(x, other.design(d.level, d.enclosure_size)) for x, other in sites] for d in designs}
        charts.append(chart(label, lines, log_x=key != "exponent"))
    return charts
