"""Time real rebuilds of fully written groups, and fit the inefficiency exponent."""

import random
import shutil
import statistics
import tempfile
import zlib
from collections.abc import Sequence
from pathlib import Path

import msgspec
import numpy as np

from nestraid import Array
from nestraid.environment import Progress, no_progress
from nestraid.errors import NestraidError, UsageError
from nestraid.meta.config import configure
from nestraid.units import format_size
from nestraid.upkeep.status import MemberStatus
from nestraid_reliability.mttr import Timing, fit_exponent

DEFAULT_WIDTHS = (4, 6, 8, 12, 16, 24)
_MIRROR = "raid1:2"
_PIECE = 8 << 20


class Measurement(msgspec.Struct):
    exponent: float
    interval: tuple[float, float]
    media_rate: float
    """M: the bytes a second at which a two-way mirror rebuilds, in the same run."""
    mode: str
    timings: list[Timing]


def _checksum(member: MemberStatus) -> int:
    with open(member.path, "rb") as file:
        file.seek(member.data_offset)
        total = 0
        while piece := file.read(_PIECE):
            total = zlib.crc32(piece, total)
    return total


def _time_rebuild(directory: Path, layout: str, disk_size: int, chunk: int | str, rng: random.Random) -> float:
    noise = np.random.default_rng(rng.getrandbits(64)).bytes(2 * _PIECE)
    with Array.create(directory, layout, disk_size, chunk) as array:
        for offset in range(0, array.size, _PIECE):
            start = rng.randrange(_PIECE)
            array.write(offset, memoryview(noise)[start : start + min(_PIECE, array.size - offset)])
        array.flush()
        victim = rng.choice(array.status().members)
        before = _checksum(victim)
        array.fail(victim.node)
        array.replace(victim.node)
        report = array.rebuild()
        if report.bytes_written != disk_size or _checksum(victim) != before:
            raise NestraidError(f"the rebuilt disk {victim.node} of {layout} differs from the one that failed")
    shutil.rmtree(directory)
    return report.seconds


def measure(
    widths: Sequence[int] = DEFAULT_WIDTHS,
    level: str = "6",
    disk_size: int | str = "32M",
    chunk: int | str = "64K",
    repeats: int = 3,
    seed: int = 0,
    directory: Path | None = None,
    progress: Progress = no_progress,
) -> Measurement:
    if level.lower().removeprefix("raid") not in ("4", "5", "6"):
        raise UsageError(f"the level is 4, 5 or 6, not {level!r}")
    if len(set(widths)) < 2 or repeats < 1:
        raise UsageError("a fit needs at least two different widths and one repeat")
    configs = [configure("", f"{level}:{width}", disk_size, chunk, 0, 0, "bitmap", False) for width in widths]
    size = configs[0].disk_size
    if directory and not directory.is_dir():
        raise UsageError(f"{directory} is not a directory")
    rng = random.Random(seed)
    runs = [*configs, None] * repeats
    rng.shuffle(runs)  # A drift of the host then does not pass for an effect of the width.
    seconds: list[float] = []
    with tempfile.TemporaryDirectory(prefix="nestraid-mttr-", dir=directory) as scratch:
        if (needed := size * max(widths)) > shutil.disk_usage(scratch).free:
            raise NestraidError(f"the widest group needs {format_size(needed)}; give --dir a place with more room")
        for config in runs:
            progress(len(seconds), len(runs))
            seconds.append(
                _time_rebuild(Path(scratch, "array"), config.layout if config else _MIRROR, size, chunk, rng)
            )
    rate = size / statistics.median(time for config, time in zip(runs, seconds, strict=True) if not config)
    timings = [
        Timing(len(config.tree.disks), len(config.tree.disks) - config.tree.cells, size, rate, 1.0, time)
        for config, time in zip(runs, seconds, strict=True)
        if config
    ]
    fit = fit_exponent(timings)
    return Measurement(
        fit.exponent, fit.interval, rate, "page-cache", sorted(timings, key=lambda timing: timing.disks)
    )
