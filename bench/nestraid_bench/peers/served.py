"""A mounted and a served array under fio, beside a FUSE pass-through in C and nbdkit's file plugin."""

import contextlib
import functools
import random
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from nestraid import Array, NestraidError
from nestraid.access import Access
from nestraid.faults.model import Fault
from nestraid.layout.notation import parse
from nestraid.layout.tree import Layout
from nestraid_bench.peers import passthrough
from nestraid_bench.peers.rounds import Row, Settings, check, compare
from nestraid_bench.workloads.fio import fio_gap, run_to_end
from nestraid_fuse import mounts
from nestraid_fuse.mount import Options, mount_in_background

_PATIENCE_SECONDS = 120
_CHUNK, _SMALL, _LARGE = 64 << 10, 4 << 10, 1 << 20
_USUAL_LAYOUT, _NESTED_LAYOUT = "6:8", "5x5"
_LATENT, _DEGRADED = "latent sectors", "degraded"
_TARGETS = {"read": 0.9, "write": 0.6, _LATENT: 0.8, _DEGRADED: 0.7}
_USUAL_TRAFFIC = {_SMALL: 6.0, _LARGE: 5 / 3}
"""What `_member_traffic` gives for `6:8`, the layout that the targets are set for."""
_VERIFIED = "--rw=write", "--bs=1m", "--iodepth=4", "--verify=crc32c", "--verify_fatal=1"


class _Case(NamedTuple):
    """Small requests go to random places, and large ones run in sequence."""

    front: str
    block_bytes: int
    way: str
    depth: int
    layout: str = _USUAL_LAYOUT
    damage: str = ""

    @property
    def name(self) -> str:
        block = "4 KiB" if self.block_bytes == _SMALL else "1 MiB"
        unusual = self.damage or self.layout * (self.layout != _USUAL_LAYOUT)
        return f"{self.front} {block} {self.way}, depth {self.depth}" + f", {unusual}" * bool(unusual)


class _Disk(NamedTuple):
    """Where fio runs, and the options by which it reaches the disk."""

    directory: Path
    options: tuple[str, ...]

    def seconds_a_request(self, *options: str) -> float:
        job = run_to_end(self.directory, "--name=bench", *self.options, *options)[0]
        return float(1 / (job["read"]["iops"] + job["write"]["iops"]))


def _cases(front: str, layout: str, settings: Settings) -> list[_Case]:
    cases = [
        _Case(front, block_bytes, way, depth, layout)
        for block_bytes in (_LARGE, _SMALL)
        for way in ("read", "write")
        for depth in ((16,) if settings.brief else (1, 16))
    ]
    if (front, layout) == ("mounted", _USUAL_LAYOUT):
        cases += [_Case(front, _SMALL, "read", 16, layout, damage) for damage in (_LATENT, _DEGRADED)]
    return [case for case in cases if settings.wants(case.name)]


def _member_traffic(layout: str, block_bytes: int, settings: Settings) -> float:
    """Return the members' calls for a small write, or their bytes for each byte of large writes."""
    with (
        tempfile.TemporaryDirectory(prefix="nestraid-bench-", dir=settings.place) as scratch,
        Array.create(Path(scratch) / "array", layout, "3M", _CHUNK) as array,
    ):
        offsets = list(range(0, array.size - block_bytes + 1, block_bytes))
        offsets = random.Random(0).sample(offsets, min(len(offsets), 200))
        for offset in offsets:
            array.write(offset, b"\1" * block_bytes)
        members = array.status().members
    if block_bytes == _SMALL:
        return sum(member.reads + member.writes for member in members) / len(offsets)
    return sum(member.bytes_read + member.bytes_written for member in members) / (len(offsets) * block_bytes)


def _target(case: _Case, settings: Settings) -> float | None:
    if case.front == "served" and case.depth == 1:
        return None
    target = _TARGETS[case.damage or case.way]
    if case.way == "write" and case.layout != _USUAL_LAYOUT:
        target *= _USUAL_TRAFFIC[case.block_bytes] / _member_traffic(case.layout, case.block_bytes, settings)
    return round(target, 2)


def _row(case: _Case, peer: str, disks: list[_Disk], settings: Settings, *more: str) -> Row:
    small = case.block_bytes == _SMALL
    options = f"--rw={'rand' * small}{case.way}", f"--bs={case.block_bytes}", f"--iodepth={case.depth}", *more
    runtime = "--time_based", f"--runtime={20 if settings.brief else 400}ms"
    ours, theirs = (functools.partial(disk.seconds_a_request, *options, *runtime) for disk in disks)
    amount, unit = (1e-3, "k/s") if small else (case.block_bytes / 1e9, "GB/s")
    return compare(case.name, peer, ours, theirs, amount, unit, settings.rounds, _target(case, settings))


def _fill(disks: list[_Disk]) -> None:
    for disk in disks:
        disk.seconds_a_request(*_VERIFIED)


@contextlib.contextmanager
def _array_and_file(layout: str, settings: Settings) -> Iterator[Path]:
    """Yield a directory with `array` and `plain`, of one size. Afterwards the array must scrub clean."""
    size = (12 if settings.brief else 288) << 20
    with tempfile.TemporaryDirectory(prefix="nestraid-bench-", dir=settings.place) as scratch:
        root = Path(scratch).resolve()
        with (
            Array.create(root / "array", layout, size // Layout(parse(layout)).cells, _CHUNK) as array,
            (root / "plain").open("wb") as file,
        ):
            file.truncate(array.size)
        yield root
        with Array.open(root / "array") as array:
            check(not array.scrub().mismatches, "the array has wrong checks")


def _beside_latent_sectors(case: _Case, array: Access, disks: list[_Disk], settings: Settings) -> Row:
    """Each disk gets its bad sector in another of the last stripes, and fio keeps to the stripes before."""
    status = array.status()
    for number, member in enumerate(status.members, 1):
        array.call(Fault, "inject", member.node, "latent", offset=status.disk_size - number * _CHUNK)
    sound_bytes = status.size - len(status.members) * _CHUNK * (status.size // status.disk_size)
    row = _row(case, "pass-through", disks, settings, f"--size={sound_bytes}")
    check(len(array.faults()[0]) == len(status.members), "a latent sector did not last")
    array.call(type(None), "clear_fault")
    return row


def _degraded(case: _Case, array: Access, disks: list[_Disk], settings: Settings) -> Row:
    _fill(disks)
    array.call(type(None), "fail", "0")
    disks[0].seconds_a_request(*_VERIFIED, "--verify_only")
    row = _row(case, "pass-through", disks, settings)
    check(array.status().state == "degraded", "the array did not stay degraded")
    array.call(type(None), "readd", "0")
    return row


def _mounted_rows(cases: list[_Case], program: Path, settings: Settings) -> Iterator[Row]:
    with _array_and_file(cases[0].layout, settings) as root, contextlib.ExitStack() as stack:
        places = root / "ours", root / "theirs"
        for place in places:
            place.mkdir()
        mount_in_background(root / "array", places[0], Options())
        stack.callback(mounts.unmount, places[0])
        stack.enter_context(passthrough.mounted(program, root / "plain", places[1]))
        array = stack.enter_context(Access(root / "array"))
        disks = [_Disk(place, ("--ioengine=libaio", "--direct=1")) for place in places]
        _fill(disks)
        for case in cases:
            if case.damage:
                yield (_degraded if case.damage == _DEGRADED else _beside_latent_sectors)(
                    case, array, disks, settings
                )
            else:
                yield _row(case, "pass-through", disks, settings)


def mount(settings: Settings) -> Iterator[Row]:
    if gap := mounts.fuse_gap() or fio_gap():
        raise NestraidError(gap)
    with passthrough.compiled_program() as program:
        for layout in (_USUAL_LAYOUT, _NESTED_LAYOUT):
            if cases := _cases("mounted", layout, settings):
                yield from _mounted_rows(cases, program, settings)


@contextlib.contextmanager
def _running(command: list[str], root: Path) -> Iterator[subprocess.Popen[bytes]]:
    with subprocess.Popen(command, cwd=root, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE) as process:
        try:
            yield process
        finally:
            process.terminate()


def nbd(settings: Settings) -> Iterator[Row]:
    if gap := fio_gap() or (not shutil.which("nbdkit") and "nbdkit is missing; `sudo apt-get install nbdkit`"):
        raise NestraidError(gap)
    if not (cases := _cases("served", _USUAL_LAYOUT, settings)):
        return
    with (
        _array_and_file(_USUAL_LAYOUT, settings) as root,
        _running([sys.executable, "-m", "nestraid_cli", "serve", "array", "--socket", "ours"], root) as ours,
        _running(["nbdkit", "--foreground", "--unix", "theirs", "--pidfile", "ready", "file", "plain"], root),
    ):
        check(ours.stdout and ours.stdout.readline(), "the array was not served")
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while not (root / "ready").exists():
            check(time.monotonic() < deadline, "nbdkit did not start")
            time.sleep(0.05)
        disks = [
            _Disk(root, ("--ioengine=nbd", f"--uri=nbd+unix:///?socket={name}")) for name in ("ours", "theirs")
        ]
        _fill(disks)
        for case in cases:
            yield _row(case, "nbdkit file", disks, settings)
