"""The moments of a write log at which a crash has the most to choose from.

A write is *pending* from when it is made until a flush covers it, and a crash may leave any of the pending writes
on the device. The pending writes are the most just before a flush ends, so those moments, the *points*, give all
the states there are:

    log:     W1 W2 flush mark-a W3 flush W4 mark-b
    point 0: durable: the starting content    pending: W1 W2    mark: none
    point 1: durable: that and W1, W2         pending: W3       mark: a
    point 2: durable: that and W3             pending: W4       mark: a

A mark is durable once all the writes before it are. Here `b` never is.

In a log of an array's disks, each disk is flushed on its own, and a write that needs no flush is pending only while
it is under way. The disks lie one after the other in a `Content`. Marks enter such a log once they are durable.
"""

import os
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from nestraid.crash.content import BUCKET, Content
from nestraid.errors import UsageError
from nestraid.ranges import Ranges
from nestraid.writelog.logfile import Entry, Kind, WriteLog

_MARKS_SHOWN = 10


class Write(NamedTuple):
    number: int
    """It counts the writes and trims of the log, from 1."""
    device: int
    start: int
    end: int
    """This and `start` are offsets in a `Content`."""
    position: int | None
    """Where its bytes are in the log. A trim has none."""
    logged_by: int
    """The length of the log with its entry."""

    def part(self, start: int, end: int) -> "Write":
        position = None if self.position is None else self.position + start - self.start
        return self._replace(start=start, end=end, position=position)

    def land_on(self, content: Content) -> None:
        content.put(self.start, self.end, self.position)


class Point(NamedTuple):
    number: int
    durable: Content
    pending: tuple[Write, ...]
    new: int
    """How many of the pending writes, at their end, were not yet pending at the point before, under this mark."""
    mark: str
    """The last one that is durable; empty if none is."""
    all_land: bool
    """Whether the next point begins with all these writes durable."""


def device_stride(log: WriteLog) -> int:
    """Return how far apart the devices of a log lie in a `Content`."""
    return log.header.size + -log.header.size % BUCKET


def _write_of(log: WriteLog, entry: Entry, number: int) -> Write:
    start, position = entry.device * device_stride(log) + entry.offset, entry.position
    return Write(
        number, entry.device, start, start + entry.length, None if entry.kind is Kind.TRIM else position, entry.end
    )


def mark_name(log: WriteLog, entry: Entry) -> str:
    return os.fsdecode(log.read(entry.position, entry.length))


def points(log: WriteLog, fingerprinted: bool = True) -> Iterator[Point]:
    """With `fingerprinted`, each point's content has its fingerprint ready, so that its states need not."""
    durable, pending, waiting_marks = Content(log.read), list[Write](), deque[Entry]()
    writes = number = new = 0
    mark = ""

    def point(all_land: bool) -> Point:
        nonlocal number, new
        if fingerprinted:
            durable.fingerprint()
        found = Point(number, durable.copy(), tuple(pending), min(new, len(pending)), mark, all_land)
        number, new = number + 1, 0
        return found

    for entry in log.entries():
        if entry.kind in (Kind.WRITE, Kind.TRIM, Kind.DURABLE_WRITE):
            writes, new = writes + 1, new + 1
            pending.append(_write_of(log, entry, writes))
        if entry.kind is Kind.DURABLE_WRITE:
            yield point(all_land=len(pending) == 1)
            pending = _settle(pending.pop(), durable, pending)
        elif entry.kind is Kind.CONTENT:
            pending = _settle(_write_of(log, entry, 0), durable, pending)
        elif entry.kind in (Kind.FLUSH, Kind.CUT):
            cut = entry.kind is Kind.CUT
            covered = [cut or (w.device == entry.device and w.logged_by <= entry.offset) for w in pending]
            if new and any(covered):
                yield point(all_land=all(covered) and not cut)
            for write in (write for write, lands in zip(pending, covered, strict=True) if lands):
                write.land_on(durable)
            pending = [write for write, lands in zip(pending, covered, strict=True) if not lands]
            if cut:
                waiting_marks.clear()  # The writes before them may be lost, so they never become durable.
        elif entry.kind is Kind.MARK:
            waiting_marks.append(entry)
        elif entry.kind is Kind.START:
            durable.take_as_start()
        while waiting_marks and (log.header.disks or not pending or pending[0].logged_by > waiting_marks[0].end):
            mark, new = mark_name(log, waiting_marks.popleft()), len(pending)
    yield point(all_land=False)


def _settle(write: Write, durable: Content, pending: list[Write]) -> list[Write]:
    """Make one write durable, and return the pending ones without what it has overwritten."""
    write.land_on(durable)
    left = []
    for earlier in pending:
        if earlier.end <= write.start or write.end <= earlier.start:
            left.append(earlier)
        else:
            left += [
                earlier.part(*pair) for pair in Ranges((earlier.start, earlier.end)).minus(write.start, write.end)
            ]
    return left


def content_at(log: WriteLog, mark: str | None) -> Content:
    """Return the content with every write before the first mark of this name, or for None with every write."""
    content, names = Content(log.read), list[str]()
    for entry in log.entries():
        if entry.kind in (Kind.CONTENT, Kind.WRITE, Kind.TRIM):
            _write_of(log, entry, 0).land_on(content)
        elif entry.kind is Kind.MARK:
            names.append(mark_name(log, entry))
            if names[-1] == mark:
                return content
    if mark is not None:
        shown = [*map(repr, dict.fromkeys(names))]
        shown[_MARKS_SHOWN:-1] = ["..."] * (len(shown) > _MARKS_SHOWN + 1)
        marks = f"its marks are {', '.join(shown)}" if shown else "it has no marks"
        raise UsageError(f"{mark!r} is no state or mark of {log.path}; {marks}, and `end` gives all its writes")
    return content
