"""The client's side of NBD: the handshake, and one connection on which many threads have requests in flight."""

import contextlib
import errno
import itertools
import math
import socket
import struct
import threading
import time
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from nestraid.devices import nbdwire as nbd
from nestraid.devices.file import PAGE
from nestraid.devices.nbdwire import Command, Offers

_MOST_OPTION_REPLIES, _LONGEST_OPTION_REPLY = 64, 1 << 16
_EXPORT = struct.Struct(">QH")
"""Size and offers."""
_PADDING_BYTES = 124


class Address(NamedTuple):
    server: Path | tuple[str, int]
    """A Unix socket, or a host and a port."""
    export: str


class Export(NamedTuple):
    """What the server has said about its disk."""

    size: int
    offers: int
    most_bytes: int = nbd.MAX_PAYLOAD
    """Of one request."""


def connect(address: Address, timeout_seconds: float) -> tuple[socket.socket, Export]:
    """Return a socket that is ready for requests, or raise `OSError`."""
    if isinstance(address.server, Path):
        stream = socket.socket(socket.AF_UNIX)
    else:
        stream = socket.create_connection(address.server, timeout_seconds)
    try:
        stream.settimeout(None)
        nbd.tune(stream, timeout_seconds)
        if isinstance(address.server, Path):
            with nbd.short_path(address.server) as short:
                stream.connect(short)
        return stream, _negotiate(stream, address.export.encode())
    except BaseException:
        stream.close()
        raise


def disconnect(stream: socket.socket) -> None:
    """Take leave of a server that owes no reply."""
    with stream, contextlib.suppress(OSError):
        nbd.send(stream, nbd.REQUEST.pack(nbd.REQUEST_MAGIC, 0, Command.DISCONNECT, 0, 0, 0))


def _negotiate(stream: socket.socket, name: bytes) -> Export:
    greeting = nbd.receive(stream, 18)
    if greeting[:16] != nbd.GREETING + nbd.OPTION_MAGIC:
        raise ConnectionError("it does not speak newstyle NBD")
    agreed = int.from_bytes(greeting[16:], "big") & (nbd.FIXED_NEWSTYLE | nbd.NO_ZEROES)
    nbd.send(stream, agreed.to_bytes(4, "big"))
    # A server without "fixed newstyle" hangs up on any option that it does not know.
    export = _ask_with_go(stream, name) if agreed & nbd.FIXED_NEWSTYLE else None
    export = export or _ask_by_name(stream, name, padded=not agreed & nbd.NO_ZEROES)
    if export.offers & Offers.READ_ONLY:
        raise ConnectionError("it offers no such export for writing")
    return export


def _ask_with_go(stream: socket.socket, name: bytes) -> Export | None:
    """Return None if the server does not know this option."""
    body = struct.pack(">I", len(name)) + name + struct.pack(">HH", 1, nbd.INFO_BLOCK_SIZE)
    nbd.send(stream, nbd.OPTION.pack(nbd.OPTION_MAGIC, nbd.Option.GO, len(body)), body)
    facts = {}
    for _ in range(_MOST_OPTION_REPLIES):
        magic, _, answer, length = nbd.OPTION_REPLY.unpack(nbd.receive(stream, nbd.OPTION_REPLY.size))
        if magic != nbd.OPTION_REPLY_MAGIC or length > _LONGEST_OPTION_REPLY:
            raise ConnectionError("its handshake is malformed")
        data = nbd.receive(stream, length)
        if answer != nbd.Answer.INFO:
            break
        facts[int.from_bytes(data[:2], "big")] = data[2:]
    if answer == nbd.Answer.UNSUPPORTED:
        return None
    if answer != nbd.Answer.ACK:
        raise ConnectionError("it offers no such export for writing")
    try:
        size, offers = _EXPORT.unpack(facts[nbd.INFO_EXPORT])
        if nbd.INFO_BLOCK_SIZE not in facts:
            return Export(size, offers)
        least, _, most = struct.unpack(">III", facts[nbd.INFO_BLOCK_SIZE])
    except (KeyError, struct.error):
        raise ConnectionError("its handshake is malformed") from None
    if least > 1:
        raise ConnectionError(f"it takes only blocks of {least} bytes, and a member must take any")
    return Export(size, offers, max(PAGE, min(most, nbd.MAX_PAYLOAD)))


def _ask_by_name(stream: socket.socket, name: bytes, padded: bool) -> Export:
    """The oldest option. The server's only way to refuse is to hang up."""
    nbd.send(stream, nbd.OPTION.pack(nbd.OPTION_MAGIC, nbd.Option.EXPORT_NAME, len(name)), name)
    try:
        return Export(*_EXPORT.unpack_from(nbd.receive(stream, _EXPORT.size + _PADDING_BYTES * padded)))
    except ConnectionResetError:
        raise ConnectionError("it offers no such export for writing") from None


@dataclass(eq=False, slots=True)
class _Request:
    reads: bool
    wake: threading.Condition
    sent_at: float = math.inf
    error: int | None = None
    """The server's error number, once the head of its reply has come."""


class Connection:
    """Each calling thread has one request in flight, and the server may answer them in any order.

    No thread is set aside for replies, which would cost every request two more switches. The callers pass the
    right to receive among themselves. The *receiver* reads the head of the next reply, and wakes the request
    that it belongs to. If data follows the head, that request becomes the receiver, and reads the data itself.
    A receiver that is done wakes another request to take over.

    - A thread touches no buffer but its own, so a call that has ended is never written to afterwards.
    - While a request that has been sent is unanswered, some thread receives. So a server that is stuck in
      sending replies cannot deadlock with a thread that is stuck in sending a request.
    - The first failure is the `loss`. It fails every request in flight and every later one. Nothing is sent
      again and nothing reconnects, since writes that were not flushed may have gone with the connection.
    - The last request to leave closes a lost socket. Sooner, its number could be reused under a thread.
    """

    def __init__(self, stream: socket.socket, timeout_seconds: float) -> None:
        self._stream, self._timeout_seconds = stream, timeout_seconds
        self._sending, self._mutex = threading.RLock(), threading.Lock()
        self._cookies = itertools.count(1)
        self._in_flight: dict[int, _Request] = {}
        """By cookie, the oldest first."""
        self._receiver: _Request | None = None
        self._oldest_since = 0.0
        """When the oldest unanswered request became the oldest."""
        self.loss: OSError | None = None

    def call(self, command: Command, offset: int, data: memoryview, flags: int = 0) -> int:
        """Return the server's error number. Raise `ConnectionError` if the connection is lost."""
        cookie, request = next(self._cookies), _Request(command == Command.READ, threading.Condition(self._mutex))
        head = nbd.REQUEST.pack(nbd.REQUEST_MAGIC, flags, command, cookie, offset, len(data))
        try:
            with self._sending:
                with self._mutex:
                    self._check_alive()
                    self._in_flight[cookie] = request
                nbd.send(self._stream, head, data if command == Command.WRITE else b"")
            request.sent_at = time.monotonic()
            while (error := self._wait(request)) is None:
                self._receive_head()
            if request.reads and not error:
                nbd.receive_into(self._stream, data)
            return error
        except OSError as cause:
            self.cut(cause)
            raise ConnectionError from cause
        except BaseException:
            self.cut(ConnectionError("a request was interrupted"))  # The stream may be in the middle of a frame.
            raise
        finally:
            self._leave(cookie, request)

    def _check_alive(self) -> None:
        if self.loss:
            raise ConnectionError

    def _wait(self, request: _Request) -> int | None:
        """Return the request's error number, or None if it is its turn to receive."""
        with self._mutex:
            while request.error is None and self._receiver not in (None, request) and not self.loss:
                request.wake.wait()
            self._check_alive()
            if request.error is None:
                self._receiver = request
            return request.error

    def _receive_head(self) -> None:
        magic, error, cookie = nbd.REPLY.unpack(nbd.receive(self._stream, nbd.REPLY.size))
        with self._mutex:
            request = self._in_flight.get(cookie)
            if magic != nbd.REPLY_MAGIC or not request or request.error is not None:
                raise ConnectionError("its reply fits no request")
            if error == errno.ESHUTDOWN:
                raise ConnectionError("it is shutting down")
            self._check_progress(request)
            request.error = error
            if request.reads and not error:
                self._receiver = request
            request.wake.notify()

    def _check_progress(self, answered: _Request) -> None:
        """The socket times a silent server out. This catches one that answers all requests but one.

        Only the oldest request is timed, and from when it became the oldest, so a long queue is no fault.
        """
        now, oldest = time.monotonic(), next(each for each in self._in_flight.values() if each.error is None)
        if oldest is answered:
            self._oldest_since = now
        elif now - max(oldest.sent_at, self._oldest_since) > self._timeout_seconds:
            raise TimeoutError(errno.ETIMEDOUT, "timed out")

    def _leave(self, cookie: int, request: _Request) -> None:
        with self._mutex:
            if self._in_flight.pop(cookie, None) and self.loss and not self._in_flight:
                self._stream.close()
            if self._receiver is request:
                self._receiver = None
                waiting = (each for each in self._in_flight.values() if each.error is None)
                if successor := next((each for each in waiting if each.sent_at < math.inf), None):
                    successor.wake.notify()

    def cut(self, cause: OSError) -> None:
        """End the connection at once, and fail all that is in flight."""
        with self._mutex:
            if self.loss:
                return
            self.loss = cause
            with contextlib.suppress(OSError):
                self._stream.shutdown(socket.SHUT_RDWR)  # This wakes the threads that are in the socket's calls.
            for request in self._in_flight.values():
                request.wake.notify()
            if not self._in_flight:
                self._stream.close()

    def release(self) -> socket.socket | None:
        """End the use of the socket. If it works and is idle, it is returned, and is now the caller's."""
        closed = ConnectionError("the connection is closed")
        with self._mutex:
            if not self.loss and not self._in_flight:
                self.loss = closed
                return self._stream
        self.cut(closed)
        return None
