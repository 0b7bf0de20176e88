"""mark, crashtest and replay."""

import contextlib
import shlex
import signal
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from nestraid.errors import UsageError
from nestraid.units import format_size
from nestraid_cli.common import Dir, Json, Scratch, counted, print_json, progress_bar

if TYPE_CHECKING:
    from nestraid.crash.campaign import DroppedWrite, Failure

app = typer.Typer()
Log = Annotated[Path, typer.Argument(metavar="LOG", help="What `mount --record` or `serve --record` has written.")]
Consistency = Annotated[
    str | None,
    typer.Option(
        metavar="none|bitmap|journal", help="Below the array: use this mode, and not the recorded array's."
    ),
]
_FAILURES_SHOWN, _WRITES_SHOWN, _LINES_SHOWN = 5, 4, 5


@app.command()
def mark(
    directory: Dir,
    name: Annotated[str, typer.Argument(metavar="NAME", help="What a check will find in NESTRAID_MARK.")],
    json: Json = False,
) -> None:
    """Add a named point to the recording, such as a promise that your program has just made.

    Example: nestraid mark demo row-17
    """
    from nestraid.control import client

    try:
        client.call(directory, "mark", [name], {})
    except client.NotRunning:
        raise UsageError(f"no array is running in {directory}; mount or serve it with --record LOG") from None
    if json:
        print_json({"mark": name})


@app.command()
def crashtest(
    log: Log,
    check: Annotated[
        str,
        typer.Option(
            metavar="COMMAND",
            help="A shell command that exits with 0 if a state is sound. It finds the image's path in "
            "NESTRAID_IMAGE, and the last durable mark in NESTRAID_MARK. It may change the image.",
        ),
    ],
    members: Annotated[
        bool, typer.Option("--members", help="Cut between the array's writes to its disks, and let it recover.")
    ] = False,
    lose: Annotated[int, typer.Option(metavar="N", help="With --members: lose this many disks in each crash.")] = 0,
    consistency: Consistency = None,
    samples: Annotated[
        int, typer.Option(metavar="N", help="How many subsets to try of the writes between two flushes.")
    ] = 64,
    sector: Annotated[
        str,
        typer.Option(metavar="SIZE", help="What the device writes whole or not at all; longer writes can tear."),
    ] = "512",
    seed: Annotated[int, typer.Option(metavar="N", help="Decides the subsets, tears and lost disks.")] = 0,
    jobs: Annotated[
        int | None,
        typer.Option(metavar="N", help="How many checks run at once; by default one for each processor."),
    ] = None,
    timeout: Annotated[str, typer.Option(metavar="TIME", help="A check that takes longer has failed.")] = "60s",
    directory: Scratch = None,
    json: Json = False,
) -> None:
    """Check the states in which a crash could have left a recorded array.

    Example: nestraid crashtest run.log --check 'e2fsck -p "$NESTRAID_IMAGE"'
    """
    from nestraid.environment import log as messages
    from nestraid_fuse import crashing

    with _hangup_interrupts(), progress_bar("Checking") as progress:
        report = crashing.crashtest(
            log,
            check,
            progress=progress,
            members=members,
            lose=lose,
            consistency=consistency,
            samples=samples,
            sector=sector,
            seed=seed,
            jobs=jobs,
            timeout=timeout,
            directory=directory,
        )
    if not report.complete:
        messages.warning("warning: the recording was not ended, so %s may lack its last writes", log)
    if not report.writes:
        messages.warning("warning: %s holds no write, so there is only the starting content to check", log)
    if json:
        print_json(report)
    else:
        for failure in report.failures[:_FAILURES_SHOWN]:
            _show(failure)
        if (more := len(report.failures) - _FAILURES_SHOWN) > 0:
            print(f"and {counted(more, 'more failure')}; --json lists them")
        checked = f"{counted(report.states, 'state')} of {counted(report.writes, 'write')} to {report.layout}"
        print(f"FAIL  {report.failed_states:,} of {checked}" if report.failures else f"PASS  {checked}")
        if report.failures:
            words = ["nestraid", "replay", str(log), report.failures[0].state, "state.img"]
            print(f"Replay: {shlex.join([*words, '--consistency', consistency] if consistency else words)}")
    raise typer.Exit(int(bool(report.failures)))


@contextlib.contextmanager
def _hangup_interrupts() -> Iterator[None]:
    """Treat a closed terminal and Ctrl-\\ as Ctrl-C, so that no check, mount or scratch file is left behind."""
    with contextlib.ExitStack() as stack:
        for number in (signal.SIGHUP, signal.SIGQUIT):
            if signal.getsignal(number) == signal.SIG_DFL:  # Respect nohup.
                signal.signal(number, signal.default_int_handler)
                stack.callback(signal.signal, number, signal.SIG_DFL)
        yield


def _printable(line: str) -> str:
    """A check may print any bytes of a damaged image, and a terminal would obey some of them."""
    return "".join(each if each.isprintable() or each == "\t" else repr(each)[1:-1] for each in line)


def _write_in_words(write: "DroppedWrite") -> str:
    place = f"offset {write.offset}" + (f" of disk {write.disk}'s file" if write.disk else "")
    return f"{'Torn' if write.torn else 'Dropped'}: write {write.number}, {format_size(write.length)} at {place}"


def _show(failure: "Failure") -> None:
    print(f"State {failure.state}{f', after mark {failure.mark!r}' * bool(failure.mark)}: {failure.cause}")
    lines = [_write_in_words(write) for write in failure.dropped[:_WRITES_SHOWN]] or ["No write was dropped"]
    if (more := len(failure.dropped) - _WRITES_SHOWN) > 0:
        lines.append(f"and {counted(more, 'more write')}")
    if failure.lost_disks:
        lines.append(f"Lost: disk {', '.join(failure.lost_disks)}{'; the array needed --force' * failure.forced}")
    lines += [f"> {_printable(line)}" for line in failure.output.strip().splitlines()[-_LINES_SHOWN:]]
    print(*(f"  {line}" for line in lines), sep="\n")


@app.command()
def replay(
    log: Log,
    state: Annotated[
        str,
        typer.Argument(
            metavar="STATE",
            help="A state as `crashtest` names it; a mark, for all the writes before it; or `end`, for all writes.",
        ),
    ],
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The raw image to write, or - for standard output.")],
    consistency: Consistency = None,
    directory: Scratch = None,
    json: Json = False,
) -> None:
    """Write one state of a recording to a raw image.

    Example: nestraid replay run.log 7:1-3,5 state.img
    """
    from nestraid.access import replacing
    from nestraid.crash.images import write_image
    from nestraid.crash.source import named_image

    piped = str(file) in ("-", "/dev/stdout")
    if piped and json:
        raise UsageError("the image and the JSON cannot both go to standard output; name a file")
    if not piped and file.exists() and file.samefile(log):
        raise UsageError(f"{file} is the log itself; name another file")
    with _hangup_interrupts(), named_image(log, state, consistency, directory) as image:
        if piped:
            write_image(image, 1)
            return
        with replacing(file) as fd:
            write_image(image, fd)
    if json:
        print_json({"state": state, "size": image.size, "file": str(file)})
    else:
        print(f"Wrote state {state} to {file} ({format_size(image.size)})")
