"""Arguments that many commands share, and the ways in which they print."""

import contextlib
import functools
import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from nestraid.errors import UsageError
from nestraid.units import parse_share

if TYPE_CHECKING:
    from nestraid.access import Access
    from nestraid.environment import Progress
    from nestraid_bench.report import Page


def _checked_report(path: Path | None) -> Path | None:
    """Refuse a wrong name before long work begins."""
    from nestraid_bench.report import check_report_path

    check_report_path(path)
    return path


def share_option(help: str, *names: str) -> Any:
    """Return an option for a float that takes `0.2` and `20%` alike."""

    def share(text: str) -> float:
        try:
            return parse_share(text, "the value")
        except UsageError as error:
            raise typer.BadParameter(str(error)) from None

    return typer.Option(*names, metavar="SHARE", parser=share, help=help)


Dir = Annotated[Path, typer.Argument(metavar="DIR", help="The array's directory.")]
Nodes = Annotated[
    list[str],
    typer.Argument(
        metavar="NODE...", help="Disks or groups, as `status` names them: 1 is a group, 1.2 a disk in it."
    ),
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object in place of the text.")]
Force = Annotated[
    bool,
    typer.Option(
        "--force", help="Open an array that crashed and also lacks a disk, although some of it may read back wrong."
    ),
]
Keep = Annotated[
    str | None,
    typer.Option(
        metavar="NODE", help="If two parts of the array were written apart, keep the part that this disk is in."
    ),
]
Scratch = Annotated[
    Path | None, typer.Option("--dir", help="Where to put the temporary arrays; by default under TMPDIR.")
]
DriveName = Annotated[
    str,
    typer.Option(
        "--drive",
        metavar="PROFILE",
        help="Make each disk as slow as this drive: sata-2007, sas-15k, nearline, nvme, or a TOML file. "
        "With host, no time is added.",
    ),
]
Queue = Annotated[
    str | None,
    typer.Option(
        metavar="fcfs|sstf|scan|satf",
        help="The order in which a drive serves its requests: first come, shortest seek, elevator, or shortest "
        "seek and rotation. By default the profile's.",
    ),
]
Bus = Annotated[
    str | None,
    typer.Option(
        metavar="RATE", help="The rate of a bus that the members of each group share: 300MB/s, or in bits 6Gb/s."
    ),
]
Controller = Annotated[
    str | None, typer.Option(metavar="RATE", help="How fast each group can compute parity, such as 1GB/s.")
]
Link = Annotated[
    str | None, typer.Option(metavar="RATE", help="The rate of the link from each group to the level above it.")
]
Report = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE.html", callback=_checked_report, help="Also write the results, with plots, as one HTML page."
    ),
]
ThesisUnits = Annotated[
    bool,
    typer.Option(
        "--thesis-units",
        help="Take disk sizes 7% too small, to repeat the figures of McDonald's 2007 thesis, which does so.",
    ),
]


def reach(directory: Path, force: bool = False, keep: str | None = None) -> "Access":
    from nestraid.access import Access
    from nestraid.array import Array
    from nestraid.environment import Environment

    environment = Environment(reshapes_by_itself=False)
    return Access(directory, functools.partial(Array.open, force=force, keep=keep, environment=environment))


def print_json(report: Any, **more: Any) -> None:
    import msgspec

    from nestraid import jsontext

    sys.set_int_max_str_digits(0)  # Survivor counts run to thousands of digits.
    sys.stdout.buffer.write(jsontext.encode({**more, **msgspec.to_builtins(report)}) + b"\n")


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    cells = [list(header), *([str(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())


def present(page: "Page", data: Any, json: bool, report: Path | None) -> None:
    """Print a page's text and tables, or else the data as JSON, and write the report."""
    from nestraid_bench.report import Table

    if report:
        page.write(report)
    if json:
        print_json(data)
        return
    for part in page.parts:
        if isinstance(part, Table):
            print_table(part.header, part.rows)
            print()
        elif isinstance(part, str):
            print(part)
    if report:
        print(f"Report: {report}")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 'es' if noun.endswith('ch') else 's'}"


@contextlib.contextmanager
def working(title: str) -> Iterator[None]:
    """For work whose end is not known: on a terminal, show a spinner and the time that has passed."""
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TimeElapsedColumn

    if not sys.stderr.isatty():
        yield
        return
    columns = SpinnerColumn(), "{task.description}", TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as spinner:
        spinner.add_task(title, total=None)
        yield


@contextlib.contextmanager
def progress_bar(title: str) -> Iterator["Progress"]:
    """Draw on standard error if that is a terminal, from the first report on."""
    from rich.console import Console
    from rich.progress import Progress

    bar = Progress(
        console=Console(stderr=True), transient=True, redirect_stdout=False, disable=not sys.stderr.isatty()
    )
    task = bar.add_task(title)

    def report(done: int, total: int) -> None:
        if total and not bar.disable:
            bar.update(task, completed=done, total=total)
            bar.start()

    try:
        yield report
    finally:
        if not bar.disable:
            bar.stop()
