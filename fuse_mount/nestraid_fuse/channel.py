"""The channel between Linux and this process: /dev/fuse, and who answers what on it.

Our own threads read every request. Those that move or free data they answer themselves, in compiled code
where they can. All others concern the file system, and go over a socket pair to pyfuse3, which takes its
end for the device. Its answers pass back through our hands, so that two can be amended: INIT, for as many
requests at once as programs ask, and OPEN, for writes side by side.
"""

import contextlib
import ctypes
import errno
import os
import signal
import socket
import struct
import threading
from collections.abc import Callable, Iterable
from pathlib import Path

import pyfuse3

from nestraid.array import Array, backend_of, session_of
from nestraid.devices.file import PAGE
from nestraid.errors import NestraidError
from nestraid.front import records
from nestraid.front.blocks import Blocks, errno_of
from nestraid.front.crew import Crew, Worker
from nestraid_fuse import native, wire

WAKE_SIGNAL = signal.SIGURG
"""Ends a thread's wait for a request. It must have a handler."""
_MOST_THREADS = 256
_LONGEST_REPLY = 1 << 17
_AT = PAGE - native.REQUEST_BYTES
"""Where a request lies in a worker's memory."""

Payload = memoryview | bytes


def open_device(mountpoint: Path, options: Iterable[str]) -> int:
    """Mount, and return the descriptor on which the requests arrive. Without root, libfuse calls fusermount3."""
    libfuse = ctypes.CDLL(pyfuse3.__file__)  # A library's symbols include those of the ones that it uses.
    device: int = libfuse.fuse_open_channel(os.fsencode(mountpoint), ",".join(options).encode())
    if device < 0:
        raise NestraidError(f"FUSE refused to mount at {mountpoint}; check your right to mount there")
    os.set_inheritable(device, False)
    return device


class Channel(Crew):
    def __init__(self, blocks: Blocks, device: int, page_cache: bool = False) -> None:
        super().__init__(blocks, _MOST_THREADS)
        self._device, self._page_cache = device, page_cache
        self._ours, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        self.file_system_end = theirs.detach()
        """The descriptor for pyfuse3, which closes it."""
        self.unmounted = False
        self.on_end: Callable[[], None] = lambda: None
        """Called in any thread, when no further requests are taken."""
        self._to_amend: dict[int, int] = {}
        """The opcodes of the requests whose answers are amended, by their `unique`."""
        self._relay = threading.Thread(target=self._pass_answers_back, name="nestraid-relay", daemon=True)
        self._handlers: dict[int, Callable[[Worker], Payload]] = {
            wire.READ: self._read,
            wire.WRITE: self._write,
            wire.FSYNC: self._flush,
            wire.FALLOCATE: self._fallocate,
            wire.LSEEK: self._seek,
            wire.INTERRUPT: self._interrupt,
        }

    def start(self) -> None:
        self._relay.start()
        super().start()

    def close(self) -> None:
        """Wait for the requests under way, and let go of the device. Linux fails all later ones."""
        self.stop()
        while True:
            with self._changed:
                for thread in self._threads:
                    signal.pthread_kill(thread.ident or 0, WAKE_SIGNAL)
            if self.join(0.01):
                break
        with contextlib.suppress(OSError):
            self._ours.shutdown(socket.SHUT_RDWR)
        if self._relay.ident:
            self._relay.join()
        self._ours.close()
        os.close(self._device)

    def _end(self) -> None:
        self.stop()
        self.on_end()

    def _listen(self, worker: Worker) -> int:
        reason = native.listen.call(worker.hand.address, self._device)
        self.unmounted |= reason == records.ENDED
        return reason

    def _is_brief(self, worker: Worker) -> bool:
        return wire.Request.from_buffer(worker.memory.data, _AT).opcode not in self._handlers

    def _answer(self, worker: Worker) -> None:
        request = wire.Request.from_buffer(worker.memory.data, _AT)
        if not (handler := self._handlers.get(request.opcode)):
            self._pass_on(worker, request)
            return
        try:
            error, payload = 0, handler(worker)
        except Exception as failure:
            error, payload = errno_of(failure), b""
        reply = wire.Reply(ctypes.sizeof(wire.Reply) + len(payload), -error, request.unique)
        with contextlib.suppress(OSError):  # Its caller, or the whole mount, has gone.
            os.writev(self._device, [bytes(reply), payload])

    def _pass_on(self, worker: Worker, request: wire.Request) -> None:
        if request.opcode == wire.INIT:
            wire.Init.from_buffer(worker.memory.data, _AT).flags &= ~(wire.SPLICING | wire.ATOMIC_TRUNCATION)
        if request.opcode in (wire.INIT, wire.OPEN):
            self._to_amend[request.unique] = request.opcode
        try:
            self._ours.send(worker.memory[_AT : _AT + request.size].data, socket.MSG_NOSIGNAL)
        except OSError:
            with contextlib.suppress(OSError):
                os.write(self._device, bytes(wire.Reply(ctypes.sizeof(wire.Reply), -errno.EIO, request.unique)))

    def _pass_answers_back(self) -> None:
        buffer = bytearray(_LONGEST_REPLY)
        with contextlib.suppress(OSError):
            while size := self._ours.recv_into(buffer):
                reply = wire.Reply.from_buffer(buffer)
                opcode = self._to_amend.pop(reply.unique, None)
                if opcode == wire.INIT and not reply.error:
                    agreed = wire.Initialised.from_buffer(buffer)
                    agreed.most_background = agreed.congested_at = _MOST_THREADS
                    agreed.longest_write = min(agreed.longest_write, records.PAYLOAD_BYTES)
                if opcode == wire.OPEN and not reply.error:
                    opened = wire.Opened.from_buffer(buffer)
                    opened.flags |= wire.PARALLEL_DIRECT_WRITES if opened.flags & wire.DIRECT_IO else 0
                with contextlib.suppress(OSError):
                    os.write(self._device, memoryview(buffer)[:size])

    def _read(self, worker: Worker) -> Payload:
        request = wire.Transfer.from_buffer(worker.memory.data, _AT)
        length = min(request.length, self.blocks.size - request.offset)
        return self.read(worker, request.offset, length) if length > 0 else b""

    def _write(self, worker: Worker) -> Payload:
        request = wire.Transfer.from_buffer(worker.memory.data, _AT)
        if (length := min(request.length, self.blocks.size - request.offset)) <= 0:
            raise _refusal(errno.ENOSPC)
        data = worker.payload[:length]
        self.blocks.write(request.offset, data if isinstance(self.blocks, Array) else data.tobytes())
        if request.open_flags & os.O_DSYNC:  # Past its cache, Linux leaves this to us. O_SYNC includes it.
            self.blocks.flush()
        return struct.pack("=II", length, 0)

    def _flush(self, _: Worker) -> Payload:
        self.blocks.flush()
        return b""

    def _fallocate(self, worker: Worker) -> Payload:
        request, array = wire.Fallocate.from_buffer(worker.memory.data, _AT), self.blocks
        mode, length = request.mode & ~wire.KEEP_SIZE, min(request.length, array.size - request.offset)
        if not isinstance(array, Array) or mode not in (0, wire.PUNCH_HOLE, wire.ZERO_RANGE):
            raise _refusal(errno.EOPNOTSUPP)
        if length < request.length and not request.mode & wire.KEEP_SIZE:
            raise _refusal(errno.ENOSPC)
        if length > 0 and mode:
            array.trim(request.offset, length)
        elif length > 0:
            session_of(array).reserve(request.offset, length)
        return b""

    def _seek(self, worker: Worker) -> Payload:
        """Linux asks only for `SEEK_DATA` and `SEEK_HOLE`."""
        request, array = wire.Seek.from_buffer(worker.memory.data, _AT), self.blocks
        if not isinstance(array, Array) or self._page_cache:  # The cache may have data where the array has a hole.
            raise _refusal(errno.ENOSYS)  # Then Linux calls all of the file data.
        if not 0 <= request.offset < array.size:
            raise _refusal(errno.ENXIO)
        if request.whence == os.SEEK_HOLE:
            found = backend_of(array).next_hole(request.offset, array.size)
        elif (found := backend_of(array).next_data(request.offset)) >= array.size:
            raise _refusal(errno.ENXIO)
        return struct.pack("=Q", found)

    def _interrupt(self, _: Worker) -> Payload:
        raise _refusal(errno.ENOSYS)  # As on a block device, a request runs to its end. Linux does not ask again.


def _refusal(code: int) -> OSError:
    return OSError(code, os.strerror(code))
