"""Runs a program: in compiled code where its disks are plain files, else through their devices."""

import contextlib
import ctypes
import mmap
import os
import threading
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from nestraid.devices.device import Bytes, DiskError, Transient
from nestraid.devices.file import PAGE
from nestraid.devices.sums import BLOCK, TABLE_OFFSET, sum_of_zeros
from nestraid.engine import abi
from nestraid.engine.members import Members
from nestraid.plan.program import Program, Transfer
from nestraid.ranges import Ranges
from nestraid_kernels import active_isa

TRIES = 3
SCRATCH_BYTES = 32 << 20
_HUGE_PAGE = 2 << 20


class Failure(NamedTuple):
    """A call that failed, with its band offsets."""

    transfer: Transfer
    start: int
    end: int
    error: Exception


class Frame(threading.local):
    """A thread's buffers, and the run that they serve: `width` bytes a stripe, from band offset `start`."""

    def __init__(self, bands: int) -> None:
        self._work = np.empty(abi.SUMS_BYTES // 8 + 3 * bands + 2048, np.int64)
        self.work = self._work.ctypes.data
        self.capacity = 0
        self.memory: Bytes = np.empty(0, np.uint8)
        self.scratch = 0
        self.run = (0, 0, 0, 0, 0)
        """The caller's buffer, the scratch, its pitch, the start and the width."""

    def grow(self, size: int) -> None:
        page = _HUGE_PAGE if size > _HUGE_PAGE // 8 else PAGE
        size += -size % page
        memory = np.empty(size + page, np.uint8)  # From 4 MiB on, numpy asks for huge pages.
        self.memory = memory[-memory.ctypes.data % page :]
        self.scratch, self.capacity = self.memory.ctypes.data, size


class Executor:
    def __init__(self, members: Members) -> None:
        from nestraid.engine.native import executor, locator, streamer
        from nestraid_kernels.kernel import kernel

        config = members.config
        self.isa = active_isa()
        self._members, self._chunk = members, config.chunk
        # A mapping is cleared only where it is touched; `np.zeros` may clear it all.
        self._reserved = np.frombuffer(mmap.mmap(-1, 8 * abi.RESERVED_WORDS, mmap.MAP_PRIVATE), np.int64)
        self._table = np.zeros(abi.RESERVED + 1, np.int64)
        self._table[abi.KERNEL] = kernel(self.isa).address
        self._table[abi.CHUNK] = config.chunk
        self._table[abi.DATA_OFFSET] = config.data_offset
        self._table[abi.FILE_SIZE] = config.file_size
        self._table[abi.DISKS] = members.table.ctypes.data
        rows = config.tree.rows
        self._bands = np.array([(n // rows, *placing[:2]) for n, placing in enumerate(members.placings)], np.int64)
        self._table[abi.BANDS] = self._bands.ctypes.data
        if config.sums_offset:
            from nestraid_kernels.crc import crc_kernel

            self._table[abi.SUMS_OFFSET : abi.RESERVED] = (
                config.sums_offset,
                crc_kernel(BLOCK).address,
                sum_of_zeros(),
                0 if config.consistency == "journal" else TABLE_OFFSET,
            )
        for name, bands in members.bands.items():
            if disk := members.disks.get(name):
                members.entry(bands.start)[abi.ALLOCATED] = disk.file.next_hole(config.data_offset)
        self._table[abi.RESERVED] = self._reserved.ctypes.data
        self._array = self._table.ctypes.data
        # All compiled code is loaded here, so that none is in the middle of work that is timed.
        self._native, self._streamer, self.address_of = executor(), streamer(), locator()
        self._frame = Frame(len(members.placings))

    def run(self, program: Program, phases: int, user: int, start: int, width: int) -> int:
        """Run some phases in compiled code. Return 0, or which kind of transfer failed."""
        frame, pitch = self._frame, width + -width % 64
        if program.scratch_buffers * pitch > frame.capacity:
            frame.grow(program.scratch_buffers * pitch)
        run = frame.run = (user, frame.scratch, pitch, start, width)
        status: int = self._native(self._array, program.address, phases, frame.work, *run)
        if status > 0:
            raise OSError(status, os.strerror(status), str(self._members.directory))
        if status == abi.NO_FALLOCATE:
            self._reserve_slowly(program)
            return self.run(program, phases & abi.WRITE, user, start, width)
        return status

    def _reserve_slowly(self, program: Program) -> None:
        for transfer in program.writes:
            disk, placing = self._members.band(transfer.band)
            for start, end in placing.runs(*self._extent(transfer)):
                with contextlib.suppress(DiskError):  # The write that follows deals with it.
                    disk.reserve(placing.on_disk(start), end - start)

    def stream(self, programs: list[Program], start: int, step: int) -> int:
        """Run programs over whole chunks, `step` apart, until one fails. Return how many have succeeded."""
        frame, addresses = self._frame, np.array([program.address for program in programs], np.int64)
        if (size := max(program.scratch_buffers for program in programs) * self._chunk) > frame.capacity:
            frame.grow(size)
        done: int = self._streamer(
            self._array, addresses.ctypes.data, len(programs), frame.work, frame.scratch, start, step
        )
        return done

    def load(self, program: Program, user: int, start: int, width: int) -> list[Failure]:
        """Read, compute, and reserve space for the writes. After a failed read nothing is computed."""
        layered = program.mask & self._members.damage.layered
        if self.run(program, 0 if layered else abi.READ | abi.SUM | abi.RESERVE, user, start, width) or layered:
            if failures := self._each(program.reads, self._read):
                return failures
            self.run(program, abi.SUM | abi.RESERVE, user, start, width)
        return []

    def punch_zeros(self, program: Program) -> None:
        """Give back the space of the whole pages of zeros that this thread has just stored."""
        members, base = self._members, self._members.config.data_offset
        for transfer in (transfer for transfer in program.writes if members.disk(transfer.band).plain):
            (start, end), entry = self._extent(transfer), members.entry(transfer.band)
            parts = zip(range(start, end, self._chunk), self._parts(transfer), strict=True)
            zeros = Ranges.of((at, at + len(part)) for at, part in parts if not part.max())
            for first, last in members.placings[transfer.band].disk_ranges(zeros).shifted(base):
                granules = np.arange(first >> abi.GRANULE_BITS, (last >> abi.GRANULE_BITS) + 1)
                self._reserved[(entry[abi.SERIAL] * abi.SCATTER + granules) % abi.RESERVED_WORDS] = 0
                entry[abi.ALLOCATED] = min(entry[abi.ALLOCATED], first)
                members.disk(transfer.band).file.punch(first, last - first)

    def store(self, program: Program) -> list[Failure]:
        """Do the writes of the program that this thread has just loaded. One failure stops no other write."""
        frame = self._frame
        if program.mask & self._members.damage.layered or self._native(
            self._array, program.address, abi.WRITE, frame.work, *frame.run
        ):
            return self._each(program.writes, self._write)
        return []

    def scratch(self, number: int) -> Bytes:
        """Return a scratch buffer of this thread's last run."""
        _, _, pitch, _, width = self._frame.run
        return self._frame.memory[~number * pitch : ~number * pitch + width]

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
        *_, start, width = self._frame.run
        start += transfer.nth * self._chunk
        return start, start + len(transfer.buffers) * width

    def _parts(self, transfer: Transfer) -> list[Bytes]:
        user, *_, width = self._frame.run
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
        self._done(transfer.band, start, end, abi.READS, abi.BYTES_READ)

    def _write(self, transfer: Transfer) -> None:
        self._members.write(transfer.band, *self.content(transfer))
        self._done(transfer.band, *self._extent(transfer), abi.WRITES, abi.BYTES_WRITTEN)

    def _done(self, band: int, start: int, end: int, calls: int, volume: int) -> None:
        entry = self._members.entry(band)
        entry[calls] += 1
        entry[volume] += end - start
        entry[abi.HEAD] = self._members.placings[band].on_disk(end - 1) + 1
        self._members.clear_defects(band, start, end)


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
