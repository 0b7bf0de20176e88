"""reshape and spare."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from nestraid.errors import UsageError
from nestraid.units import format_duration, format_size
from nestraid_cli.common import (
    Dir,
    Force,
    Json,
    Keep,
    counted,
    print_json,
    print_table,
    progress_bar,
    reach,
    share_option,
)
from nestraid_cli.upkeep import report_change

if TYPE_CHECKING:
    from nestraid.reshape.target import Geometry

app = typer.Typer()
_HEADER = ("", "layout", "size", "disks", "chunk", "survives", "checksums", "consistency")
_NAMES_SHOWN = 8


def _row(label: str, it: "Geometry") -> tuple[str, ...]:
    disks, survives = f"{it.disks:,} of {format_size(it.disk_size)}", f"any {counted(it.tolerates, 'disk')}"
    features = survives if it.tolerates else "no failure", "yes" if it.checksums else "no", it.consistency
    return label, it.layout, format_size(it.size), disks, format_size(it.chunk), *features


@app.command()
def reshape(
    directory: Dir,
    layout: Annotated[str, typer.Argument(metavar="LAYOUT", help="The new layout, written as for `create`.")],
    chunk: Annotated[str | None, typer.Option(metavar="SIZE", help="The new chunk size.")] = None,
    disk_size: Annotated[str | None, typer.Option(metavar="SIZE", help="How much each disk is to hold.")] = None,
    checksums: Annotated[
        bool | None, typer.Option("--checksums/--no-checksums", help="Begin or stop keeping checksums.")
    ] = None,
    consistency: Annotated[
        str | None, typer.Option(metavar="none|bitmap|journal", help="The new way to recover from a crash.")
    ] = None,
    size: Annotated[
        str | None,
        typer.Option(
            "--size", metavar="SIZE", help="The array's new size. Naming it lets a smaller layout cut off data."
        ),
    ] = None,
    priority: Annotated[float, share_option("The reshape's share of the time, such as 0.2 or 20%.")] = 1.0,
    max_rate: Annotated[
        str | None, typer.Option(metavar="RATE", help="Write at most this much to each disk: 100MB/s.")
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Show what would change and how long it takes, and change nothing.")
    ] = False,
    drive: Annotated[
        str | None,
        typer.Option(
            metavar="PROFILE", help="For --dry-run: the drive to predict for; by default the array's, or nearline."
        ),
    ] = None,
    force: Force = False,
    keep: Keep = None,
    json: Json = False,
) -> None:
    """Give an array another layout, while it stays in use.

    What no option names stays as it is. If the reshape is interrupted, the same command or the next mount goes on
    with it.

    Example: nestraid reshape demo 6:7
    """
    import os

    from nestraid.layout.codefile import read_layout
    from nestraid.reshape.target import ReshapeReport
    from nestraid_bench.report import drive_in_words

    # The array's own process may have another working directory.
    layout = str(read_layout(layout)) if "code:" in layout.lower() else layout
    drive = os.path.abspath(drive) if drive and os.path.isfile(drive) else drive
    wish: dict[str, Any] = {"checksums": checksums, "consistency": consistency, "size": size}
    wish |= {"priority": priority, "max_rate": max_rate, "dry_run": dry_run, "drive": drive}
    with reach(directory, force, keep) as array, progress_bar("Reshaping") as progress:
        report = array.call(ReshapeReport, "reshape", layout, disk_size, chunk, progress=progress, **wish)
        status = array.status()
    if json:
        print_json(report, layout=status.layout, size=status.size, state=status.state, dry_run=dry_run)
    elif report.before == report.after and not report.seconds:
        print(f"The array is {status.layout} with these options already")
    else:
        print_table(_HEADER, [_row("before", report.before), _row("after", report.after)])
        moved = format_size(report.bytes_moved)
        if dry_run:
            print(f"Would move {moved}" + f", in about {format_duration(report.seconds)}" * bool(report.drive))
            if report.drive:
                print(f"Timing: {drive_in_words(report.drive)}")
        else:
            print(f"Moved {moved} in {report.seconds:.2f} s; {status.layout} is {status.state}")


@app.command()
def spare(
    directory: Dir,
    add: Annotated[int | None, typer.Option(metavar="N", help="Give each group of disks N more.")] = None,
    remove: Annotated[
        int | None, typer.Option(metavar="N", help="Take N from each group of disks, and delete their files.")
    ] = None,
    group: Annotated[str | None, typer.Option(metavar="NODE", help="Only in this group.")] = None,
    force: Force = False,
    keep: Keep = None,
    json: Json = False,
) -> None:
    """Add or remove hot spares. Where a disk has failed, a new spare steps in at once.

    Example: nestraid spare demo --add 1
    """
    if (add is None) == (remove is None):
        raise UsageError("give either --add N or --remove N")
    method, count, done = ("remove_spares", remove, "Removed") if add is None else ("add_spares", add, "Added")
    with reach(directory, force, keep) as array:
        names = array.call(list[str], method, count, group)
        shown = ", ".join(names[:_NAMES_SHOWN]) + " and more" * (len(names) > _NAMES_SHOWN)
        report_change(array, f"{done} {counted(len(names), 'spare')}: {shown}", json)
