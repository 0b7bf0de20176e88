"""The ways to an array other than its own methods: a real NBD connection, and a real mount.

The server's threads run in this process, on the very `Array` that the tester breaks and repairs, so they take
their compiled loops as they do for any user. A front serves one opening of the array.
"""

import abc
import contextlib
import importlib
import socket
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from nestraid import Array, NestraidError, UsageError
from nestraid.devices import nbdclient, nbdwire
from nestraid.devices.nbdwire import Command
from nestraid.errors import choose
from nestraid.nbd.server import on_unix_socket
from nestraid_bench.unbounded.code import Bytes
from nestraid_fuse.mounts import fuse_gap

THREADS, MOST_THREADS = 8, 128
_PATIENCE_SECONDS = 600.0
"""Of the NBD client. The watchdog comes first, and says more."""


@dataclass(frozen=True)
class Through:
    front: str
    threads: int = THREADS

    def __post_init__(self) -> None:
        choose(self.front, ("mount", "nbd"), "front")
        if not 1 <= self.threads <= MOST_THREADS:
            raise UsageError(f"the threads must be from 1 to {MOST_THREADS}, not {self.threads}")
        if self.front == "mount" and (gap := fuse_gap()):
            raise NestraidError(gap)

    @property
    def flags(self) -> str:
        return f" --through {self.front} --threads {self.threads}"


class Front(abc.ABC):
    """Each request returns 0 or the front's error number. Any thread may make one."""

    @abc.abstractmethod
    def serving(self, array: Array) -> contextlib.AbstractContextManager[None]:
        """Requests may be made within this block. Its end also ends those that are still waiting."""

    @abc.abstractmethod
    def read_into(self, offset: int, buffer: Bytes) -> int: ...

    @abc.abstractmethod
    def write(self, offset: int, data: Bytes) -> int: ...

    @abc.abstractmethod
    def trim(self, offset: int, length: int, keep_space: bool) -> int: ...

    @abc.abstractmethod
    def flush(self) -> int: ...


class NbdFront(Front):
    """All threads share one connection."""

    def __init__(self, directory: Path) -> None:
        self._path = directory / "nbd.sock"
        self._client: nbdclient.Connection
        importlib.import_module("nestraid.nbd.connection")  # Compiling must not count as a hang.

    @contextlib.contextmanager
    def serving(self, array: Array) -> Iterator[None]:
        from nestraid.nbd.connection import Connection

        def attend(listener: socket.socket) -> None:
            with listener.accept()[0] as stream:
                Connection(array, stream, read_only=False).serve()

        with on_unix_socket(self._path) as (listener, _):
            server = threading.Thread(target=attend, args=[listener], daemon=True)
            server.start()
            stream, _export = nbdclient.connect(nbdclient.Address(self._path, ""), _PATIENCE_SECONDS)
        self._client = nbdclient.Connection(stream, _PATIENCE_SECONDS)
        try:
            yield
        finally:
            if idle := self._client.release():
                nbdclient.disconnect(idle)
            server.join()

    def read_into(self, offset: int, buffer: Bytes) -> int:
        return self._client.call(Command.READ, offset, buffer.data)

    def write(self, offset: int, data: Bytes) -> int:
        return self._client.call(Command.WRITE, offset, data.data)

    def trim(self, offset: int, length: int, keep_space: bool) -> int:
        command, flags = (Command.WRITE_ZEROES, nbdwire.NO_HOLE) if keep_space else (Command.TRIM, 0)
        return self._client.call(command, offset, memoryview(bytes(length)), flags)

    def flush(self) -> int:
        return self._client.call(Command.FLUSH, 0, memoryview(b""))
