"""Copy an md array to a raw image."""

import fcntl
import os
import stat
from collections.abc import Callable

import numpy as np

from nestraid.devices.device import Bytes
from nestraid.environment import Progress
from nestraid.errors import DataLoss
from nestraid.ranges import Ranges
from nestraid.upkeep.image import ImageReport

_BLOCK_BYTES = 8 << 20


def export(
    read_into: Callable[[int, Bytes], None], size: int, fd: int, skip_lost: bool, progress: Progress
) -> ImageReport:
    """`read_into` raises `DataLoss` as an array does. An empty regular file is written sparse."""
    info, buffer, lost = os.fstat(fd), np.empty(_BLOCK_BYTES, np.uint8), []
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
