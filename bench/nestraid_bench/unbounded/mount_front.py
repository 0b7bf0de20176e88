"""The mount as a front. This process serves it, and a child makes the calls on its file: see `mount_user`."""

import contextlib
import os
import queue
import signal
import socket
import subprocess
import sys
import threading
from collections.abc import Iterator
from multiprocessing.connection import Connection
from pathlib import Path

import pyfuse3
import trio

from nestraid import Array
from nestraid_bench.unbounded import mount_user
from nestraid_bench.unbounded.code import Bytes
from nestraid_bench.unbounded.fronts import Front, keep_listening
from nestraid_bench.unbounded.mount_user import Call
from nestraid_fuse.channel import WAKE_SIGNAL, Channel, open_device
from nestraid_fuse.filesystem import DiskFileSystem
from nestraid_fuse.mounts import canonical, detach

_SUBTYPE = "nestraid-torture"


@contextlib.contextmanager
def mount_front(directory: Path, threads: int) -> Iterator["MountFront"]:
    (mountpoint := canonical(directory) / "mount").mkdir()
    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            stack.callback(signal.signal, WAKE_SIGNAL, signal.signal(WAKE_SIGNAL, lambda *_: None))
        ours, theirs = zip(*(socket.socketpair() for _ in range(threads)), strict=True)
        with contextlib.ExitStack() as handed_over:
            fds = [handed_over.enter_context(end).fileno() for end in theirs]
            command = [sys.executable, "-P", "-m", mount_user.__name__, str(mountpoint), *map(str, fds)]
            # In a session of its own, so that it outlives whatever ends this process, and can unmount.
            user = subprocess.Popen(command, stdin=subprocess.DEVNULL, pass_fds=fds, start_new_session=True)
        stack.callback(user.wait)
        yield MountFront(mountpoint, [stack.enter_context(Connection(end.detach())) for end in ours])


class MountFront(Front):
    def __init__(self, mountpoint: Path, lines: list[Connection]) -> None:
        """Each of the `lines` leads to a thread of the child."""
        self._mountpoint, self._threads = mountpoint, len(lines)
        self._idle: queue.SimpleQueue[Connection] = queue.SimpleQueue()
        for line in lines:
            self._idle.put(line)

    @contextlib.contextmanager
    def serving(self, array: Array) -> Iterator[None]:
        with contextlib.ExitStack() as stack:  # Its steps run from the last to the first.
            device = open_device(self._mountpoint, ["default_permissions", f"subtype={_SUBTYPE}"])
            stack.callback(detach, self._mountpoint, lazy=True)
            keep_listening(channel := Channel(array, device), self._threads)
            stack.callback(_close, channel, device)
            pyfuse3.init(DiskFileSystem(array, page_cache=False), f"/dev/fd/{channel.file_system_end}", set())
            stack.callback(pyfuse3.close, unmount=False)
            stack.callback(os.close, over := os.eventfd(0))
            file_system = threading.Thread(target=trio.run, args=[_answer_until, over], daemon=True)
            file_system.start()
            stack.callback(file_system.join)
            stack.callback(os.eventfd_write, over, 1)
            channel.start()
            if error := self._call(Call("open"))[0]:
                raise OSError(error, os.strerror(error))
            yield
            if not self._idle.empty():  # Else all its threads hang.
                self._call(Call("close"))

    def _call(self, call: Call) -> tuple[int, bytes]:
        line = self._idle.get()
        line.send(tuple(call))
        answer: tuple[int, bytes] = line.recv()
        self._idle.put(line)
        return answer

    def read_into(self, offset: int, buffer: Bytes) -> int:
        error, data = self._call(Call("read", offset, len(buffer)))
        buffer.data[: len(data)] = data
        return error

    def write(self, offset: int, data: Bytes) -> int:
        return self._call(Call("write", offset, len(data), data.tobytes()))[0]

    def trim(self, offset: int, length: int, keep_space: bool) -> int:
        return self._call(Call("zero" if keep_space else "punch", offset, length))[0]

    def flush(self) -> int:
        return self._call(Call("flush"))[0]


async def _answer_until(readable: int) -> None:
    async with trio.open_nursery() as nursery:
        nursery.start_soon(pyfuse3.main)
        await trio.lowlevel.wait_readable(readable)
        nursery.cancel_scope.cancel()


def _close(channel: Channel, device: int) -> None:
    """If a request hangs, the watchdog ends the wait for it. Then Linux is made to fail it."""
    try:
        channel.close()
    except BaseException:
        with open(os.devnull, "wb") as nowhere:  # The number stays taken, since that thread may yet answer.
            os.dup2(nowhere.fileno(), device, inheritable=False)
        threading.Thread(target=channel.close, daemon=True).start()
        raise
