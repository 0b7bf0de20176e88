"""An array under a benchmark: whether it may be used, its mount, and the states that it is put in for a while."""

import contextlib
import fnmatch
import os
import tempfile
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from nestraid.access import Access
from nestraid.devices.remote import LINK_SUFFIX
from nestraid.errors import NestraidError
from nestraid.faults.model import Fault
from nestraid.layout.tree import TOP
from nestraid.upkeep.rebuild import RebuildReport
from nestraid.upkeep.status import Status
from nestraid_fuse import mounts
from nestraid_fuse.mount import Options, mount_in_background

_PIECE = 1 << 20
_ON_NO_DISK = ("volatile-cache", "power-cut")
"""These faults belong to the array as a whole, and outlast the replacement of a disk."""


def holds_data(directory: Path, status: Status, reach: int) -> bool:
    """Look past the holes of local members. A remote one shows none, so then the first `reach` bytes are read."""
    if any(member.path.endswith(LINK_SUFFIX) for member in status.members):
        with mounted(directory, Options()) as mountpoint, (mountpoint / "disk").open("rb", buffering=0) as disk:
            return any(disk.read(_PIECE).strip(b"\0") for _ in range(0, reach, _PIECE))
    for member in status.members:
        with open(member.path, "rb", buffering=0) as file, contextlib.suppress(OSError):
            at = member.data_offset
            while piece := os.pread(file.fileno(), _PIECE, at := file.seek(at, os.SEEK_DATA)):
                if piece.count(0) < len(piece):
                    return True
                at += len(piece)
    return False


def expendable_disk(array: Access, status: Status) -> str | None:
    """Return the first disk that can be swapped for a blank one with nothing lost.

    A disk's faults go with it, and its successor is a plain file in the array's directory. So it must have no
    fault, and be neither a remote member nor a link to a file elsewhere.
    """
    faults, domains = array.faults()
    struck = [node for f in faults if f.kind not in _ON_NO_DISK for node in domains.get(f.node, [f.node])]
    for member in status.members:
        plain = not member.path.endswith(LINK_SUFFIX) and not os.path.islink(member.path)
        if plain and not any(_covers(node, member.node) for node in struck):
            return member.node
    return None


def faults_worn_off(array: Access) -> list[Fault]:
    """Return the faults that use will end: bad sectors and bytes are written over, and a count runs out."""
    return [
        fault
        for fault in array.faults()[0]
        if fault.kind == "latent"
        or (fault.kind == "corrupt" and not fault.options.conditional)
        or fault.fired < (fault.options.count or 0)
    ]


def _covers(pattern: str, disk: str) -> bool:
    ancestor = ".".join(disk.split(".")[: pattern.count(".") + 1])
    return pattern == TOP or fnmatch.fnmatchcase(ancestor, pattern)


@contextlib.contextmanager
def mounted(directory: Path, options: Options) -> Iterator[Path]:
    """Yield the array's mountpoint: the one that it has, or else a temporary one."""
    if found := mounts.mountpoint_of(directory):
        yield found
        return
    mountpoint = Path(tempfile.mkdtemp(prefix="nestraid-fio-"))
    try:
        mount_in_background(directory, mountpoint, options)
        try:
            yield mountpoint
        finally:
            mounts.unmount(mountpoint)
    finally:
        mountpoint.rmdir()


@contextlib.contextmanager
def in_state(array: Access, state: str, disk: str, priority: float) -> Iterator[list[RebuildReport]]:
    """A rebuild that ends before the block does is started again. Afterwards the array is whole."""
    started, over, reports = threading.Event(), threading.Event(), list[RebuildReport]()

    def keep_rebuilding() -> None:
        while not over.is_set():
            array.call(type(None), "renew", disk)
            started.set()
            reports.append(array.call(RebuildReport, "rebuild", priority))

    if (found := array.status().state) != "optimal":
        raise NestraidError(f"a fault has left {array.directory} {found}, so it cannot be measured as {state}")
    with contextlib.ExitStack() as stack:
        stack.callback(array.call, RebuildReport, "rebuild")
        if state == "degraded":  # Unlike a failure, this calls no spare.
            stack.callback(array.call, type(None), "clear_fault", array.call(Fault, "inject", disk, "dropout").id)
        elif state == "rebuilding":
            running = stack.enter_context(ThreadPoolExecutor(1)).submit(keep_rebuilding)
            running.add_done_callback(lambda _: started.set())
            stack.callback(running.result)
            stack.callback(over.set)
            started.wait()
        yield reports
