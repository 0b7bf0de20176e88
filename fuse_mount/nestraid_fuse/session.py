"""The life of one mount, in this process."""

import contextlib
import functools
import math
import signal
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Literal

import pyfuse3
import trio

from nestraid.environment import log
from nestraid.errors import NestraidError, describe
from nestraid.front.blocks import Blocks
from nestraid_fuse import loop
from nestraid_fuse.channel import WAKE_SIGNAL, Channel, open_device
from nestraid_fuse.filesystem import DiskFileSystem
from nestraid_fuse.mounts import SUBTYPE, detach, source_name

_POLL_SECONDS = 0.1
_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


class Alarm:
    """Has the mount look whether it is to end. Any thread may ring it, and so may a signal's handler."""

    def __init__(self) -> None:
        self._rung = False
        self._wake: Callable[[], None] = lambda: None

    def ring(self) -> None:
        self._rung = True
        with contextlib.suppress(trio.RunFinishedError):
            self._wake()

    async def wait(self, seconds: float) -> None:
        woken = trio.Event()
        self._wake = functools.partial(trio.lowlevel.current_trio_token().run_sync_soon, woken.set)
        if not self._rung:
            with trio.move_on_after(seconds):
                await woken.wait()
        self._rung = False


@contextlib.contextmanager
def _catching_signals(alarm: Alarm) -> Iterator[list[int]]:
    """Yield a list to which each signal that asks for an end is added."""
    caught: list[int] = []
    handlers = {number: signal.getsignal(number) for number in (*_SIGNALS, WAKE_SIGNAL)}

    def catch(number: int, _: object) -> None:
        caught.append(number)
        alarm.ring()

    try:
        signal.signal(WAKE_SIGNAL, lambda *_: None)
        for number in _SIGNALS:
            if number != signal.SIGHUP or handlers[number] != signal.SIG_IGN:  # Respect nohup.
                signal.signal(number, catch)
        yield caught
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


def serve(
    array: Blocks,
    directory: Path,
    mountpoint: Path,
    on_ready: Callable[[], None],
    on_signal: Callable[[], None],
    page_cache: bool = False,
    *,
    read_only: bool = False,
    when_stopped: Literal["unmount", "leave-dead", "go-on"] = "unmount",
    on_stop: Alarm | None = None,
) -> None:
    """Mount until unmounted, signalled, or the array stops running. Call it in the main thread.

    `on_signal` must end the requests that hang. It runs after the mount stops taking new ones.
    `when_stopped` says what follows when the array stops running. A mount that is left dead keeps its place, and
    refuses every call, so that no program takes the directory under it for the array. If the caller rings `on_stop`
    when the array stops, the mount need not keep asking.
    """
    alarm, timeout = on_stop or Alarm(), math.inf if on_stop else _POLL_SECONDS
    with contextlib.suppress(OSError):
        array.read(0, 1)  # Load the kernels now, so that the first request does not wait for them.
    options = ["default_permissions", f"subtype={SUBTYPE}", f"fsname={source_name(directory)}"]
    options += ["ro"] if read_only or array.read_only else []
    failures: list[Exception] = []

    def release() -> bool:
        try:
            loop.release(directory, mountpoint / "disk")
        except (NestraidError, OSError) as error:
            log.warning("%s. A second signal ends the mount all the same", describe(error))
            return False
        return True

    async def watch() -> None:
        try:
            await trio.to_thread.run_sync(on_ready)  # It may use the mount.
        except Exception as error:
            failures.append(error)
        refused = False
        while (array.running or when_stopped == "go-on") and not failures and not channel.stopping:
            if signals:
                signals.clear()
                if refused or await trio.to_thread.run_sync(release):
                    break
                refused = True
            await alarm.wait(timeout)
        pyfuse3.terminate()

    async def run() -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(watch)
            await pyfuse3.main()
            nursery.cancel_scope.cancel()

    def unmount() -> None:
        if not channel.unmounted and (array.running or when_stopped != "leave-dead" or failures):
            with contextlib.suppress(NestraidError):  # Someone else has just done so.
                detach(mountpoint, lazy=True)

    with _catching_signals(alarm) as signals, contextlib.ExitStack() as stack:
        channel = Channel(array, open_device(mountpoint, options), page_cache)
        channel.on_end = alarm.ring
        for step in (unmount, channel.close, on_signal, channel.stop):  # They run from the last to the first.
            stack.callback(step)
        pyfuse3.init(DiskFileSystem(array, page_cache), f"/dev/fd/{channel.file_system_end}", set())
        stack.callback(pyfuse3.close, unmount=False)
        channel.start()
        trio.run(run)
    if failures:
        raise failures[0]
