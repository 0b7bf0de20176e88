"""The general way of a user's read or write: at any offset, cut into the jobs that the data path takes."""

import numpy as np

from nestraid.devices.device import SECTOR
from nestraid.devices.sums import BLOCK
from nestraid.engine.datapath import DataPath
from nestraid.engine.executor import memory_at
from nestraid.engine.jobs import Request
from nestraid.engine.locks import StripeLocks
from nestraid.engine.members import Members
from nestraid.engine.routing import Router
from nestraid.plan import planner as steps
from nestraid.plan.planner import Zone
from nestraid.ranges import Ranges


class Outcome:
    def __init__(self, punching: bool) -> None:
        self.punching = punching
        self.lost: list[tuple[int, int]] = []
        """Starts and ends."""
        self.unreadable: dict[int, Ranges] = {}


class Requests:
    """Offsets below `transfer` count from the start of a zone. A run is `ways` chunks; see `Addresses`."""

    def __init__(self, members: Members, path: DataPath, locks: StripeLocks) -> None:
        config, top = members.config, members.config.tree.top
        self._members = members
        self._path, self._locks, self._addresses = path, locks, config.addresses(top)
        self._chunk, self._ways, self._run = config.chunk, top.ways, config.chunk * top.ways
        self.grain = top.ways * (BLOCK if config.sums_offset else SECTOR if top.ways > 1 else 1)
        """The least that can be moved: a byte, or a block with checksums. Of RAID 3 whole sectors, on each way."""
        self._batches = {cells: path.batch(cells) for _, cells in map(top.zone_of, top.zones[:-1])}
        self._write_batch = path.batch(len(top.bands))
        self._first_zone = self._addresses.zone_at(0)
        levels = {node.level for node in config.tree.nodes.values() if node.level}
        mirrored = any(word.code.copies for level in levels for word in level.pattern(0).words)
        self.router = Router(members) if mirrored else None

    def batches(self, cells: int) -> tuple[int, int]:
        """Return the most stripes that one plan reads, and writes, in a zone of so many cells."""
        return self._batches[cells], self._write_batch

    def transfer(self, writing: bool, offset: int, length: int, address: int, punching: bool) -> Outcome:
        outcome = Outcome(punching)
        zone, zone_start, zone_end = self._first_zone
        offset = offset if length else 0  # An empty request has no zone, and may lie at the very end.
        while True:
            if offset >= zone_end:
                zone, zone_start, zone_end = self._addresses.zone_at(offset)
            at, size, stripe = offset - zone_start, min(length, zone_end - offset), self._chunk * zone[1]
            claim = self._locks.acquire(at // stripe, -(-(at + size) // stripe), writing)
            try:
                self._move(writing, zone, at, at + size, address, outcome)
            finally:
                self._locks.release(claim)
            if size == length:
                return outcome
            offset, length, address = offset + size, length - size, address + size

    def _move(self, writing: bool, zone: Zone, start: int, end: int, address: int, outcome: Outcome) -> None:
        run, grain = self._run, self.grain
        while start < end:
            if start % grain or end - start < grain:
                size = min(end - start, grain - start % grain)
                self._move_part(writing, zone, start, size, address, outcome)
            else:
                if start % run or end - start < run:
                    size = min(end - start, run - start % run)
                    size, runs = size - size % grain, 1
                else:
                    runs = (end - start) // run
                    size = runs * run
                if self._ways == 1:
                    self._move_chunks(
                        writing, zone, start // run, runs, start % run, size // runs, address, outcome
                    )
                else:
                    size = self._move_dealt(writing, zone, start, size, address, outcome)
            start, address = start + size, address + size

    def _move_part(self, writing: bool, zone: Zone, start: int, size: int, address: int, outcome: Outcome) -> None:
        """Move less than a grain, by way of a whole one."""
        skip, whole, before = start % self.grain, np.empty(self.grain, np.uint8), len(outcome.lost)
        bounds = start - skip, start - skip + self.grain
        self._move(False, zone, *bounds, whole.ctypes.data, outcome)
        if not writing:
            memory_at(address, size)[:] = whole[skip : skip + size]
        elif len(outcome.lost) == before:
            whole[skip : skip + size] = memory_at(address, size)
            self._move(True, zone, *bounds, whole.ctypes.data, outcome)

    def _move_dealt(self, writing: bool, zone: Zone, start: int, size: int, address: int, outcome: Outcome) -> int:
        """Move a batch of runs, or a part of one, whose bytes RAID 3 deals out. Return the bytes moved."""
        chunk, ways, run = self._chunk, self._ways, self._run
        size = min(size, self._batches[zone[1]] * zone[1] * chunk)
        runs, width = size // run or 1, min(size, run) // ways
        chunks = np.empty((runs, ways, chunk), np.uint8)
        dealt = memory_at(address, size).reshape(runs, width, ways).transpose(0, 2, 1)
        if writing:
            chunks[:, :, :width] = dealt
        first, column = start // run * ways, start % run // ways
        self._move_chunks(writing, zone, first, runs * ways, column, width, chunks.ctypes.data, outcome)
        if not writing:
            dealt[:] = chunks[:, :, :width]
        return size

    def _move_chunks(
        self,
        writing: bool,
        zone: Zone,
        first: int,
        count: int,
        column: int,
        width: int,
        address: int,
        outcome: Outcome,
    ) -> None:
        chunk, cells = self._chunk, zone[1]
        step, router = (steps.write, None) if writing else (steps.read, self.router)
        job = Request(step, router, zone, chunk, first, count, column, address)
        job.batch, job.unreadable, job.punching = (
            self._write_batch if writing else self._batches[cells],
            outcome.unreadable,
            outcome.punching and writing,
        )
        if self._members.shunned and not writing:
            job.shunned = self._members.shunned
        self._path.run(job, first // cells * chunk + column, (first + count - 1) // cells * chunk + column + width)
        outcome.lost += job.unserved
        for piece in job.lost:
            outcome.lost.append(self._addresses.range_of(*piece))
