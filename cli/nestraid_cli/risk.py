"""mttdl, plan and reproduce."""

import contextlib
import math
import os
from pathlib import Path
from typing import Annotated, Any

import typer

from nestraid.errors import UsageError, choose
from nestraid.units import parse_duration, parse_rate, parse_share, parse_size
from nestraid_cli.common import (
    Bus,
    Controller,
    Json,
    Link,
    Report,
    ThesisUnits,
    present,
    reach,
    share_option,
    working,
)
from nestraid_cli.rebuild_options import (
    USUAL_DISK_SIZES,
    Discipline,
    Load,
    MaxRate,
    Profile,
    Unit,
    check_needs_drive,
    conditions_of,
)

app = typer.Typer()
_USUAL_LIVES = (1000 * 3600, 1e12 * 3600)
_USUAL_REPAIRS = (0, 3000 * 3600)


def _option(metavar: str, help: str) -> Any:
    return typer.Option(metavar=metavar, help=help)


def _time(help: str) -> Any:
    return _option("TIME", help)


MediaRate = Annotated[str | None, _option("RATE", "The rate of a plain copy of one disk: 250MB/s.")]
Exponent = Annotated[
    float | None, _option("Y", "A rebuild takes exp(Y * data disks) plain copies; by default McDonald's 0.08.")
]
MttrFrom = Annotated[
    Path | None, _option("FILE", "Take the rebuild law from `mttr fit --json`, or from a CSV file of timings.")
]
Ber = Annotated[float | None, _option("RATE", "The bit error rate: unreadable bits for each bit read, like 1e-15.")]
Scheduler = Annotated[str | None, _option("ADDRESS", "Run on the Dask cluster that has this scheduler.")]


def _hours(text: str, name: str) -> float:
    """A bare number is in hours here, as in all the papers."""
    usual = _USUAL_LIVES if name in ("mttf", "mtbf") else _USUAL_REPAIRS if name == "mttr" else (0, math.inf)
    return parse_duration(text, name.replace("_", "-"), unit="h", usual=usual) / 3600


def _mttf(mttf: str | None, afr: str | None) -> float:
    if mttf is not None and afr is None:
        return _hours(mttf, "mttf")
    if afr is None or mttf is not None:
        raise UsageError("give either --mttf, such as 1e6h or 23y, or --afr, such as 1.5%")
    with contextlib.suppress(UsageError):
        if 0 < (share := parse_share(afr)) < 1:
            return 8760 / share
    raise UsageError(f"--afr takes a share above 0 and below 100%, such as 1.5% or 0.015, not {afr!r}")


def _check_one_repair_time(drive: str | None, mttr: str | None, mttr_from: Path | None) -> None:
    if drive and (mttr or mttr_from):
        raise UsageError("--drive predicts the rebuild time, so give it without --mttr and --mttr-from")


@app.command()
def mttdl(
    layouts: Annotated[list[str], typer.Argument(metavar="LAYOUT...", help="Layouts, or arrays' directories.")],
    model: Annotated[
        str, _option("NAME", "markov, simulate, closed-form, no-repair, graid or strings.")
    ] = "markov",
    mttf: Annotated[str | None, _time("A disk's mean time to failure: 1e6h, 23y.")] = None,
    afr: Annotated[str | None, _option("SHARE", "Or the annual failure rate: 1.5% of the disks a year.")] = None,
    mttr: Annotated[
        str | None,
        _time("The mean time to repair a disk. Or give --disk-size with --drive, --media-rate or --mttr-from."),
    ] = None,
    disk_size: Annotated[str | None, _option("SIZE", "Of each disk; by default an array's own.")] = None,
    drive: Profile = None,
    bus: Bus = None,
    controller: Controller = None,
    link: Link = None,
    load: Load = None,
    discipline: Discipline = None,
    max_rate: MaxRate = None,
    unit: Unit = None,
    media_rate: MediaRate = None,
    priority: Annotated[
        float | None, share_option("The rebuild's share of the time; all of it by default.")
    ] = None,
    exponent: Exponent = None,
    mttr_from: MttrFrom = None,
    thesis_units: ThesisUnits = False,
    mission: Annotated[str, _time("The time within which the probability of loss is given.")] = "5y",
    restore: Annotated[
        str | None, _time("How long a restore takes after a loss, for the availability; 1d by default.")
    ] = None,
    cooperative: Annotated[
        bool,
        typer.Option("--cooperative", help="Let the levels of a nested array decode together, as nestraid does."),
    ] = False,
    repair: Annotated[
        str | None,
        _option(
            "KIND",
            "How many failed disks are rebuilt at once. parallel: all (default). single: one in the array. "
            "per-group: one in each group.",
        ),
    ] = None,
    spares: Annotated[
        int | None, _option("N", "Spare disks in each lowest group; by default always enough.")
    ] = None,
    resupply: Annotated[str | None, _time("Until a new disk arrives, to be a spare; 4h by default.")] = None,
    ber: Ber = None,
    weibull: Annotated[
        float | None, _option("SHAPE", "Above 1 disks wear out, and below 1 they fail young; 1 by default.")
    ] = None,
    group_mttr: Annotated[
        str | None, _time("The time to rebuild a whole lost group from the other groups.")
    ] = None,
    group_rate: Annotated[
        str | None, _option("RATE", "Or the rate between groups, from which that time follows; 500MB/s in graid.")
    ] = None,
    spare_groups: Annotated[int | None, _option("N", "graid: with 0, a lost group waits 12 hours.")] = None,
    iops: Annotated[float | None, _option("N", "no-repair: a disk's reads a second; 100 by default.")] = None,
    strings: Annotated[
        str | None,
        _option(
            "KIND",
            "strings: how well shared power and cables are built: soft, hardened, "
            "super-hardened, or none for flawless.",
        ),
    ] = None,
    string_mttf: Annotated[str | None, _time("strings, simulate: the mean life of such shared parts.")] = None,
    essential_mttf: Annotated[str | None, _time("strings: the mean life of the parts that all disks need.")] = None,
    controllers: Annotated[
        str | None,
        _option("CASE", "strings: shared (one for all disks), dedicated (one each) or crossed (two for all)."),
    ] = None,
    controller_mttf: Annotated[str | None, _time("strings: a controller's mean life.")] = None,
    rebuild_times: Annotated[
        str | None, _option("KIND", "simulate: fixed, exponential, or measured for the scatter in --mttr-from.")
    ] = None,
    latent_mttf: Annotated[
        str | None, _time("simulate: the mean time until a sector of a disk goes bad unseen.")
    ] = None,
    scrub: Annotated[str | None, _time("simulate: the time between scrubs, which repair such sectors.")] = None,
    correlation: Annotated[
        float | None, _option("FACTOR", "simulate: disks fail so much more often while one in their group is down.")
    ] = None,
    group_mttf: Annotated[
        str | None, _time("simulate: the mean time until a lowest group drops out whole.")
    ] = None,
    domain_mttr: Annotated[str | None, _time("simulate: until a group or string that dropped out is back.")] = None,
    on_failure: Annotated[
        str | None, _option("KIND", "simulate: restripe or adapt, as for `create`, while a new disk is awaited.")
    ] = None,
    precision: Annotated[
        float | None, share_option("simulate: stop once the result is this sure; 5% by default.")
    ] = None,
    seed: Annotated[int | None, _option("N", "simulate: the same seed gives the same result.")] = None,
    scheduler: Scheduler = None,
    report: Report = None,
    json: Json = False,
) -> None:
    """Work out the mean time to data loss (MTTDL), and the probability of loss within some years.

    An option whose help begins with a model's name is for that model. A time without a unit is in hours.

    Example: nestraid mttdl 6:12 5x5:3x4 --afr 1.5% --drive nearline --disk-size 20TB --ber 1e-15
    """
    options = locals().copy()
    from nestraid.layout.codefile import read_layout
    from nestraid.layout.notation import parse
    from nestraid_bench.risk.pages import mttdl_page
    from nestraid_reliability.assumptions import Assumptions
    from nestraid_reliability.mttdl import MODELS, mttdl
    from nestraid_reliability.mttr import THESIS_UNITS
    from nestraid_reliability.parallel import mapping
    from nestraid_reliability.timings import load_fit

    choose(model, MODELS, "model")
    limits = {"bus": bus, "controller": controller, "link": link}
    policy: dict[str, Any] = {"load": load, "discipline": discipline, "max_rate": max_rate, "unit": unit}
    check_needs_drive(drive, **limits, **policy)
    _check_one_repair_time(drive, mttr, mttr_from)
    given = {key: options[key] for key in Assumptions.__dataclass_fields__ if options.get(key) is not None}
    for key, value in given.items():
        if key.endswith(("mttf", "mttr")) or key in ("mission", "resupply", "scrub", "restore"):
            given[key] = _hours(value, key)
        elif key.endswith("_rate"):
            given[key] = parse_rate(value, key)
    given |= {
        "mttf": _mttf(mttf, afr),
        "mttf_from_afr": bool(afr),
        "fit": load_fit(mttr_from) if mttr_from else None,
    }
    results = []
    with mapping(scheduler) as mapper, working("Working out the risk"):
        for text in layouts:
            status = reach(Path(text)).status() if _is_array(text) else None
            size = status.disk_size if status else None
            size = parse_size(disk_size, "disk size", usual=USUAL_DISK_SIZES) if disk_size else size
            given["disk_size"] = None if size is None else size * (THESIS_UNITS if thesis_units else 1)
            shape, assumed, notes = (
                parse(status.layout) if status else read_layout(text),
                Assumptions(**given),
                list[str](),
            )
            if drive:
                from nestraid.devices.drive import load_drive
                from nestraid_bench.risk.predicted import for_layout

                conditions = conditions_of(
                    load_drive(drive, bus=bus, controller=controller, link=link),
                    assumed.disk_size,
                    assumed.priority,
                    **policy,
                )
                assumed, notes = for_layout(shape, assumed, conditions, "group_mttr" in MODELS[model])
            results.append(mttdl(shape, assumed, model, mapper))
            results[-1]["warnings"] += notes
    present(mttdl_page(results), results[0] | {"layouts": results}, json, report)


def _is_array(text: str) -> bool:
    """A directory counts before a layout of the same name only if it holds an array."""
    if not os.path.isdir(text):
        return False
    return any(name.endswith((".img", ".json")) for name in os.listdir(text)) or not text[:1].isalnum()


@app.command()
def plan(
    capacity: Annotated[str, typer.Argument(metavar="CAPACITY", help="The usable size: 100TiB, 10PiB, 100EiB.")],
    level: Annotated[
        str | None,
        _option("LEVEL", "RAID levels from the lowest group up, such as 660; a family such as 6x; or all."),
    ] = None,
    drive_class: Annotated[
        str, _option("pata|sata|sas|fc", "Take McDonald's figures of 2007 for --mtbf, --media-rate and --ber.")
    ] = "fc",
    mtbf: Annotated[
        str | None, _time("The maker's mean time between failures; disks are taken to fail 3.4 times as often.")
    ] = None,
    afr: Annotated[str | None, _option("SHARE", "Or the annual failure rate as seen in the field: 1.5%.")] = None,
    media_rate: MediaRate = None,
    ber: Ber = None,
    disk_size: Annotated[str, typer.Option(metavar="SIZE", help="Of each disk.")] = "500GB",
    priority: Annotated[float | None, share_option("The rebuild's share of the time; 50% by default.")] = None,
    exponent: Exponent = None,
    mttr_from: MttrFrom = None,
    drive: Profile = None,
    bus: Bus = None,
    controller: Controller = None,
    link: Link = None,
    load: Annotated[
        float | None, _option("N", "Users' random reads a second in each enclosure that rebuilds.")
    ] = None,
    discipline: Discipline = None,
    max_rate: MaxRate = None,
    unit: Unit = None,
    thesis_units: Annotated[
        bool, typer.Option("--thesis-units", help="Count bytes and judge designs as McDonald's thesis does.")
    ] = False,
    nines: Annotated[
        float | None, _option("N", "Search for designs with a yearly chance of loss below 10^-N.")
    ] = None,
    target: Annotated[str | None, _time("Search for designs with at least this mean time to data loss.")] = None,
    scheduler: Scheduler = None,
    report: Report = None,
    json: Json = False,
) -> None:
    """Count the disks, enclosures and racks for a large store, and give its risk of data loss.

    The method is that of the calculator in McDonald's thesis, Designing Reliable Large-Scale Storage Arrays.

    Example: nestraid plan 10PiB --level 6x --nines 9
    """
    from nestraid_bench.risk.pages import plan_page
    from nestraid_reliability import planner
    from nestraid_reliability.assumptions import YEAR, Assumptions, check_range
    from nestraid_reliability.caveats import repair_law
    from nestraid_reliability.mttr import THESIS_EXPONENT, THESIS_UNITS
    from nestraid_reliability.parallel import mapping
    from nestraid_reliability.timings import load_fit

    policy: dict[str, Any] = {"load": load, "discipline": discipline, "max_rate": max_rate, "unit": unit}
    check_needs_drive(drive, bus=bus, controller=controller, link=link, **policy)
    _check_one_repair_time(drive, None, mttr_from)
    choose(drive_class := drive_class.lower(), planner.CLASSES, "drive class")
    rated, rate, errors = planner.CLASSES[drive_class]
    if (mtbf and afr) or (nines is not None and target):
        raise UsageError("give one of --mtbf and --afr, and one of --nines and --target")
    rated = _mttf(None, afr) * planner.DERATING if afr else _hours(mtbf, "mtbf") if mtbf else rated
    fit = load_fit(mttr_from) if mttr_from else None
    given = Assumptions(
        rated / planner.DERATING,
        disk_size=parse_size(disk_size, "disk size", usual=USUAL_DISK_SIZES)
        * (THESIS_UNITS if thesis_units else 1),
        media_rate=parse_rate(media_rate) if media_rate else None if fit else rate,
        priority=0.5 if priority is None else priority,
        exponent=THESIS_EXPONENT if exponent is None else exponent,
        fit=fit,
        ber=errors if ber is None else ber,
    )
    levels, warnings = planner.levels_of(level or "all"), list[str]()
    if drive:
        from nestraid.devices.drive import load_drive
        from nestraid_bench.risk.predicted import for_any_width

        modelled = load_drive(drive, bus=bus, controller=controller, link=link)
        share = given.priority if priority is not None or load or discipline else 1.0  # Else it has no effect.
        with working("Predicting rebuilds"):
            given, warnings = for_any_width(given, conditions_of(modelled, given.disk_size, share, **policy))
    if (drive and media_rate) or ((drive or fit) and exponent is not None):
        idle = "--exponent" if exponent is not None else "--media-rate"
        warnings.append(
            f"{idle} has no effect beside {'--drive' if drive else '--mttr-from'}, which sets the repair time"
        )
    site = planner.Site(parse_size(capacity, "capacity"), given, rated, thesis_units)
    designs, found = [site.recommend(each) for each in levels], None
    if nines is not None or target:
        check_range("nines", 1 if nines is None else nines, 0.01, 100)
        hours = _hours(target, "target") if target else -YEAR / math.log1p(-(10 ** -(nines or 0)))
        with mapping(scheduler) as mapper:
            found = site.search(hours, levels if level else None, mapper)
    warnings += site.warnings([*designs, *(found or ())])
    data = {
        "capacity": site.capacity,
        "designs": designs,
        "found": found,
        "repair_law": repair_law(given),
        "warnings": warnings,
    }
    present(plan_page(site, designs, found, warnings, bool(report)), data, json, report)


@app.command()
def reproduce(report: Report = None, json: Json = False) -> None:
    """Recompute the values of the five papers behind the reliability models, beside the printed ones.

    With --report, their figures are drawn too.

    Example: nestraid reproduce --report papers.html
    """
    from nestraid_bench.risk.figures import reproduction_page
    from nestraid_reliability.papers import values

    with working("Recomputing the papers"):
        found = values()
    present(reproduction_page(found, bool(report)), {"values": found}, json, report)
