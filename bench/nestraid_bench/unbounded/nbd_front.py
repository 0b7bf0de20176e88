"""An NBD connection as a front. Its server and its client are both in this process."""

import contextlib
import socket
import threading
from collections.abc import Iterator
from pathlib import Path

from nestraid import Array
from nestraid.devices import nbdclient, nbdwire
from nestraid.devices.nbdwire import Command
from nestraid.nbd.connection import Connection
from nestraid.nbd.server import on_unix_socket
from nestraid_bench.unbounded.code import Bytes
from nestraid_bench.unbounded.fronts import Front, keep_listening

_PATIENCE_SECONDS = 600.0
"""Of the NBD client. The watchdog comes first, and says more."""


class NbdFront(Front):
    """All threads share one connection."""

    def __init__(self, directory: Path, threads: int) -> None:
        self._path, self._threads = directory / "nbd.sock", threads
        self._client: nbdclient.Connection

    @contextlib.contextmanager
    def serving(self, array: Array) -> Iterator[None]:
        def attend(listener: socket.socket) -> None:
            with listener.accept()[0] as stream:
                keep_listening(connection := Connection(array, stream, read_only=False), self._threads)
                connection.serve()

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
