"""The process that makes the tester's calls on a mounted file, with a thread for each line to the tester.

A process must not use a mount that it serves: if it were killed during a call, it would wait for its own answer
for ever. This one also removes the mount if the tester has died. It imports little, since each round starts it.
"""

import contextlib
import ctypes
import errno
import mmap
import os
import sys
import threading
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Literal, NamedTuple

_KEEP_SIZE, _PUNCH_HOLE, _ZERO_RANGE = 1, 2, 16


class Call(NamedTuple):
    name: Literal["open", "close", "read", "write", "punch", "zero", "flush"]
    offset: int = 0
    length: int = 0
    data: bytes = b""


class _User:
    def __init__(self, mountpoint: Path) -> None:
        self._path, self._fd = mountpoint / "disk", -1
        self._fallocate = ctypes.CDLL(None, use_errno=True).fallocate
        self._fallocate.argtypes = ctypes.c_int, ctypes.c_int, ctypes.c_long, ctypes.c_long

    def attend(self, line: Connection) -> None:
        """Answer each call with an error number and what was read, until the tester hangs up."""
        with contextlib.suppress(EOFError, OSError):
            while True:
                call = Call(*line.recv())
                try:
                    answer = 0, self._do(call)
                except OSError as error:
                    answer = error.errno or errno.EIO, b""
                line.send(answer)

    def _do(self, call: Call) -> bytes:
        match call.name:
            case "open":
                self._fd = os.open(self._path, os.O_RDWR)
            case "close":
                os.close(self._fd)
            case "flush":
                os.fsync(self._fd)
            case "punch" | "zero":
                mode = _KEEP_SIZE | (_PUNCH_HOLE if call.name == "punch" else _ZERO_RANGE)
                if self._fallocate(self._fd, mode, call.offset, call.length):
                    raise OSError(ctypes.get_errno(), call.name)
            case "read" | "write":
                return self._transfer(call)
        return b""

    def _transfer(self, call: Call) -> bytes:
        """Linux cuts a long call at the pages of its buffer, so that has to be aligned, or a sector is cut."""
        with mmap.mmap(-1, call.length) as buffer:
            buffer.write(call.data)
            move = os.preadv if call.name == "read" else os.pwritev
            if move(self._fd, [buffer], call.offset) < call.length:  # A later part has failed.
                raise OSError(errno.EIO, call.name)
            return buffer[:] if call.name == "read" else b""


def _main(mountpoint: Path, fds: list[int]) -> None:
    user = _User(mountpoint)
    threads = [threading.Thread(target=user.attend, args=[Connection(fd)]) for fd in fds]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    try:
        os.statvfs(mountpoint)
    except OSError as error:
        if error.errno in (errno.ENOTCONN, errno.ECONNABORTED):
            from nestraid_fuse.mounts import detach

            detach(mountpoint, lazy=True)


if __name__ == "__main__":
    _main(Path(sys.argv[1]), [int(fd) for fd in sys.argv[2:]])
