"""What `mttdl` and `plan` show."""

import textwrap
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from nestraid.units import format_duration, format_size
from nestraid_bench.report import Chart, Page, Series, Table
from nestraid_reliability.assumptions import YEAR
from nestraid_reliability.caveats import repair_law
from nestraid_reliability.planner import RACKS, Design, Found, Site

_DETAILS = {
    "share_of_losses_by_sectors": "the share of losses that unreadable sectors cause is {}",
    "missions": "{} missions were simulated",
    "efficiency": "the share of the disks that hold data is {}",
    "leading_term": "if each disk has failed with the small chance ε, the chance of loss is {}",
    "lifetimes": "the MTTDL is {} of a disk's mean life",
    "performability": "it serves {} reads before the loss",
    "strings": "sets of disks that share power and cables: {}",
    "spares": "spare disks: {}",
    "independent_hours": "the MTTDL by independent failures alone is {} h",
    "correlated_hours": "by failures that provoke others {} h",
    "unreadable_hours": "by unreadable sectors {} h",
    "ber": "at a bit error rate of {}",
    "summed_hours": "by all three {} h",
    "note": "{}",
}


def _detail(value: Any) -> str:
    if isinstance(value, dict):
        return f"{value['count']} ε^{value['power']}"
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%" if share >= 1e-3 else f"{share:.2g}"


def _notes(result: dict[str, Any]) -> Iterator[str]:
    facts = []
    if (chance := result["rebuild_loss_probability"]) is not None:
        facts.append(f"chance of loss in one rebuild {_percent(chance)}")
    if hours := result["group_mttr_hours"]:
        facts.append(f"a lost group is rebuilt in {hours:,.4g} h")
    facts.append(f"unavailable for {format_duration(result['downtime_seconds_per_year'])} a year on average")
    yield f"{result['layout']}: {'; '.join(facts)}."
    details = {
        key: text.format(_detail(result["details"][key]))
        for key, text in _DETAILS.items()
        if key in result["details"]
    }
    note = details.pop("note", None)
    for sentence in filter(None, ("; ".join(details.values()), note)):
        yield f"  {sentence[0].upper()}{sentence[1:]}."
    yield from (f"Warning for {result['layout']}: {warning}." for warning in result["warnings"])


def mttdl_page(results: Sequence[dict[str, Any]]) -> Page:
    rows = []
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
    first = results[0]
    loss = f"loss in {first['mission_hours'] / YEAR:.3g} y"
    last = "expected loss" * any(row[-1] for row in rows)
    table = Table(("layout", "disks", "MTTR h", "MTTDL h", "years", loss, "nines", last), rows)
    names = [textwrap.fill(r["layout"], max(8, 80 // len(results))) for r in results]
    bars = Series("MTTDL", names, [r["mttdl_hours"] for r in results], "bars")
    heading = (
        f"Model {first['model']}; a disk's mean time to failure (MTTF) is {first['mttf_hours']:,.0f} h, "
        f"which is {100 * YEAR / first['mttf_hours']:.3g} failures a year in 100 disks."
    )
    laws = [f"Repair time: {law}." for law in dict.fromkeys(r["repair_law"] for r in results) if law]
    legend = [
        "MTTR is the mean time to repair a disk, and MTTDL the mean time to data loss.",
        f"The loss is a probability, and 6 nines means 1e-6. A restore takes {first['restore_hours']:g} h.",
        *["The expected loss is that probability times the bytes that a loss destroys."] * bool(last),
    ]
    notes = [note for result in results for note in _notes(result)]
    chart = Chart("Mean time to data loss", "", "hours", [bars], log_y=True)
    return Page("Mean time to data loss", [heading, *laws, table, *notes, *legend, chart])


def _found_parts(found: Sequence[Found]) -> list[str | Table | Chart]:
    if not found:
        return ["No design that was searched reaches the target."]
    rows = [
        (
            f"{f.disks:,}",
            f"{f.arrays:,}",
            f"{f.efficiency:.2%}",
            f"{f.mttdl_hours:.4g}",
            f"{f.nines:.1f}",
            f.command,
        )
        for f in found
    ]
    return [
        "The designs with the fewest disks that reach the target. 9 nines is a chance of loss of 1e-9 a year.",
        Table(("disks", "arrays", "efficiency", "MTTDL h", "nines a year", "to create each array"), rows),
    ]


def plan_page(
    site: Site, designs: Sequence[Design], found: Sequence[Found] | None, warnings: Sequence[str], charts: bool
) -> Page:
    given, rows = site.given, list[Sequence[object]]()
    for d in designs:
        counts = [
            f"{count:,.0f}" for count in (d.enclosure_size, d.enclosures, d.racks, d.disks, d.failures_per_year)
        ]
        figures = [*counts, f"{d.efficiency:.2%}"] if d.recommended else ["not recommended", *[""] * 5]
        rows.append((d.level, *figures, f"{d.summed_hours:.4g}", f"{d.mttdl_hours:.4g}"))
    header = ("level", "enclosure size", "enclosures", "racks", "disks", "failures/y", "efficiency", "MTTDL h")
    judged = "McDonald's mean" if site.as_in_thesis else "its MTTDL"
    page = Page(f"A plan for {format_size(site.capacity)}")
    page.parts += [
        f"{format_size(site.capacity)} on disks of {(given.disk_size or 0) / 1e9:,.5g} GB, which fail every "
        f"{given.mttf:,.0f} h in the field, with a bit error rate of {given.ber:g}.",
        f"Repair time: {repair_law(given)}.",
        Table((*header, "McDonald's mean h"), rows),
        "A level's digits run from the lowest group up. The efficiency is the share of the disks that hold data.",
        "MTTDL is the mean time to data loss; McDonald's thesis gives a mean that is three times as long.",
        f"A design is recommended if {judged} is above one disk's rated life of {site.rated_mtbf:,.0f} h.",
        *([] if found is None else _found_parts(found)),
        *(f"Warning: {warning}." for warning in warnings),
        *(_plan_charts(site, designs) if charts else []),
    ]
    return page


def _plan_charts(site: Site, designs: Sequence[Design]) -> list[Chart]:
    judged = "mttdl_hours" if site.as_in_thesis else "summed_hours"

    def chart(label: str, lines: dict[str, list[tuple[float, Design]]], log_x: bool = False) -> Chart:
        series = [
            Series(f"level {name}", [x for x, _ in line], [getattr(d, judged) for _, d in line])
            for name, line in lines.items()
        ]
        reach = [f(x for each in series for x in each.x) for f in (min, max)]
        series.append(Series("one disk's rated life", reach, [site.rated_mtbf] * 2, "dashed"))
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
        ("a disk's mean life in hours", "mttf", np.geomspace(1e5, 3e6, 12)),
        ("a disk's repair time in hours", "mttr", np.geomspace(0.5, 500, 12)),
        ("bit error rate", "ber", np.geomspace(1e-17, 1e-13, 12)),
        ("disk size in bytes", "disk_size", np.geomspace(8e10, 3e13, 12)),
        ("the exponent of the rebuild law", "exponent", np.linspace(0, 0.16, 12)),
    ):
        if key == "exponent" and site.given.predicted:
            continue
        reset = (
            {"fit": None, "predicted": None, "media_rate": site.given.copy_rate}
            if key in ("mttr", "exponent")
            else {}
        )
        sites = [(value, site.changed(**{key: value} | reset)) for value in values.tolist()]
        lines = {d.level: [(x, other.design(d.level, d.enclosure_size)) for x, other in sites] for d in designs}
        charts.append(chart(label, lines, log_x=key != "exponent"))
    return charts
