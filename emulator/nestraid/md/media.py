"""What an md array's members are read from: an image, or an array below. Nothing here can write."""

import os
from collections.abc import Callable
from pathlib import Path
from stat import S_ISBLK, S_ISREG

from nestraid.devices.device import Bytes, Medium, Unreadable
from nestraid.engine.core import Engine
from nestraid.errors import DataLoss, UsageError
from nestraid.ranges import Ranges


class Source(Medium):
    size: int

    def write(self, offset: int, data: Bytes, durable: bool = False) -> None:
        raise UsageError(f"{self.path} is only read")

    def _reading(self, offset: int, buffer: Bytes, read: Callable[[int, Bytes], Ranges]) -> None:
        """`read` returns the ranges that it could not fill. What lies beyond the end is among them."""
        inside = max(0, min(len(buffer), self.size - offset))
        bad = read(offset, buffer[:inside]) if inside else Ranges()
        if bad := bad.plus(offset + inside, offset + len(buffer)):
            raise Unreadable(bad)


class Image(Source):
    def __init__(self, path: Path) -> None:
        if not (S_ISREG(mode := path.stat().st_mode) or S_ISBLK(mode)):
            raise UsageError(f"{path} is neither a file nor a block device")
        self.path, self.fd = path, os.open(path, os.O_RDONLY)
        self.size = os.lseek(self.fd, 0, os.SEEK_END)

    def close(self) -> None:
        os.close(self.fd)

    def read_into(self, offset: int, buffer: Bytes) -> None:
        self._reading(offset, buffer, self._read)

    def _read(self, offset: int, buffer: Bytes) -> Ranges:
        try:
            if os.preadv(self.fd, [buffer.data], offset) == len(buffer):
                return Ranges()
        except OSError:
            pass
        if not (half := len(buffer) // 8192 * 4096):
            return Ranges((offset, offset + len(buffer)))
        return self._read(offset, buffer[:half]) | self._read(offset + half, buffer[half:])


class Below(Source):
    def __init__(self, engine: Engine, name: str) -> None:
        self.path, self.size, self._engine = Path(name), engine.config.size, engine

    def read_into(self, offset: int, buffer: Bytes) -> None:
        self._reading(offset, buffer, self._read)

    def _read(self, offset: int, buffer: Bytes) -> Ranges:
        try:
            self._engine.transfer(False, offset, len(buffer), buffer.ctypes.data)
        except DataLoss as loss:
            return Ranges.of((start, start + length) for start, length in loss.ranges)
        return Ranges()


class DataArea(Source):
    """The part of a member that its array uses. Zeros follow it, up to a whole stripe."""

    def __init__(self, source: Source, offset: int, size: int) -> None:
        self.path, self.fd, self.size, self._source, self._offset = source.path, source.fd, size, source, offset

    def read_into(self, offset: int, buffer: Bytes) -> None:
        inside = max(0, min(len(buffer), self.size - offset))
        buffer[inside:] = 0
        try:
            self._source.read_into(self._offset + offset, buffer[:inside])
        except Unreadable as error:
            raise Unreadable(error.ranges.shifted(-self._offset)) from None
