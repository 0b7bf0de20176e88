"""mttdl, plan and reproduce."""

import math
import os
from pathlib import Path
from typing import Annotated, Any

import typer

from nestraid.errors import UsageError, choose
from nestraid.units import parse_duration, parse_rate, parse_size
from nestraid_cli.common import Json, Report, ThesisUnits, present, reach

app = typer.Typer()


def _option(metavar: str, help: str) -> Any:
    return typer.Option(metavar=metavar, help=help)


Afr = Annotated[str | None, _option("SHARE", "Failures a disk-year, in place of the MTTF: 1.5%.")]
MediaRate = Annotated[str | None, _option("RATE", "M, the rate of a plain copy.")]
Exponent = Annotated[float | None, _option("Y", "Of I = exp(y * data disks); 0.08 by default.")]
MttrFrom = Annotated[Path | None, _option("FILE", "A law from `mttr fit --json`, or the timings' CSV.")]
Ber = Annotated[float | None, _option("RATE", "Unreadable bits for each bit read: 1e-15.")]
Scheduler = Annotated[str | None, _option("ADDRESS", "Run on this Dask cluster.")]


def _hours(text: str, name: str) -> float:
    """A bare number is in hours here, as in all the papers."""
    return parse_duration(f"{text}h" if text.strip()[-1:].isdigit() else text, name) / 3600


def _mttf(mttf: str | None, afr: str | None) -> float:
    if (mttf is None) == (afr is None):
        raise UsageError("give either --mttf, such as 1e6h or 23y, or --afr, such as 1.5%")
    if mttf is not None:
        return _hours(mttf, "mttf")
    try:
        share = float(str(afr).rstrip("%")) / (100 if str(afr).endswith("%") else 1)
    except ValueError:
        share = 0
    if not 0 < share < 1:
        raise UsageError(f"--afr takes a share above 0 and below 100%, such as 1.5% or 0.015, not {afr!r}")
    return 8760 / share


@app.command()
def mttdl(
    layouts: Annotated[list[str], typer.Argument(metavar="LAYOUT...", help="Layouts, or arrays' directories.")],
    model: Annotated[
        str, _option("NAME", "markov, no-repair, closed-form, graid, strings or simulate.")
    ] = "markov",
    mttf: Annotated[str | None, _option("TIME", "A disk's mean life: 1e6h, 23y.")] = None,
    afr: Afr = None,
    mttr: Annotated[str | None, _option("TIME", "Or let it follow from the next five.")] = None,
    disk_size: Annotated[str | None, _option("SIZE", "By default an array's own.")] = None,
    media_rate: MediaRate = None,
    priority: Annotated[float | None, _option("P", "The rebuild's share; 1 by default.")] = None,
    exponent: Exponent = None,
    mttr_from: MttrFrom = None,
    thesis_units: ThesisUnits = False,
    mission: Annotated[str, _option("TIME", "For the probability of loss.")] = "5y",
    cooperative: Annotated[bool, typer.Option("--cooperative", help="Decode across levels.")] = False,
    repair: Annotated[str | None, _option("parallel|single", "markov, closed-form: of failed disks.")] = None,
    spares: Annotated[int | None, _option("N", "In each lowest group; by default enough.")] = None,
    spare_groups: Annotated[int | None, _option("N", "graid: with 0 a group waits 12 hours.")] = None,
    resupply: Annotated[str | None, _option("TIME", "Until a new disk comes; 4h by default.")] = None,
    ber: Ber = None,
    group_rate: Annotated[str | None, _option("RATE", "graid: between groups; 500MB/s by default.")] = None,
    iops: Annotated[float | None, _option("N", "no-repair: a disk's reads a second; 100 by default.")] = None,
    strings: Annotated[str | None, _option("KIND", "strings: soft, hardened, super-hardened or none.")] = None,
    string_mttf: Annotated[str | None, _option("TIME", "strings, simulate: a string's mean life.")] = None,
    essential_mttf: Annotated[str | None, _option("TIME", "strings: of what all disks need.")] = None,
    controllers: Annotated[str | None, _option("CASE", "strings: shared, dedicated or crossed.")] = None,
    controller_mttf: Annotated[str | None, _option("TIME", "strings: a controller's mean life.")] = None,
    weibull: Annotated[float | None, _option("SHAPE", "simulate: of the lifetimes; 1 by default.")] = None,
    rebuild_times: Annotated[str | None, _option("KIND", "simulate: fixed, exponential or measured.")] = None,
    latent_mttf: Annotated[str | None, _option("TIME", "simulate: between bad sectors on a disk.")] = None,
    scrub: Annotated[str | None, _option("TIME", "simulate: between scrubs.")] = None,
    correlation: Annotated[
        float | None, _option("FACTOR", "simulate: on the rate while a neighbour is down.")
    ] = None,
    group_mttf: Annotated[str | None, _option("TIME", "simulate: until a lowest group drops out whole.")] = None,
    domain_mttr: Annotated[str | None, _option("TIME", "simulate: until a group or string is back.")] = None,
    precision: Annotated[float | None, _option("SHARE", "simulate: of the interval; 0.05 by default.")] = None,
    seed: Annotated[int | None, _option("N", "simulate.")] = None,
    scheduler: Scheduler = None,
    report: Report = None,
    json: Json = False,
) -> None:
    """Work out the mean time to data loss, and the risk within a mission.

    Example: nestraid mttdl 6:12 5x5:3x4 --afr 1.5% --mttr 1d
    """
    options = locals().copy()
    from nestraid.layout.codefile import read_layout
    from nestraid_bench.risk.pages import mttdl_page
    from nestraid_reliability.assumptions import Assumptions, load_fit
    from nestraid_reliability.mttdl import mttdl
    from nestraid_reliability.mttr import THESIS_UNITS
    from nestraid_reliability.parallel import mapping

    given = {key: options[key] for key in Assumptions.__dataclass_fields__ if options.get(key) is not None}
    for key, value in given.items():
        if key.endswith(("mttf", "mttr")) or key in ("mission", "resupply", "scrub"):
            given[key] = _hours(value, key)
        elif key.endswith("_rate"):
            given[key] = parse_rate(value, key)
    given |= {"mttf": _mttf(mttf, afr), "fit": load_fit(mttr_from) if mttr_from else None}
    results = []
    with mapping(scheduler) as mapper:
        for text in layouts:
            status = reach(Path(text)).status() if _is_array(text) else None
            size = parse_size(disk_size, "disk size") if disk_size else status.disk_size if status else None
            given["disk_size"] = None if size is None else size * (THESIS_UNITS if thesis_units else 1)
            results.append(
                mttdl(read_layout(status.layout if status else text), Assumptions(**given), model, mapper)
            )
    present(mttdl_page(results), results[0] | {"layouts": results}, json, report)


def _is_array(text: str) -> bool:
    """A directory counts before a layout of the same name only if it holds an array."""
    if not os.path.isdir(text):
        return False
    return any(name.endswith((".img", ".json")) for name in os.listdir(text)) or not text[:1].isalnum()


@app.command()
def plan(
    capacity: Annotated[str, typer.Argument(metavar="CAPACITY", help="Usable: 100TiB, 10PiB, 100EiB.")],
    level: Annotated[str | None, _option("LEVEL", "One such as 660, a family such as 6x, or all.")] = None,
    drive_class: Annotated[str, _option("pata|sata|sas|fc", "The next four change its figures.")] = "fc",
    mtbf: Annotated[str | None, _option("TIME", "As rated; it is divided by 3.4.")] = None,
    afr: Annotated[str | None, _option("SHARE", "As seen in the field: 1.5%.")] = None,
    media_rate: MediaRate = None,
    ber: Ber = None,
    disk_size: Annotated[str, typer.Option(metavar="SIZE")] = "500GB",
    priority: Annotated[float, _option("P", "The rebuild's share.")] = 0.5,
    exponent: Exponent = None,
    mttr_from: MttrFrom = None,
    thesis_units: ThesisUnits = False,
    nines: Annotated[float | None, _option("N", "Search for designs with a yearly loss below 10^-N.")] = None,
    target: Annotated[str | None, _option("TIME", "Search for designs with this MTTDL.")] = None,
    scheduler: Scheduler = None,
    report: Report = None,
    json: Json = False,
) -> None:
    """Size a large array, as McDonald's calculator does.

    Example: nestraid plan 10PiB --level 6x --nines 9
    """
    from nestraid_bench.risk.pages import plan_page
    from nestraid_reliability import planner
    from nestraid_reliability.assumptions import YEAR, Assumptions, check_range, load_fit
    from nestraid_reliability.mttr import THESIS_EXPONENT, THESIS_UNITS
    from nestraid_reliability.parallel import mapping

    choose(drive_class := drive_class.lower(), planner.CLASSES, "drive class")
    rated, rate, errors = planner.CLASSES[drive_class]
    if (mtbf and afr) or (nines is not None and target):
        raise UsageError("give one of --mtbf and --afr, and one of --nines and --target")
    rated = _mttf(None, afr) * planner.DERATING if afr else _hours(mtbf, "mtbf") if mtbf else rated
    fit = load_fit(mttr_from) if mttr_from else None
    given = Assumptions(
        rated / planner.DERATING,
        disk_size=parse_size(disk_size, "disk size") * (THESIS_UNITS if thesis_units else 1),
        media_rate=parse_rate(media_rate) if media_rate else None if fit else rate,
        priority=priority,
        exponent=THESIS_EXPONENT if exponent is None else exponent,
        fit=fit,
        ber=errors if ber is None else ber,
    )
    site, levels = planner.Site(parse_size(capacity, "capacity"), given, rated), planner.levels_of(level or "all")
    designs, found = [site.recommend(each) for each in levels], None
    if nines is not None or target:
        check_range("nines", 1 if nines is None else nines, 0.01, 100)
        hours = _hours(target, "target") if target else -YEAR / math.log1p(-(10 ** -(nines or 0)))
        with mapping(scheduler) as mapper:
            found = site.search(hours, levels if level else None, mapper)
    data = {"capacity": site.capacity, "designs": designs, "found": found}
    present(plan_page(site, designs, found, bool(report)), data, json, report)


@app.command()
def reproduce(report: Report = None, json: Json = False) -> None:
    """Recompute the papers' values; with --report, draw their figures.

    Example: nestraid reproduce --report papers.html
    """
    from nestraid_bench.risk.figures import reproduction_page
    from nestraid_reliability.papers import values

    found = values()
    present(reproduction_page(found, bool(report)), {"values": found}, json, report)
