"""`status --watch`: the tree with each disk's throughput, and what has happened lately."""

import contextlib
import os
import select
import signal
import termios
import time
import tty
from collections.abc import Iterator

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from nestraid.access import Access
from nestraid.errors import NestraidError, describe
from nestraid.faults.model import Fault
from nestraid.units import format_duration
from nestraid.upkeep.status import Status
from nestraid_cli.sentences import event_in_words, fault_in_words
from nestraid_cli.tree import Rates, height_of, summary, tree_of

_SECONDS = 1.0
_FAULT_LINES, _FEWEST_EVENTS = 3, 2


def rates_between(before: Status, after: Status, seconds: float) -> Rates:
    return {
        new.node: (
            max(0, new.bytes_read - old.bytes_read) / seconds,
            max(0, new.bytes_written - old.bytes_written) / seconds,
        )
        for old, new in zip(before.members, after.members, strict=False)
    }


def frame(status: Status, faults: list[Fault], rates: Rates, height: int, width: int = 80) -> RenderableType:
    """The summary stands first. The tree leaves room for a few events, and they take what it does not need."""
    head: list[RenderableType] = [*summary(status)]
    if status.rebuild_progress is not None:
        left = format_duration(status.rebuild_seconds_left) if status.rebuild_seconds_left is not None else "?"
        head.append(bar := Table.grid())
        bar.add_row(ProgressBar(1, status.rebuild_progress, 40), f"  {left} left")
    shown = faults if len(faults) <= _FAULT_LINES else faults[: _FAULT_LINES - 1]
    head += [_line(fault_in_words(fault), "magenta") for fault in shown]
    head += [_line(f"and {len(faults) - len(shown)} more faults", "magenta")] * (len(faults) > len(shown))
    room = height - len(Console(width=width).render_lines(Group(*head)))
    tree = tree_of(status, rates, room - min(len(status.events), _FEWEST_EVENTS), faults)
    events = [
        _line(f"{time.strftime('%H:%M:%S', time.localtime(event['time']))} {event_in_words(event)}", "dim")
        for event in status.events[-max(1, room - height_of(tree)) :]
    ]
    return Group(*head, tree, *events)


def _line(text: str, style: str) -> Text:
    return Text(text, style, no_wrap=True, overflow="ellipsis")


@contextlib.contextmanager
def _keyboard() -> Iterator[list[int]]:
    """Yield the terminal, set to hand on each key at once; nothing for a job in the background."""
    fd = next((fd for fd in (0, 1) if os.isatty(fd)), None)
    with contextlib.suppress(OSError):  # A terminal that does not control us has no background.
        fd = fd if fd is not None and os.tcgetpgrp(fd) == os.getpgrp() else None
    if fd is None:
        yield []
        return
    before = termios.tcgetattr(fd)
    try:
        tty.setcbreak(fd, termios.TCSANOW)
        yield [fd]
    finally:
        with contextlib.suppress(termios.error):  # The terminal may have gone.
            termios.tcsetattr(fd, termios.TCSANOW, before)


def _wait_unless_quit(keyboard: list[int]) -> bool:
    """Pass the time between two frames. Return False at once for `q`, or if the terminal has gone."""
    deadline = time.monotonic() + _SECONDS
    while select.select(keyboard, [], [], max(0, deadline - time.monotonic()))[0]:
        try:
            keys = os.read(keyboard[0], 64)
        except OSError:
            return False
        if not keys or b"q" in keys.lower():
            return False
    return True


def watch(array: Access) -> None:
    # A shell starts a background job with SIGINT ignored, and that has no keyboard either.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    console, status, faults, then = Console(highlight=False), array.status(), array.planted(), time.monotonic()
    rates = rates_between(status, status, 1)
    with (
        contextlib.suppress(KeyboardInterrupt),
        _keyboard() as keyboard,
        Live(console=console, screen=True, auto_refresh=False) as live,
    ):
        while True:
            live.update(frame(status, faults, rates, console.height, console.width), refresh=True)
            if not _wait_unless_quit(keyboard):
                return
            try:
                before, status, faults = status, array.status(), array.planted()
            except (NestraidError, OSError) as error:  # It may be starting or stopping.
                console.print(Text(describe(error), "red"))
                continue
            rates, then = rates_between(before, status, time.monotonic() - then), time.monotonic()
