"""mttr measure and mttr fit."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, TypeVar

import typer

from nestraid.errors import UsageError
from nestraid.units import parse_size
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
)

T = TypeVar("T")
app = typer.Typer()
mttr = typer.Typer(help="Time rebuilds, and fit the inefficiency exponent.")
app.add_typer(mttr, name="mttr")


def _listed(text: str, kind: Callable[[str], T], option: str) -> list[T]:
    try:
        return list(dict.fromkeys(kind(item.strip()) for item in text.split(",") if item.strip()))
    except ValueError:
        raise UsageError(f"--{option} takes numbers with commas between, not {text!r}") from None


@mttr.command()
def measure(
    widths: Annotated[str, typer.Option(metavar="N,N,...", help="The groups' widths.")] = "4,6,8,12,16,24,32,48",
    levels: Annotated[str, typer.Option("--levels", "--level", metavar="L,L,...", help="Of 3 to 8.")] = "6",
    priorities: Annotated[str, typer.Option(metavar="P,P,...")] = "1",
    loads: Annotated[str, typer.Option(metavar="N,N,...", help="Random 4K reads a second meanwhile.")] = "0",
    groups: Annotated[str, typer.Option(metavar="N,N,...", help="Top widths of 5x5, to lose a group.")] = "3,4,6,8",
    repeats: Annotated[int, typer.Option(metavar="N")] = 3,
    disk_size: Annotated[str, typer.Option(metavar="SIZE")] = "16M",
    chunk: Annotated[str, typer.Option(metavar="SIZE")] = "64K",
    drive: DriveName = "host",
    queue: Queue = None,
    bus: Bus = None,
    controller: Controller = None,
    link: Link = None,
    unit: Annotated[str | None, typer.Option(metavar="SIZE", help="The rebuild unit.")] = None,
    discipline: Annotated[str, typer.Option(metavar="queued|idle")] = "queued",
    redirect: Annotated[bool, typer.Option(help="Serve reads from the part that is rebuilt already.")] = True,
    real_time: Annotated[bool, typer.Option("--real-time", help="Let modelled drives take real time.")] = False,
    seed: Annotated[int, typer.Option(metavar="N", help="For the content, the order and the disks that fail.")] = 0,
    csv: Annotated[Path, typer.Option(metavar="FILE", help="Saved to, and resumed from.")] = Path(
        "mttr-timings.csv"
    ),
    directory: Scratch = None,
    report: Report = None,
    json: Json = False,
) -> None:
    """Rebuild fully written groups, and fit y in I = exp(y * data disks).

    Example: nestraid mttr measure --drive sata-2007 --bus 300MB/s --report sata.html
    """
    import msgspec

    from nestraid.devices.drive import load_drive
    from nestraid.upkeep.pace import policy_of
    from nestraid_bench.rebuilds import pages, sweep

    plan = sweep.Sweep(
        _listed(widths, int, "widths"),
        _listed(levels, str, "levels"),
        _listed(priorities, float, "priorities"),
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
    file: Annotated[Path, typer.Argument(metavar="TIMINGS.csv")],
    thesis_units: ThesisUnits = False,
    disk_size: Annotated[str, typer.Option(metavar="SIZE", help="For the predictions.")] = "20TB",
    priority: Annotated[float, typer.Option(metavar="P", help="For the predictions.")] = 1.0,
    report: Report = None,
    json: Json = False,
) -> None:
    """Fit laws to rebuild timings, and say which holds.

    The columns: disks, check_disks, disk_size, media_rate, priority, seconds.

    Example: nestraid mttr fit examples/thesis-timings.csv --thesis-units
    """
    import msgspec

    from nestraid.upkeep.pace import policy_of
    from nestraid_bench.rebuilds import pages
    from nestraid_reliability.mttr import fit
    from nestraid_reliability.timings import read_timings

    timings, size = read_timings(file, thesis_units), parse_size(disk_size, "disk size")
    result, priority = fit(timings), policy_of(priority).priority
    predicted = {
        "disk_size": size,
        "data_disks": pages.PREDICTED_WIDTHS,
        "seconds": pages.predictions(result, size, priority),
    }
    present(
        pages.fit_page(timings, result, size, priority),
        msgspec.to_builtins(result) | {"predictions": predicted},
        json,
        report,
    )
