"""create, status, import and export."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from nestraid.errors import UsageError
from nestraid.units import format_size
from nestraid_cli.common import (
    Bus,
    Controller,
    Dir,
    DriveName,
    Force,
    Json,
    Keep,
    Link,
    Queue,
    print_json,
    progress_bar,
    reach,
)

app = typer.Typer()
Image = Annotated[Path, typer.Argument(metavar="FILE", help="A raw image, a device, or - for a pipe.")]


@app.command()
def create(
    directory: Dir,
    layout: Annotated[str, typer.Argument(metavar="LAYOUT", help="For example raid6:8, 5x5:3x4, 660 or 1/0:2x4.")],
    disk_size: Annotated[
        str | None, typer.Option(metavar="SIZE", help="Each disk's data area: 64M, 750GB.")
    ] = None,
    chunk: Annotated[str, typer.Option(metavar="SIZE", help="The chunk of the lowest level.")] = "64K",
    spares: Annotated[int, typer.Option(metavar="N", help="Hot spare disks in each lowest group.")] = 0,
    spare_groups: Annotated[int, typer.Option(metavar="N", help="Hot spare groups beside the lowest groups.")] = 0,
    checksums: Annotated[bool, typer.Option("--checksums", help="Check a CRC32C for each 4 KiB read.")] = False,
    consistency: Annotated[
        str, typer.Option(metavar="none|bitmap|journal", help="What a crash may cost.")
    ] = "bitmap",
    reads: Annotated[
        str | None,
        typer.Option(
            metavar="POLICY",
            help="Among copies: round-robin, random, shortest-queue, nearest-head, affinity or size.",
        ),
    ] = None,
    drive: DriveName = "host",
    queue: Queue = None,
    bus: Bus = None,
    controller: Controller = None,
    link: Link = None,
    json: Json = False,
) -> None:
    """Make an array of sparse files.

    Example: nestraid create demo 5x5:3x4 --disk-size 64M
    """
    from nestraid.array import Array, stopped_status
    from nestraid.devices.drive import load_drive
    from nestraid_bench.report import drive_in_words

    Array.create(
        directory,
        layout,
        disk_size,
        chunk,
        spares=spares,
        spare_groups=spare_groups,
        consistency=consistency,
        checksums=checksums,
        reads=reads,
        drive=load_drive(drive, queue=queue, bus=bus, controller=controller, link=link),
    ).close()
    report = stopped_status(directory.absolute())
    if json:
        print_json(report)
    else:
        disks = f"{len(report.members)} disks of {format_size(report.disk_size)}"
        print(f"Created {report.layout}: {format_size(report.size)} on {disks}")
        if report.drive:
            print(f"Timing: {drive_in_words(report.drive)}")


@app.command()
def status(
    directory: Dir,
    watch: Annotated[bool, typer.Option("--watch", help="Keep a live view up, until Ctrl-C.")] = False,
    check: Annotated[bool, typer.Option("--check", help="Exit with 1 unless the array is optimal.")] = False,
    json: Json = False,
) -> None:
    """Show every node's state, and what is lost.

    Example: nestraid status demo
    """
    if watch:
        from nestraid_cli import watch as live

        if json or check or not sys.stdout.isatty():
            raise UsageError("--watch needs a terminal, and goes with neither --json nor --check")
        live.watch(reach(directory))
        return
    report = reach(directory).status()
    if json:
        print_json(report)
    else:
        from nestraid_cli.tree import show

        show(report)
    raise typer.Exit(int(check and report.state != "optimal"))


@app.command("import")
def import_(directory: Dir, file: Image, force: Force = False, keep: Keep = None, json: Json = False) -> None:
    """Copy a raw image onto the start of the array.

    Example: nestraid import demo root.img
    """
    with reach(directory, force, keep) as array, progress_bar("Importing") as progress:
        report = array.import_file(file, progress)
        layout = array.status().layout
    if json:
        print_json(report, layout=layout)
    else:
        print(f"Imported {format_size(report.bytes)} into {layout}")


@app.command()
def export(
    directory: Dir,
    file: Image,
    skip_lost: Annotated[
        bool, typer.Option("--skip-lost", help="Write zeros for lost ranges, and exit with 1.")
    ] = False,
    force: Force = False,
    keep: Keep = None,
    json: Json = False,
) -> None:
    """Write the array's content to a raw image.

    Example: nestraid export demo root.img
    """
    piped = str(file) in ("-", "/dev/stdout")
    if piped and json:
        raise UsageError("the image and the JSON cannot both go to standard output; name a file")
    replaced = not piped and file.is_file()
    with reach(directory, force, keep) as array, progress_bar("Exporting") as progress:
        report = array.export_file(Path("-") if piped else file, skip_lost, progress)
        layout = array.status().layout
    if json:
        print_json(report, layout=layout, replaced=replaced)
    else:
        lost = sum(length for _, length in report.lost)
        note = f"; {format_size(lost)} is lost, and zeros stand in its place" if lost else ""
        note = f", in place of the old {file}" * replaced + note
        print(f"Exported {format_size(report.bytes)} from {layout}{note}", file=sys.stderr if piped else sys.stdout)
    raise typer.Exit(int(bool(report.lost)))
