"""Move a raw image into or out of an array."""

import fcntl
import os
import stat
from collections.abc import Callable

import msgspec
import numpy as np

from nestraid.devices.device import Bytes
from nestraid.engine.core import Engine
from nestraid.environment import Progress
from nestraid.errors import DataLoss, NestraidError, UsageError
from nestraid.ranges import Ranges

HAS_LOST_DATA = "the array has lost data; --skip-lost exports the rest, with zeros in its place"
BLOCK_BYTES = 8 << 20


class ImageReport(msgspec.Struct):
    bytes: int
    lost: list[tuple[int, int]] = []
    """Offsets and lengths that were exported as zeros."""


def _buffer(engine: Engine) -> Bytes:
    stripe = engine.config.chunk * engine.tree.cells
    return np.empty(BLOCK_BYTES - BLOCK_BYTES % stripe or BLOCK_BYTES, np.uint8)


def _refuse_member(engine: Engine, fd: int) -> None:
    members = [disk.file.fd for disk in list(engine.members.disks.values())]
    if any(os.path.sameopenfile(fd, member) for member in members if member >= 0):
        raise UsageError("the image is one of the array's own members; name another file")


def import_image(engine: Engine, fd: int, progress: Progress) -> ImageReport:
    """Copy a file, device or stream to the start of the array. Holes in the array stay holes where it has zeros."""
    _refuse_member(engine, fd)
    size, total, done = engine.config.size, engine.config.size, 0
    with open(fd, "rb", closefd=False) as source:
        if source.seekable():
            here = source.tell()
            total = source.seek(0, os.SEEK_END) - source.seek(here)
            if total > size:
                raise UsageError(f"the image has {total} bytes, but the array holds only {size}")
        buffer = _buffer(engine)
        while count := source.readinto(buffer.data):
            length = min(count, size - done)
            if length and (buffer[:length].max() or not _holds_zeros(engine, done, length)):
                engine.transfer(True, done, length, buffer.ctypes.data)
            done += length
            if length < count:
                raise NestraidError(f"the stream is longer than the array; its first {size} bytes were imported")
            progress(done, max(done, total))
    with engine.changing():
        engine.members.flush()
    return ImageReport(done)


def _holds_zeros(engine: Engine, offset: int, length: int) -> bool:
    present = np.empty(length, np.uint8)
    try:
        engine.transfer(False, offset, length, present.ctypes.data)
    except DataLoss:
        return False
    return not present.max()


def export_image(engine: Engine, fd: int, skip_lost: bool, progress: Progress) -> ImageReport:
    """Copy the whole array out."""
    _refuse_member(engine, fd)
    if not skip_lost and engine.members.damage.lost_bytes(with_defects=False):
        raise NestraidError(HAS_LOST_DATA)

    def read_into(offset: int, block: Bytes) -> None:
        engine.transfer(False, offset, len(block), block.ctypes.data)

    return copy_out(read_into, engine.config.size, fd, skip_lost, progress, _buffer(engine))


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
