"""Logs writes before they are made. `nestraid.meta.journal` has the format, and what recovery makes of it.

A durable write takes long, so writes that arrive meanwhile queue up, and the next to get its turn *leads*: it
logs the whole queue as one entry on each disk. The writers hold their stripes, so no two of them overlap, and to
recovery such a batch is one write. Each then puts its own bytes in place, while the next batch is logged.
Left at that, busy writers would fall into two halves that take turns. So on slow disks a leader first waits a
little for as many writes as were under way at the end of the last batch.

From its logging until it is in place, a write *pins* the epoch, so that a commit keeps the journal. The log is
*spoilt* if it holds anything that will never be put in place: part of a batch, or a write that was interrupted.
A later entry would build on other bytes than a replay gives, so the next leader first waits for the pins to go,
and starts a new epoch.
"""

import contextlib
import functools
import operator
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass

from nestraid.devices.device import DiskError, write_bytes
from nestraid.devices.disk import Disk
from nestraid.engine.members import Members
from nestraid.engine.threads import Helpers, Task
from nestraid.meta import journal
from nestraid.meta.config import JOURNAL_OFFSET
from nestraid.state.damagemap import ByBand

_MOST_THREADS = 16
_WORTH_A_THREAD_SECONDS = 100e-6


@dataclass(eq=False)
class Write:
    pin: object
    start: int
    end: int
    written_mask: int
    extents: dict[str, list[tuple[int, bytes]]]
    """By disk."""
    changed: ByBand
    logged: bool | None = None
    """False if it must be planned anew, and None until that is known."""

    @property
    def longest_part(self) -> int:
        return max((sum(len(data) for _, data in parts) for parts in self.extents.values()), default=0)


class Journal:
    def __init__(self, members: Members) -> None:
        self._members = members
        self._lock = threading.RLock()
        self._changed = threading.Condition(self._lock)
        self.queue: list[Write] = []
        self.batch: list[Write] = []
        """Those that are being logged. The first is the leader's."""
        self._gathered = threading.Condition(self._lock)
        self._expected, self._batch_seconds = 1, 0.0
        self._spoilt = False
        self._epoch, self._sequence = "", 0
        self._heads: dict[str, int] = {}
        self._append_seconds, self._helpers = 0.0, Helpers(_MOST_THREADS, "journal")

    def log(self, write: Write) -> bool:
        """Return False if it must be planned anew. Else `placed` follows, or after any exception `abandon`."""
        with self._lock:
            self.queue.append(write)
            if len(self.queue) + 1 >= self._expected:
                self._gathered.notify()
            self._changed.wait_for(lambda: write.logged is not None or not self.batch)
            if write.logged is not None:
                return write.logged
            self.batch = [write]
            self.queue.remove(write)
            if self._is_slow:
                self._gathered.wait_for(lambda: len(self.queue) + 1 >= self._expected, self._batch_seconds / 2)
            record = self._members.record
            if spoilt := self._spoilt and self._epoch == record.epoch:
                self._changed.wait_for(lambda: not self._members.epoch_pins)
            renewing = spoilt or (record.epoch != record.id and not self._members.epoch_pins)
            self._spoilt = False
            room = self._members.config.journal_bytes // 4 - write.longest_part
            while self.queue and (room := room - self.queue[0].longest_part) >= 0:
                self.batch.append(self.queue[0])
                del self.queue[0]
        with self._members.mutex:
            if renewing or not self._members.writable:
                self._members.commit(dirty=True)
            began = time.monotonic()
            whole = self._log_batch(self.batch)
            with self._lock:
                self._expected, self._batch_seconds = len(self.batch) + len(self.queue), time.monotonic() - began
                self._end_batch(whole)
        return whole

    @property
    def _is_slow(self) -> bool:
        return self._append_seconds > _WORTH_A_THREAD_SECONDS and self._members.environment.background

    def _end_batch(self, whole: bool) -> None:
        self._spoilt |= not whole
        for write in self.batch:
            if write.logged is None:
                self._members.epoch_pins.update({write.pin: self._sequence - 1} if whole else {})
                write.logged = whole
        self.batch = []
        self._changed.notify_all()

    def placed(self, write: Write) -> None:
        with self._lock:
            self._members.epoch_pins.pop(write.pin, None)
            self._changed.notify_all()

    def abandon(self, write: Write) -> None:
        with self._lock:
            self._spoilt, write.logged = True, False
            if write in self.queue:
                self.queue.remove(write)
            if self.batch and self.batch[0] is write:
                self._end_batch(False)
        self.placed(write)

    def _log_batch(self, batch: list[Write]) -> bool:
        members = self._members
        if self._epoch != members.record.epoch:
            self._epoch, self._sequence, self._heads = members.record.epoch, 0, {}
        entries = self._entries(batch)
        for name, entry in entries.items():
            if (
                self._heads.get(name, 0) + len(entry) >= members.config.journal_bytes
                or not members.slot(name).present
            ):
                return False
        if not self._append(entries):
            return False
        for name, entry in entries.items():
            self._heads[name] = self._heads.get(name, 0) + len(entry)
        for name in entries:
            with contextlib.suppress(DiskError, OSError):  # A seal is only a second line of defence.
                seal = journal.seal(self._epoch, self._sequence)
                write_bytes(members.disks[name].file, JOURNAL_OFFSET + self._heads[name], seal)
        self._sequence += 1
        return True

    def _entries(self, batch: list[Write]) -> dict[str, bytes]:
        extents: dict[str, list[tuple[int, bytes]]] = {}
        for write in batch:
            for name, parts in write.extents.items():
                extents.setdefault(name, []).extend(parts)
        mask = functools.reduce(operator.or_, (write.written_mask for write in batch))
        bands = mask.to_bytes((mask.bit_length() + 7) // 8, "little")
        start, end = min(write.start for write in batch), max(write.end for write in batch)
        places = [(band, *pair) for write in batch for band, ranges in write.changed.items() for pair in ranges]
        return {
            name: journal.encode(journal.Entry(self._epoch, self._sequence, start, end, bands, parts, places))
            for name, parts in extents.items()
        }

    def _append(self, entries: dict[str, bytes]) -> bool:
        """Make each disk's entry durable: side by side, where the disks take long enough for that to pay."""
        members = self._members
        appenders = {name: self._appender(name, entry) for name, entry in entries.items()}
        in_order = any(members.disks[name].volatile for name in entries)  # A power cut counts the writes.
        if in_order or not self._is_slow:
            return all(members.attempt(name, appender) for name, appender in appenders.items())
        tasks = self._helpers.run([functools.partial(appenders[name], members.disks[name]) for name in entries])
        outcomes = zip(entries, tasks, strict=True)
        return all(members.attempt(name, functools.partial(_outcome, task)) for name, task in outcomes)

    def _appender(self, name: str, entry: bytes) -> Callable[[Disk], None]:
        offset = JOURNAL_OFFSET + self._heads.get(name, 0)

        def append(disk: Disk) -> None:
            began = time.monotonic()
            write_bytes(disk.device, offset, entry, durable=True)
            self._append_seconds += (time.monotonic() - began - self._append_seconds) / 8

        return append


def _outcome(task: Task[None], _: Disk) -> None:
    task.result()
