"""McDonald's 1 PiB design, for real on sparse files. Each step is the command that a user would give."""

import functools
import json
import os
import random
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import msgspec

from nestraid import Array
from nestraid_bench.peers.rounds import Row, Settings, check, compare, timed
from nestraid_fuse import mounts

_SOFT_FILE_LIMIT = 1024
_END = 4 << 20
_NESTRAID = "-m", "nestraid_cli"


class Figure(msgspec.Struct):
    what: str
    value: float
    unit: str


def _run(*arguments: object, environment: dict[str, str] | None = None) -> tuple[float, float, bytes]:
    """Return the seconds, the peak MiB and the output of Python with these arguments."""
    limit = f'ulimit -Sn {min(_SOFT_FILE_LIMIT, resource.getrlimit(resource.RLIMIT_NOFILE)[0])}; exec "$@"'
    command, began = ["sh", "-c", limit, "sh", sys.executable, *map(str, arguments)], time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=environment) as process:
        output = process.stdout.read() if process.stdout else b""
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
    check(not process.returncode, f"{' '.join(map(str, arguments[2:4]))} ended with {process.returncode}")
    return time.perf_counter() - began, usage.ru_maxrss / 1024, output


_nestraid = functools.partial(_run, *_NESTRAID)


def _peak_mib(pid: int) -> float:
    return int(Path(f"/proc/{pid}/status").read_text().partition("VmHWM:")[2].split()[0]) / 1024


def _life(root: Path, layout: str, disk_size: str) -> Iterator[Figure]:
    array, mountpoint, data = root / f"array-{disk_size}", root / "mount", random.Random(0).randbytes(_END)
    seconds, peak, _ = _nestraid(
        "create", array, layout, "--disk-size", disk_size, "--spares", 1, "--spare-groups", 1
    )
    yield Figure(f"{disk_size}: create {len(list(array.iterdir())):,} disks", seconds, "s")
    seconds, _, output = _nestraid("mount", array, mountpoint, "--background", "--json")
    yield Figure(f"{disk_size}: open and mount", seconds, "s")
    mounted = json.loads(output)
    try:
        with (mountpoint / "disk").open("r+b", buffering=0) as disk:
            ends = 0, mounted["size"] - _END
            began = time.perf_counter()
            for at in ends:
                os.pwrite(disk.fileno(), data, at)
            os.fsync(disk.fileno())
            yield Figure(f"{disk_size}: write and flush both ends", time.perf_counter() - began, "s")
            seconds = _nestraid("fail", array, "0.3")[0] + _nestraid("rebuild", array)[0]
            yield Figure(f"{disk_size}: lose an enclosure, and rebuild it", seconds, "s")
            _nestraid("status", array, "--check")
            _nestraid("fail", array, "0.1", "0.2")  # The rebuilt enclosure has to serve.
            check(all(os.pread(disk.fileno(), _END, at) == data for at in ends), "the ends gave wrong bytes")
        yield Figure(f"{disk_size}: peak memory", max(peak, _peak_mib(mounted["pid"])), "MiB")
    finally:
        mounts.unmount(mountpoint)


def _request_time(root: Path, racks: int, settings: Settings) -> Row:
    """Both arrays get the same requests in their first rack."""
    with (
        Array.create(root / "wide", f"660:11x19x{racks}", "4M") as wide,
        Array.create(root / "narrow", "66:11x19", "4M") as narrow,
    ):
        block, offsets = random.Random(0).randbytes(4096), range(0, 153 << 16, 8192)

        def write(array: Array) -> None:
            for offset in offsets:
                array.write(offset, block)

        sides = (timed(functools.partial(write, array)) for array in (wide, narrow))
        return compare(
            f"4 KiB write on {racks * 209:,} disks",
            "209 disks",
            next(sides),
            next(sides),
            len(offsets) / 1e3,
            "k/s",
            settings.rounds,
        )


def _start_up(root: Path, settings: Settings) -> Iterator[Figure]:
    Array.create(root / "small", "6:8", "1M").close()
    first_io = "-c", "import sys, nestraid; nestraid.Array.open(sys.argv[1]).write(0, b'x')", root / "small"
    for what, arguments in (
        ("--help", (*_NESTRAID, "--help")),
        ("status of 6:8", (*_NESTRAID, "status", root / "small")),
        ("first I/O, warm cache", first_io),
    ):
        times = sorted(_run(*arguments)[0] for _ in range(1 if settings.brief else 5))
        yield Figure(what, times[len(times) // 2], "s")
    if not settings.brief:
        yield Figure(
            "first I/O, cold cache",
            _run(*first_io, environment=os.environ | {"NUMBA_CACHE_DIR": str(root / "cache")})[0],
            "s",
        )


def scale(settings: Settings) -> Iterator[Row | Figure]:
    check(not (gap := mounts.fuse_gap()), str(gap))
    racks = 2 if settings.brief else 16
    with tempfile.TemporaryDirectory(prefix="nestraid-bench-", dir=settings.place) as scratch:
        root = Path(scratch).resolve()
        (root / "mount").mkdir()
        for disk_size in ("500GB", "5TB")[: 1 if settings.brief else None]:
            yield from _life(root, f"660:11x19x{racks}", disk_size)
        yield _request_time(root, racks, settings)
        yield from _start_up(root, settings)
