"""Runs a program (`nestraid.plan.program`): its system calls and its kernel calls.

It handles only success. After any failed transfer Python repeats the phase through the devices, which
say exactly what went wrong.
"""

import errno
import os
from typing import Any

from nestraid.devices.file import KEEP_SIZE, PAGE
from nestraid.devices.sums import BLOCK, SUM_BYTES, TABLE_WORDS
from nestraid.engine.compiled import records
from nestraid.engine.compiled.memory import INT, LONG, address_of, c_function, jitable, last_errno, record_at
from nestraid.engine.compiled.records import (
    WORD,
    BandEntry,
    DiskEntry,
    Geometry,
    Record,
    Run,
    Workspace,
    record,
    scratch_pitch,
)
from nestraid_kernels.jit import bytes_at, call_kernel, halves_at, words_at

_MOST_PROBED = 16 << 10
"""Beyond this, a system call is cheaper than a look at each page."""
_preadv = c_function("preadv", LONG, INT, LONG, INT, LONG)
_pwritev = c_function("pwritev", LONG, INT, LONG, INT, LONG)
_pread = c_function("pread", LONG, INT, LONG, LONG, LONG)
_pwrite = c_function("pwrite", LONG, INT, LONG, LONG, LONG)
_lseek = c_function("lseek", LONG, INT, LONG, INT)
_fallocate = c_function("fallocate", INT, INT, INT, LONG, LONG)


@record
class Sections(Record):
    """The start of a program: at which word each of its parts begins."""

    reads: int
    sums: int
    writes: int
    zeros: int
    end: int


@record
class Transfer(Record):
    """The numbers of its `count` buffers follow it."""

    band: int
    nth: int
    count: int


@record
class Sum(Record):
    """The numbers of its source buffers follow it, and then those of its outputs."""

    table: int
    sources: int
    outputs: int


@record
class Vector(Record):
    """C's `struct iovec`."""

    base: int
    length: int


HEAD_WORDS = 3
"""The size of a `Transfer`, and of a `Sum`."""
geometry_at, workspace_at, run_at = record_at(Geometry), record_at(Workspace), record_at(Run)
sections_at, vector_at = record_at(Sections), record_at(Vector)
_disk_at, _band_at = record_at(DiskEntry), record_at(BandEntry)
jitable(scratch_pitch)
_transfer_at, _sum_at = record_at(Transfer), record_at(Sum)


@jitable
def transfer_at(program: int, word: int) -> Transfer:
    return _transfer_at(program + WORD * word, 0)


@jitable
def _buffer(geometry: Geometry, space: Workspace, run: Run, word: int) -> int:
    """Return the address of the buffer that a word of the program names."""
    number: int = words_at(run.program)[word]
    return run.user + number * geometry.chunk if number >= 0 else space.scratch + ~number * scratch_pitch(run.width)


@jitable
def disk_of(geometry: Geometry, transfer: Transfer) -> DiskEntry:
    return _disk_at(geometry.disks, _band_at(geometry.bands, transfer.band).disk)


@jitable
def locate(geometry: Geometry, transfer: Transfer, start: int) -> tuple[int, int]:
    """Return the file offset of a transfer's first buffer, and the distance to the next."""
    band = _band_at(geometry.bands, transfer.band)
    pitch, column = band.stride * geometry.chunk, start & (geometry.chunk - 1)
    offset = geometry.data_offset + band.start + (start - column) * band.stride + transfer.nth * pitch + column
    return offset, pitch


@jitable
def _is_cut_short(geometry: Geometry, disk: DiskEntry) -> bool:
    return _lseek(disk.fd, 0, os.SEEK_END) < geometry.file_size


@jitable
def _may_be_gap(vectors: int, count: int, offset: int) -> bool:
    """Return whether what was read has a zero at the end of some page, or at its own end. See `MemberFile`."""
    length = vector_at(vectors, 0).length
    if count * length > _MOST_PROBED:
        return True
    for index in range(count):
        data = bytes_at(vector_at(vectors, index).base)
        for at in range(PAGE - 1 - (offset + index * length) % PAGE, length, PAGE):
            if not data[at]:
                return True
        if not data[length - 1]:
            return True
    return False


@jitable
def _compute_sums(geometry: Geometry, space: Workspace, vectors: int, count: int) -> None:
    each = vector_at(vectors, 0).length // BLOCK
    for index in range(count):
        into = space.sums + SUM_BYTES * each * index
        call_kernel(geometry.crc_kernel, vector_at(vectors, index).base, each, BLOCK, into)
    for block in range(each * count):
        halves_at(space.sums)[block] ^= geometry.sum_of_zeros


@jitable
def _note_sums(geometry: Geometry, space: Workspace, fd: int, first: int, blocks: int) -> None:
    """Do as `sums.note_in_table` does, with the checksums just computed, from block `first` on."""
    notes, place = space.sums + records.SUMS_BYTES // 2, first % TABLE_WORDS
    for block in range(blocks):
        halves_at(notes)[block] = halves_at(space.sums)[block] ^ ~(first + block)
    fitting = min(blocks, TABLE_WORDS - place)
    _pwrite(fd, notes, SUM_BYTES * fitting, geometry.notes_offset + SUM_BYTES * place)
    if fitting < blocks:
        _pwrite(fd, notes + SUM_BYTES * fitting, SUM_BYTES * (blocks - fitting), geometry.notes_offset)


@jitable
def _read(geometry: Geometry, space: Workspace, disk: DiskEntry, offset: int, vectors: int, count: int) -> bool:
    first = vector_at(vectors, 0)
    length = count * first.length
    done = _pread(disk.fd, first.base, length, offset) if count == 1 else _preadv(disk.fd, vectors, count, offset)
    if done != length or (_may_be_gap(vectors, count, offset) and _is_cut_short(geometry, disk)):
        return False
    if geometry.sums_offset:
        _compute_sums(geometry, space, vectors, count)
        stored, blocks = space.sums + records.SUMS_BYTES // 2, length // BLOCK
        at = geometry.sums_offset + (offset - geometry.data_offset) // BLOCK * SUM_BYTES
        if _pread(disk.fd, stored, SUM_BYTES * blocks, at) != SUM_BYTES * blocks:
            return False
        for block in range(blocks):
            if halves_at(space.sums)[block] != halves_at(stored)[block]:
                return False
    disk.reads, disk.bytes_read = disk.reads + 1, disk.bytes_read + length
    disk.head = offset + length - geometry.data_offset
    return True


@jitable
def _write(geometry: Geometry, space: Workspace, disk: DiskEntry, offset: int, vectors: int, count: int) -> bool:
    first = vector_at(vectors, 0)
    length, block = count * first.length, (offset - geometry.data_offset) // BLOCK
    if offset + length == geometry.file_size and _is_cut_short(geometry, disk):
        return False
    if geometry.sums_offset:
        _compute_sums(geometry, space, vectors, count)
        if geometry.notes_offset:
            _note_sums(geometry, space, disk.fd, block, length // BLOCK)
    done = _pwrite(disk.fd, first.base, length, offset) if count == 1 else _pwritev(disk.fd, vectors, count, offset)
    if done != length or (offset % PAGE != 0 and _is_cut_short(geometry, disk)):
        return False
    if geometry.sums_offset:
        size = length // BLOCK * SUM_BYTES
        if _pwrite(disk.fd, space.sums, size, geometry.sums_offset + block * SUM_BYTES) != size:
            return False
    disk.unflushed = 1  # Only now: a flush that cleared the flag earlier would leave the checksums behind.
    disk.writes, disk.bytes_written = disk.writes + 1, disk.bytes_written + length
    disk.head = offset + length - geometry.data_offset
    return True


@jitable
def _move_all(geometry: Geometry, space: Workspace, run: Run, word: int, stop: int, writing: bool) -> bool:
    """Do the transfers between two words of the program."""
    while word < stop:
        transfer = transfer_at(run.program, word)
        disk, (offset, pitch) = disk_of(geometry, transfer), locate(geometry, transfer, run.start)
        for index in range(transfer.count):
            vector = vector_at(space.vectors, index)
            vector.base, vector.length = _buffer(geometry, space, run, word + HEAD_WORDS + index), run.width
        together = transfer.count if pitch == geometry.chunk else 1
        for index in range(0, transfer.count, together):
            at, vectors = offset + index * pitch, address_of(vector_at(space.vectors, index))
            if writing and not _write(geometry, space, disk, at, vectors, together):
                return False
            if not writing and not _read(geometry, space, disk, at, vectors, together):
                return False
        word += HEAD_WORDS + transfer.count
    return True


@jitable
def _sum_all(geometry: Geometry, space: Workspace, run: Run, word: int, stop: int) -> None:
    while word < stop:
        step = _sum_at(run.program + WORD * word, 0)
        for index in range(step.sources + step.outputs):
            words_at(space.vectors)[index] = _buffer(geometry, space, run, word + HEAD_WORDS + index)
        outputs = space.vectors + WORD * step.sources
        call_kernel(geometry.coding_kernel, step.table, space.vectors, outputs, run.width)
        word += HEAD_WORDS + step.sources + step.outputs


@jitable
def _reserve_range(geometry: Geometry, disk: DiskEntry, offset: int, end: int) -> int:
    known: Any = words_at(geometry.reserved)
    first, last = offset >> records.GRANULE_BITS, (end - 1) >> records.GRANULE_BITS
    tag, spread = disk.serial << 36, disk.serial * records.SCATTER
    while first <= last and known[(spread + first) % records.RESERVED_WORDS] == tag + first:
        first += 1
    if first > last:
        return 0
    offset, end = first << records.GRANULE_BITS, min((last + 1) << records.GRANULE_BITS, geometry.file_size)
    if _fallocate(disk.fd, KEEP_SIZE, offset, end - offset):
        code = last_errno()
        if code == errno.EOPNOTSUPP:
            return records.NO_FALLOCATE
        return code if code == errno.ENOSPC or code == errno.EDQUOT else 0
    for granule in range(first, last + 1):
        known[(spread + granule) % records.RESERVED_WORDS] = tag + granule
    return 0


@jitable
def _reserve_all(geometry: Geometry, run: Run, word: int, stop: int) -> int:
    """Allocate what the writes will cover, so that a full host shows before the first of them."""
    code = 0
    while word < stop and not code:
        transfer = transfer_at(run.program, word)
        disk, (offset, pitch) = disk_of(geometry, transfer), locate(geometry, transfer, run.start)
        end = offset + (transfer.count - 1) * pitch + run.width
        if disk.fd >= 0 and end > disk.allocated:
            code = _reserve_range(geometry, disk, offset, end)
        if disk.fd >= 0 and geometry.sums_offset and not code:
            first, last = (offset - geometry.data_offset) // BLOCK, (end - geometry.data_offset) // BLOCK
            sums = geometry.sums_offset
            code = _reserve_range(geometry, disk, sums + first * SUM_BYTES, sums + last * SUM_BYTES)
        word += HEAD_WORDS + transfer.count
    return code


@jitable
def _all_zero(geometry: Geometry, space: Workspace, run: Run, word: int, stop: int) -> bool:
    bits = 0
    for named in range(word, stop):
        content = words_at(_buffer(geometry, space, run, named))
        for index in range(run.width // WORD):
            bits |= content[index]
    return not bits


def execute(geometry_address: int, workspace: int, run_address: int, phases: int) -> int:
    """Do some phases of a run."""
    geometry, space, run = geometry_at(geometry_address, 0), workspace_at(workspace, 0), run_at(run_address, 0)
    at = sections_at(run.program, 0)
    if phases & records.READ and not _move_all(geometry, space, run, at.reads, at.sums, False):
        return records.READ_FAILED
    if phases & records.SUM:
        _sum_all(geometry, space, run, at.sums, at.writes)
    if phases & records.VERIFY and not _all_zero(geometry, space, run, at.zeros, at.end):
        return records.NOT_ZERO
    code = _reserve_all(geometry, run, at.writes, at.zeros) if phases & records.RESERVE else 0
    if code:
        return code
    if phases & records.WRITE and not _move_all(geometry, space, run, at.writes, at.zeros, True):
        return records.WRITE_FAILED
    return 0
