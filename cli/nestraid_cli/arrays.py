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
Image = Annotated[
    Path, typer.Argument(metavar="FILE", help="A raw image, a device, or - for standard input or output.")
]


@app.command()
def create(
    directory: Dir,
    layout: Annotated[
        str,
        typer.Argument(
            metavar="LAYOUT",
            help="Such as raid6:8 (RAID 6 on 8 disks) or 5x5:3x4 (RAID 5 over 3 RAID 5 groups of 4 disks). "
            "`nestraid layout` lists the kinds.",
        ),
    ],
    disk_size: Annotated[
        str | None, typer.Option(metavar="SIZE", help="How much each disk holds, such as 64M or 750GB.")
    ] = None,
    chunk: Annotated[
        str, typer.Option(metavar="SIZE", help="How much data goes to one disk before the next disk follows.")
    ] = "64K",
    spares: Annotated[
        int, typer.Option(metavar="N", help="The number of hot spare disks in each group of disks.")
    ] = 0,
    spare_groups: Annotated[
        int, typer.Option(metavar="N", help="The number of whole groups that stand by to replace a failed group.")
    ] = 0,
    checksums: Annotated[
        bool,
        typer.Option("--checksums", help="Keep a checksum for each 4 KiB, so that a read notices wrong bytes."),
    ] = False,
    consistency: Annotated[
        str,
        typer.Option(
            metavar="none|bitmap|journal",
            help="How parity is made right after a crash: not at all, from a bitmap of the regions being written, "
            "or from a journal. Only the journal also copes with a lost disk.",
        ),
    ] = "bitmap",
    reads: Annotated[
        str | None,
        typer.Option(
            metavar="POLICY",
            help="Which copy in a mirror serves a read: round-robin, random, shortest-queue, nearest-head, "
            "affinity (by address) or size (by length).",
        ),
    ] = None,
    on_failure: Annotated[
        str | None,
        typer.Option(
            metavar="restripe|adapt",
            help="What to do when a disk fails and there is no spare. restripe: give up a check for its chunks, so "
            "that RAID 6 becomes RAID 5. adapt: turn a mirror of another pair into the parity of both.",
        ),
    ] = None,
    drive: DriveName = "host",
    queue: Queue = None,
    bus: Bus = None,
    controller: Controller = None,
    link: Link = None,
    json: Json = False,
) -> None:
    """Make an array in a directory, with a sparse file for each disk.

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
        on_failure=on_failure,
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
    watch: Annotated[bool, typer.Option("--watch", help="Keep a live view up, until q or Ctrl-C.")] = False,
    check: Annotated[
        bool,
        typer.Option("--check", help="Exit with 1 unless the power is on, and all disks work and are up to date."),
    ] = False,
    json: Json = False,
) -> None:
    """Show the state of each disk and group, any data that is lost, and the planted faults.

    Example: nestraid status demo
    """
    if watch:
        from nestraid_cli import watch as live

        if json or check or not sys.stdout.isatty():
            raise UsageError("--watch needs a terminal, and goes with neither --json nor --check")
        live.watch(reach(directory))
        return
    report = reach(directory).status()
    faults = reach(directory).planted()
    if json:
        print_json(report, faults=faults)
    else:
        from nestraid_cli.tree import show

        show(report, faults)
    raise typer.Exit(int(check and (report.state != "optimal" or report.power_off)))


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
        bool,
        typer.Option("--skip-lost", help="Where data is lost, write zeros and go on. The exit status is then 1."),
    ] = False,
    force: Force = False,
    keep: Keep = None,
    json: Json = False,
) -> None:
    """Write the array's content to a raw image.

    A file of that name is replaced, but only once the new image is complete.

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
