"""One client's requests. Whatever it does wrong ends this connection only."""

import contextlib
import ctypes
import errno
import socket
import struct
import threading
from collections.abc import Iterator
from typing import NamedTuple

from nestraid.array import Array, backend_of
from nestraid.devices import nbdwire as nbd
from nestraid.devices.device import Bytes
from nestraid.devices.file import NO_SPACE, PAGE
from nestraid.devices.nbdwire import Chunk, Command
from nestraid.engine.compiled.records import Pthread
from nestraid.front import records
from nestraid.front.blocks import errno_of
from nestraid.front.crew import Crew, Worker
from nestraid.nbd import native
from nestraid.nbd.negotiation import CONTEXT_ID, Negotiation

PATIENCE_SECONDS = 30.0
"""For a client in the middle of a negotiation or of a frame."""
_MOST_IN_FLIGHT = 128
_MOST_EXTENTS = 1024
_CHANGING = (Command.WRITE, Command.TRIM, Command.WRITE_ZEROES)
_FLAGS = {Command.READ: nbd.DONT_FRAGMENT, Command.WRITE_ZEROES: nbd.NO_HOLE, Command.BLOCK_STATUS: nbd.ONE_EXTENT}
"""What a command may have, beside FUA."""
_libc = ctypes.CDLL(None)

Payload = memoryview | bytes


class _Request(NamedTuple):
    magic: int
    flags: int
    command: Command
    cookie: int
    offset: int
    length: int


class Connection(Crew):
    def __init__(self, array: Array, connection: socket.socket, read_only: bool) -> None:
        super().__init__(array, _MOST_IN_FLIGHT + 1)
        self._array, self._socket, self._agreed = array, connection, Negotiation(array.size, read_only)
        self._mutexes = Pthread(), Pthread()
        receiving, sending = map(ctypes.addressof, self._mutexes)
        self._link = native.Link(connection.fileno(), receiving, sending, read_only=read_only)
        self._room, self._long_bytes = threading.Condition(), 0

    def serve(self) -> None:
        """Return when the client has gone, and each of its requests is done."""
        with contextlib.suppress(OSError):
            nbd.tune(self._socket, PATIENCE_SECONDS)
            if self._agreed.run(self._socket):
                self._link.structured = self._agreed.structured
                self.start()
                self.join()

    def _end(self) -> None:
        self.stop()
        self._shut_down(socket.SHUT_RD)  # Requests under way still get their replies.

    def _shut_down(self, how: int) -> None:
        self._link.over = True
        with contextlib.suppress(OSError):
            self._socket.shutdown(how)

    def _listen(self, worker: Worker) -> int:
        return native.listen.call(worker.hand.address, self._link.address)

    def _answer(self, worker: Worker) -> None:
        request = _Request(*nbd.REQUEST.unpack_from(worker.memory.data, PAGE - native.REQUEST_BEFORE))
        carried = request.length if request.command in (Command.READ, Command.WRITE) else 0
        try:
            if carried > nbd.MAX_PAYLOAD:
                self._reply(request, errno.EOVERFLOW, b"")
                return
            with self._room_for(carried):
                data = worker.buffer(carried)
                if request.command == Command.WRITE and carried > records.PAYLOAD_BYTES:
                    self._receive_rest(data)
                self._reply(request, *self._outcome(request, data))
        except OSError:
            self._shut_down(socket.SHUT_RDWR)

    @contextlib.contextmanager
    def _room_for(self, length: int) -> Iterator[None]:
        """Bound the memory of the requests that are too long for a worker's own buffer."""
        if length <= records.PAYLOAD_BYTES:
            yield
            return
        with self._room:
            self._room.wait_for(lambda: self._long_bytes < nbd.MAX_PAYLOAD)
            self._long_bytes += length
        try:
            yield
        finally:
            with self._room:
                self._long_bytes -= length
                self._room.notify_all()

    def _receive_rest(self, data: Bytes) -> None:
        try:
            nbd.receive_into(self._socket, data.data)
        except BaseException:
            self._link.over = True  # Else the next thread would take some of its bytes for a request.
            raise
        finally:
            _libc.pthread_mutex_unlock(ctypes.c_void_p(self._link.receiving))

    def _outcome(self, request: _Request, data: Bytes) -> tuple[int, Payload]:
        """Return an error or 0, and what the reply carries."""
        if error := self._objection(request):
            return error, b""
        try:
            return 0, self._execute(request, data)
        except Exception as failure:
            return errno.ENOSPC if errno_of(failure) in NO_SPACE else errno.EIO, b""

    def _objection(self, request: _Request) -> int:
        command, agreed = request.command, self._agreed
        flags = nbd.FUA | _FLAGS.get(command, 0) * (agreed.structured or command != Command.READ)
        if request.flags & ~flags or command not in (*_CHANGING, *_FLAGS, Command.FLUSH):
            return errno.EINVAL
        if agreed.read_only and command in _CHANGING:
            return errno.EPERM
        if request.offset + request.length > self._array.size:
            return errno.ENOSPC if command in (Command.WRITE, Command.WRITE_ZEROES) else errno.EINVAL
        return (
            errno.EINVAL
            if command == Command.BLOCK_STATUS and not (agreed.tells_allocation and request.length)
            else 0
        )

    def _execute(self, request: _Request, data: Bytes) -> Payload:
        array, (_, flags, command, _, offset, length) = self._array, request
        if command == Command.READ:
            array.read_into(offset, data)
            return data.data
        if command == Command.BLOCK_STATUS:
            return self._extents(offset, offset + length, 1 if flags & nbd.ONE_EXTENT else _MOST_EXTENTS)
        if command == Command.WRITE:
            array.write(offset, data)
        elif command in _CHANGING:
            array.trim(offset, length, keep_space=bool(flags & nbd.NO_HOLE))
        if command == Command.FLUSH or flags & nbd.FUA:
            array.flush()
        return b""

    def _extents(self, offset: int, end: int, most: int) -> bytes:
        backend, extents = backend_of(self._array), list[bytes]()
        while offset < end and len(extents) < most:
            stop, state = min(end, backend.next_data(offset)), nbd.HOLE_OF_ZEROS
            if stop == offset:  # If it has just become a hole, data is still no false answer.
                stop, state = min(end, max(backend.next_hole(offset, end), offset + 512)), 0
            extents.append(struct.pack(">II", stop - offset, state))
            offset = stop
        return b"".join(extents)

    def _reply(self, request: _Request, error: int, payload: Payload) -> None:
        if not self._agreed.structured or request.command not in (Command.READ, Command.BLOCK_STATUS):
            head = nbd.REPLY.pack(nbd.REPLY_MAGIC, error, request.cookie)
        else:
            if error:
                kind, fields = Chunk.ERROR, struct.pack(">IH", error, 0)
            elif request.command == Command.BLOCK_STATUS:
                kind, fields = Chunk.BLOCK_STATUS, struct.pack(">I", CONTEXT_ID)
            else:
                kind, fields = (Chunk.DATA, struct.pack(">Q", request.offset)) if payload else (Chunk.NONE, b"")
            head = nbd.CHUNK.pack(nbd.CHUNK_MAGIC, nbd.LAST_CHUNK, kind, request.cookie, len(fields) + len(payload))
            head += fields
        _libc.pthread_mutex_lock(ctypes.c_void_p(self._link.sending))
        try:
            nbd.send(self._socket, head, payload)
        except OSError:
            self._shut_down(socket.SHUT_RDWR)  # Before another reply can follow half of this one.
        finally:
            _libc.pthread_mutex_unlock(ctypes.c_void_p(self._link.sending))
