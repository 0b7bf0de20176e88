"""A spinning disk: its arm, its platters, and the order in which it takes waiting requests."""

import math
import random

from nestraid.devices.drive import Drive
from nestraid.timing.events import Events
from nestraid.timing.stations import Station, Visit

_WINDOW = 32
"""The waiting requests among which a drive may choose, as with native command queuing."""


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

    def _seek(self, offset: int) -> float:
        disk, distance = self._disk, abs(offset - self._head) / self._size
        return float(disk.seek_track + (disk.seek_full - disk.seek_track) * distance**self._power)

    def _positioning(self, visit: Visit) -> float:
        if 0 <= (passing := (visit.offset - self._head) / self._rate(visit.offset)) < self._turn:
            return passing  # A stream does not wait for another turn of the platter, even after a short gap.
        seek = self._seek(visit.offset)
        passes_at = 2 * visit.offset / (self._disk.rate_outer + self._rate(visit.offset)) + self._phase
        return seek + (passes_at - self._events.now - seek) % self._turn

    def _serve(self, visit: Visit) -> float:
        seconds = self._positioning(visit) + visit.length / self._rate(visit.offset + visit.length / 2)
        self._head = visit.offset + visit.length
        return seconds

    def _choose(self) -> int:
        choices = dict(enumerate(self._waiting[:_WINDOW]))
        if self._drive.rebuild_waits:  # Else a stream, being always nearest, would starve the users.
            choices = {at: visit for at, visit in choices.items() if not (at and visit.share)}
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
