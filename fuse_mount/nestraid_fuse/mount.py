"""Mount an array's directory, in the foreground or in a process of its own."""

import contextlib
import logging
import os
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

import msgspec

from nestraid import jsontext
from nestraid.array import Array, backend_of
from nestraid.control.wire import Failure
from nestraid.environment import log
from nestraid.errors import NestraidError, PowerCut, describe
from nestraid.nbd.server import serving_in_thread
from nestraid_fuse.mounts import canonical, check_mountpoint

LOG_NAME = "mount.log"


class Options(msgspec.Struct, frozen=True):
    page_cache: bool = False
    force: bool = False
    keep: str | None = None
    nbd_socket: str | None = None
    """Serve the array there too. The file cannot take a trim, and NBD can."""


def mount(directory: Path, mountpoint: Path, options: Options, on_ready: Callable[[], None]) -> None:
    """Return when the mount has ended and the array is closed."""
    directory, mountpoint = canonical(directory), canonical(mountpoint)
    check_mountpoint(mountpoint, directory)
    from nestraid_fuse.session import serve

    with (
        Array.open(directory, force=options.force, keep=options.keep) as array,
        serving_in_thread(array, Path(options.nbd_socket)) if options.nbd_socket else contextlib.nullcontext(),
    ):
        serve(array, directory, mountpoint, on_ready, backend_of(array).end_waits, options.page_cache)
        if not array.running:
            raise PowerCut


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

    def ready() -> None:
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
