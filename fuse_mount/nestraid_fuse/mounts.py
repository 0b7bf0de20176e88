"""Mountpoints: whether one will do, what is mounted there, and unmounting."""

import contextlib
import errno
import importlib.util
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path
from urllib.parse import quote_from_bytes, unquote_to_bytes

from nestraid import mountinfo
from nestraid.errors import ArrayBusy, NestraidError, UsageError
from nestraid.faults import store
from nestraid.upkeep.files import held_directory
from nestraid_fuse import loop

SUBTYPE = "nestraid"
_CLOSE_SECONDS, _END_SECONDS = 600, 3
_UNMOUNT_TRIES = 10


def fuse_gap() -> str | None:
    """Return why this machine cannot mount, with the cure; None if it can."""
    if not importlib.util.find_spec("pyfuse3"):
        return (
            "mounting needs pyfuse3. Install it with:\n"
            "  sudo apt-get install fuse3 libfuse3-dev pkg-config gcc python3-dev && "
            f"{sys.executable} -m pip install pyfuse3"
        )
    try:
        os.close(os.open("/dev/fuse", os.O_RDWR))
    except OSError as error:
        return (
            f"/dev/fuse cannot be opened ({error.strerror}); load the fuse module, or give the container the device"
        )
    if os.geteuid() and not shutil.which("fusermount3"):
        return "fusermount3 is missing; install it with `sudo apt-get install fuse3`"
    return None


def source_name(directory: Path) -> str:
    """Return the mount's source: the array's directory, spelt so that no byte of it is taken for an option."""
    return quote_from_bytes(os.fsencode(directory))


def canonical(mountpoint: Path) -> Path:
    """Resolve links, also where the mount is dead and cannot be asked."""
    return Path(os.path.realpath(mountpoint))


def _mount_table() -> dict[Path, Path | None]:
    """Return the array's directory at each mountpoint, and None for other file systems."""
    table = {}
    for mount in mountinfo.mounts():
        ours = mount.fs_type == f"fuse.{SUBTYPE}"
        table[mount.mountpoint] = Path(os.fsdecode(unquote_to_bytes(os.fsencode(mount.source)))) if ours else None
    return table


def mounted_array(mountpoint: Path) -> Path | None:
    return _mount_table().get(mountpoint)


def mountpoint_of(directory: Path) -> Path | None:
    live = (at for at, source in _mount_table().items() if source == canonical(directory) and not is_dead(at))
    return next(live, None)


def is_dead(mountpoint: Path) -> bool:
    try:
        os.statvfs(mountpoint)  # Unlike stat, this is never answered from a cache.
    except OSError as error:
        return error.errno in (errno.ENOTCONN, errno.ECONNABORTED)
    return False


def detach(mountpoint: Path, lazy: bool) -> None:
    if shutil.which("fusermount3"):
        command = ["fusermount3", "-uz" if lazy else "-u", "--", str(mountpoint)]
    else:
        command = ["umount", *(["-l"] if lazy else []), "--", str(mountpoint)]
    result = subprocess.run(
        command, capture_output=True, text=True, errors="replace", env={**os.environ, "LC_ALL": "C"}
    )
    if result.returncode:
        if "busy" in result.stderr:
            raise NestraidError(f"{mountpoint} is in use; close its file first")
        raise NestraidError(result.stderr.strip())


def check_mountpoint(mountpoint: Path, directory: Path) -> None:
    """Refuse a mountpoint that will not do. A dead mount of ours will, after `clear_dead_mounts`."""
    if gap := fuse_gap():
        raise NestraidError(gap)
    _wait_for_end_after_cut(directory)
    if other := mounted_array(mountpoint):
        if not is_dead(mountpoint):
            cure = "run `nestraid power-on`, or unmount it" if _power_is_off(other) else "unmount it first"
            raise NestraidError(f"{other} is mounted at {mountpoint} already; {cure}")
    elif not mountpoint.is_dir():
        cause = "is not a directory" if mountpoint.exists() else "does not exist; make it with mkdir"
        raise UsageError(f"the mountpoint {mountpoint} {cause}")
    files = [directory, *(directory.iterdir() if directory.is_dir() else ())]
    if any(canonical(file).is_relative_to(mountpoint) for file in files if file == directory or not file.is_dir()):
        raise UsageError(f"a mount at {mountpoint} would cover the array's own files; choose another mountpoint")


def clear_dead_mounts(mountpoint: Path, directory: Path) -> None:
    """Remove the dead mounts at a mountpoint, and those of an array, each with its loop device."""
    for at, source in _mount_table().items():
        if source and (at == mountpoint or source == directory) and is_dead(at):
            loop.abandon(source, at / "disk")
            detach(at, lazy=True)


def _power_is_off(directory: Path) -> bool:
    try:
        return store.load(directory).power_off
    except (NestraidError, OSError):
        return False


def _wait_for_end_after_cut(directory: Path) -> None:
    """A mount takes a moment to end after a power cut, unless it keeps its device and does not end at all."""
    if _power_is_off(directory):
        with contextlib.suppress(ArrayBusy):
            wait_until_free(directory, _END_SECONDS)


def unmount(mountpoint: Path) -> Path:
    """Unmount, and return the array's directory once the array is closed and free."""
    mountpoint = canonical(mountpoint)
    directory = mounted_array(mountpoint)
    if not directory:
        raise UsageError(f"no array is mounted at {mountpoint}")
    loop.release(directory, mountpoint / "disk")
    for tries_left in reversed(range(_UNMOUNT_TRIES)):  # Linux lets go of a loop device's file a moment later.
        try:
            detach(mountpoint, lazy=(dead := is_dead(mountpoint)))
            break
        except NestraidError:
            if not tries_left:
                raise
            time.sleep(0.1)
    if dead:  # By now another mount may hold the array.
        _wait_for_end_after_cut(directory)
    else:
        wait_until_free(directory)
    return directory


def wait_until_free(directory: Path, seconds: float = _CLOSE_SECONDS) -> None:
    deadline = time.monotonic() + seconds
    while directory.is_dir():
        try:
            with held_directory(directory):
                return
        except ArrayBusy:
            if time.monotonic() > deadline:
                raise
            time.sleep(0.01)
