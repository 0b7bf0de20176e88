"""Where transfers queue: disks, the lanes of an SSD, and pipes of a fixed rate."""

import functools
import math
import random
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import msgspec

from nestraid.devices.drive import Drive
from nestraid.timing.events import Events

_WINDOW = 32
"""The waiting requests among which a drive may choose, as with native command queuing."""


class Share(NamedTuple):
    """How a rebuild's transfers are let in."""

    priority: float
    only_when_idle: bool


class Visit(NamedTuple):
    offset: int
    length: int
    writing: bool
    share: Share | None
    arrived: float
    then: Callable[[], None]


class Service(msgspec.Struct):
    """Sums over the requests served, in seconds. `squares` is the sum of the squared service times."""

    requests: int = 0
    waited: float = 0.0
    served: float = 0.0
    squares: float = 0.0


class Station:
    """Holds one rebuild transfer at most, and after each is closed to the next until its share is due."""

    def __init__(self, events: Events, seconds: Callable[[Visit], float], lanes: int = 1) -> None:
        self._events, self._seconds, self._free = events, seconds, lanes
        self._waiting: list[Visit] = []
        self._rebuild: deque[Visit] = deque()
        self._closed = False
        self.user, self.rebuild = Service(), Service()

    def arrive(self, visit: Visit) -> None:
        (self._rebuild if visit.share else self._waiting).append(visit)
        self._dispatch()

    def _choose(self) -> int:
        return 0

    def _dispatch(self) -> None:
        share = self._rebuild[0].share if self._rebuild and not self._closed else None
        if share and not (share.only_when_idle and (self._waiting or not self._free)):
            self._waiting.append(self._rebuild.popleft())
            self._closed = True
        while self._free and self._waiting:
            visit = self._waiting.pop(self._choose())
            seconds, sums = self._seconds(visit), self.rebuild if visit.share else self.user
            sums.requests, sums.waited = sums.requests + 1, sums.waited + self._events.now - visit.arrived
            sums.served, sums.squares = sums.served + seconds, sums.squares + seconds**2
            self._free -= 1
            self._events.after(seconds, functools.partial(self._finish, visit, seconds))

    def _finish(self, visit: Visit, seconds: float) -> None:
        self._free += 1
        if visit.share and visit.share.priority < 1:
            self._events.after(seconds * (1 / visit.share.priority - 1), self._reopen)
        elif visit.share:
            self._closed = False
        self._dispatch()
        visit.then()

    def _reopen(self) -> None:
        self._closed = False
        self._dispatch()


def pipe(events: Events, read_rate: float, write_rate: float) -> Station:
    return Station(events, lambda visit: visit.length / (write_rate if visit.writing else read_rate))


class Spindle(Station):
    """A member of any size stands for the whole stroke. Its sectors pass at the real drive's rate."""

    def __init__(self, events: Events, drive: Drive, size: int, number: int) -> None:
        super().__init__(events, self._serve)
        assert drive.disk
        self._drive, self._disk, self._size = drive, drive.disk, size
        self._turn, self._head, self._upward = 60 / drive.disk.rpm, 0, True
        self._phase = events.now + random.Random(number).random() * self._turn
        # The seek time is track + (full - track) · d^p. Between random cylinders, d^p averages 2/((p+1)(p+2)).
        rise = self._disk.seek_full - self._disk.seek_track
        mean = (self._disk.seek_average - self._disk.seek_track) / rise if rise else 1
        self._power = (math.sqrt(1 + 8 / max(mean, 1e-6)) - 3) / 2

    def _rate(self, offset: float) -> float:
        """A track's length goes with its radius, and the data outside it with the ring's area."""
        outer, inner = self._disk.rate_outer, self._disk.rate_inner
        return math.sqrt(outer**2 - (outer**2 - inner**2) * offset / self._size)

    def _positioning(self, visit: Visit) -> float:
        if 0 <= (passing := (visit.offset - self._head) / self._rate(visit.offset)) < self._turn:
            return passing  # Read-ahead and the write cache keep a stream going, also over a short gap.
        disk, distance = self._disk, abs(visit.offset - self._head) / self._size
        seek = disk.seek_track + (disk.seek_full - disk.seek_track) * distance**self._power
        passes_at = 2 * visit.offset / (disk.rate_outer + self._rate(visit.offset)) + self._phase
        return float(seek + (passes_at - self._events.now - seek) % self._turn)

    def _serve(self, visit: Visit) -> float:
        seconds = self._positioning(visit) + visit.length / self._rate(visit.offset + visit.length / 2)
        self._head = visit.offset + visit.length
        return seconds

    def _choose(self) -> int:
        choices = dict(enumerate(self._waiting[:_WINDOW]))
        if self._drive.reads_first:
            choices = {at: visit for at, visit in choices.items() if not visit.writing} or choices
        if self._drive.queue == "fcfs":
            return next(iter(choices))
        if self._drive.queue == "satf":
            return min(choices, key=lambda at: self._positioning(choices[at]))
        if self._drive.queue == "scan":
            ahead = {at: visit for at, visit in choices.items() if (visit.offset >= self._head) == self._upward}
            choices, self._upward = ahead or choices, self._upward == bool(ahead)
        return min(choices, key=lambda at: abs(choices[at].offset - self._head))


def drive_stations(events: Events, drive: Drive, size: int, number: int) -> list[Station]:
    """Return what a transfer passes within one drive."""
    if ssd := drive.ssd:
        lanes = Station(events, lambda visit: ssd.write_latency if visit.writing else ssd.read_latency, ssd.lanes)
        return [lanes, pipe(events, ssd.read_rate, ssd.write_rate)]
    return [Spindle(events, drive, size, number)] if drive.disk else []
