"""A loop device over a mount's file. A note in the array's directory says which one is ours."""

import contextlib
import os
import shutil
import subprocess
from pathlib import Path

from nestraid import mountinfo
from nestraid.environment import log
from nestraid.errors import NestraidError

NOTE = "mount.loop"
_BLOCK = Path("/sys/block")
_NO_LOSETUP = "losetup is missing; install it with `sudo apt-get install mount`"


def _losetup_path() -> str | None:
    return shutil.which("losetup", path=f"{os.environ.get('PATH', '')}:/usr/sbin:/sbin")


def loop_gap() -> str | None:
    if not _losetup_path():
        return _NO_LOSETUP
    if not os.path.exists("/dev/loop-control"):
        return "/dev/loop-control is missing; run `sudo modprobe loop`, or give the container the device"
    if not os.access("/dev/loop-control", os.W_OK):
        return "only root may attach loop devices; use sudo for `mount --loop`, or `nestraid serve`"
    return None


def _losetup(*arguments: str | Path) -> str:
    if not (program := _losetup_path()):
        raise NestraidError(_NO_LOSETUP)
    result = subprocess.run([program, *arguments], capture_output=True, text=True, errors="replace")
    if result.returncode:
        raise NestraidError(f"{result.stderr.strip()}; loop devices need root")
    return result.stdout.strip()


def attach(directory: Path, disk: Path, read_only: bool = False) -> str:
    device = _losetup("--find", "--show", "--partscan", *["--read-only"] * read_only, disk.absolute())
    (directory / NOTE).write_text(device)
    return device


def devices_over(disk: Path) -> list[str]:
    # In a dead mount, Linux takes the file for deleted as soon as it looks for it again.
    found, names = [], (os.fsencode(disk), os.fsencode(disk) + b" (deleted)")
    for backing in sorted(_BLOCK.glob("loop*/loop/backing_file")):
        try:
            if backing.read_bytes().removesuffix(b"\n") in names:
                found.append(f"/dev/{backing.parts[-3]}")
        except OSError:
            continue  # It was detached just now.
    return found


def _user_of(device: str) -> str | None:
    folder = _BLOCK / Path(device).name
    numbers = {path.read_text().strip() for path in (folder / "dev", *folder.glob("loop*p*/dev"))}
    for mount in mountinfo.mounts():
        if mount.device in numbers:
            return f"the file system mounted at {mount.mountpoint}"
    try:
        os.close(os.open(device, os.O_RDONLY | os.O_EXCL))
    except OSError:
        return next((holder.name for holder in (folder / "holders").iterdir()), "another program")
    return None


def _ours(directory: Path) -> str | None:
    return (directory / NOTE).read_text() if (directory / NOTE).exists() else None


def abandon(directory: Path, disk: Path) -> None:
    """Detach our loop device from a dead mount. If it is in use, Linux does that when its last user has gone."""
    if (device := _ours(directory)) and device in devices_over(disk):
        _losetup("--detach", device)
        (directory / NOTE).unlink()


def follow_size(disk: Path) -> None:
    """Give the loop devices over a mount's file the size that this has now.

    The mount's own process calls this, and must not wait on itself if it is killed. So other processes ask.
    """
    for device in devices_over(disk):
        try:
            subprocess.run(["stat", "--", disk], capture_output=True)  # Linux learns the file's size.
            _losetup("--set-capacity", device)
        except (NestraidError, OSError) as error:
            log.warning("%s keeps its size until `losetup --set-capacity %s`: %s", device, device, error)


def drop_caches(disk: Path) -> None:
    """Have Linux forget what it has cached of a mount's file, and of the loop devices over that."""
    for path in (str(disk), *devices_over(disk)):
        with contextlib.suppress(OSError), open(path, "rb", buffering=0) as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def release(directory: Path, disk: Path) -> None:
    """Detach our loop device, or say what stands in the way of unmounting."""
    ours, devices = _ours(directory), devices_over(disk)
    for device in devices:
        if user := _user_of(device):
            raise NestraidError(f"{device} is in use by {user}; release that first")
        if device != ours:
            raise NestraidError(f"{device} is attached to {disk}; detach it with `losetup -d {device}` first")
    for device in devices:
        _losetup("--detach", device)
        (directory / NOTE).unlink(missing_ok=True)
