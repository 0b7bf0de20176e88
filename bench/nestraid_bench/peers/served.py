"""A mounted and a served `6:8` under fio, beside a pyfuse3 pass-through and nbdkit's file plugin."""

import contextlib
import functools
import itertools
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from nestraid import Array, NestraidError
from nestraid_bench.peers.rounds import Row, Settings, check, compare
from nestraid_bench.workloads.fio import fio_gap, run_to_end
from nestraid_fuse import mounts
from nestraid_fuse.mount import Options, mount_in_background

_PATIENCE_SECONDS = 120
_BLOCKS = {"1 MiB": ("1m", "", 1 << 20), "4 KiB": ("4k", "rand", 4096)}


@contextlib.contextmanager
def _array_and_file(settings: Settings) -> Iterator[Path]:
    """Yield a directory with `array` and `plain`, of one size. Afterwards the array must scrub clean."""
    with tempfile.TemporaryDirectory(prefix="nestraid-bench-", dir=settings.place) as scratch:
        root = Path(scratch).resolve()
        with (
            Array.create(root / "array", "6:8", "2M" if settings.brief else "48M") as array,
            (root / "plain").open("wb") as file,
        ):
            file.truncate(array.size)
        yield root
        with Array.open(root / "array") as array:
            check(not array.scrub().mismatches, "the array has wrong checks")


@contextlib.contextmanager
def _running(command: list[str], root: Path) -> Iterator[subprocess.Popen[bytes]]:
    with subprocess.Popen(command, cwd=root, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE) as process:
        try:
            yield process
        finally:
            process.terminate()


def _rows(
    name: str, peer: str, targets: list[tuple[Path, list[str]]], depths: tuple[int, ...], settings: Settings
) -> Iterator[Row]:
    def fio(target: tuple[Path, list[str]], *options: str) -> float:
        """Return the seconds that one request takes."""
        job = run_to_end(target[0], "--name=bench", *target[1], *options)[0]
        return float(1 / (job["read"]["iops"] + job["write"]["iops"]))

    for target in targets:
        fio(target, "--rw=write", "--bs=1m", "--iodepth=4", "--verify=crc32c", "--verify_fatal=1")
    runtime = "--time_based", f"--runtime={20 if settings.brief else 400}ms"
    for (size, (block, order, length)), way, depth in itertools.product(_BLOCKS.items(), ("read", "write"), depths):
        options = f"--rw={order}{way}", f"--bs={block}", f"--iodepth={depth}", *runtime
        ours, theirs = (functools.partial(fio, target, *options) for target in targets)
        amount, unit = (1e-3, "k/s") if order else (length / 1e9, "GB/s")
        yield compare(f"{name} {size} {way}, depth {depth}", peer, ours, theirs, amount, unit, settings.rounds)


def mount(settings: Settings) -> Iterator[Row]:
    if gap := mounts.fuse_gap() or fio_gap():
        raise NestraidError(gap)
    with _array_and_file(settings) as root, contextlib.ExitStack() as stack:
        places = root / "ours", root / "theirs"
        for place in places:
            place.mkdir()
        mount_in_background(root / "array", places[0], Options())
        stack.callback(mounts.unmount, places[0])
        command = [sys.executable, "-m", "nestraid_bench.peers.passthrough", "plain", str(places[1])]
        peer = stack.enter_context(_running(command, root))
        check(peer.stdout and peer.stdout.readline(), "the pass-through did not mount")
        stack.callback(mounts.detach, places[1], lazy=True)
        targets = [(place, ["--ioengine=libaio", "--direct=1"]) for place in places]
        yield from _rows("mounted", "pass-through", targets, (16,) if settings.brief else (1, 16), settings)


def nbd(settings: Settings) -> Iterator[Row]:
    if gap := fio_gap() or (not shutil.which("nbdkit") and "nbdkit is missing; `sudo apt-get install nbdkit`"):
        raise NestraidError(gap)
    with (
        _array_and_file(settings) as root,
        _running([sys.executable, "-m", "nestraid_cli", "serve", "array", "--socket", "ours"], root) as ours,
        _running(["nbdkit", "--foreground", "--unix", "theirs", "--pidfile", "ready", "file", "plain"], root),
    ):
        check(ours.stdout and ours.stdout.readline(), "the array was not served")
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while not os.path.exists(root / "ready"):
            check(time.monotonic() < deadline, "nbdkit did not start")
            time.sleep(0.05)
        targets = [(root, ["--ioengine=nbd", f"--uri=nbd+unix:///?socket={name}"]) for name in ("ours", "theirs")]
        yield from _rows("served", "nbdkit file", targets, (16,) if settings.brief else (1, 16), settings)
