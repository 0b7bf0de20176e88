"""Move a raw image into or out of an array."""

import fcntl
import os
import stat
from collections.abc import Callable
from typing import NamedTuple

import msgspec
import numpy as np

from nestraid.devices.device import Bytes
from nestraid.environment import Progress
from nestraid.errors import DataLoss, NestraidError, UsageError
from nestraid.ranges import Ranges

HAS_LOST_DATA = "the array has lost data; --skip-lost exports the rest, with zeros in its place"
BLOCK_BYTES = 8 << 20


class ImageReport(msgspec.Struct):
    bytes: int
    lost: list[tuple[int, int]] = []
    """Offsets and lengths that were exported as zeros."""


class Content(NamedTuple):
    """An array, as far as an image is concerned."""

    size: int
    stripe: int
    read_into: Callable[[int, Bytes], None]
    write: Callable[[int, Bytes], None]
    flush: Callable[[], None]
    member_fds: list[int]


def _buffer(array: Content) -> Bytes:
    return np.empty(BLOCK_BYTES - BLOCK_BYTES % array.stripe or BLOCK_BYTES, np.uint8)


def _refuse_member(array: Content, fd: int) -> None:
    if any(os.path.sameopenfile(fd, member) for member in array.member_fds if member >= 0):
        raise UsageError("the image is one of the array's own members; name another file")


def import_image(array: Content, fd: int, progress: Progress) -> ImageReport:
    """Copy a file, device or stream to the start of the array. Holes in the array stay holes where it has zeros."""
    _refuse_member(array, fd)
    size, total, done = array.size, array.size, 0
    with open(fd, "rb", closefd=False) as source:
        if source.seekable():
            here = source.tell()
            total = source.seek(0, os.SEEK_END) - source.seek(here)
            if total > size:
                raise UsageError(f"the image has {total} bytes, but the array holds only {size}")
        buffer = _buffer(array)
        while count := source.readinto(buffer.data):
            length = min(count, size - done)
            if length and (buffer[:length].max() or not _holds_zeros(array, done, length)):
                array.write(done, buffer[:length])
            done += length
            if length < count:
                raise NestraidError(f"the stream is longer than the array; its first {size} bytes were imported")
            progress(done, max(done, total))
    array.flush()
    return ImageReport(done)


def _holds_zeros(array: Content, offset: int, length: int) -> bool:
    present = np.empty(length, np.uint8)
    try:
        array.read_into(offset, present)
    except DataLoss:
        return False
    return not present.max()


def export_image(array: Content, fd: int, skip_lost: bool, progress: Progress) -> ImageReport:
    """Copy the whole array out."""
    _refuse_member(array, fd)
    return copy_out(array.read_into, array.size, fd, skip_lost, progress, _buffer(array))


def copy_out(
    read_into: Callable[[int, Bytes], None],
    size: int,
    fd: int,
    skip_lost: bool,
    progress: Progress,
    buffer: Bytes | None = None,
) -> ImageReport:
    """Write out all that `read_into` gives, which may raise `DataLoss`. An empty regular file is written sparse."""
    buffer = np.empty(BLOCK_BYTES, np.uint8) if buffer is None else buffer
    info, lost = os.fstat(fd), []
    sparse = stat.S_ISREG(info.st_mode) and not info.st_size and not fcntl.fcntl(fd, fcntl.F_GETFL) & os.O_APPEND
    with open(fd, "wb", closefd=False) as target:
        for offset in range(0, size, len(buffer)):
            block = buffer[: size - offset]
            try:
                read_into(offset, block)
            except DataLoss as loss:
                if not skip_lost:
                    raise
                for start, length in loss.ranges:
                    block[start - offset : start - offset + length] = 0
                    lost.append((start, start + length))
            if sparse and not block.max():
                target.seek(len(block), os.SEEK_CUR)
            else:
                target.write(block.data)
            progress(offset + len(block), size)
        if sparse:
            target.truncate()
    if stat.S_ISREG(info.st_mode) or stat.S_ISBLK(info.st_mode):
        os.fsync(fd)
    return ImageReport(size, Ranges.of(lost).extents())
