"""What md's members are read from: an image, a part of one, or an array below. Nothing here can write."""

import functools
import os
from pathlib import Path
from stat import S_ISBLK, S_ISREG

import numpy as np

from nestraid.devices.device import Bytes
from nestraid.errors import UsageError
from nestraid.ranges import FOREVER, Ranges

NOTHING = Ranges()
_PAGE_BYTES = 4096


class Source:
    name: str
    """What messages call it."""
    size: int

    def read_into(self, offset: int, buffer: Bytes) -> Ranges:
        """Fill the buffer, and return the ranges that could not be read. All else in it is valid."""
        raise NotImplementedError

    @property
    def gaps(self) -> Ranges:
        """What is known to be unreadable without trying. It includes all that lies beyond the end."""
        return Ranges((self.size, FOREVER))

    def read(self, offset: int, length: int) -> bytes | None:
        """Return these bytes, or None unless all of them can be read."""
        if not 0 <= offset <= self.size - length:
            return None
        buffer = np.empty(length, np.uint8)
        return None if self.read_into(offset, buffer) else buffer.tobytes()


class Image(Source):
    """A file or a block device."""

    def __init__(self, path: Path) -> None:
        if not (S_ISREG(mode := path.stat().st_mode) or S_ISBLK(mode)):
            raise UsageError(f"{path} is neither a file nor a block device")
        self.name, self.fd = str(path), os.open(path, os.O_RDONLY)
        self.size = os.lseek(self.fd, 0, os.SEEK_END)

    def close(self) -> None:
        os.close(self.fd)

    def read_into(self, offset: int, buffer: Bytes) -> Ranges:
        if (inside := max(0, self.size - offset)) < len(buffer):
            unread = self.read_into(offset, buffer[:inside]) if inside else NOTHING
            return unread.plus(offset + inside, offset + len(buffer))
        try:
            if os.preadv(self.fd, [buffer.data], offset) == len(buffer):
                return NOTHING
        except OSError:
            pass
        # Halve the request until the bad pages are told from the good ones.
        if not (half := (len(buffer) + _PAGE_BYTES) // (2 * _PAGE_BYTES) * _PAGE_BYTES) or half == len(buffer):
            return Ranges((offset, offset + len(buffer)))
        return self.read_into(offset, buffer[:half]) | self.read_into(offset + half, buffer[half:])


class Window(Source):
    """A part of another source, such as a partition or a member's data area.

    `distrusted` ranges count as unreadable, though the source may give bytes for them.
    """

    def __init__(self, whole: Source, start: int, size: int, name: str = "", distrusted: Ranges = NOTHING) -> None:
        self.whole, self.start, self.size, self.name = whole, start, size, name or whole.name
        self._barred = distrusted.plus(size, FOREVER)
        self.reads = self.bytes_read = self.errors = 0

    @functools.cached_property
    def gaps(self) -> Ranges:
        return self.whole.gaps.within(self.start, self.start + self.size).shifted(-self.start) | self._barred

    def read_into(self, offset: int, buffer: Bytes) -> Ranges:
        end = offset + len(buffer)
        barred, barred_from = self._barred.at(offset)
        if not barred and barred_from >= end:
            unread = self.whole.read_into(self.start + offset, buffer)
            self.reads += 1
            self.bytes_read += len(buffer)
            if not unread:
                return NOTHING
            self.errors += 1
            return unread.shifted(-self.start)
        unread = self._barred.within(offset, end)
        for first, last in Ranges((offset, end)) - unread:
            unread |= self.read_into(first, buffer[first - offset : last - offset])
        return unread


def innermost(source: Source) -> tuple[Source, int]:
    """Return the image or the array that a source is a part of, and where the source starts in it."""
    start = 0
    while isinstance(source, Window):
        start += source.start
        source = source.whole
    return source, start
