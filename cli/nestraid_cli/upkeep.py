"""fail, replace, readd, rebuild and scrub."""

from typing import TYPE_CHECKING, Annotated

import typer

from nestraid.units import format_size
from nestraid_cli.common import (
    Dir,
    Force,
    Json,
    Keep,
    Nodes,
    counted,
    print_json,
    print_table,
    progress_bar,
    reach,
    share_option,
)

if TYPE_CHECKING:
    from nestraid.access import Access
    from nestraid.upkeep.rebuild import RebuildReport
    from nestraid.upkeep.status import Status

app = typer.Typer()
_FINDINGS_SHOWN = 10


def _state_line(status: "Status") -> str:
    lost = f"; {format_size(status.lost_bytes)} is lost" if status.lost_bytes else ""
    if status.unverified_bytes:
        lost += (
            f"\nOf that, {format_size(status.unverified_bytes)} can be decoded, but from stripes that a crash may "
            "have torn. Put back the disks that are out, or accept it with `nestraid rebuild DIR --force`."
        )
    return f"{status.layout} is {status.state}{lost}"


def _rebuilt_line(report: "RebuildReport") -> str:
    if not report.nodes:
        return "Nothing to rebuild"
    nodes = ", ".join(report.nodes) if len(report.nodes) <= 8 else counted(len(report.nodes), "disk")
    parts = [f"read {format_size(report.bytes_read)}", f"wrote {format_size(report.bytes_written)}"]
    parts += [f"skipped {format_size(report.bytes_skipped)} never written"] * bool(report.bytes_skipped)
    parts += [f"could not restore {format_size(report.bytes_unrecovered)}"] * bool(report.bytes_unrecovered)
    return f"Rebuilt {nodes} in {report.seconds:.2f} s: {', '.join(parts)}"


def settled_status(array: "Access") -> "Status":
    """Return the status after a change. With no process to carry a rebuild on, it is finished here."""
    if array.local:
        with progress_bar("Rebuilding") as progress:
            array.local.finish_rebuild(progress=progress)
    return array.status()


def report_change(array: "Access", done: str, json: bool) -> None:
    status = settled_status(array)
    if json:
        print_json(status)
        return
    print(done)
    if array.local and status.last_rebuild:
        print(_rebuilt_line(status.last_rebuild))
    print(_state_line(status))


@app.command()
def fail(directory: Dir, nodes: Nodes, force: Force = False, keep: Keep = None, json: Json = False) -> None:
    """Take disks or groups out of service.

    Example: nestraid fail demo 1.2
    """
    with reach(directory, force, keep) as array:
        array.call(type(None), "fail", *nodes)
        report_change(array, f"Failed {', '.join(nodes)}", json)


@app.command()
def replace(
    directory: Dir,
    nodes: Nodes,
    remote: Annotated[
        str | None, typer.Option(metavar="URI", help="Use this blank NBD export as the new disk, and not a file.")
    ] = None,
    force: Annotated[
        bool,
        typer.Option(
            "--force",
            help="Accept a copy that lacks some data, or open an array that crashed and also lacks a disk.",
        ),
    ] = False,
    keep: Keep = None,
    json: Json = False,
) -> None:
    """Put blank disks in the place of failed ones, for `rebuild` to fill.

    A disk that still works is copied while it stays in service.

    Example: nestraid replace demo 1.2
    """
    with reach(directory, force, keep) as array:
        with progress_bar("Copying") as progress:
            array.call(type(None), "replace", *nodes, remote=remote, force=force, progress=progress)
        report_change(array, f"Replaced {', '.join(nodes)}", json)


@app.command()
def readd(directory: Dir, nodes: Nodes, force: Force = False, keep: Keep = None, json: Json = False) -> None:
    """Put failed disks back as they are, for `rebuild` to give them what they missed.

    Example: nestraid readd demo 1.2
    """
    with reach(directory, force, keep) as array:
        if (status := array.status()).unclean and not status.running:  # The resync needs these disks.
            array.power_on(force, keep, nodes)
        else:
            array.call(type(None), "readd", *nodes)
        report_change(array, f"Put back {', '.join(nodes)}", json)


@app.command()
def rebuild(
    directory: Dir,
    priority: Annotated[
        float, share_option("The share of the disks' time that the rebuild may take, such as 20%.")
    ] = 1.0,
    max_rate: Annotated[
        str | None, typer.Option(metavar="RATE", help="Write at most this much to each disk, such as 100MB/s.")
    ] = None,
    unit: Annotated[
        str | None, typer.Option(metavar="SIZE", help="How much of each disk one step rebuilds.")
    ] = None,
    discipline: Annotated[
        str,
        typer.Option(
            metavar="queued|idle|yield",
            help="When the priority holds the rebuild back. queued: always. idle: always, and users' "
            "requests go first. yield: only while users are at work, as Linux md does.",
        ),
    ] = "queued",
    redirect: Annotated[bool, typer.Option(help="Serve reads from the part that is rebuilt already.")] = True,
    force: Force = False,
    keep: Keep = None,
    json: Json = False,
) -> None:
    """Rebuild every replaced or out-of-date disk, and wait until that is done.

    Example: nestraid rebuild demo --priority 0.2
    """
    from nestraid.upkeep.pace import policy_of
    from nestraid.upkeep.rebuild import RebuildReport

    policy = policy_of(priority, max_rate, unit, discipline, redirect)._asdict()
    with reach(directory, force, keep) as array, progress_bar("Rebuilding") as progress:
        report = array.call(RebuildReport, "rebuild", progress=progress, **policy)
        status = array.status()
    if json:
        print_json(report, layout=status.layout, state=status.state, lost=status.lost)
    else:
        print(_rebuilt_line(report), _state_line(status), sep="\n")
        if out := [
            member.node for member in status.members if member.state not in ("optimal", "stale", "rebuilding")
        ]:
            print(
                f"Still out of service: {', '.join(out[:8])}{' and more' * (len(out) > 8)}; see `nestraid replace`"
            )
    raise typer.Exit(int(status.lost_bytes > 0))


@app.command()
def scrub(
    directory: Dir,
    repair: Annotated[bool, typer.Option("--repair", help="Rewrite the chunks that are known to be bad.")] = False,
    trust_data: Annotated[
        bool,
        typer.Option(
            "--trust-data",
            help="Repair, and where the wrong chunk cannot be told, compute the parity anew from the data.",
        ),
    ] = False,
    force: Force = False,
    keep: Keep = None,
    json: Json = False,
) -> None:
    """Read everything, and compare the data with its parity at every level.

    Exits with 1 if it finds loss or a mismatch, repaired or not.

    Example: nestraid scrub demo --repair
    """
    from nestraid.upkeep.scrub import ScrubReport

    with reach(directory, force, keep) as array, progress_bar("Scrubbing") as progress:
        report = array.call(ScrubReport, "scrub", repair, trust_data=trust_data, progress=progress)
        status = array.status()
    if json:
        print_json(report, layout=status.layout, state=status.state)
    else:
        found = f"{counted(report.mismatches, 'mismatch')}, {report.repaired:,} repaired"
        print(f"Scrubbed {format_size(report.bytes_read)} in {report.seconds:.2f} s: {found}")
        if report.findings:
            rows = [
                (
                    f.node,
                    f.offset,
                    f.length,
                    "repaired" if f.repaired else "bad" if f.located else "cannot tell which chunk",
                )
                for f in report.findings[:_FINDINGS_SHOWN]
            ]
            print_table(("node", "disk offset", "length", "finding"), rows)
        if report.unlocated and not trust_data:
            way_out = "" if status.read_only else " --trust-data takes the data as right."
            print(f"In {counted(report.unlocated, 'stripe')} the redundancy cannot tell the bad chunk.{way_out}")
        print(_state_line(status))
    raise typer.Exit(int(report.mismatches > 0 or report.lost_bytes > 0))
