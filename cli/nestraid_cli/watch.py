"""`status --watch`: the tree with each disk's throughput, and what has happened lately."""

import signal
import time

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.text import Text

from nestraid.access import Access
from nestraid.errors import NestraidError, describe
from nestraid.faults.model import Fault
from nestraid.units import format_duration
from nestraid.upkeep.status import Status
from nestraid_cli.common import counted
from nestraid_cli.tree import Rates, summary, tree_of

_SECONDS = 1.0
_FAULTS_SHOWN = 5


def rates_between(before: Status, after: Status, seconds: float) -> Rates:
    return {
        new.node: (
            max(0, new.bytes_read - old.bytes_read) / seconds,
            max(0, new.bytes_written - old.bytes_written) / seconds,
        )
        for old, new in zip(before.members, after.members, strict=False)
    }


def _shown(value: object) -> str:
    if isinstance(value, list) and all(isinstance(item, str) for item in value):
        return ",".join(value)
    return f"{value:.3g}" if isinstance(value, float) else str(value)


def frame(status: Status, faults: list[Fault], rates: Rates, height: int) -> RenderableType:
    """What must not scroll away stands first, and the tree gets the lines that are left."""
    head: list[RenderableType] = [*summary(status)]
    if status.rebuild_progress is not None:
        left = format_duration(status.rebuild_seconds_left) if status.rebuild_seconds_left is not None else "?"
        head += [Group(ProgressBar(1, status.rebuild_progress, 40), Text(f"  {left} left"))]
    for fault in faults[:_FAULTS_SHOWN]:
        struck = f"has struck {counted(fault.fired, 'time')}"
        head.append(Text(f"Fault {fault.id}: {fault.kind} on {fault.node}, {struck}", "magenta"))
    head += [Text(f"and {len(faults) - _FAULTS_SHOWN} more faults", "magenta")] * (len(faults) > _FAULTS_SHOWN)
    for event in status.events[-max(1, height // 6) :]:
        details = " ".join(f"{key}={_shown(value)}" for key, value in list(event.items())[2:])
        when = time.strftime("%H:%M:%S", time.localtime(event["time"]))
        head.append(Text(f"{when} {event['event']} {details}", "dim", no_wrap=True, overflow="ellipsis"))
    return Group(*head, Text(), tree_of(status, rates, height - len(head) - 1))


def watch(array: Access) -> None:
    # A shell starts a background job with SIGINT ignored, and the view has no other end.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    console, status, then = Console(highlight=False), array.status(), time.monotonic()
    rates = rates_between(status, status, 1)
    with Live(console=console, screen=True, auto_refresh=False) as live:
        try:
            while True:
                live.update(frame(status, array.faults()[0], rates, console.height), refresh=True)
                time.sleep(_SECONDS)
                try:
                    before, status = status, array.status()
                except (NestraidError, OSError) as error:  # It may be starting or stopping.
                    console.print(Text(describe(error), "red"))
                    continue
                rates, then = rates_between(before, status, time.monotonic() - then), time.monotonic()
        except KeyboardInterrupt:
            return
