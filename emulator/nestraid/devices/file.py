"""A sparse backing file as a device."""

import contextlib
import ctypes
import errno
import fcntl
import os
from collections.abc import Iterator
from pathlib import Path

from nestraid.devices.device import Bytes, DroppedWrites, Gone, Medium, Unreadable, read_bytes
from nestraid.errors import ArrayBusy
from nestraid.ranges import FOREVER, Ranges

NO_SPACE = (errno.ENOSPC, errno.EDQUOT)
KEEP_SIZE, _PUNCH_HOLE = 1, 2
PAGE = 4096


def _durable_flag() -> int:
    """Return the flag that makes one write durable, or 0. An old C library lacks it, and so does qemu-user 7."""
    flag = getattr(os, "RWF_DSYNC", 0)
    try:
        os.pwritev(-1, [b"x"], 0, flag)  # A system that knows the call complains of the descriptor.
    except OSError as error:
        return flag if error.errno == errno.EBADF else 0
    return 0


_DURABLE = _durable_flag()

_fallocate = ctypes.CDLL(None, use_errno=True).fallocate
_fallocate.argtypes = [ctypes.c_int, ctypes.c_int, ctypes.c_int64, ctypes.c_int64]


def hold(fd: int, path: Path) -> None:
    """Take the lock by which one process holds an array. `release` ends it."""
    try:
        fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise ArrayBusy(f"{path} is in use by another process; unmount or close the array there") from None


def release(fd: int) -> None:
    """Close a descriptor that may be held. Closing alone would leave the lock with any forked child."""
    fcntl.flock(fd, fcntl.LOCK_UN)
    os.close(fd)


class MemberFile(Medium):
    """A file of fixed size, locked while it is open.

    If someone cuts it short, a later write past the cut would turn the gap into valid-looking
    zeros. So the size is checked after a read, before a write that would restore it, and after a
    write that starts within a page. Any other gap ends where a page does. That lets the compiled
    executor leave out the check after a read unless a zero stands at a page's end, or at its own.
    """

    native = True

    def __init__(self, path: Path, size: int, create: bool = False) -> None:
        self.path, self.size = path, size
        self.fd = os.open(path, os.O_RDWR | (os.O_CREAT | os.O_EXCL if create else 0), 0o666)
        try:
            hold(self.fd, path)
            if create:
                os.ftruncate(self.fd, size)
        except BaseException:
            os.close(self.fd)
            if create:
                path.unlink()
            raise

    def close(self) -> None:
        release(self.fd)
        if self.direct_fd is not None:
            os.close(self.direct_fd)
        self.fd, self.direct_fd = -1, None

    def go_direct(self) -> None:
        if self.direct_fd is None:
            self.direct_fd = os.open(f"/proc/self/fd/{self.fd}", os.O_RDWR | os.O_DIRECT)

    def is_at(self, path: Path) -> bool:
        try:
            return os.path.samestat(os.fstat(self.fd), path.stat())
        except OSError:
            return False

    def check_size(self) -> None:
        if os.lseek(self.fd, 0, os.SEEK_END) < self.size:
            raise Gone("the file was cut short", "truncated")

    def check_intact(self) -> None:
        self.check_size()
        if not os.fstat(self.fd).st_nlink:
            raise Gone("the file was deleted")

    @contextlib.contextmanager
    def _failing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if error.errno in NO_SPACE:
                raise OSError(error.errno, error.strerror, str(self.path)) from None
            raise Gone(str(error.strerror)) from error

    def read_into(self, offset: int, buffer: Bytes) -> None:
        bad = []
        try:
            self._read(offset, buffer)
        except OSError:
            # The host names no range, so find the pages that fail.
            for start in range(offset - offset % PAGE, offset + len(buffer), PAGE):
                first = max(start, offset)
                try:
                    self._read(first, buffer[first - offset : start + PAGE - offset])
                except OSError:
                    bad.append((start, start + PAGE))
        with self._failing():
            self.check_size()
        if bad:
            raise Unreadable(Ranges.of(bad))

    def _read(self, offset: int, buffer: Bytes) -> None:
        done = 0
        while done < len(buffer):
            count = os.preadv(self.fd, [buffer[done:].data], offset + done)
            if not count:
                raise Gone("the file was cut short", "truncated")
            done += count

    def write(self, offset: int, data: Bytes, durable: bool = False) -> None:
        with self._failing():
            if offset + len(data) == self.size:
                self.check_size()
            done = 0
            while done < len(data):
                done += os.pwritev(self.fd, [data[done:].data], offset + done, _DURABLE if durable else 0)
            if offset % PAGE:
                self.check_size()
        if durable and not _DURABLE:
            self.flush()

    def punch(self, offset: int, length: int) -> bool:
        return not _fallocate(self.fd, KEEP_SIZE | _PUNCH_HOLE, offset, length)

    def next_hole(self, offset: int) -> int:
        try:
            return os.lseek(self.fd, offset, os.SEEK_HOLE)
        except OSError:
            return offset

    def reserve(self, offset: int, length: int) -> None:
        """Allocate a range, so that a full host shows before the write and not in its middle.

        Without `fallocate` the range is written with what it holds, so nobody else may be writing it.
        """
        code = ctypes.get_errno() if _fallocate(self.fd, KEEP_SIZE, offset, length) else 0
        if code in NO_SPACE:
            raise OSError(code, os.strerror(code), str(self.path))
        if code == errno.EOPNOTSUPP and self.next_hole(offset) < offset + length:
            self.write(offset, read_bytes(self, offset, length))

    def flush(self) -> None:
        try:
            os.fdatasync(self.fd)
        except OSError as error:  # Linux reports this once and drops the pages: a retry would lie.
            raise DroppedWrites(str(error.strerror)) from error

    def next_data(self, offset: int) -> int:
        with self._failing():
            try:
                found = os.lseek(self.fd, offset, os.SEEK_DATA)
            except OSError as error:
                found = FOREVER if error.errno == errno.ENXIO else offset
            self.check_size()
        return found
