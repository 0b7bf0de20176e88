"""What a crash test costs: recording beside not recording, and its states beside copies of the image."""

import contextlib
import functools
import json
import random
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from nestraid import Array
from nestraid.access import Access
from nestraid_bench.peers.rounds import Row, Settings, check, compare, timed
from nestraid_bench.workloads.fio import fio_gap, run_to_end
from nestraid_fuse import mounts
from nestraid_fuse.mount import Options, mount_in_background

_LAYOUT, _DATA_DISKS = "6:6", 4
_SMALL, _LARGE = 4 << 10, 1 << 20
_WRITES_A_FLUSH = 8
_STATES_TARGET, _RECORDING_TARGET = 50.0, 0.5


def _filled(directory: Path, size: int) -> Array:
    array, block = Array.create(directory, _LAYOUT, size // _DATA_DISKS), random.Random(0).randbytes(_LARGE)
    for offset in range(0, size, _LARGE):
        array.write(offset, block)
    return array


def _states(root: Path, name: str, settings: Settings) -> Row:
    """Our side is the whole command, from its start to its exit. The peer only copies, and runs no check."""
    size, flushes = ((8 << 20), 1) if settings.brief else (1 << 30, 20)
    log, image, rng = root / "log", root / "image", random.Random(0)
    with _filled(root / "array", size) as array:
        array.record(log)
        for _ in range(flushes):
            for _ in range(_WRITES_A_FLUSH):
                array.write(rng.randrange(0, size, _SMALL), rng.randbytes(_SMALL))
            array.flush()
    shutil.rmtree(root / "array")
    nestraid = [sys.executable, "-m", "nestraid_cli"]
    subprocess.run([*nestraid, "replay", log, "end", image], check=True, stdout=subprocess.DEVNULL)

    def seconds_a_state() -> float:
        began = time.perf_counter()
        command = [*nestraid, "crashtest", str(log), "--check", "true", "--dir", str(root), "--json"]
        result = subprocess.run(command, stdout=subprocess.PIPE)
        check(not result.returncode, "the crash test has failed")
        return (time.perf_counter() - began) / int(json.loads(result.stdout)["states"])

    def seconds_a_copy() -> float:
        seconds = timed(lambda: subprocess.run(["cp", "--reflink=never", image, root / "copy"], check=True))()
        (root / "copy").unlink()
        return seconds

    return compare(name, "cp", seconds_a_state, seconds_a_copy, 1, "/s", settings.rounds, _STATES_TARGET)


def _recording(root: Path, name: str, settings: Settings, *, mounted: bool, block_bytes: int) -> Row:
    """One array serves both sides. Beginning and ending a recording are not timed."""
    size, log = (4 if settings.brief else 128) << 20, root / "log"
    block, offsets = random.Random(1).randbytes(block_bytes), list(range(0, size, block_bytes))
    if block_bytes == _SMALL:
        offsets = random.Random(0).sample(offsets, len(offsets) // 4)
    with contextlib.ExitStack() as stack:
        array = stack.enter_context(_filled(root / "array", size))
        if mounted:
            array.close()
            (root / "mount").mkdir()
            mount_in_background(array.path, root / "mount", Options())
            stack.callback(mounts.unmount, root / "mount")

        def unrecorded() -> float:
            if mounted:
                way = "--rw=randwrite" if block_bytes == _SMALL else "--rw=write"
                options = way, f"--bs={block_bytes}", f"--io_size={len(offsets) * block_bytes}", "--ioengine=psync"
                return float(
                    len(offsets) / run_to_end(root / "mount", "--name=bench", *options)[0]["write"]["iops"]
                )
            began = time.perf_counter()
            for offset in offsets:
                array.write(offset, block)
            return time.perf_counter() - began

        def recorded() -> float:
            Access(array.path).call(type(None), "record", str(log))
            start = log.stat().st_size
            seconds = unrecorded()
            Access(array.path).call(type(None), "stop_recording")
            check(log.stat().st_size > start + len(offsets) * block_bytes, "the log lacks writes")
            log.unlink()
            return seconds

        amount, unit = (len(offsets) / 1e3, "k/s") if block_bytes == _SMALL else (size / 1e9, "GB/s")
        return compare(name, "unrecorded", recorded, unrecorded, amount, unit, settings.rounds, _RECORDING_TARGET)


def crash(settings: Settings) -> Iterator[Row]:
    check(not (gap := mounts.fuse_gap() or fio_gap()), str(gap))
    rows = {"crash states": functools.partial(_states)}
    for front in ("Python", "mounted"):
        for block, block_bytes in (("1 MiB", _LARGE), ("4 KiB", _SMALL)):
            measure = functools.partial(_recording, mounted=front == "mounted", block_bytes=block_bytes)
            rows[f"recorded {block} write, {front}"] = measure
    for name, measure in rows.items():
        if settings.wants(name):
            with tempfile.TemporaryDirectory(prefix="nestraid-bench-", dir=settings.place) as scratch:
                yield measure(Path(scratch).resolve(), name, settings)
