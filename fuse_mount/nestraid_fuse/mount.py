"""Mount an array's directory, in the foreground or in a process of its own."""

import contextlib
import logging
import os
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import msgspec

from nestraid import jsontext
from nestraid.array import Array, backend_of, session_of
from nestraid.control.wire import Failure
from nestraid.environment import Environment, log
from nestraid.errors import NestraidError, PowerCut, UsageError, describe
from nestraid.nbd.server import serving_in_thread
from nestraid_fuse import loop
from nestraid_fuse.mounts import canonical, check_mountpoint, clear_dead_mounts

LOG_NAME = "mount.log"


class Options(msgspec.Struct, frozen=True):
    page_cache: bool = False
    force: bool = False
    keep: str | None = None
    nbd_socket: str | None = None
    """Serve the array there too. The file cannot take a trim, and NBD can."""
    read_only: bool = False
    keep_device: bool = False
    """Outlast a power cut, and answer EIO until the power is on again."""
    record: str | None = None
    """The absolute path of a write log to make."""


def mount(directory: Path, mountpoint: Path, options: Options, on_ready: Callable[[], None]) -> None:
    """Return when the mount has ended and the array is closed.

    After a power cut the mount is left dead, not removed. Else the next program to write to its file would make
    a plain file in its place, and be told that all is well.
    """
    directory, mountpoint = canonical(directory), canonical(mountpoint)
    check_mountpoint(mountpoint, directory)
    if options.record and canonical(Path(options.record)).is_relative_to(mountpoint):
        raise UsageError(f"a mount at {mountpoint} would cover the log; record to another place")
    from nestraid_fuse.session import Alarm, serve

    on_stop = Alarm()

    def on_event(event: dict[str, Any]) -> None:
        if event["event"] == "power-cut" and not options.keep_device:
            on_stop.ring()
        elif event["event"] == "power-cut":  # In a thread, since it uses the mount.
            threading.Thread(target=loop.drop_caches, args=[mountpoint / "disk"], daemon=True).start()
        elif event["event"] == "resized":
            loop.follow_size(mountpoint / "disk")

    environment = Environment(on_event=on_event)
    with (
        Array.open(directory, force=options.force, keep=options.keep, environment=environment) as array,
        recorded(array, options.record, on_ready) as ready,
        serving_in_thread(array, Path(options.nbd_socket), options.read_only, options.keep_device)
        if options.nbd_socket
        else contextlib.nullcontext(),
    ):
        if not array.read_only:
            _ = session_of(array).engine.path  # The kernels load slowly, and the mountpoint is about to be bare.
        clear_dead_mounts(mountpoint, directory)
        if os.path.lexists(mountpoint / "disk"):
            log.warning(
                "warning: the mount covers the file %s, which is not part of the array", mountpoint / "disk"
            )
        serve(
            array,
            directory,
            mountpoint,
            ready,
            lambda: backend_of(array).end_waits(),
            options.page_cache,
            read_only=options.read_only,
            when_stopped="go-on" if options.keep_device else "leave-dead",
            on_stop=on_stop,
        )
        if not array.running and not options.keep_device:
            raise PowerCut


@contextlib.contextmanager
def recorded(array: Array, log: str | Path | None, on_ready: Callable[[], None]) -> Iterator[Callable[[], None]]:
    """Record to `log`, if one is given. Yield `on_ready`; a failure before that has run deletes the log."""
    was_ready = False

    def ready() -> None:
        nonlocal was_ready
        on_ready()
        was_ready = True

    if log:
        array.record(log)
    try:
        yield ready
    except BaseException:
        if log and not was_ready:
            Path(log).unlink(missing_ok=True)
        raise


def mount_in_background(directory: Path, mountpoint: Path, options: Options) -> int:
    """Return the id of the serving process, once the mount answers."""
    directory, mountpoint = canonical(directory), canonical(mountpoint)
    check_mountpoint(mountpoint, directory)
    command = [
        sys.executable,
        "-P",
        "-m",
        __name__,
        str(directory),
        str(mountpoint),
        os.fsdecode(jsontext.encode(options)),
    ]
    result = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, cwd="/", start_new_session=True)
    try:
        answer = int(result.stdout) if result.stdout.isdigit() else jsontext.decode(result.stdout, Failure)
    except msgspec.DecodeError:
        last_words = result.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise NestraidError(f"the mount's process ended before it answered. {last_words}") from None
    if isinstance(answer, Failure):
        raise answer.error()
    for warning in result.stderr.decode(errors="surrogateescape").splitlines():
        log.warning("%s", warning)
    (mountpoint / "disk").stat()
    return answer


def _daemon(directory: Path, mountpoint: Path, options: Options) -> None:
    """Answer on stdout with the process id or a failure, then let go of the caller's pipes."""
    if os.fork():
        os._exit(0)

    def answer(message: int | Failure) -> None:
        with contextlib.suppress(BrokenPipeError):
            os.write(1, jsontext.encode(message))
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), 1)
            os.dup2(nowhere.fileno(), 2)

    log.addHandler(to_caller := logging.StreamHandler())

    def ready() -> None:
        log.removeHandler(to_caller)
        handler = logging.FileHandler(directory / LOG_NAME, delay=True, errors="backslashreplace")
        handler.setFormatter(logging.Formatter("%(asctime)s %(message)s"))
        log.addHandler(handler)
        answer(os.getpid())

    try:
        mount(directory, mountpoint, options, ready)
    except Exception as error:
        log.error("%s", describe(error))
        answer(Failure.of(error))
        sys.exit(1)


if __name__ == "__main__":
    _daemon(Path(sys.argv[1]), Path(sys.argv[2]), jsontext.decode(os.fsencode(sys.argv[3]), Options))
