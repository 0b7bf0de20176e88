"""Events and faults in plain words."""

from collections.abc import Callable
from typing import Any

from nestraid.faults.model import Fault
from nestraid.units import format_duration, format_size
from nestraid_cli.common import counted

Event = dict[str, Any]


def _disks(nodes: list[str]) -> str:
    return f"disk{'s' * (len(nodes) != 1)} {', '.join(nodes)}"


def _at(event: Event) -> str:
    return f" at offset {event['ranges'][0][0]}" if event.get("ranges") else ""


def _disk_left(event: Event) -> str:
    if event["cause"].startswith(f"{event['state']} "):
        return f"Disk {event['node']} was {event['cause']}"
    return f"Disk {event['node']} is {event['state']} ({event['cause']})"


SENTENCES: dict[str, Callable[[Event], str]] = {
    "disk-left": _disk_left,
    "disk-returned": lambda e: f"Disk {e['node']} is back, {format_size(e['behind'])} behind",
    "disk-replaced": lambda e: f"Disk {e['node']} was replaced",
    "spare-used": lambda e: f"Spare {e['spare']} took the place of disk {e['node']}",
    "rebuild-started": lambda e: f"The rebuild of {_disks(e['nodes'])} began",
    "rebuild-finished": lambda e: (
        f"The rebuild of {_disks(e['nodes'])} ended after {format_duration(e['seconds'])}"
    ),
    "reshape-started": lambda e: f"The reshape from {e['from_layout']} to {e['layout']} began",
    "reshape-paused": lambda e: f"The reshape has paused: {e['cause']}",
    "reshape-finished": lambda e: f"The reshape to {e['layout']} ended after {format_duration(e['seconds'])}",
    "restriped": lambda e: f"The array has restriped, and is now {e['layout']}",
    "adapted": lambda e: f"The array has adapted, and is now {e['layout']}",
    "resized": lambda e: f"The array now holds {format_size(e['size'])}",
    "fault-injected": lambda e: f"Fault {e['fault']} was planted: {e['kind']} on {e['node']}",
    "fault-fired": lambda e: f"Fault {e['fault']} ({e['kind']}) struck a {e['on']} of disk {e['node']}",
    "fault-cleared": lambda e: f"Fault {e['fault']} was cleared",
    "read-error": lambda e: f"Disk {e['node']} failed a read{_at(e)} ({e['cause']})",
    "write-error": lambda e: f"Disk {e['node']} failed a write{_at(e)}",
    "repaired": lambda e: f"Disk {e['node']} was repaired{_at(e)}",
    "mismatch": lambda _: "A scrub found data and checks at odds",
    "scrub-finished": lambda e: (
        f"A scrub found {counted(e['mismatches'], 'mismatch')} and repaired {e['repaired']}"
    ),
    "power-cut": lambda e: (
        f"The power was cut, which dropped {counted(e['dropped'], 'write')} and tore {e['torn']}"
    ),
    "power-on": lambda _: "The power is on again",
    "resynced": lambda e: f"After the crash, {format_size(e['bytes'])} was resynced",
    "journal-replayed": lambda e: f"After the crash, the journal replayed {counted(e['writes'], 'write')}",
    "mark": lambda e: f"The recording was marked {e['name']!r}",
    "recording-failed": lambda e: f"The recording stopped early: {e['cause']}",
}


def event_in_words(event: Event) -> str:
    """An event without a sentence, as from another version, is given by its name and its details."""
    try:
        return SENTENCES[event["event"]](event)
    except KeyError:
        details = ", ".join(f"{key} {value}" for key, value in event.items() if key not in ("time", "event"))
        return f"{event['event'].replace('-', ' ').capitalize()}{f': {details}' * bool(details)}"


def fault_in_words(fault: Fault) -> str:
    options = fault.options.in_words(fault.kind)
    fired = f", has struck {counted(fault.fired, 'time')}" if fault.fired else ""
    return f"Fault {fault.id}: {fault.kind} on {fault.node}{f' ({options})' * bool(options)}{fired}"


def mkfs_hints(options: dict[str, str]) -> list[str]:
    return [f"Stripe options for mkfs.{name}: {words}" for name, words in options.items()]
