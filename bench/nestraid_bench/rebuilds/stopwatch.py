"""Time one real rebuild of a fully written array, and verify it."""

import contextlib
import dataclasses
import os
import random
import tempfile
import zlib
from dataclasses import dataclass
from pathlib import Path

from nestraid import Array, NestraidError
from nestraid.array import backend_of, session_of
from nestraid.devices.drive import Drive
from nestraid.environment import Clock, Environment, VirtualClock
from nestraid.mountinfo import mounts
from nestraid.upkeep.pace import Policy
from nestraid.upkeep.status import MemberStatus
from nestraid_bench.report import drive_in_words
from nestraid_bench.workloads.buffers import aligned_buffer, aligned_noise
from nestraid_bench.workloads.poisson import BLOCK, poisson_load

_PIECE = 8 << 20
_MOST_QUEUED_SECONDS = 30
MODES = {
    "virtual": "modelled drives in virtual time",
    "real-time": "modelled drives in real time",
    "direct": "the host's disk with O_DIRECT",
    "evicted": "the host's disk, with the files dropped from the page cache first",
    "memory": "files in memory, so the times are those of copying",
}


def hardware_of(drive: Drive | None) -> str:
    """Name the drive and the bus in one line. It starts with our word, so that no spreadsheet runs it."""
    bus = "" if drive and drive.bus else ", no shared bus" if drive else ", no modelled bus"
    return f"drive: {' '.join(drive_in_words(drive).split())}{bus}"


def _in_memory(directory: Path) -> bool:
    device = directory.stat().st_dev
    number = f"{os.major(device)}:{os.minor(device)}"
    return any(mount.device == number and mount.fs_type in ("tmpfs", "devtmpfs", "ramfs") for mount in mounts())


def mode_of(directory: Path, drive: Drive | None, real_time: bool) -> str:
    if drive:
        return "real-time" if real_time else "virtual"
    if _in_memory(directory):
        return "memory"
    with tempfile.NamedTemporaryFile(dir=directory) as probe:
        try:
            fd = os.open(probe.name, os.O_RDWR | os.O_DIRECT)
            try:
                os.pwrite(fd, aligned_buffer(BLOCK).data, 0)
            finally:
                os.close(fd)
        except OSError:
            return "evicted"
    return "direct"


@dataclass(frozen=True)
class Stopwatch:
    directory: Path
    disk_size: int
    chunk: int
    drive: Drive | None
    mode: str

    def time(self, layout: str, policy: Policy, load: float, seed: str) -> float:
        """Rebuild one member of the top group while `load` reads a second arrive, and return the seconds."""
        rng = random.Random(seed)
        clock = VirtualClock() if self.mode == "virtual" else Clock()
        environment = Environment(clock, rng, background=False, direct=self.mode == "direct")
        with contextlib.ExitStack() as stack:
            scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="nestraid-mttr-", dir=self.directory))
            untimed = dataclasses.replace(environment, clock=VirtualClock())
            with Array.create(
                scratch, layout, self.disk_size, self.chunk, drive=self.drive, environment=untimed
            ) as array:
                self._fill(array, rng)
                node = rng.choice(array.status().members).node.partition(".")[0]
                victims = [member for member in array.status().members if member.node.partition(".")[0] == node]
                before = list(map(_checksum, victims))
                session_of(array).renew(node)
            # Opened anew, modelled heads start at the first track. On a small disk the way back would count.
            array = stack.enter_context(Array.open(scratch, environment=environment))
            for member in array.status().members if self.mode == "evicted" else ():
                with open(member.path, "rb") as file:
                    os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            with poisson_load(array, load, rng.getrandbits(32)) as times:

                def keeps_up(_done: int, _total: int) -> None:
                    if times and times[-1] > _MOST_QUEUED_SECONDS:
                        raise NestraidError(f"{layout} cannot keep up with {load:g} reads a second; lower --loads")

                if pacer := backend_of(array).pacer:  # A starved rebuild reports no progress, so look from within.

                    def watch() -> None:
                        keeps_up(0, 0)
                        pacer.events.after(1, watch)

                    watch()
                report = array.rebuild(progress=keeps_up, **policy._asdict())
            if report.bytes_written != self.disk_size * len(victims) or list(map(_checksum, victims)) != before:
                raise NestraidError(f"the rebuilt node {node} of {layout} differs from the one that failed")
        return report.seconds

    def _fill(self, array: Array, rng: random.Random) -> None:
        stripe = array.size // (self.disk_size // self.chunk)
        piece = max(1, _PIECE // stripe) * stripe
        noise = aligned_noise(2 * piece, rng.getrandbits(64))
        for offset in range(0, array.size, piece):
            start = rng.randrange(piece // 512) * 512 // BLOCK * BLOCK
            array.write(offset, noise[start : start + min(piece, array.size - offset)])
        array.flush()


def _checksum(member: MemberStatus) -> int:
    with open(member.path, "rb") as file:
        file.seek(member.data_offset)
        total = 0
        while piece := file.read(_PIECE):
            total = zlib.crc32(piece, total)
    return total
