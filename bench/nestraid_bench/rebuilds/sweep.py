"""A sweep of timed rebuilds, in shuffled order, each beside a mirror copy that gives its reference rate M."""

import csv
import hashlib
import io
import itertools
import os
import random
import re
import shutil
import statistics
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import msgspec

from nestraid.devices.drive import Drive
from nestraid.environment import Progress, no_progress
from nestraid.errors import NestraidError, UsageError, choose
from nestraid.meta.config import Config, configure
from nestraid.tomlfile import at
from nestraid.units import format_size
from nestraid.upkeep.pace import Policy, policy_of
from nestraid_bench.rebuilds.stopwatch import Stopwatch, hardware_of, mode_of
from nestraid_reliability.mttr import Fit, Timing, fit
from nestraid_reliability.timings import HARDWARE_COLUMN, VERSION, VERSION_COLUMN, read_table

WIDTHS = (4, 6, 8, 12, 16, 24, 32, 48)
GROUPS = (3, 4, 6, 8)
_MIRROR = "raid1:2"
_ENCLOSURE_DATA_DISKS = 3


@dataclass(frozen=True)
class Sweep:
    widths: Sequence[int] = WIDTHS
    levels: Sequence[str] = ("6",)
    priorities: Sequence[float] = (1.0,)
    loads: Sequence[float] = (0.0,)
    groups: Sequence[int] = GROUPS
    repeats: int = 3
    disk_size: int | str = "16M"
    chunk: int | str = "64K"
    drive: Drive | None = None
    policy: Policy = Policy()  # noqa: RUF009
    real_time: bool = False
    seed: int = 0


class Run(Timing, frozen=True):
    layout: str
    load: float
    repeat: int
    mode: str
    settings: str
    """A digest of all that must be the same for a sweep to be resumed."""


_FIRST_HEADER = (*Run.__struct_fields__, VERSION_COLUMN)
_HEADER = (*_FIRST_HEADER, HARDWARE_COLUMN)


class GroupRun(msgspec.Struct):
    layout: str
    seconds: float
    equation_9: float
    """The group's data, times the groups that hold data, over the rate between groups."""


class Measurement(msgspec.Struct):
    fit: Fit
    mode: str
    resumed: int
    timings: list[Run]
    groups: list[GroupRun]
    hardware: str


def _configs(sweep: Sweep) -> list[Config]:
    for level in sweep.levels:
        choose(level.lower().removeprefix("raid"), list("345678"), "level with parity")
    for priority in sweep.priorities:
        policy_of(priority)
    if not 1 <= sweep.repeats <= 1000 or not all(0 <= load <= 1e6 for load in sweep.loads):
        raise UsageError("the repeats must be from 1 to 1,000, and each load from 0 to a million reads a second")
    layouts = [f"{level}:{width}" for level in sweep.levels for width in sweep.widths]
    if not layouts or not sweep.priorities or not sweep.loads:
        raise UsageError("a sweep needs at least one width, level, priority and load")
    layouts += [f"raid5:{count}(raid5:{_ENCLOSURE_DATA_DISKS + 1})" for count in sweep.groups]
    return [
        configure("", text, sweep.disk_size, sweep.chunk, 0, 0, "bitmap", False) for text in dict.fromkeys(layouts)
    ]


def _header_of(path: Path) -> tuple[str, ...]:
    with path.open("rb") as file:
        return tuple(file.readline(1000).decode(errors="replace").strip().split(","))


def _earlier(path: Path | None, settings: str) -> list[Run]:
    if not path or not path.exists() or not path.stat().st_size:
        return []
    with at(str(path)):
        rows = [row for _, row in read_table(path).rows]
        ours = _header_of(path) in (_HEADER, _FIRST_HEADER)
        if not ours or any(row.get("settings") != settings or VERSION_COLUMN not in row for row in rows):
            raise UsageError("it holds other timings than this sweep's; give --csv another name, or delete it")
        try:
            return [msgspec.convert(row, Run, strict=False) for row in rows]
        except msgspec.ValidationError as error:
            raise UsageError(f"it is damaged ({error}); mend or delete it") from None


def _append(path: Path, run: Run, hardware: str) -> None:
    """One write for each row, so that an interrupt leaves whole rows."""
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    with path.open("ab", buffering=0) as file:
        if not file.tell():
            writer.writerow(_HEADER)
        row = [*msgspec.structs.astuple(run), VERSION, hardware]
        writer.writerow(row[: len(_header_of(path))] if file.tell() else row)
        file.write(text.getvalue().encode())
        os.fsync(file.fileno())


def measure(
    sweep: Sweep, csv_path: Path | None = None, directory: Path | None = None, progress: Progress = no_progress
) -> Measurement:
    configs, directory = _configs(sweep), directory or Path(tempfile.gettempdir())
    for folder in (directory, csv_path.parent if csv_path else directory):
        if not folder.is_dir():
            raise UsageError(f"{folder} is not a directory")
    size, chunk, mode = configs[0].disk_size, configs[0].chunk, mode_of(directory, sweep.drive, sweep.real_time)
    if (needed := size * max(len(config.tree.disks) + 1 for config in configs)) > shutil.disk_usage(directory).free:
        raise NestraidError(f"the widest array needs {format_size(needed)}; give --dir a place with more room")
    watch = Stopwatch(directory, size, chunk, sweep.drive, mode)
    # Fields that a drive leaves out do not change its timing, so they must not change the digest.
    described = re.sub(
        r", (cache=None|write_iops=None|rebuild_waits=False)",
        "",
        repr((size, chunk, sweep.drive, sweep.policy, mode, sweep.seed)),
    )
    settings = "s" + hashlib.sha256(described.encode()).hexdigest()[:12]
    done = {(run.layout, run.priority, run.load, run.repeat): run for run in _earlier(csv_path, settings)}
    flat, nested = ([c for c in configs if bool(c.tree.top.members[0].level) == deep] for deep in (False, True))
    plan = list(itertools.product(flat, sweep.priorities, sweep.loads, range(sweep.repeats)))
    random.Random(sweep.seed).shuffle(plan)  # A drift of the host then does not pass for an effect of the width.
    runs, resumed = list[Run](), 0
    for config, priority, load, repeat in plan:
        progress(len(runs), len(plan) + len(nested))
        key = config.layout, priority, load, repeat
        resumed += key in done
        if key not in done:
            seed, disks = f"{sweep.seed}/{key}", len(config.tree.disks)
            rate = size / watch.time(_MIRROR, Policy(unit=sweep.policy.unit), 0, seed)
            seconds = watch.time(config.layout, sweep.policy._replace(priority=priority), load, seed)
            timing = disks, disks - config.tree.cells, size, rate, priority, seconds
            done[key] = Run(*timing, config.layout, load, repeat, mode, settings)
            if csv_path:
                _append(csv_path, done[key], hardware_of(sweep.drive))
        runs.append(done[key])
    limits = [rate for rate in (sweep.drive.bus, sweep.drive.link) if rate] if sweep.drive else []
    between = min(limits, default=statistics.median(run.media_rate for run in runs))
    groups: list[GroupRun] = []
    for config in nested:
        progress(len(runs) + len(groups), len(plan) + len(nested))
        seconds = watch.time(config.layout, sweep.policy._replace(priority=1.0), 0, str(sweep.seed))
        groups.append(GroupRun(config.layout, seconds, size * config.tree.cells / between))
    runs.sort(key=lambda run: (run.check_disks, -run.priority, run.load, run.disks, run.repeat))
    return Measurement(fit(runs), mode, resumed, runs, groups, hardware_of(sweep.drive))
