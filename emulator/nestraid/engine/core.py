"""An open array's engine: its members, its locks, and reads and writes at any offset."""

import contextlib
import functools
import math
import threading
from collections import Counter
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

import numpy as np

from nestraid.devices.device import Bytes, DiskError, Unreadable
from nestraid.engine.compiled import records
from nestraid.engine.datapath import DataPath
from nestraid.engine.intent import Marks
from nestraid.engine.jobs import DiskJob
from nestraid.engine.locks import StripeLocks
from nestraid.engine.members import Members
from nestraid.engine.requests import Requests
from nestraid.errors import DataLoss
from nestraid.plan import planner as steps
from nestraid.plan.traffic import Traffic
from nestraid.ranges import FOREVER, Ranges
from nestraid.state.damagemap import DamageMap, union
from nestraid.timing.pacer import Pacer

if TYPE_CHECKING:
    from nestraid.engine.compiled_path import CompiledPath

_loading = threading.RLock()
_QUIET_SECONDS, _BATCHES_WHEN_QUIET = 0.02, 16


class Engine:
    def __init__(self, members: Members) -> None:
        self.members, self.config, self.environment = members, members.config, members.environment
        self.tree = self.config.tree
        self.locks = StripeLocks(members.take_logged_misses)
        self.marks = Marks(members)
        self.closing = threading.Event()
        self._chunk = self.config.chunk
        self.general_requests, self._requests_seen, self._last_request = 0, 0, -math.inf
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
    def compiled(self) -> "CompiledPath":
        """Made at the first request."""
        from nestraid.engine.compiled_path import CompiledPath

        with _loading:
            if "compiled" not in vars(self):
                compiled = CompiledPath(self.members, self.path, self._requests, self.locks, self.marks)
                if compiled.possible:
                    self.locks.share_with(compiled)
                    self.members.compiled = compiled
                vars(self)["compiled"] = compiled
            return self.compiled

    @functools.cached_property
    def address_of(self) -> Callable[[Bytes], int]:
        return self.path.executor.address_of

    def divert(self, reason: str, reads: bool = False) -> None:
        """Have the mount and the NBD server send their writes, or all requests, through `Array`.

        On return, none that went past it is under way.
        """
        compiled = self.compiled
        with self.members.switch:
            compiled.diversions[reason] = reads
            compiled.pause()

    def undivert(self, reason: str) -> None:
        compiled = self.compiled
        with self.members.switch:
            compiled.diversions.pop(reason, None)
            compiled.pause()

    def traffic(self) -> Counter[Traffic]:
        """Return the bytes of each chunk that users' requests have moved since the first call, by their traffic."""
        compiled = self.compiled
        if self.path.metered is None:
            self.path.start_metering()
            compiled.forget_plans()
        return compiled.served() + Counter(dict(self.path.metered or {}))

    def holding(self, start: int, end: int, exclusive: bool = True) -> contextlib.AbstractContextManager[None]:
        """Hold the stripes of a range of band offsets."""
        return self.locks.held(start // self._chunk, -(-end // self._chunk), exclusive)

    def batches_at_once(self) -> int:
        """Return how many batches upkeep may hold now: several only while no user would have to wait for them."""
        now = self.environment.clock.now()
        requests = self.general_requests + (self.compiled.requests if "compiled" in vars(self) else 0)
        if requests != self._requests_seen:
            self._requests_seen, self._last_request = requests, now
        return 1 if self.pacer or now < self._last_request + _QUIET_SECONDS else _BATCHES_WHEN_QUIET

    def timed(self) -> contextlib.AbstractContextManager[None]:
        """Have the block's I/O take its modelled time. Enter it before any lock."""
        return self.pacer.timed() if self.pacer else contextlib.nullcontext()

    def transfer(self, writing: bool, offset: int, length: int, address: int, punching: bool = False) -> None:
        """Move bytes between the array and memory. All that can be moved is, before `DataLoss` is raised."""
        compiled = self.compiled
        try:
            kind = records.ENGINE_WRITE if writing else records.ENGINE_READ
            if not punching and compiled.transfer(kind, offset, length, address):
                return
            self.general_requests += 1
            with self.timed():
                outcome = self._requests.transfer(writing, offset, length, address, punching)
            if outcome.unreadable:
                self._repair_in_passing(outcome.unreadable)
        except BaseException:
            self.locks.release_own()
            compiled.finish_write()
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
            except DiskError as error:
                self.members.retire_if_gone(band, error)
                bad = bad.plus(start, end)
        return bad

    def next_data(self, bands: Iterable[int], offset: int, known: DamageMap | None = None) -> int:
        """Return the offset up to which all these bands that are in service hold only zeros.

        A disk may leave at any moment. So whoever concludes that the data is zeros gives the damage under which
        it was `known` to be readable.
        """
        found, absent = self.config.span, (known or self.members.damage).absent
        for band in bands:
            if band not in absent:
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

    def looking(self) -> contextlib.AbstractContextManager[None]:
        """Keep the disks' files open and in their slots. It holds a stripe that no request has."""
        return self.locks.held(FOREVER - 1, FOREVER, exclusive=False)

    def quiet(self) -> contextlib.AbstractContextManager[None]:
        """Hold all stripes, so that no request is under way."""
        return self.locks.held()


def _within(ranges: dict[int, Ranges], start: int, end: int) -> dict[int, Ranges]:
    return {band: part for band, whole in ranges.items() if (part := whole.within(start, end))}
