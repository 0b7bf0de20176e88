"""Runs a program: in compiled code where its disks are plain files, else through their devices."""

import contextlib
import ctypes
import functools
import mmap
import os
import threading
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from nestraid.devices.device import Bytes, DiskError, Transient
from nestraid.devices.file import PAGE
from nestraid.devices.sums import BLOCK, TABLE_OFFSET, sum_of_zeros
from nestraid.engine.compiled import records
from nestraid.engine.compiled.records import (
    BandEntry,
    DiskEntry,
    Geometry,
    PlanEntry,
    Run,
    Workspace,
    scratch_pitch,
)
from nestraid.engine.members import Members
from nestraid.engine.threads import Helpers
from nestraid.plan.program import Program, Transfer
from nestraid.ranges import Ranges
from nestraid_kernels import active_isa

TRIES = 3
SCRATCH_BYTES = 32 << 20
_PROGRAMS_WORTH_A_THREAD = 4
_VIEW_WORDS = 16
_FIRST_SCRATCH_BYTES = 256 << 10
_HUGE_PAGE = 2 << 20
_COMPUTING = records.SUM | records.RESERVE


class Failure(NamedTuple):
    """A call that failed, with its band offsets."""

    transfer: Transfer
    start: int
    end: int
    error: Exception


class Frame(threading.local):
    """A thread's memory. Python's programs use the first of its `runs`."""

    def __init__(self, bands: int) -> None:
        self._work = np.empty(records.SUMS_BYTES // records.WORD + 3 * bands + 2048, np.int64)
        self.runs, self.wanted = (Run * records.MOST_RUNS)(), PlanEntry()
        self.run: Run = self.runs[0]
        sums = self._work.ctypes.data
        self.workspace = Workspace(
            sums=sums, vectors=sums + records.SUMS_BYTES, runs=self.run.address, wanted=self.wanted.address
        )
        self._view = np.zeros(_VIEW_WORDS, np.int64)
        self.workspace.py_buffer = self._view.ctypes.data
        self.address = self.workspace.address
        self.memory: Bytes = np.empty(0, np.uint8)
        self.make_room(_FIRST_SCRATCH_BYTES)

    def make_room(self, size: int) -> None:
        """Have at least this much scratch."""
        if size > self.workspace.scratch_bytes:
            page = _HUGE_PAGE if size > _HUGE_PAGE // 8 else PAGE
            size += -size % page
            memory = np.empty(size + page, np.uint8)  # From 4 MiB on, numpy asks for huge pages.
            memory = memory[-memory.ctypes.data % page :]
            self.workspace.scratch_bytes = 0
            self.memory = memory
            self.workspace.scratch, self.workspace.scratch_bytes = memory.ctypes.data, size


class Executor:
    def __init__(self, members: Members) -> None:
        # All compiled code is loaded here, so that none is in the middle of work that is timed.
        from nestraid.engine.compiled import entries
        from nestraid_kernels.kernel import kernel

        config, rows = members.config, members.config.tree.rows
        self.isa = active_isa()
        self._members, self._chunk, self._entries = members, config.chunk, entries
        # A mapping is cleared only where it is touched; `np.zeros` may clear it all.
        reserved = mmap.mmap(-1, records.WORD * records.RESERVED_WORDS, mmap.MAP_PRIVATE)
        self._reserved = np.frombuffer(reserved, np.int64)
        bands = [BandEntry(band // rows, each.start, each.stride) for band, each in enumerate(members.placings)]
        self._bands = (BandEntry * len(bands))(*bands)
        self.geometry = geometry = Geometry(
            chunk=config.chunk,
            data_offset=config.data_offset,
            file_size=config.file_size,
            disks=ctypes.addressof(members.table),
            bands=ctypes.addressof(self._bands),
            coding_kernel=kernel(self.isa).address,
            reserved=self._reserved.ctypes.data,
        )
        if config.sums_offset:
            from nestraid_kernels.crc import crc_kernel

            geometry.sums_offset, geometry.sum_of_zeros = config.sums_offset, sum_of_zeros()
            geometry.crc_kernel = crc_kernel(BLOCK).address
            geometry.notes_offset = 0 if config.consistency == "journal" else TABLE_OFFSET
        for name, its_bands in members.bands.items():
            if disk := members.disks.get(name):
                members.entry(its_bands.start).allocated = disk.file.next_hole(config.data_offset)
        self.frame = Frame(len(members.placings))
        self._helpers = Helpers(1, "stream")
        self._shares_streams = members.environment.background and len(os.sched_getaffinity(0)) > 1
        self._execute = functools.partial(entries.execute.call, geometry.address)

    def address_of(self, buffer: Bytes) -> int:
        """Return where a buffer lies, several times sooner than numpy does."""
        return self._entries.locate.call(id(buffer), self.frame.address) or buffer.ctypes.data

    def _run(self, program: Program, phases: int) -> int:
        """Run some phases in compiled code. Return 0, or which kind of transfer failed."""
        status = self._execute(self.frame.address, self.frame.workspace.runs, phases)
        if status > 0:
            raise OSError(status, os.strerror(status), str(self._members.directory))
        if status == records.NO_FALLOCATE:
            self._reserve_slowly(program)
            return 0
        return status

    def _reserve_slowly(self, program: Program) -> None:
        for transfer in program.writes:
            disk, placing = self._members.band(transfer.band)
            for start, end in placing.runs(*self._extent(transfer)):
                with contextlib.suppress(DiskError):  # The write that follows deals with it.
                    disk.reserve(placing.on_disk(start), end - start)

    def stream(self, programs: list[Program], start: int, step: int) -> int:
        """Run programs over whole chunks, `step` apart, until one fails. Return how many have succeeded.

        A long series comes only while no user is at work, and is shared with a second thread. After a failure
        in the first half some of the second may have run too, so the programs must be fit to run again.
        """
        half = len(programs) // 2
        if half < _PROGRAMS_WORTH_A_THREAD or not self._shares_streams:
            return self._stream(programs, start, step)
        parts = (programs[:half], start), (programs[half:], start + half * step)
        tasks = self._helpers.run([functools.partial(self._stream, *part, step) for part in parts])
        first, second = (task.result() for task in tasks)
        return first + second if first == half else first

    def _stream(self, programs: list[Program], start: int, step: int) -> int:
        frame, addresses = self.frame, np.array([program.address for program in programs], np.int64)
        frame.make_room(max(program.scratch_buffers for program in programs) * self._chunk)
        frame.run.user, frame.run.start, frame.run.width = 0, start, self._chunk
        stream, execute = self._entries.stream.call, self._entries.execute.address
        return stream(execute, self.geometry.address, frame.address, addresses.ctypes.data, len(programs), step)

    def load(self, program: Program, user: int, start: int, width: int) -> list[Failure]:
        """Read, compute, and reserve space for the writes. After a failed read nothing is computed."""
        frame = self.frame
        frame.make_room(program.scratch_buffers * scratch_pitch(width))
        run = frame.run
        run.program, run.user, run.start, run.width = program.address, user, start, width
        if program.mask & self._members.damage.layered or self._run(program, records.READ | _COMPUTING):
            if failures := self._each(program.reads, self._read):
                return failures
            self._run(program, _COMPUTING)
        return []

    def punch_zeros(self, program: Program) -> None:
        """Give back the space of the whole pages of zeros that this thread has just stored."""
        members, base = self._members, self._members.config.data_offset
        for transfer in (transfer for transfer in program.writes if members.disk(transfer.band).plain):
            (start, end), entry = self._extent(transfer), members.entry(transfer.band)
            parts = zip(range(start, end, self._chunk), self._parts(transfer), strict=True)
            zeros = Ranges.of((at, at + len(part)) for at, part in parts if not part.max())
            for first, last in members.placings[transfer.band].disk_ranges(zeros).shifted(base):
                granules = np.arange(first >> records.GRANULE_BITS, (last >> records.GRANULE_BITS) + 1)
                self._reserved[(entry.serial * records.SCATTER + granules) % records.RESERVED_WORDS] = 0
                entry.allocated = min(entry.allocated, first)
                members.disk(transfer.band).file.punch(first, last - first)

    def store(self, program: Program) -> list[Failure]:
        """Do the writes of the program that this thread has just loaded. One failure stops no other write."""
        if program.mask & self._members.damage.layered or self._run(program, records.WRITE):
            return self._each(program.writes, self._write)
        return []

    def scratch(self, number: int) -> Bytes:
        """Return a scratch buffer of this thread's last run."""
        width = self.frame.run.width
        return self.frame.memory[~number * scratch_pitch(width) :][:width]

    def content(self, transfer: Transfer) -> tuple[int, Bytes]:
        """Return the band offset and the bytes of one of the loaded program's transfers."""
        parts = self._parts(transfer)
        return self._extent(transfer)[0], parts[0] if len(parts) == 1 else np.concatenate(parts)

    def on_disk(self, transfer: Transfer) -> list[tuple[int, Bytes]]:
        """Return the same as runs, each with its offset in the disk's data area."""
        (offset, data), placing = self.content(transfer), self._members.placings[transfer.band]
        runs = placing.runs(offset, offset + len(data))
        return [(placing.on_disk(first), data[first - offset : last - offset]) for first, last in runs]

    def _extent(self, transfer: Transfer) -> tuple[int, int]:
        run = self.frame.run
        start = run.start + transfer.nth * self._chunk
        return start, start + len(transfer.buffers) * run.width

    def _parts(self, transfer: Transfer) -> list[Bytes]:
        user, width = self.frame.run.user, self.frame.run.width
        return [
            self.scratch(number) if number < 0 else memory_at(user + number * self._chunk, width)
            for number in transfer.buffers
        ]

    def _each(self, transfers: list[Transfer], call: Callable[[Transfer], None]) -> list[Failure]:
        failures: list[Failure] = []
        for transfer in transfers:
            for tries_left in reversed(range(TRIES)):
                try:
                    call(transfer)
                except (DiskError, OSError) as error:
                    if isinstance(error, Transient):
                        disk = self._members.disk(transfer.band)
                        disk.transient_errors, disk.errors = disk.transient_errors + 1, disk.errors + 1
                        if tries_left and not self._members.is_flaky(transfer.band):
                            continue
                    failures.append(Failure(transfer, *self._extent(transfer), error))
                break
        return failures

    def _read(self, transfer: Transfer) -> None:
        start, end = self._extent(transfer)
        parts = self._parts(transfer)
        buffer = parts[0] if len(parts) == 1 else np.empty(end - start, np.uint8)
        self._members.band(transfer.band).read_into(start, buffer)
        if len(parts) > 1:
            for part, content in zip(parts, buffer.reshape(len(parts), -1), strict=True):
                part[:] = content
        entry = self._done(transfer.band, start, end)
        entry.reads, entry.bytes_read = entry.reads + 1, entry.bytes_read + end - start

    def _write(self, transfer: Transfer) -> None:
        self._members.write(transfer.band, *self.content(transfer))
        start, end = self._extent(transfer)
        entry = self._done(transfer.band, start, end)
        entry.writes, entry.bytes_written = entry.writes + 1, entry.bytes_written + end - start

    def _done(self, band: int, start: int, end: int) -> DiskEntry:
        entry = self._members.entry(band)
        entry.head = self._members.placings[band].on_disk(end - 1) + 1
        self._members.clear_defects(band, start, end)
        return entry


class CountingExecutor(Executor):
    """Keeps `Members.queues`, for the policy that looks at them."""

    _counting = threading.Lock()

    @contextlib.contextmanager
    def _queued(self, transfers: list[Transfer]) -> Iterator[None]:
        def count(change: int) -> None:
            with self._counting:
                for transfer in transfers:
                    self._members.queues[transfer.band // self._members.config.tree.rows] += change

        count(1)
        try:
            yield
        finally:
            count(-1)

    def load(self, program: Program, user: int, start: int, width: int) -> list[Failure]:
        with self._queued(program.reads):
            return super().load(program, user, start, width)

    def store(self, program: Program) -> list[Failure]:
        with self._queued(program.writes):
            return super().store(program)


_Window = ctypes.c_uint8 * (1 << 40)


def memory_at(address: int, length: int) -> Bytes:
    """Return a view of memory that the caller keeps alive."""
    return np.frombuffer(memoryview(_Window.from_address(address)), np.uint8, length)
