"""A disk behind an NBD server. In the array's directory a small *link* file names it."""

import errno
import os
import socket
import struct
import threading
from pathlib import Path
from urllib.parse import quote, unquote, urlsplit

import msgspec
import numpy as np

from nestraid import stored
from nestraid.devices import nbdwire as nbd
from nestraid.devices.device import Bytes, Gone, Medium, Transient, Unreadable
from nestraid.devices.file import PAGE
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


def _address(uri: str) -> tuple[Path | tuple[str, int], str]:
    """Return where to connect, and the export's name."""
    try:
        parts = urlsplit(uri)
        query = dict(item.partition("=")[::2] for item in parts.query.split("&"))
        if parts.scheme == "nbd+unix" and query.get("socket"):
            return Path(unquote(query["socket"])).absolute(), unquote(parts.path[1:])
        if parts.scheme == "nbd" and parts.hostname:
            return (parts.hostname, parts.port or _PORT), unquote(parts.path[1:])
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


class Remote(Medium):
    """One request at a time. A lost connection is final, since unflushed writes may have gone with it."""

    stalls = forgets = True

    def __init__(self, path: Path, uri: str) -> None:
        self.path, self.uri, self._lock = path, uri, threading.Lock()
        self._cookie, self._most, self._offers, self.size = 0, nbd.MAX_PAYLOAD, 0, 0
        where, export = _address(uri)
        self._socket: socket.socket | None = None
        try:
            if isinstance(where, Path):
                self._socket = socket.socket(socket.AF_UNIX)
                nbd.tune(self._socket, _timeout())
                with nbd.short_path(where) as short:
                    self._socket.connect(short)
            else:
                self._socket = socket.create_connection(where, _timeout())
                self._socket.settimeout(None)
                nbd.tune(self._socket, _timeout())
            self._negotiate(self._socket, export.encode())
        except (OSError, struct.error) as error:
            raise self._drop(error) from None

    @property
    def is_open(self) -> bool:
        return bool(self._socket)

    def _drop(self, error: Exception) -> Gone:
        if self._socket:
            self._socket.close()
        self._socket = None
        return Gone(
            f"{self.uri}: {'timed out' if isinstance(error, BlockingIOError) else describe(error)}", "missing"
        )

    def _negotiate(self, connection: socket.socket, export: bytes) -> None:
        if nbd.receive(connection, 18)[:16] != nbd.GREETING + nbd.OPTION_MAGIC:
            raise ConnectionError("it does not speak newstyle NBD")
        body = struct.pack(">I", len(export)) + export + struct.pack(">HH", 1, nbd.INFO_BLOCK_SIZE)
        nbd.send(
            connection,
            struct.pack(">I", nbd.FIXED_NEWSTYLE) + nbd.OPTION.pack(nbd.OPTION_MAGIC, nbd.Option.GO, len(body)),
            body,
        )
        for _ in range(64):
            _, _, answer, length = nbd.OPTION_REPLY.unpack(nbd.receive(connection, nbd.OPTION_REPLY.size))
            data = nbd.receive(connection, min(length, 1 << 16))
            if answer != nbd.Answer.INFO:
                break
            if (kind := int.from_bytes(data[:2], "big")) == nbd.INFO_EXPORT:
                self.size, self._offers = struct.unpack(">QH", data[2:])
            elif kind == nbd.INFO_BLOCK_SIZE:
                least, _, most = struct.unpack(">III", data[2:])
                self._most = max(PAGE, min(most, nbd.MAX_PAYLOAD))
                if least > 1:
                    raise ConnectionError(f"it takes only blocks of {least} bytes, and a member must take any")
        if answer != nbd.Answer.ACK or self._offers & Offers.READ_ONLY:
            raise ConnectionError("it offers no such export for writing")

    def _call(self, command: Command, offset: int, data: Bytes, flags: int = 0) -> int:
        """Return the server's error number."""
        with self._lock:
            if not (connection := self._socket):
                raise Gone(f"{self.uri}: the connection is lost", "missing")
            self._cookie += 1
            try:
                head = nbd.REQUEST.pack(nbd.REQUEST_MAGIC, flags, command, self._cookie, offset, len(data))
                nbd.send(connection, head, data.data if command == Command.WRITE else b"")
                magic, error, cookie = nbd.REPLY.unpack(nbd.receive(connection, nbd.REPLY.size))
                if (magic, cookie) != (nbd.REPLY_MAGIC, self._cookie) or error == errno.ESHUTDOWN:
                    raise ConnectionError("it gave no answer to the request")
                if command == Command.READ and not error:
                    nbd.receive_into(connection, data.data)
            except OSError as cause:
                raise self._drop(cause) from None
            except BaseException:
                self._drop(ConnectionError())  # An interrupt leaves the stream in the middle of a frame.
                raise
        return int(error)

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
        flags = nbd.FUA if durable and self._offers & Offers.FUA else 0
        for at in range(0, len(data), self._most):
            if (error := self._call(Command.WRITE, offset + at, data[at : at + self._most], flags)) == errno.ENOSPC:
                raise OSError(error, os.strerror(error), self.uri)
            if error:
                raise Transient
        if durable and not flags:
            self.flush()

    def flush(self) -> None:
        if (self._offers & Offers.FLUSH or not self._socket) and self._call(
            Command.FLUSH, 0, np.empty(0, np.uint8)
        ):
            raise Gone(f"{self.uri}: a flush failed")

    def check_intact(self) -> None:
        self._call(Command.READ, 0, np.empty(512, np.uint8))

    def is_at(self, path: Path) -> bool:
        return path == self.path and path.exists()

    def close(self) -> None:
        with self._lock:
            try:
                if self._socket:
                    nbd.send(self._socket, nbd.REQUEST.pack(nbd.REQUEST_MAGIC, 0, Command.DISCONNECT, 0, 0, 0))
            except OSError:
                pass
            self._drop(ConnectionError())
