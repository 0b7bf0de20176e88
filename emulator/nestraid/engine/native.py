"""The compiled executor: a program's system calls and kernel calls, without the GIL.

It handles only success. After any failed transfer the caller repeats the phase through the
devices, which say exactly what went wrong.
"""

import errno
import functools
import os
from typing import Any

import numba
from numba import types
from numba.extending import register_jitable

from nestraid.devices.file import KEEP_SIZE, PAGE
from nestraid.devices.sums import BLOCK, SUM_BYTES, TABLE_WORDS
from nestraid.engine import abi
from nestraid_kernels.jit import bytes_at, call_kernel, compiled, halves_at, words_at

_MOST_PROBED = 16 << 10
"""Beyond this, a system call is cheaper than a look at each page."""
_INT, _LONG = types.int32, types.int64
_preadv = types.ExternalFunction("preadv", _LONG(_INT, _LONG, _INT, _LONG))
_pwritev = types.ExternalFunction("pwritev", _LONG(_INT, _LONG, _INT, _LONG))
_pread = types.ExternalFunction("pread", _LONG(_INT, _LONG, _LONG, _LONG))
_pwrite = types.ExternalFunction("pwrite", _LONG(_INT, _LONG, _LONG, _LONG))
_lseek = types.ExternalFunction("lseek", _LONG(_INT, _LONG, _INT))
_fallocate = types.ExternalFunction("fallocate", _INT(_INT, _INT, _LONG, _LONG))
_errno_location = types.ExternalFunction("__errno_location", _LONG())


def _address(number: int, buffers: tuple[int, int, int, int]) -> int:
    user, chunk, scratch, pitch = buffers
    return user + number * chunk if number >= 0 else scratch + ~number * pitch


def _band(array: Any, number: int, start: int, nth: int) -> tuple[Any, int, int]:
    """Return a band's disk, the file offset of its chunk in a stripe, and the distance to the next."""
    band, chunk = words_at(array[abi.BANDS] + 8 * abi.BAND_WORDS * number), array[abi.CHUNK]
    disk, pitch = words_at(array[abi.DISKS] + 8 * abi.DISK_WORDS * band[abi.DISK]), band[abi.STRIDE] * chunk
    return disk, array[abi.DATA_OFFSET] + band[abi.START] + (start // chunk + nth) * pitch + start % chunk, pitch


def _may_be_gap(vectors: Any, count: int, offset: int) -> bool:
    """Return whether what was read has a zero at the end of some page, or at its own end. See `MemberFile`."""
    if count * vectors[1] > _MOST_PROBED:
        return True
    for index in range(count):
        data, length = bytes_at(vectors[2 * index]), vectors[2 * index + 1]
        for at in range(PAGE - 1 - (offset + index * length) % PAGE, length, PAGE):
            if not data[at]:
                return True
        if not data[length - 1]:
            return True
    return False


def _compute_sums(array: Any, work: int, vectors: Any, count: int) -> None:
    each = vectors[1] // BLOCK
    for index in range(count):
        call_kernel(array[abi.CRC], vectors[2 * index], each, BLOCK, work + SUM_BYTES * each * index)
    for block in range(each * count):
        halves_at(work)[block] ^= array[abi.SUM_OF_ZEROS]


def _note_sums(array: Any, fd: int, offset: int, work: int, blocks: int) -> None:
    """Do as `sums.note_in_table` does, with the checksums just computed."""
    if array[abi.NOTES]:
        words, first = work + abi.SUMS_BYTES // 2, (offset - array[abi.DATA_OFFSET]) // BLOCK
        for block in range(blocks):
            halves_at(words)[block] = halves_at(work)[block] ^ ~(first + block)
        fitting = min(blocks, TABLE_WORDS - first % TABLE_WORDS)
        _pwrite(fd, words, SUM_BYTES * fitting, array[abi.NOTES] + SUM_BYTES * (first % TABLE_WORDS))
        if fitting < blocks:
            _pwrite(fd, words + SUM_BYTES * fitting, SUM_BYTES * (blocks - fitting), array[abi.NOTES])


def _checksums(writing: bool, array: Any, fd: int, offset: int, work: int, vectors: Any, count: int) -> bool:
    """Store the checksums of what was just written, or compare those of what was just read."""
    each, stored = vectors[1] // BLOCK, work + abi.SUMS_BYTES // 2
    size = SUM_BYTES * each * count
    at = array[abi.SUMS_OFFSET] + (offset - array[abi.DATA_OFFSET]) // BLOCK * SUM_BYTES
    if writing:
        return bool(_pwrite(fd, work, size, at) == size)
    _compute_sums(array, work, vectors, count)
    if _pread(fd, stored, size, at) != size:
        return False
    for block in range(each * count):  # noqa: SIM110
        if halves_at(work)[block] != halves_at(stored)[block]:
            return False
    return True


def _move(writing: bool, array: Any, disk: Any, offset: int, work: int, table: int, count: int) -> bool:
    """Do one call, with the `count` vectors at `table`."""
    fd, size, vectors = disk[abi.FD], array[abi.FILE_SIZE], words_at(table)
    length = count * vectors[1]
    if writing:
        if offset + length == size and _lseek(fd, 0, os.SEEK_END) < size:
            return False
        if array[abi.SUMS_OFFSET]:
            _compute_sums(array, work, vectors, count)
            _note_sums(array, fd, offset, work, length // BLOCK)
        done = _pwrite(fd, vectors[0], length, offset) if count == 1 else _pwritev(fd, table, count, offset)
    else:
        done = _pread(fd, vectors[0], length, offset) if count == 1 else _preadv(fd, table, count, offset)
    if done != length:
        return False
    if (offset % PAGE != 0 if writing else _may_be_gap(vectors, count, offset)) and _lseek(
        fd, 0, os.SEEK_END
    ) < size:
        return False
    if array[abi.SUMS_OFFSET] and not _checksums(writing, array, fd, offset, work, vectors, count):
        return False
    if writing:  # Only now: a flush that cleared the flag earlier would leave the checksums behind.
        disk[abi.UNFLUSHED] = 1
    disk[abi.WRITES if writing else abi.READS] += 1
    disk[abi.BYTES_WRITTEN if writing else abi.BYTES_READ] += length
    disk[abi.HEAD] = offset + length - array[abi.DATA_OFFSET]
    return True


def _transfer(
    writing: bool, array: Any, words: Any, work: int, buffers: tuple[int, int, int, int], start: int, width: int
) -> bool:
    at, stop = (words[2], words[3]) if writing else (words[0], words[1])
    table = work + abi.SUMS_BYTES
    while at < stop:
        count, vectors = words[at + 2], words_at(table)
        disk, offset, pitch = _band(array, words[at], start, words[at + 1])
        for index in range(count):
            vectors[2 * index], vectors[2 * index + 1] = _address(words[at + 3 + index], buffers), width
        at += 3 + count
        together = count if pitch == array[abi.CHUNK] else 1
        for index in range(0, count, together):
            if not _move(writing, array, disk, offset + index * pitch, work, table + 16 * index, together):
                return False
    return True


def _reserve_range(array: Any, disk: Any, offset: int, end: int) -> int:
    known = words_at(array[abi.RESERVED])
    first, last = offset >> abi.GRANULE_BITS, (end - 1) >> abi.GRANULE_BITS
    tag, spread = disk[abi.SERIAL] << 36, disk[abi.SERIAL] * abi.SCATTER
    while first <= last and known[(spread + first) % abi.RESERVED_WORDS] == tag + first:
        first += 1
    if first > last:
        return 0
    offset, end = first << abi.GRANULE_BITS, min((last + 1) << abi.GRANULE_BITS, array[abi.FILE_SIZE])
    if _fallocate(disk[abi.FD], KEEP_SIZE, offset, end - offset):
        code: int = halves_at(_errno_location())[0]
        if code == errno.EOPNOTSUPP:
            return abi.NO_FALLOCATE
        return code if code == errno.ENOSPC or code == errno.EDQUOT else 0
    for granule in range(first, last + 1):
        known[(spread + granule) % abi.RESERVED_WORDS] = tag + granule
    return 0


def _reserve(array: Any, words: Any, start: int, width: int) -> int:
    at, code = words[2], 0
    while at < words[3] and not code:
        disk, offset, pitch = _band(array, words[at], start, words[at + 1])
        end = offset + (words[at + 2] - 1) * pitch + width
        at += 3 + words[at + 2]
        if disk[abi.FD] >= 0 and end > disk[abi.ALLOCATED]:
            code = _reserve_range(array, disk, offset, end)
        if disk[abi.FD] >= 0 and array[abi.SUMS_OFFSET] and not code:
            first, last = (offset - array[abi.DATA_OFFSET]) // BLOCK, (end - array[abi.DATA_OFFSET]) // BLOCK
            sums = array[abi.SUMS_OFFSET]
            code = _reserve_range(array, disk, sums + first * SUM_BYTES, sums + last * SUM_BYTES)
    return code


def _run(
    table: int,
    program: int,
    phases: int,
    work: int,
    user: int,
    scratch: int,
    pitch: int,
    start: int,
    width: int,
) -> int:
    array, words = words_at(table), words_at(program)
    buffers = (user, array[abi.CHUNK], scratch, pitch)
    if phases & abi.READ and not _transfer(False, array, words, work, buffers, start, width):
        return abi.READ_FAILED
    at = words[1]
    while phases & abi.SUM and at < words[2]:
        sources, count = words[at + 1], words[at + 1] + words[at + 2]
        for index in range(count):
            words_at(work)[index] = _address(words[at + 3 + index], buffers)
        call_kernel(array[abi.KERNEL], words[at], work, work + 8 * sources, width)
        at += 3 + count
    code = _reserve(array, words, start, width) if phases & abi.RESERVE else 0
    if code:
        return code
    if phases & abi.WRITE and not _transfer(True, array, words, work, buffers, start, width):
        return abi.WRITE_FAILED
    return 0


def _all_zero(words: Any, buffers: tuple[int, int, int, int], width: int) -> bool:
    bits = 0
    for at in range(words[3], words[4]):
        content = words_at(_address(words[at], buffers))
        for index in range(width // 8):
            bits |= content[index]
    return not bits


def _stream(table: int, programs: int, count: int, work: int, scratch: int, start: int, step: int) -> int:
    """Run programs, each `step` further on, over the same scratch. Return how many went without a hitch."""
    chunk = words_at(table)[abi.CHUNK]
    for index in range(count):
        program = words_at(programs)[index]
        if _run(
            table, program, abi.READ | abi.SUM | abi.WRITE, work, 0, scratch, chunk, start + index * step, chunk
        ):
            return index
        if not _all_zero(words_at(program), (0, chunk, scratch, chunk), chunk):
            return index
    return count


def _location(view: Any) -> int:
    return int(view.ctypes.data)


for _helper in (
    _address,
    _band,
    _may_be_gap,
    _compute_sums,
    _note_sums,
    _checksums,
    _move,
    _transfer,
    _reserve_range,
    _reserve,
    _run,
    _all_zero,
):
    register_jitable(_helper)


def _entry(function: Any, *arguments: Any) -> Any:
    """Return the compiled function itself. A dispatcher or ctypes would add a microsecond to each call."""
    decorator = functools.partial(numba.njit, nogil=function is not _location)
    return compiled(decorator, _LONG(*arguments), function, uses=[abi.__file__]).overloads[arguments].entry_point


@functools.cache
def executor() -> Any:
    return _entry(_run, *[_LONG] * 9)


@functools.cache
def streamer() -> Any:
    return _entry(_stream, *[_LONG] * 7)


@functools.cache
def locator() -> Any:
    """Return a function from a flat array of bytes to its address."""
    return _entry(_location, types.Array(types.uint8, 1, "C", readonly=True))
