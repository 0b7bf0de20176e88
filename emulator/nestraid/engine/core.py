"""An open array's engine: its members, its locks, and reads and writes at any offset."""

import contextlib
import functools
import math
import threading
from collections.abc import Callable, Iterable

import numpy as np

from nestraid.devices.device import Bytes, DiskError, Unreadable
from nestraid.engine.datapath import DataPath
from nestraid.engine.intent import Marks
from nestraid.engine.jobs import DiskJob
from nestraid.engine.locks import StripeLocks
from nestraid.engine.members import Members
from nestraid.engine.requests import Requests
from nestraid.errors import DataLoss
from nestraid.plan import planner as steps
from nestraid.ranges import Ranges
from nestraid.state.damagemap import union
from nestraid.timing.pacer import Pacer

_loading = threading.Lock()
_QUIET_SECONDS, _BATCHES_WHEN_QUIET = 0.02, 16


class Engine:
    def __init__(self, members: Members) -> None:
        self.members, self.config, self.environment = members, members.config, members.environment
        self.tree = self.config.tree
        self.locks = StripeLocks()
        self.marks = Marks(members)
        self.closing = threading.Event()
        self._chunk = self.config.chunk
        self._diversions: dict[str, bool] = {}
        self._requested, self._last_request = False, -math.inf
        drive, clock = self.config.drive, self.environment.clock
        self.pacer = Pacer(self.config, drive, clock, members.placings, members.queues) if drive else None

    @functools.cached_property
    def path(self) -> DataPath:
        """Made at the first I/O, since it loads numba."""
        with _loading:
            if "path" not in vars(self):
                vars(self)["path"] = DataPath(self.members, self.marks, self.pacer)
            return self.path

    @functools.cached_property
    def _requests(self) -> Requests:
        return Requests(self.members, self.path, self.locks)

    @functools.cached_property
    def address_of(self) -> Callable[[Bytes], int]:
        function: Callable[[Bytes], int] = self.path.executor.address_of
        return function

    def divert(self, reason: str, reads: bool = False) -> None:
        """Have the mount and the NBD server send their writes, or all requests, through `Array`.

        On return, none that went past it is under way.
        """
        self._diversions[reason] = reads
        with self.quiet():
            pass

    def undivert(self, reason: str) -> None:
        self._diversions.pop(reason, None)

    def holding(self, start: int, end: int, exclusive: bool = True) -> contextlib.AbstractContextManager[None]:
        """Hold the stripes of a range of band offsets."""
        return self.locks.held(start // self._chunk, -(-end // self._chunk), exclusive)

    def batches_at_once(self) -> int:
        """Return how many batches upkeep may hold now: several only while no user would have to wait for them."""
        now = self.environment.clock.now()
        if self._requested:
            self._requested, self._last_request = False, now
        return 1 if self.pacer or now < self._last_request + _QUIET_SECONDS else _BATCHES_WHEN_QUIET

    def timed(self) -> contextlib.AbstractContextManager[None]:
        """Have the block's I/O take its modelled time. Enter it before any lock."""
        return self.pacer.timed() if self.pacer else contextlib.nullcontext()

    def transfer(self, writing: bool, offset: int, length: int, address: int, punching: bool = False) -> None:
        """Move bytes between the array and memory. All that can be moved is, before `DataLoss` is raised."""
        requests, self._requested = self._requests, True
        try:
            if requests.has_short_way and not punching and requests.at_once(writing, offset, length, address):
                return
            with self.timed():
                outcome = requests.transfer(writing, offset, length, address, punching)
            if outcome.unreadable:
                self._repair_in_passing(outcome.unreadable)
        except BaseException:
            self.locks.release_own()
            raise
        if outcome.lost and (lost := Ranges.of(outcome.lost).within(offset, offset + length)):
            raise DataLoss(lost.extents())

    def _repair_in_passing(self, unreadable: dict[int, Ranges]) -> None:
        for start, end in union(unreadable):
            with contextlib.suppress(OSError), self.holding(start, end):  # The request itself has succeeded.
                self.repair(unreadable, start, end)

    def repair(self, suspects: dict[int, Ranges], start: int, end: int) -> dict[int, Ranges]:
        """Rewrite the suspect ranges between two held offsets from redundancy. Return those that it cannot."""
        members, tried = self.members, None
        while (suspects := _within(suspects, start, end)) != tried:  # Its own reads may find more.
            job = DiskJob(self.config, 1, steps.restore, frozenset(suspects))
            job.unreadable = dict(suspects)
            for first, last in union(suspects):
                self.path.run(job, first, last)
            tried, suspects = suspects, job.unreadable
        unrepaired = {}
        for band, ranges in sorted(suspects.items()):
            good = ranges - job.lost.get(band, Ranges())
            if bad := ranges - good:
                unrepaired[band] = bad
                members.note_defects(band, self._still_unreadable(band, bad))
            if good and band not in members.damage.absent:
                members.report("repaired", band, good)
        return unrepaired

    def _still_unreadable(self, band: int, ranges: Ranges) -> Ranges:
        """Leave out what a write has cured since the read failed."""
        bad = Ranges()
        for start, end in ranges if band not in self.members.damage.absent else ():
            try:
                self.members.band(band).read_into(start, np.empty(end - start, np.uint8))
            except Unreadable as error:
                bad |= error.ranges
            except DiskError:
                bad = bad.plus(start, end)
        return bad

    def next_data(self, bands: Iterable[int], offset: int) -> int:
        """Return the offset up to which all these bands that are in service hold only zeros."""
        found = self.config.span
        for band in bands:
            if band not in self.members.damage.absent:
                try:
                    found = min(found, self.members.band(band).next_data(offset))
                except DiskError:
                    return offset  # The read that follows deals with it.
                if found - offset < self._chunk:
                    return offset
        return max(offset, found - found % self._chunk)

    def changing(self) -> contextlib.AbstractContextManager[object]:
        """Hold the members' state, while requests go on. The lock itself is returned: no interrupt can leak it."""
        if self.locks.refusal:
            raise self.locks.refusal()
        return self.members.mutex

    def quiet(self) -> contextlib.AbstractContextManager[None]:
        """Hold all stripes, so that no request is under way."""
        return self.locks.held()


def _within(ranges: dict[int, Ranges], start: int, end: int) -> dict[int, Ranges]:
    return {band: part for band, whole in ranges.items() if (part := whole.within(start, end))}
