"""mttr predict, mttr measure and mttr fit."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, TypeVar

import typer

from nestraid.errors import UsageError
from nestraid.units import parse_share, parse_size
from nestraid_cli.common import (
    Bus,
    Controller,
    DriveName,
    Json,
    Link,
    Queue,
    Report,
    Scratch,
    ThesisUnits,
    present,
    progress_bar,
    share_option,
    working,
)
from nestraid_cli.rebuild_options import (
    DISCIPLINE_HELP,
    USUAL_DISK_SIZES,
    Discipline,
    Load,
    MaxRate,
    Profile,
    Redirect,
    Unit,
    conditions_of,
)

T = TypeVar("T")
app = typer.Typer()
mttr = typer.Typer(help="Predict, measure and fit the mean time to repair (MTTR): how long a rebuild takes.")
app.add_typer(mttr, name="mttr")


def _listed(text: str, kind: Callable[[str], T], option: str) -> list[T]:
    try:
        return list(dict.fromkeys(kind(item.strip()) for item in text.split(",") if item.strip()))
    except UsageError as error:
        raise UsageError(f"--{option}: {error}") from None
    except ValueError:
        raise UsageError(f"--{option} takes numbers with commas between, not {text!r}") from None


@mttr.command()
def predict(
    layout: Annotated[str, typer.Argument(metavar="LAYOUT", help="Such as 6:12 or 5x5:3x4.")],
    drive: Profile = "nearline",
    disk_size: Annotated[str, typer.Option(metavar="SIZE", help="Of each disk, which is taken as full.")] = "20TB",
    node: Annotated[
        str | None,
        typer.Option(
            "--node", metavar="NODE", help="The disk or the whole group that is lost; by default the first disk."
        ),
    ] = None,
    group: Annotated[bool, typer.Option("--group", help="Lose the whole group of the first disk.")] = False,
    new_disk: Annotated[
        bool, typer.Option("--new-disk", help="Rebuild onto a new disk, even if the layout has distributed spares.")
    ] = False,
    chunk: Annotated[str, typer.Option(metavar="SIZE", help="The array's chunk size.")] = "64K",
    queue: Queue = None,
    bus: Bus = None,
    controller: Controller = None,
    link: Link = None,
    load: Load = None,
    priority: Annotated[float, share_option("The rebuild's share of the time, such as 20%.")] = 1.0,
    discipline: Discipline = None,
    max_rate: MaxRate = None,
    unit: Unit = None,
    redirect: Redirect = True,
    report: Report = None,
    json: Json = False,
) -> None:
    """Predict how long full-size disks take to rebuild, and name the bottleneck.

    The real engine rebuilds a small sample on modelled drives, and the time is scaled up.

    Example: nestraid mttr predict 6:24 --drive nearline --disk-size 20TB --bus 2GB/s
    """
    from nestraid.devices.drive import load_drive
    from nestraid.layout.codefile import read_layout
    from nestraid_bench.rebuilds import pages
    from nestraid_bench.rebuilds.predict import first_group, predict

    if node and group:
        raise UsageError("give --node or --group, not both")
    shape = read_layout(layout)
    conditions = conditions_of(
        load_drive(str(drive), queue=queue, bus=bus, controller=controller, link=link),
        parse_size(disk_size, "disk size", usual=USUAL_DISK_SIZES),
        priority,
        load=load,
        discipline=discipline,
        max_rate=max_rate,
        unit=unit,
        redirect=redirect,
        chunk=chunk,
    )
    with working("Rebuilding a sample"):
        result = predict(shape, conditions, first_group(shape) if group else node, new_disk)
    present(pages.prediction_page(result), result, json, report)


@mttr.command()
def measure(
    widths: Annotated[
        str, typer.Option(metavar="N,N,...", help="The disks in each group.")
    ] = "4,6,8,12,16,24,32,48",
    levels: Annotated[
        str, typer.Option("--levels", "--level", metavar="L,L,...", help="RAID levels, from 3 to 8.")
    ] = "6",
    priorities: Annotated[
        str, typer.Option(metavar="P,P,...", help="The rebuild's shares of the time: 1,20%.")
    ] = "1",
    loads: Annotated[
        str, typer.Option(metavar="N,N,...", help="Users' random reads of 4 KiB a second meanwhile.")
    ] = "0",
    groups: Annotated[
        str,
        typer.Option(metavar="N,N,...", help="Also rebuild a whole group, in a RAID 5 of so many RAID 5 groups."),
    ] = "3,4,6,8",
    repeats: Annotated[int, typer.Option(metavar="N", help="How often each rebuild is timed.")] = 3,
    disk_size: Annotated[str, typer.Option(metavar="SIZE", help="Of each disk; all of it is written.")] = "16M",
    chunk: Annotated[str, typer.Option(metavar="SIZE", help="The arrays' chunk size.")] = "64K",
    drive: DriveName = "host",
    queue: Queue = None,
    bus: Bus = None,
    controller: Controller = None,
    link: Link = None,
    unit: Unit = None,
    discipline: Annotated[str, typer.Option(metavar="queued|idle|yield", help=DISCIPLINE_HELP)] = "queued",
    redirect: Redirect = True,
    real_time: Annotated[bool, typer.Option("--real-time", help="Let modelled drives take real time.")] = False,
    seed: Annotated[int, typer.Option(metavar="N", help="For the content, the order and the disks that fail.")] = 0,
    csv: Annotated[
        Path, typer.Option(metavar="FILE", help="Where the timings are saved. A sweep resumes from it.")
    ] = Path("mttr-timings.csv"),
    directory: Scratch = None,
    report: Report = None,
    json: Json = False,
) -> None:
    """Time real rebuilds of small groups of several widths, and fit laws to how the time grows.

    Example: nestraid mttr measure --drive sata-2007 --bus 300MB/s --report sata.html
    """
    import msgspec

    from nestraid.devices.drive import load_drive
    from nestraid.upkeep.pace import policy_of
    from nestraid_bench.rebuilds import pages, sweep

    plan = sweep.Sweep(
        _listed(widths, int, "widths"),
        _listed(levels, str, "levels"),
        _listed(priorities, parse_share, "priorities"),
        _listed(loads, float, "loads"),
        _listed(groups, int, "groups"),
        repeats,
        disk_size,
        chunk,
        load_drive(drive, queue=queue, bus=bus, controller=controller, link=link),
        policy_of(unit=unit, discipline=discipline, redirect=redirect),
        real_time,
        seed,
    )
    with progress_bar("Timing rebuilds") as progress:
        result = sweep.measure(plan, csv, directory, progress)
    data = msgspec.structs.asdict(result)
    present(
        pages.measurement_page(result),
        msgspec.to_builtins(data.pop("fit")) | data | {"csv": str(csv)},
        json,
        report,
    )
    if not json:
        print(f"Timings: {csv}")


@mttr.command()
def fit(
    file: Annotated[Path, typer.Argument(metavar="TIMINGS.csv", help="One row for each rebuild that was timed.")],
    thesis_units: ThesisUnits = False,
    disk_size: Annotated[
        str, typer.Option(metavar="SIZE", help="For the table of times that each law gives.")
    ] = "20TB",
    priority: Annotated[float, share_option("The rebuild's share of the time, for that table.")] = 1.0,
    report: Report = None,
    json: Json = False,
) -> None:
    """Fit laws to rebuild timings, and say whether the timings decide between them.

    The columns are disks, check_disks (parity disks), disk_size, media_rate (the rate of a plain copy), priority
    and seconds. A unit stands in the cell, or in the header as in "media_rate (MB/s)".

    Example: nestraid mttr fit examples/thesis-timings.csv --thesis-units
    """
    import msgspec

    from nestraid.upkeep.pace import policy_of
    from nestraid_bench.rebuilds import pages
    from nestraid_reliability.mttr import fit
    from nestraid_reliability.timings import read_measured

    timings, hardware = read_measured(file, thesis_units)
    size = parse_size(disk_size, "disk size", usual=USUAL_DISK_SIZES)
    result, priority = fit(timings), policy_of(priority).priority
    predicted = {
        "disk_size": size,
        "data_disks": pages.PREDICTED_WIDTHS,
        "seconds": pages.predictions(result, size, priority),
    }
    present(
        pages.fit_page(timings, result, size, priority, hardware),
        msgspec.to_builtins(result) | {"predictions": predicted},
        json,
        report,
    )
