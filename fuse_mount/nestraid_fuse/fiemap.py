"""Where on an array a file lies, in a file system on the array's loop device. Linux tells that through FIEMAP."""

import fcntl
import os
import stat
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from nestraid.errors import NestraidError, UsageError, describe
from nestraid.faults.model import parse_options, span
from nestraid.layout.tree import TOP
from nestraid_fuse import loop, mounts

_FIEMAP, _SYNC_FIRST = 0xC020660B, 1
_REQUEST = struct.Struct("=QQIIII")  # Start, length, flags, extents found, room for extents, unused.
_EXTENT = struct.Struct("=QQQ16xI12x")  # Offset in the file, offset on the device, length, flags.
_ROOM = 16
"""Extents in one call. With a buffer of over 1 KiB, Python would stop its other threads meanwhile."""
_LAST, _NOT_PLAIN = 0x1, 0x2 | 0x4 | 0x8 | 0x100
"""The flags of a file's last extent, and of one whose place is unknown, or that is compressed or inline."""
_SYSFS_SECTOR = 512


def aimed_at_file(directory: Path, node: str, kind: str, options: dict[str, Any]) -> dict[str, Any]:
    """Return a fault's options with the `extents` of its `file`, if it names one."""
    if options.get("file") is None:
        return options
    if node != TOP:
        raise UsageError(f"a file may lie on any disk; give `{TOP}` as the node")
    file = Path(options["file"]).absolute()
    options = options | {"file": str(file)}
    wanted, info = parse_options(kind, options), file.stat()
    if not stat.S_ISREG(info.st_mode):
        raise UsageError(f"{file} is not a regular file")
    start, end = span(wanted, kind, info.st_size)
    if not start < end <= info.st_size:
        raise UsageError(f"{file} has {info.st_size} bytes, so a fault cannot reach from {start} to {end}")
    base = _start_of_file_system(directory, file, info.st_dev)
    with file.open("rb") as opened:
        extents = [(base + at, length) for at, length in _extents(opened.fileno(), file, start, end)]
        os.posix_fadvise(opened.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)  # The next read is to meet the fault.
    if not extents:
        raise UsageError(f"{file} has a hole from {start} to {end}, which lies on no disk")
    return options | {"extents": extents}


def _start_of_file_system(directory: Path, file: Path, device_number: int) -> int:
    """Return the offset in the array at which the file's file system begins."""
    device, start = Path(f"/sys/dev/block/{os.major(device_number)}:{os.minor(device_number)}").resolve(), 0
    if (device / "partition").exists():
        device, start = device.parent, _SYSFS_SECTOR * int((device / "start").read_text())
    mountpoint = mounts.mountpoint_of(directory)
    if not mountpoint or f"/dev/{device.name}" not in loop.devices_over(mountpoint / "disk"):
        raise UsageError(f"{file} is not in a file system on a loop device of {directory}; see `mount --loop`")
    return start + int((device / "loop" / "offset").read_text())


def _extents(fd: int, file: Path, start: int, end: int) -> Iterator[tuple[int, int]]:
    """Yield the offsets on the device, and the lengths, of a range of a file."""
    while start < end:
        buffer = bytearray(
            _REQUEST.pack(start, end - start, _SYNC_FIRST, 0, _ROOM, 0) + bytes(_ROOM * _EXTENT.size)
        )
        try:
            fcntl.ioctl(fd, _FIEMAP, buffer)
        except OSError as error:
            raise NestraidError(f"the file system does not say where {file} lies: {describe(error)}") from None
        found = list(_EXTENT.iter_unpack(buffer[_REQUEST.size :]))[: _REQUEST.unpack_from(buffer)[3]]
        for in_file, on_device, length, flags in found:
            if flags & _NOT_PLAIN:
                raise NestraidError(f"{file} is compressed, or has no blocks of its own; aim at another file")
            first, start = max(start, in_file), min(end, in_file + length)
            if first < start:
                yield on_device + first - in_file, start - first
        if not found or found[-1][3] & _LAST:
            return
