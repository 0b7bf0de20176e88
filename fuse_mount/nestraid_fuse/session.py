"""The life of one mount, in this process."""

import contextlib
import signal
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Literal

import pyfuse3
import trio

from nestraid.environment import log
from nestraid.errors import NestraidError, describe
from nestraid_fuse import loop
from nestraid_fuse.filesystem import Blocks, DiskFileSystem
from nestraid_fuse.mounts import SUBTYPE, source_name

_POLL_SECONDS = 0.1
_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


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
) -> None:
    """Mount until unmounted, signalled, or the array stops running. Call it in the main thread.

    `on_signal` must end the requests that hang. It runs in a thread, after the mount stops taking new ones.
    `when_stopped` says what follows when the array stops running. A mount that is left dead keeps its place, and
    refuses every call, so that no program takes the directory under it for the array.
    """
    with contextlib.suppress(OSError):
        array.read(0, 1)  # Load the kernels now, so that the first request does not wait for them.
    options = {"default_permissions", f"subtype={SUBTYPE}", f"fsname={source_name(directory)}"}
    options |= {"ro"} if read_only or array.read_only else set()
    signalled = threading.Event()
    handlers = {number: signal.getsignal(number) for number in _SIGNALS}
    for number, handler in handlers.items():
        if number != signal.SIGHUP or handler != signal.SIG_IGN:  # Respect nohup.
            signal.signal(number, lambda *_: signalled.set())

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
        while (array.running or when_stopped == "go-on") and not failures:
            await trio.sleep(_POLL_SECONDS)
            if signalled.is_set():
                signalled.clear()
                if refused or await trio.to_thread.run_sync(release):
                    break
                refused = True
        pyfuse3.terminate()
        await trio.to_thread.run_sync(on_signal)

    async def run() -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(watch)
            await pyfuse3.main(max_tasks=256)
            nursery.cancel_scope.cancel()

    try:
        try:
            pyfuse3.init(DiskFileSystem(array, page_cache), str(mountpoint), options)
        except RuntimeError:
            raise NestraidError(f"FUSE refused to mount at {mountpoint}; check your right to mount there") from None
        try:
            trio.run(run)
            if failures:
                raise failures[0]
        finally:
            pyfuse3.close(unmount=array.running or when_stopped != "leave-dead" or bool(failures))
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
