"""An open array's engine: its members, its locks, and reads and writes at any offset."""

import contextlib
import functools
import threading
from collections.abc import Iterable, Iterator

import numpy as np

from nestraid.devices.device import DiskError, Unreadable
from nestraid.devices.disk import BLOCK
from nestraid.engine.datapath import DataPath
from nestraid.engine.executor import memory_at
from nestraid.engine.intent import Marks
from nestraid.engine.jobs import DiskJob, Request
from nestraid.engine.locks import StripeLocks
from nestraid.engine.members import Members
from nestraid.errors import DataLoss
from nestraid.plan import planner as steps
from nestraid.plan.planner import Step
from nestraid.ranges import Ranges

_loading = threading.Lock()


class Engine:
    def __init__(self, members: Members) -> None:
        self.members, self.config, self.environment = members, members.config, members.environment
        self.tree = self.config.tree
        self.locks = StripeLocks()
        self.marks = Marks(members)
        self.closing = threading.Event()
        self._chunk, self._cells = self.config.chunk, self.tree.cells
        self._stripe_bytes = self._chunk * self._cells
        self._checksums = bool(self.config.sums_offset)

    @functools.cached_property
    def path(self) -> DataPath:
        """Made at the first I/O, since it loads numba."""
        with _loading:
            if "path" not in vars(self):
                path = DataPath(self.members, self.marks)
                self._batch = path.batch(self._cells)
                vars(self)["path"] = path
            return self.path

    def holding(self, start: int, end: int, exclusive: bool = True) -> contextlib.AbstractContextManager[None]:
        """Hold the stripes of a range of disk offsets."""
        return self.locks.held(start // self._chunk, -(-end // self._chunk), exclusive)

    def transfer(self, writing: bool, offset: int, length: int, address: int) -> None:
        """Move bytes between the array and memory. All that can be moved is, before `DataLoss` is raised."""
        step = steps.write if writing else steps.read
        lost: list[tuple[int, int]] = []
        unreadable: dict[int, Ranges] = {}
        claim = self.locks.acquire(
            offset // self._stripe_bytes, -(-(offset + length) // self._stripe_bytes), writing
        )
        try:
            if self._checksums and (offset | length) % BLOCK:
                self._move_padded(step, offset, length, address, lost, unreadable)
            else:
                self._move(step, offset, length, address, lost, unreadable)
        finally:
            self.locks.release(claim)
        if unreadable:
            self._repair_in_passing(unreadable)
        if lost:
            raise DataLoss(Ranges.of(lost).within(offset, offset + length).extents())

    def _move(
        self,
        step: Step,
        offset: int,
        length: int,
        address: int,
        lost: list[tuple[int, int]],
        unreadable: dict[int, Ranges],
    ) -> None:
        chunk, path = self._chunk, self.path
        while length:
            column = offset % chunk
            size = min(length, chunk - column) if column or length < chunk else length - length % chunk
            job = Request(step, chunk, self._cells, self._batch, offset, size, address)
            job.lost, job.unreadable = lost, unreadable
            path.run(job, job.start, job.end)
            offset, length, address = offset + size, length - size, address + size

    def _move_padded(
        self,
        step: Step,
        offset: int,
        length: int,
        address: int,
        lost: list[tuple[int, int]],
        unreadable: dict[int, Ranges],
    ) -> None:
        """Checksums cover whole blocks, so a partial block at either end goes through a whole one."""
        while length:
            skip = offset % BLOCK
            if not skip and length >= BLOCK:
                size = length - length % BLOCK
                self._move(step, offset, size, address, lost, unreadable)
            else:
                size, block, before = min(length, BLOCK - skip), np.empty(BLOCK, np.uint8), len(lost)
                self._move(steps.read, offset - skip, BLOCK, block.ctypes.data, lost, unreadable)
                if step is steps.read:
                    memory_at(address, size)[:] = block[skip : skip + size]
                elif len(lost) == before:
                    block[skip : skip + size] = memory_at(address, size)
                    self._move(step, offset - skip, BLOCK, block.ctypes.data, lost, unreadable)
            offset, length, address = offset + size, length - size, address + size

    def _repair_in_passing(self, unreadable: dict[int, Ranges]) -> None:
        for start, end in union(unreadable):
            with self.holding(start, end), contextlib.suppress(OSError):  # The request itself has succeeded.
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
        for disk, ranges in sorted(suspects.items()):
            good = ranges - job.lost.get(disk, Ranges())
            if bad := ranges - good:
                unrepaired[disk] = bad
                members.note_defects(disk, self._still_unreadable(disk, bad))
            if good and disk not in members.view.absent:
                self.environment.emit("repaired", node=members.names[disk], ranges=good.extents())
        return unrepaired

    def _still_unreadable(self, disk: int, ranges: Ranges) -> Ranges:
        """Leave out what a write has cured since the read failed."""
        bad = Ranges()
        for start, end in ranges if disk not in self.members.view.absent else ():
            try:
                self.members.disk(disk).read_into(start, np.empty(end - start, np.uint8))
            except Unreadable as error:
                bad |= error.ranges
            except DiskError:
                bad = bad.plus(start, end)
        return bad

    def next_data(self, disks: Iterable[int], offset: int) -> int:
        """Return the offset up to which all these disks that are in service hold only zeros."""
        found = self.config.disk_size
        for disk in disks:
            if disk not in self.members.view.absent:
                try:
                    found = min(found, self.members.disk(disk).next_data(offset))
                except DiskError:
                    return offset  # The read that follows deals with it.
                if found - offset < self._chunk:
                    return offset
        return max(offset, found - found % self._chunk)

    @contextlib.contextmanager
    def changing(self) -> Iterator[None]:
        """Hold the members' state, while requests go on."""
        with self.members.mutex:
            if self.locks.refusal:
                raise self.locks.refusal()
            yield

    @contextlib.contextmanager
    def quiet(self) -> Iterator[None]:
        """Hold the members' state with no request under way."""
        with self.locks.held(), self.members.mutex:
            yield


def _within(ranges: dict[int, Ranges], start: int, end: int) -> dict[int, Ranges]:
    return {disk: part for disk, whole in ranges.items() if (part := whole.within(start, end))}


def union(ranges: dict[int, Ranges]) -> Ranges:
    return Ranges.of(pair for disk_ranges in ranges.values() for pair in disk_ranges)
