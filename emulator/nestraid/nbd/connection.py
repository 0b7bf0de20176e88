"""One client: the negotiation, and then its requests. Whatever it does wrong ends this connection only."""

import contextlib
import errno
import socket
import struct
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from nestraid.array import Array
from nestraid.devices import nbdwire as nbd
from nestraid.devices.device import Bytes
from nestraid.devices.nbdwire import Answer, Command, Offers, Option
from nestraid.environment import log
from nestraid.errors import NestraidError

PATIENCE_SECONDS = 30.0
"""For a client in the middle of a negotiation or of a frame."""
_LONGEST_OPTION, _MOST_OPTIONS = 1 << 16, 64
_MOST_IN_FLIGHT = 64
_KEPT_BYTES = 2 << 20
_CHANGING = (Command.WRITE, Command.TRIM, Command.WRITE_ZEROES)


class Connection:
    def __init__(self, array: Array, connection: socket.socket, read_only: bool) -> None:
        self._array, self._socket, self._read_only = array, connection, read_only
        writing = Offers.READ_ONLY if read_only else Offers.FUA | Offers.TRIM | Offers.WRITE_ZEROES
        self._export = struct.pack(
            ">QH", array.size, Offers.FLAGS | Offers.FLUSH | Offers.MANY_CONNECTIONS | writing
        )
        self._sending, self._room = threading.Lock(), threading.Condition()
        self._in_flight = self._bytes_in_flight = 0
        self._buffer = np.empty(_KEPT_BYTES, np.uint8)

    def serve(self) -> None:
        with contextlib.suppress(OSError):
            nbd.tune(self._socket, PATIENCE_SECONDS)
            if self._negotiate():
                with ThreadPoolExecutor(_MOST_IN_FLIGHT) as pool:
                    while self._take_request(pool):
                        pass

    def _negotiate(self) -> bool:
        client, both = self._socket, nbd.FIXED_NEWSTYLE | nbd.NO_ZEROES
        nbd.send(client, nbd.GREETING + nbd.OPTION_MAGIC + struct.pack(">H", both))
        flags = int.from_bytes(nbd.receive(client, 4), "big")
        for _ in range(0 if flags & ~both else _MOST_OPTIONS):
            magic, option, length = nbd.OPTION.unpack(nbd.receive(client, nbd.OPTION.size))
            if magic != nbd.OPTION_MAGIC or length > _LONGEST_OPTION:
                break
            data = nbd.receive(client, length)
            if option == Option.EXPORT_NAME:
                nbd.send(client, self._export, bytes(0 if flags & nbd.NO_ZEROES else 124))
                return True
            answers = self._answers(option, data)
            for answer, body in answers:
                nbd.send(client, nbd.OPTION_REPLY.pack(nbd.OPTION_REPLY_MAGIC, option, answer, len(body)), body)
            if option in (Option.GO, Option.ABORT) and answers[-1][0] == Answer.ACK:
                return bool(option == Option.GO)
        return False

    def _answers(self, option: int, data: bytes) -> list[tuple[Answer, bytes]]:
        """There is one export, and it answers to any name."""
        done = Answer.ACK, b""
        if option == Option.ABORT:
            return [done]
        if option == Option.LIST:
            return [(Answer.INVALID, b"")] if data else [(Answer.SERVER, bytes(4)), done]
        if option not in (Option.INFO, Option.GO):
            return [(Answer.UNSUPPORTED, b"")]
        wishes = data[4 + int.from_bytes(data[:4], "big") :]
        if len(wishes) != 2 + 2 * int.from_bytes(wishes[:2], "big"):
            return [(Answer.INVALID, b"")]
        sizes = struct.pack(">HIII", nbd.INFO_BLOCK_SIZE, 1, 4096, nbd.MAX_PAYLOAD)
        return [(Answer.INFO, struct.pack(">H", nbd.INFO_EXPORT) + self._export), (Answer.INFO, sizes), done]

    def _take_request(self, pool: ThreadPoolExecutor) -> bool:
        try:
            head = self._socket.recv(nbd.REQUEST.size)
        except BlockingIOError:
            return True  # Between requests a client may idle for ever.
        if len(head) < nbd.REQUEST.size:
            head += nbd.receive(self._socket, nbd.REQUEST.size - len(head))
        magic, flags, command, cookie, offset, length = nbd.REQUEST.unpack(head)
        if magic != nbd.REQUEST_MAGIC or command == Command.DISCONNECT:
            return False
        carried = length if command in (Command.READ, Command.WRITE) else 0
        if carried > nbd.MAX_PAYLOAD:
            if command == Command.READ:
                self._reply(cookie, errno.EOVERFLOW)
            return bool(command == Command.READ)
        # A thread costs more than a small request, so only one that may block gets one.
        inline = 0 < carried <= _KEPT_BYTES and not flags and not self._array.may_stall
        if not inline:
            with self._room:
                self._room.wait_for(
                    lambda: self._in_flight < _MOST_IN_FLIGHT and self._bytes_in_flight < nbd.MAX_PAYLOAD
                )
                self._in_flight, self._bytes_in_flight = self._in_flight + 1, self._bytes_in_flight + carried
        data = self._buffer[:carried] if inline else np.empty(carried, np.uint8)
        if command == Command.WRITE:
            nbd.receive_into(self._socket, data.data)
        if inline:
            self._answer(flags, command, cookie, offset, length, data)
        else:
            pool.submit(self._answer_later, flags, command, cookie, offset, length, data)
        return True

    def _answer_later(self, flags: int, command: int, cookie: int, offset: int, length: int, data: Bytes) -> None:
        try:
            self._answer(flags, command, cookie, offset, length, data)
        except OSError:
            with contextlib.suppress(OSError):
                self._socket.shutdown(socket.SHUT_RDWR)
        finally:
            with self._room:
                self._in_flight, self._bytes_in_flight = self._in_flight - 1, self._bytes_in_flight - len(data)
                self._room.notify()

    def _answer(self, flags: int, command: int, cookie: int, offset: int, length: int, data: Bytes) -> None:
        try:
            error = self._execute(flags, command, offset, length, data)
        except Exception as failure:
            if not isinstance(failure, OSError):
                log.error("a request failed: %s", failure, exc_info=not isinstance(failure, NestraidError))
            error = errno.ENOSPC if getattr(failure, "errno", 0) in (errno.ENOSPC, errno.EDQUOT) else errno.EIO
        self._reply(cookie, error, data.data if command == Command.READ and not error else b"")

    def _execute(self, flags: int, command: int, offset: int, length: int, data: Bytes) -> int:
        array = self._array
        if flags & ~(nbd.FUA | nbd.NO_HOLE * (command == Command.WRITE_ZEROES)):
            return errno.EINVAL
        if self._read_only and command in _CHANGING:
            return errno.EPERM
        if offset + length > array.size:
            return errno.ENOSPC if command in (Command.WRITE, Command.WRITE_ZEROES) else errno.EINVAL
        if command == Command.READ:
            array.read_into(offset, data)
        elif command == Command.WRITE:
            array.write(offset, data)
        elif command in _CHANGING:
            array.trim(offset, length, keep_space=bool(flags & nbd.NO_HOLE))
        elif command != Command.FLUSH:
            return errno.EINVAL
        if command == Command.FLUSH or (flags & nbd.FUA and command in _CHANGING):
            array.flush()
        return 0

    def _reply(self, cookie: int, error: int, payload: memoryview | bytes = b"") -> None:
        with self._sending:
            nbd.send(self._socket, nbd.REPLY.pack(nbd.REPLY_MAGIC, error, cookie), payload)
