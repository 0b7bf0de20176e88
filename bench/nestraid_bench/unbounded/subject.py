"""The array under test, with the model kept in step: each call's outcome is judged or noted here."""

import contextlib
import inspect
import os
import random
import re
import threading
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, Protocol, cast

import numpy as np

from nestraid import Array, DataLoss, NestraidError, PowerCut
from nestraid.environment import Environment, VirtualClock
from nestraid_bench.unbounded.changing import BlindExcuses
from nestraid_bench.unbounded.code import SAMPLE, Bytes, Code, Flags, read_cells
from nestraid_bench.unbounded.excuses import Excuses
from nestraid_bench.unbounded.ledger import Ledger, describe
from nestraid_bench.unbounded.script import SECTOR, Setup, Violation
from nestraid_bench.unbounded.shelf import Shelf

UNREAD = 0xEE
"""What a buffer holds before a read, so that a part that the read leaves out is seen."""
_IN_SERVICE = ("optimal", "stale", "rebuilding", "spare")
_SILENT_FAULTS = ("corrupt", "lost-write", "torn-write", "misdirected-write")
_ROUTINE_EVENTS = ("fault-injected", "fault-fired", "fault-cleared", "read-error", "repaired", "mismatch")


def _takes(function: Callable[..., object], keyword: str) -> bool:
    """The tester also runs against release 0.1.0, to show what it finds, and that lacks some keywords."""
    return keyword in inspect.signature(function).parameters


class InterruptingClock(VirtualClock):
    """A slow disk waits on the clock, so this is where one thread can act in the middle of its own request."""

    on_wait: Callable[[], None] | None = None

    def wait(self, seconds: float, wake: threading.Event) -> bool:
        if self.on_wait:
            self.on_wait()
        return super().wait(seconds, wake)


class Requests(Protocol):
    """An `Array`, or a way to one."""

    def read_into(self, offset: int, buffer: Bytes) -> None: ...

    def write(self, offset: int, data: Bytes) -> None: ...

    def trim(self, offset: int, length: int, *, keep_space: bool = False) -> None: ...

    def flush(self) -> None: ...


class Subject:
    def __init__(self, directory: Path, setup: Setup, code: Code) -> None:
        self.setup, self.code, self.directory = setup, code, directory / "array"
        self.clock, self.shelf, self.ledger = InterruptingClock(), Shelf(directory), Ledger(code.sectors)
        self.events: Counter[str] = Counter()
        """The array's events, and the tester's own."""
        self.dead: set[str] = set()
        self.leaving_in_order = False
        """Set while the user fails disks between requests, so that they can be flushed first."""
        self.eventful = False
        """Whether the array has reported anything since the last `look` that may change a member's state."""
        self._environment = Environment(self.clock, random.Random(0), background=False, on_event=self._note)
        self.array = Array.create(self.directory, **setup.arguments, environment=self._environment)
        self.is_open = True
        status = self.array.status()
        self.disks = [member.node for member in status.members]
        self.spares = [spare.node for spare in status.spares]
        self.groups = [group.node for group in status.groups]
        self.excuses = (BlindExcuses if setup.is_changing else Excuses)(setup, code, self.ledger, self.disks)
        self.states: dict[str, str] = dict.fromkeys(self.disks, "optimal")
        self._paths: dict[str, str] = {}
        self._inodes: dict[str, int] = {}
        self._data_offset = status.members[0].data_offset
        self.look()

    def _note(self, event: dict[str, Any]) -> None:
        name, node = event["event"], event.get("node", "")
        self.events[name] += 1
        self.eventful |= name not in _ROUTINE_EVENTS
        if name in ("fault-fired", "disk-left"):
            self.excuses.troubled([node])
        if name == "fault-fired" and event["kind"] == "dead":
            self.died(node)
        elif name == "fault-fired" and event["kind"] in _SILENT_FAULTS and event["on"] == "write":
            self.excuses.destroyed(self.excuses.cells_of([node]))  # The review sees which cells it really hit.
        elif name == "disk-left" and not self.leaving_in_order:
            self.excuses.left_unflushed(node)
        elif name == "disk-replaced" and self.setup.is_changing:
            self.excuses.exchanged(node)

    def died(self, disk: str) -> None:
        self.dead.add(disk)
        self.excuses.destroyed(self.excuses.cells_of([disk]))

    @property
    def running(self) -> bool:
        return self.is_open and self.array.running

    @property
    def requests(self) -> Requests:
        return self.array

    def read_beside(self) -> contextlib.AbstractContextManager[None]:
        """Let other threads read during this block, if there are any. The block must not touch the model."""
        return contextlib.nullcontext()

    def without_readers(self) -> contextlib.AbstractContextManager[None]:
        """Within `read_beside`, stop those threads for this block."""
        return contextlib.nullcontext()

    def release(self) -> None:
        """Let go of everything, when the verdict has been given."""
        self.array.close()

    def in_service(self, node: str) -> bool:
        return self.states.get(node) in _IN_SERVICE

    def out_of_service(self) -> list[str]:
        return [disk for disk in self.disks if not self.in_service(disk)]

    def optimal(self) -> list[str]:
        return [disk for disk in self.disks if self.states[disk] == "optimal"]

    def look(self) -> None:
        """Take note of the members' states and files."""
        status, exchanged = self.array.status(), set()
        self.eventful = False
        leaving = status.reshape.leaving if self.setup.is_changing and status.reshape else []
        self.states = {member.node: member.state for member in (*status.members, *status.spares, *leaving)}
        if isinstance(self.excuses, BlindExcuses):
            self.excuses.see_files_set_aside(len(list(self.directory.glob("*.aside-*"))))
            self.disks = [disk.node for disk in (*status.members, *leaving) if not re.search("[sg]", disk.node)]
            self.spares, self.groups = (
                [spare.node for spare in status.spares],
                [group.node for group in status.groups],
            )
        self._paths = {member.node: member.path for member in status.members}
        now = set(filter(self.in_service, self.disks))
        for disk in () if self.setup.is_changing else sorted(now):
            with contextlib.suppress(FileNotFoundError):
                inode = os.stat(self._paths[disk]).st_ino
                if self._inodes.setdefault(disk, inode) != inode:
                    self._inodes[disk] = inode
                    self.excuses.exchanged(disk)
                    self.dead.discard(disk)
                    exchanged.add(disk)
        if self.array.running:
            self.excuses.witnessed(now)
        else:
            self.excuses.still_witnesses(now - exchanged)
        self.excuses.troubled(set(self.disks) - set(self.optimal()))

    def path_of(self, disk: str) -> Path:
        return Path(self._paths[disk])

    def has_own_file(self, disk: str) -> bool:
        """A copy of another member that lies under this disk's name may be serving as that member."""
        return self.path_of(disk).exists() and list(self._paths.values()).count(self._paths[disk]) == 1

    def samples(self) -> Bytes:
        """Return a sample of every cell of every disk, wherever its file is."""
        if self.setup.is_changing:
            return np.empty((0, 0), np.uint8)
        cells, parts = self.code.cells // len(self.disks), []
        for disk in self.disks:
            away = None if self.in_service(disk) else self.shelf.away.get(disk)
            path = away or self.path_of(disk)
            content = (
                read_cells(path, self._data_offset, cells) if path.exists() else np.zeros((cells, SECTOR), "u1")
            )
            parts.append(content[:, SAMPLE])
        return np.concatenate(parts)

    def review(self) -> None:
        if self.eventful or self.excuses.review_is_due():
            self.look_and_review()

    def look_and_review(self) -> None:
        self.look()
        if self.running and self.excuses.review_is_due():
            alive = [disk for disk in self.optimal() if disk not in self.dead]  # The array may not know yet.
            self.events["sectors-excused"] += self.excuses.review(self.samples(), alive)

    def read(self, span: slice) -> tuple[Bytes, Flags]:
        """Return the sectors, and which of them were given."""
        values = np.full((span.stop - span.start, SECTOR), UNREAD, np.uint8)
        given = np.ones(len(values), np.bool_)
        try:
            self.requests.read_into(span.start * SECTOR, values.reshape(-1))
        except DataLoss as loss:
            self.events["read-failed"] += 1
            for offset, length in loss.ranges or [(span.start * SECTOR, values.size)]:
                given[max(0, offset // SECTOR - span.start) : -(-(offset + length) // SECTOR) - span.start] = False
        self.judge(span, values, given)
        return values, given

    def judge(self, span: slice, values: Bytes, given: Flags) -> None:
        """The check of safety."""
        if wrong := self.ledger.wrong(span, values, given):
            self.look()
            excused = self.excuses.in_write_hole()
            self.events["wrong-sectors-excused"] += int(excused[wrong].sum())
            if wrong := [sector for sector in wrong if not excused[sector]]:
                found, allowed = values[wrong[0] - span.start], self.ledger.values_of(wrong[0])
                what = describe(found)
                if what in (choices := list(dict.fromkeys(map(describe, allowed)))):
                    what = "a mixture"
                raise Violation("safety", f"sector {wrong[0]} reads as {what}, and not {' or '.join(choices)}")

    @contextlib.contextmanager
    def _changing(self, span: slice, values: Bytes, margins: tuple[int, int]) -> Iterator[tuple[int, Bytes]]:
        """Yield the offset and the bytes to write. A margin is kept only of a sector whose value is known."""
        ledger, data, old = self.ledger, values.reshape(-1), self.ledger.latest[span].reshape(-1)
        start = margins[0] if len(data) and ledger.is_certain(span.start) else 0
        end = len(data) - (margins[1] if len(data) and ledger.is_certain(span.stop - 1) else 0)
        data[:start], data[end:] = old[:start], old[end:]
        ledger.write_begins(span, values)
        self.excuses.writing(span)
        try:
            yield span.start * SECTOR + start, data[start:end]
        except DataLoss:
            ledger.splinter(span)
            raise
        ledger.write_returned(span)

    def write(self, span: slice, margins: tuple[int, int] = (0, 0)) -> None:
        with self._changing(span, self.ledger.new_values(span), margins) as (offset, data):
            self.requests.write(offset, data)

    def trim(self, span: slice, margins: tuple[int, int], **options: Any) -> None:
        with self._changing(span, np.zeros((span.stop - span.start, SECTOR), np.uint8), margins) as (offset, data):
            self.requests.trim(offset, len(data), **options)

    def flush(self) -> None:
        try:
            self.requests.flush()
        except DataLoss:
            self.ledger.doubt_unflushed()
            raise
        self.look_and_review()
        self.ledger.flushed()
        self.excuses.vouch(self.optimal())

    def close(self) -> None:
        """Close cleanly, or after a power cut, which may also strike on the way."""
        self.look_and_review()
        was_running, cuts, flushed = self.array.running, self.events["power-cut"], True
        self.is_open = False
        try:
            self.array.close()
        except (DataLoss, PowerCut):
            flushed = False
        if self.eventful:
            self.look()
        crashed = not was_running or self.events["power-cut"] > cuts
        if crashed:
            self.excuses.crashed()
        elif not any(map(self.in_service, self.disks)):
            self.excuses.closed_unrecorded()
        if crashed or not flushed:
            self.ledger.doubt_unflushed()
        else:
            self.ledger.flushed()
            self.excuses.vouch(self.optimal())

    def open(self, insist: bool, readd: Sequence[str] = ()) -> None:
        self.excuses.no_witnesses(self.shelf.away)
        options: dict[str, Any] = {"readd": list(readd)} if readd and _takes(Array.open, "readd") else {}
        try:
            self.array = Array.open(self.directory, environment=self._environment, **options)
        except NestraidError:
            if not insist:
                raise
            self.events["open-forced"] += 1
            self.excuses.guess_accepted()
            self.array = Array.open(self.directory, force=True, environment=self._environment)
        self.is_open = True
        self.look()
        if len(self.optimal()) == len(self.disks) and not self.array.faults():
            self.excuses.resynced()
        self.review()
        if self.running:
            self.ledger.flushed()
            self.excuses.vouch(self.optimal())

    def replace_by_force(self, *nodes: str) -> None:
        self.events["replace-forced"] += 1
        options: dict[str, Any] = {"force": True} if _takes(Array.replace, "force") else {}
        self.array.replace(*nodes, **options)

    def tick(self) -> None:
        with self.read_beside():
            cast(Any, self.array).tick()  # Under the name that release 0.1.0 has too.

    def scrub(self, **options: Any) -> None:
        if options.get("trust_data"):
            self.excuses.guess_accepted()
        elif options.get("repair"):  # It takes a write hole for rot, and decodes the chunks that it blames.
            self.excuses.troubled(self.disks)
        with self.read_beside():
            self.array.scrub(**options)
