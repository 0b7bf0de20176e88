"""A disk behind an NBD server. In the array's directory a small *link* file names it."""

import contextlib
import errno
import os
import socket
import threading
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import quote, unquote, urlsplit

import msgspec
import numpy as np

from nestraid import stored
from nestraid.devices import nbdwire as nbd
from nestraid.devices.device import Bytes, DroppedWrites, Gone, Medium, Transient, Unreadable
from nestraid.devices.file import PAGE
from nestraid.devices.nbdclient import Address, Connection, Export, connect, disconnect
from nestraid.devices.nbdwire import Command, Offers
from nestraid.errors import UsageError, describe
from nestraid.ranges import Ranges

LINK_SUFFIX = ".nbd"
VERSION = 1
_PORT = 10809


class _Link(msgspec.Struct):
    version: int
    uri: str


def _timeout() -> float:
    """The seconds after which a silent server counts as gone."""
    try:
        return min(86400.0, max(0.1, float(os.environ.get("NESTRAID_NBD_TIMEOUT", "10"))))
    except ValueError:
        raise UsageError("NESTRAID_NBD_TIMEOUT takes a number of seconds") from None


def _address(uri: str) -> Address:
    try:
        parts = urlsplit(uri)
        query = dict(item.partition("=")[::2] for item in parts.query.split("&"))
        if parts.scheme == "nbd+unix" and query.get("socket"):
            return Address(Path(unquote(query["socket"])).absolute(), unquote(parts.path[1:]))
        if parts.scheme == "nbd" and parts.hostname:
            return Address((parts.hostname, parts.port or _PORT), unquote(parts.path[1:]))
    except ValueError:
        pass
    raise UsageError(f"{uri!r} is no URI that will do; write nbd://HOST:PORT/EXPORT or nbd+unix:///?socket=PATH")


def unix_uri(path: Path, export: str = "") -> str:
    return f"nbd+unix:///{quote(export)}?socket={quote(os.fsencode(path))}"


def write_link(path: Path, uri: str) -> None:
    where, export = _address(uri)
    stored.save(path, _Link(VERSION, unix_uri(where, export) if isinstance(where, Path) else uri))


def read_link(path: Path) -> str:
    return stored.load(path, _Link, VERSION, "delete it, and replace that disk").uri


class _Kept(threading.local):
    sockets: dict[Address, tuple[socket.socket, Export]] | None = None
    """None outside `keeping_connections`."""


_kept = _Kept()


@contextlib.contextmanager
def keeping_connections() -> Iterator[None]:
    """Within this block, a `Remote` that this thread closes leaves its connection to the next for that address.

    On its way into service a disk is opened several times: to be measured, found blank, and recognised. Its
    server must see one client in all that, since some exit when their first client leaves, as qemu-nbd does.
    """
    if _kept.sockets is not None:
        yield
        return
    sockets = _kept.sockets = {}
    try:
        yield
    finally:
        _kept.sockets = None
        for stream, _ in sockets.values():
            disconnect(stream)


class _FlushFailed(ConnectionError):
    """The server may have thrown writes away, and its next flush would succeed all the same."""


class Remote(Medium):
    """One connection, for any number of threads. Its loss is final; a disk comes back only through the gate.

    A flush covers the writes that had returned before it was called, as in the protocol. Flushes and durable
    writes go one at a time, and one that fails ends the connection. Else the server could report lost writes
    to one of them, while another succeeds and vouches for those writes.
    """

    stalls = forgets = True

    def __init__(self, path: Path, uri: str) -> None:
        self.path, self.uri, self._address = path, uri, _address(uri)
        kept, timeout_seconds = (_kept.sockets or {}).pop(self._address, None), _timeout()
        try:
            stream, self._export = kept or connect(self._address, timeout_seconds)
        except OSError as error:
            raise self._gone(error) from None
        self.size, self._most, self._offers = self._export.size, self._export.most_bytes, self._export.offers
        self._connection, self._flushing = Connection(stream, timeout_seconds), threading.Lock()

    @property
    def is_open(self) -> bool:
        return not self._connection.loss

    def _gone(self, cause: OSError) -> Gone:
        if isinstance(cause, _FlushFailed):
            return DroppedWrites(f"{self.uri}: a flush failed")
        timed_out = isinstance(cause, BlockingIOError | TimeoutError)
        return Gone(f"{self.uri}: {'timed out' if timed_out else describe(cause)}", "missing")

    def _call(self, command: Command, offset: int, data: Bytes, flags: int = 0) -> int:
        """Return the server's error number."""
        try:
            return self._connection.call(command, offset, data.data, flags)
        except ConnectionError as error:
            raise self._gone(self._connection.loss or error) from None

    def _call_durably(self, command: Command, offset: int, data: Bytes, flags: int = 0) -> int:
        with self._flushing:
            error = self._call(command, offset, data, flags)
            if error and (command, error) != (Command.WRITE, errno.ENOSPC):
                self._connection.cut(failure := _FlushFailed())
                raise self._gone(failure)
        return error

    def read_into(self, offset: int, buffer: Bytes) -> None:
        if bad := self._read(offset, buffer):
            raise Unreadable(bad, lasting=False)  # The server does not say why.

    def _read(self, offset: int, buffer: Bytes) -> Ranges:
        """The server names no range, so halve a read that fails down to pages."""
        if not len(buffer) or (len(buffer) <= self._most and not self._call(Command.READ, offset, buffer)):
            return Ranges()
        if (half := (offset + len(buffer) // 2 + PAGE - 1) // PAGE * PAGE - offset) >= len(buffer):
            return Ranges((offset, offset + len(buffer)))
        return self._read(offset, buffer[:half]) | self._read(offset + half, buffer[half:])

    def write(self, offset: int, data: Bytes, durable: bool = False) -> None:
        call, flags = (self._call_durably, nbd.FUA) if durable and self._offers & Offers.FUA else (self._call, 0)
        for at in range(0, len(data), self._most):
            if (error := call(Command.WRITE, offset + at, data[at : at + self._most], flags)) == errno.ENOSPC:
                raise OSError(error, os.strerror(error), self.uri)
            if error:
                raise Transient
        if durable and not flags:
            self.flush()

    def flush(self) -> None:
        if self._offers & Offers.FLUSH or not self.is_open:
            self._call_durably(Command.FLUSH, 0, np.empty(0, np.uint8))

    def check_intact(self) -> None:
        self._call(Command.READ, 0, np.empty(512, np.uint8))

    def is_at(self, path: Path) -> bool:
        return path == self.path and path.exists()

    def close(self) -> None:
        if not (stream := self._connection.release()):
            return
        if _kept.sockets is None or self._address in _kept.sockets:
            disconnect(stream)
        else:
            _kept.sockets[self._address] = stream, self._export
