"""The interface of a disk's medium, and its errors."""

from pathlib import Path
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from nestraid.ranges import Ranges

Bytes = NDArray[np.uint8]
SECTOR = 512


class DiskError(Exception):
    """A disk's own failure. The engine deals with it; callers never see it."""


class Unreadable(DiskError):
    """These ranges cannot be read. The rest of the buffer is valid."""

    def __init__(self, ranges: Ranges, cause: str = "media", lasting: bool = True) -> None:
        super().__init__(cause)
        self.ranges, self.cause = ranges, cause
        self.lasting = lasting
        """False where the error may pass, so that the bytes must not be given up."""


class Transient(DiskError):
    """The call failed, and another try may succeed."""


class Gone(DiskError):
    """The disk no longer works. `state` is the state that it leaves service in."""

    def __init__(self, cause: str, state: str = "failed") -> None:
        super().__init__(cause)
        self.state = state


class DroppedWrites(Gone):
    """The host has thrown away writes that were not flushed. A later flush would succeed, and prove nothing."""


class Device(Protocol):
    """Calls transfer every byte or raise: a `DiskError`, or an `OSError` that is the host's."""

    def read_into(self, offset: int, buffer: Bytes) -> None: ...

    def write(self, offset: int, data: Bytes, durable: bool = False) -> None:
        """With `durable`, return only when this write would outlast a power cut."""

    def flush(self) -> None: ...

    def next_data(self, offset: int) -> int:
        """Return an offset up to which reads from `offset` are sure to succeed and give zeros."""


class Medium:
    """The lowest device of a disk. What only a file of our own needs does nothing here."""

    path: Path
    fd = -1
    stalls = False
    """Whether a call may take long."""
    forgets = False
    """Whether writes that are not flushed may vanish while the array runs on."""
    native = False
    """Whether bare system calls on `fd` may stand in for the methods."""
    direct_fd: int | None = None
    """The same with O_DIRECT. A call that it refuses for its alignment is done again through the methods."""

    @property
    def is_open(self) -> bool:
        return self.fd >= 0

    def read_into(self, offset: int, buffer: Bytes) -> None:
        raise NotImplementedError

    def write(self, offset: int, data: Bytes, durable: bool = False) -> None:
        raise NotImplementedError

    def next_data(self, offset: int) -> int:
        return offset

    def next_hole(self, offset: int) -> int:
        return offset

    def is_at(self, path: Path) -> bool:
        return False

    def flush(self) -> None: ...

    def punch(self, offset: int, length: int) -> bool:
        """Give a range's space back. Return whether that was done, so that it reads as zeros."""
        return False

    def reserve(self, offset: int, length: int) -> None: ...

    def check_size(self) -> None: ...

    def check_intact(self) -> None: ...

    def go_direct(self) -> None: ...

    def close(self) -> None: ...


def read_bytes(device: Device, offset: int, length: int) -> Bytes:
    buffer = np.empty(length, np.uint8)
    device.read_into(offset, buffer)
    return buffer


def write_bytes(device: Device, offset: int, data: bytes, durable: bool = False) -> None:
    device.write(offset, np.frombuffer(data, np.uint8), durable)
