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

from nestraid.devices.file import KEEP_SIZE
from nestraid.engine import abi
from nestraid_kernels.jit import call_kernel, compiled, halves_at, words_at

_INT, _LONG = types.int32, types.int64
_preadv = types.ExternalFunction("preadv", _LONG(_INT, _LONG, _INT, _LONG))
_pwritev = types.ExternalFunction("pwritev", _LONG(_INT, _LONG, _INT, _LONG))
_lseek = types.ExternalFunction("lseek", _LONG(_INT, _LONG, _INT))
_fallocate = types.ExternalFunction("fallocate", _INT(_INT, _INT, _LONG, _LONG))
_errno_location = types.ExternalFunction("__errno_location", _LONG())


def _address(slot: int, buffers: tuple[int, int, int, int]) -> int:
    user, chunk, scratch, pitch = buffers
    return user + slot * chunk if slot >= 0 else scratch + ~slot * pitch


def _band(array: Any, number: int, start: int, row: int) -> tuple[Any, int, int]:
    """Return a band's disk, the file offset of one of its rows, and the distance to the next."""
    band, chunk = words_at(array[abi.BANDS] + 8 * abi.BAND_WORDS * number), array[abi.CHUNK]
    disk, pitch = words_at(array[abi.DISKS] + 8 * abi.DISK_WORDS * band[abi.DISK]), band[abi.STRIDE] * chunk
    return disk, array[abi.DATA_OFFSET] + band[abi.START] + (start // chunk + row) * pitch + start % chunk, pitch


def _transfer(
    writing: bool,
    array: Any,
    words: Any,
    work: int,
    buffers: tuple[int, int, int, int],
    start: int,
    width: int,
) -> bool:
    at, stop = (words[2], words[3]) if writing else (words[0], words[1])
    vectors, size = words_at(work), array[abi.FILE_SIZE]
    while at < stop:
        number, count = words[at], words[at + 2]
        disk, offset, pitch = _band(array, number, start, words[at + 1])
        for index in range(count):
            vectors[2 * index], vectors[2 * index + 1] = _address(words[at + 3 + index], buffers), width
        at += 3 + count
        together = count if pitch == array[abi.CHUNK] else 1
        fd, length = disk[abi.FD], together * width
        for index in range(0, count, together):
            # See MemberFile for the two checks of the size.
            if writing:
                if offset + length == size and _lseek(fd, 0, os.SEEK_END) < size:
                    return False
                if _pwritev(fd, work + 16 * index, together, offset) != length:
                    return False
                disk[abi.UNFLUSHED] = 1
                disk[abi.WRITES] += 1
                disk[abi.BYTES_WRITTEN] += length
            else:
                if _preadv(fd, work + 16 * index, together, offset) != length:
                    return False
                disk[abi.READS] += 1
                disk[abi.BYTES_READ] += length
            disk[abi.HEAD] = offset + length - array[abi.DATA_OFFSET]
            offset += pitch
        if not writing and (at == stop or words[at] != number) and _lseek(fd, 0, os.SEEK_END) < size:
            return False
    return True


def _reserve(array: Any, words: Any, start: int, width: int) -> int:
    known = words_at(array[abi.RESERVED])
    at = words[2]
    while at < words[3]:
        disk, offset, pitch = _band(array, words[at], start, words[at + 1])
        end = offset + (words[at + 2] - 1) * pitch + width
        first, last = offset >> abi.GRANULE_BITS, (end - 1) >> abi.GRANULE_BITS
        at += 3 + words[at + 2]
        tag, spread = disk[abi.SERIAL] << 36, disk[abi.SERIAL] * 648_047
        while first <= last and known[(spread + first) % abi.RESERVED_WORDS] == tag + first:
            first += 1
        if first > last:
            continue
        offset, end = first << abi.GRANULE_BITS, min((last + 1) << abi.GRANULE_BITS, array[abi.FILE_SIZE])
        if _fallocate(disk[abi.FD], KEEP_SIZE, offset, end - offset):
            code: int = halves_at(_errno_location())[0]
            if code == errno.ENOSPC or code == errno.EDQUOT:
                return code
            if code != errno.EOPNOTSUPP:
                continue
        for granule in range(first, last + 1):
            known[(spread + granule) % abi.RESERVED_WORDS] = tag + granule
    return 0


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
        return abi.FAILED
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
        return abi.FAILED
    return 0


for _helper in (_address, _band, _transfer, _reserve):
    register_jitable(_helper)


@functools.cache
def executor() -> Any:
    return compiled(numba.cfunc, _LONG(*[_LONG] * 9), _run, uses=[abi.__file__])
