"""A spinning disk with a buffer: read-ahead, and a write cache.

**Read-ahead.** After a user's read the head goes on reading while the drive is idle. A later read of what
has passed under it comes from the buffer.

**The write cache.** A user's write is answered once it is in the buffer. The drive writes the buffer back when
it has been idle for a moment, or when a write finds it full. It then takes the entry that the head can reach
soonest. Among thousands one is always near, and that is why a disk sustains several times as many
random writes as random reads.

A rebuild's transfers pass the buffer by: a disk is rebuilt only when the bytes are on its platters.
"""

import bisect
import functools

from nestraid.devices.drive import Drive
from nestraid.timing.events import Events
from nestraid.timing.spindle import Spindle
from nestraid.timing.stations import Visit

_IDLE_SECONDS = 0.002
"""Long enough for a writer that waits for each answer to send its next request."""
_NEIGHBOURS = 12
"""The entries on each side of the head among which a write-back chooses. Those beyond need too long a seek."""


class CachingSpindle(Spindle):
    def __init__(self, events: Events, drive: Drive, size: int, number: int) -> None:
        super().__init__(events, drive, size, number)
        assert drive.cache
        self._cache = drive.cache
        self._dirty: list[tuple[int, int]] = []
        """The offset and length of each write that is not yet on the platters, in order."""
        self._dirty_bytes = 0
        self._buffered_from: int | None = None
        """While the head reads ahead, the buffer holds all from here up to the head."""
        self._read_until = 0
        self._head_time = 0.0
        """When the head was at `_head`."""
        self._served = 0

    def _read_on(self) -> None:
        """Move the head as far as it has read ahead by now."""
        if self._buffered_from is not None and (idle := self._events.now - self._head_time) > 0:
            self._head = max(self._head, min(self._read_until, self._head + int(idle * self._rate(self._head))))
            self._head_time = self._events.now

    def _choose(self) -> int:
        self._read_on()
        return super()._choose()

    def _positioning(self, visit: Visit) -> float:
        return 0.0 if self._is_cached(visit) or self._is_read_ahead(visit) else super()._positioning(visit)

    def _is_cached(self, visit: Visit) -> bool:
        cache = self._cache
        return visit.writing and not visit.share and visit.length <= cache.write_size and cache.write_requests > 0

    def _is_read_ahead(self, visit: Visit) -> bool:
        start = self._buffered_from
        return start is not None and not visit.writing and not visit.share and start <= visit.offset <= self._head

    def _serve(self, visit: Visit) -> float:
        self._served += 1
        if self._is_cached(visit):
            return self._take_write(visit)
        end, cache = visit.offset + visit.length, self._cache
        if self._is_read_ahead(visit):
            on_platter = max(0, end - self._head) / self._rate(self._head)
            seconds = max(on_platter, cache.read_latency + visit.length / cache.rate)
            self._head = max(self._head, end)
        else:
            seconds = on_platter = super()._serve(visit)
        reads_on = not visit.writing and not visit.share and cache.read_ahead
        self._buffered_from = visit.offset if reads_on else None
        self._read_until, self._head_time = min(self._size, end + cache.read_ahead), self._events.now + on_platter
        return seconds

    def _take_write(self, visit: Visit) -> float:
        """The bytes come in while room is being made for them."""
        cache, making_room = self._cache, 0.0
        while len(self._dirty) >= cache.write_requests or self._dirty_bytes + visit.length > cache.write_size:
            making_room += self._write_back(self._events.now + making_room)
        bisect.insort(self._dirty, (visit.offset, visit.length))
        self._dirty_bytes += visit.length
        return max(making_room, cache.write_latency + visit.length / cache.rate)

    def _write_back(self, now: float) -> float:
        """Write the entry that the head reaches soonest, and return the seconds."""

        def reach(at: int) -> float:
            offset = self._dirty[at][0]
            if offset == self._head:
                return 0.0
            # On a small member, entries that stand for far tracks lie bytes apart. So the angle comes from a hash.
            seek, angle = self._seek(offset), hash((offset, offset)) % 4096 / 4096
            return seek + (angle * self._turn - now - seek) % self._turn

        middle = bisect.bisect(self._dirty, (self._head, 0))
        near = range(max(0, middle - _NEIGHBOURS), min(len(self._dirty), middle + _NEIGHBOURS))
        seconds, chosen = min((reach(at), at) for at in near)
        offset, length = self._dirty.pop(chosen)
        self._dirty_bytes -= length
        self._head, self._buffered_from = offset + length, None
        return seconds + length / self._rate(offset)

    def _finish(self, visit: Visit, seconds: float) -> None:
        served = self._served
        super()._finish(visit, seconds)
        if self._dirty and served == self._served:
            self._events.after(_IDLE_SECONDS, functools.partial(self._clean, served))

    def _clean(self, served: int) -> None:
        """Write one entry back, unless a request has been served meanwhile."""
        if served == self._served and self._dirty:
            self._free -= 1
            self._read_on()
            self._events.after(self._write_back(self._events.now), functools.partial(self._cleaned, served))

    def _cleaned(self, served: int) -> None:
        self._free += 1
        self._dispatch()
        self._clean(served)
