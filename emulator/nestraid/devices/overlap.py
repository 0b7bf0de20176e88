"""Tell whether writing to one file or device would change another.

The same bytes go by several names: a disk and its partition, a file and a loop device over it. So each name is
followed down, by what Linux shows under /sys, to a range of a file or of a whole disk.
"""

import contextlib
import os
import stat
from pathlib import Path
from typing import NamedTuple

from nestraid.devices.device import SECTOR
from nestraid.ranges import FOREVER

_BY_NUMBER = Path("/sys/dev/block")


class _Place(NamedTuple):
    device: int
    inode: int | None
    """None for the device itself."""
    start: int = 0
    end: int = FOREVER

    def part(self, start: int, size: int) -> "_Place":
        return self._replace(start=self.start + start, end=self.start + start + size)

    def meets(self, other: "_Place") -> bool:
        same = (self.device, self.inode) == (other.device, other.inode)
        return same and self.start < other.end and other.start < self.end


def _place(info: os.stat_result) -> _Place:
    return _of_device(info.st_rdev) if stat.S_ISBLK(info.st_mode) else _Place(info.st_dev, info.st_ino)


def _of_device(device: int) -> _Place:
    folder = (_BY_NUMBER / f"{os.major(device)}:{os.minor(device)}").resolve()
    with contextlib.suppress(OSError):  # It is neither a partition nor a loop device over a file that we can see.
        size = int((folder / "size").read_text()) * SECTOR
        if (folder / "partition").exists():
            disk = os.makedev(*map(int, (folder.parent / "dev").read_text().split(":")))
            return _of_device(disk).part(int((folder / "start").read_text()) * SECTOR, size)
        backing = os.stat((folder / "loop/backing_file").read_bytes().removesuffix(b"\n"))
        return _place(backing).part(int((folder / "loop/offset").read_text()), size)
    return _Place(device, None)


def overwrites(target: os.stat_result, other: os.stat_result) -> bool:
    """Return whether the two share bytes, or the target holds the file system in which the other lies."""
    written, kept = _place(target), _place(other)
    if written.meets(kept):
        return True
    return stat.S_ISBLK(target.st_mode) and kept.inode is not None and written.meets(_of_device(kept.device))
