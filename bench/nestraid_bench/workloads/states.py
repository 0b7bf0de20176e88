"""fio on an array that is optimal, degraded and rebuilding."""

import contextlib
import os
import re
import tempfile
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import msgspec

from nestraid.access import Access
from nestraid.errors import NestraidError, UsageError, choose
from nestraid.faults.model import Fault
from nestraid.layout.notation import parse
from nestraid.layout.survival import survivors
from nestraid.upkeep.pace import policy_of
from nestraid.upkeep.rebuild import RebuildReport
from nestraid.upkeep.status import Status
from nestraid_bench.report import Chart, Page, Series, Table
from nestraid_bench.workloads.fio import check_job_file, fio_gap, run_to_end
from nestraid_fuse import mounts
from nestraid_fuse.mount import Options, mount_in_background

STATES = ("optimal", "degraded", "rebuilding")
PRESETS = {
    "sequential": {"sequential read": "rw=read bs=1m", "sequential write": "rw=write bs=1m"},
    "random": {"random 4K read": "rw=randread bs=4k", "random 4K write": "rw=randwrite bs=4k"},
    "oltp": {"OLTP 70/30": "rw=randrw rwmixread=70 bs=8k"},
    "verify": {"verify": "rw=randwrite bs=64k verify=crc32c verify_fatal=1 verify_backlog=64"},
}
_PERCENTILES = ("50", "99", "99.9")


@dataclass(frozen=True)
class Trial:
    presets: Sequence[str] = tuple(PRESETS)
    job_file: Path | None = None
    states: Sequence[str] = STATES
    seconds: float = 2.0
    depth: int = 16
    size: int = 1 << 30
    priority: float = 1.0
    overwrite: bool = False


class Level(msgspec.Struct):
    """The bytes that a level moves to and from its members, for each byte that fio moves."""

    level: str
    read: float
    written: float


class Result(msgspec.Struct):
    array: str
    layout: str
    state: str
    job: str
    iops: float
    bytes_per_second: float
    latency_us: dict[str, float]
    """By percentile; the greater of reads and writes."""
    depth: int
    """The queue depth at which most requests were sent."""
    amplification: list[Level]
    rebuild_rate: float | None = None


def _holds_data(status: Status) -> bool:
    for member in status.members:
        with open(member.path, "rb", buffering=0) as file, contextlib.suppress(OSError):
            at = member.data_offset
            while piece := os.pread(file.fileno(), 1 << 20, at := file.seek(at, os.SEEK_DATA)):
                if piece.count(0) < len(piece):
                    return True
                at += len(piece)
    return False


def _check(directories: Sequence[Path], trial: Trial) -> None:
    for name in trial.presets:
        choose(name, PRESETS, "preset")
    for name in trial.states:
        choose(name, STATES, "state")
    policy_of(trial.priority)
    if not (0.1 <= trial.seconds <= 86400 and 1 <= trial.depth <= 1024 and trial.size >= 1 << 20):
        raise UsageError(
            "the runtime must be from 0.1 s to a day, the depth from 1 to 1,024, and the size 1M or more"
        )
    if trial.job_file:
        check_job_file(trial.job_file)
    for directory in directories:
        status = Access(directory).status()
        if status.read_only or status.state != "optimal" or status.size < 1 << 20:
            raise NestraidError(
                f"{directory} must be optimal, writable and hold 1 MiB or more; see `nestraid status`"
            )
        if not trial.overwrite and _holds_data(status):
            raise NestraidError(f"{directory} holds data, which fio would destroy; --overwrite allows that")
    if gap := mounts.fuse_gap() or fio_gap():
        raise NestraidError(gap)


@contextlib.contextmanager
def _mounted(directory: Path) -> Iterator[Path]:
    if found := mounts.mountpoint_of(directory):
        yield found
        return
    mountpoint = Path(tempfile.mkdtemp(prefix="nestraid-fio-"))
    try:
        mount_in_background(directory, mountpoint, Options())
        try:
            yield mountpoint
        finally:
            mounts.unmount(mountpoint)
    finally:
        mountpoint.rmdir()


@contextlib.contextmanager
def _in_state(array: Access, state: str, priority: float) -> Iterator[list[RebuildReport]]:
    """A rebuild that ends before the block does is started again. Afterwards the array is whole."""
    node, over, reports = array.status().members[0].node, threading.Event(), list[RebuildReport]()

    def keep_rebuilding() -> None:
        while not over.is_set():
            array.call(type(None), "renew", node)
            started.set()
            reports.append(array.call(RebuildReport, "rebuild", priority))

    started = threading.Event()
    with contextlib.ExitStack() as stack:
        stack.callback(array.call, RebuildReport, "rebuild")
        if state == "degraded":  # Unlike a failure, this calls no spare.
            stack.callback(array.call, type(None), "clear_fault", array.call(Fault, "inject", node, "dropout").id)
        elif state == "rebuilding":
            running = stack.enter_context(ThreadPoolExecutor(1)).submit(keep_rebuilding)
            running.add_done_callback(lambda _: started.set())
            stack.callback(running.result)
            stack.callback(over.set)
            started.wait()
        yield reports


def _result(array: Access, state: str, name: str, run: Callable[[], list[dict[str, Any]]]) -> Result:
    before = array.call(list[tuple[int, int]], "traffic")
    jobs = run()
    moved = [
        (r - r0, w - w0)
        for (r, w), (r0, w0) in zip(array.call(list[tuple[int, int]], "traffic"), before, strict=True)
    ]
    if not sum(moved[0]):
        raise NestraidError(f"the job {name} did no I/O on the array")
    layout, levels = array.status().layout, []
    shape = parse(layout)
    for read, written in moved[1:]:
        levels.append(Level(shape.head, read / sum(moved[0]), written / sum(moved[0])))
        shape = max(shape.children, key=lambda child: child.disks, default=shape)
    sides = [job[side] for job in jobs for side in ("read", "write") if job[side]["total_ios"]]
    percentiles = [{float(k): v for k, v in side["clat_ns"].get("percentile", {}).items()} for side in sides]
    latency = {key: max(found.get(float(key), 0) for found in percentiles) / 1000 for key in _PERCENTILES}
    depths = jobs[0]["iodepth_level"]
    depth = int(re.sub(r"\D", "", max(depths, key=depths.get)))
    iops, rate = (sum(side[key] for side in sides) for key in ("iops", "bw_bytes"))
    return Result(str(array.directory), layout, state, name, iops, rate, latency, depth, levels)


def run_trials(directories: Sequence[Path], trial: Trial, progress: Callable[[int, int], None]) -> list[Result]:
    _check(directories, trial)
    timed = f"ioengine=libaio direct=1 iodepth={trial.depth} time_based runtime={trial.seconds * 1000:.0f}ms"
    jobs = {
        name: ["--name=job", *(f"--{option}" for option in f"{timed} {options}".split())]
        for preset in trial.presets
        for name, options in PRESETS[preset].items()
    } | ({trial.job_file.name: [str(trial.job_file.absolute())]} if trial.job_file else {})
    results: list[Result] = []
    for directory in directories:
        with _mounted(directory) as mountpoint, Access(directory) as array:
            status = array.status()
            size = f"--size={min(trial.size, status.size) >> 20}m"

            # Holes would flatter reads and rebuilds.
            run_to_end(mountpoint, size, "--name=fill", "--rw=write", "--bs=1m", "--end_fsync=1")
            redundant = survivors(parse(status.layout)).tolerates
            for state in (state for state in trial.states if redundant or state == "optimal"):
                for name, arguments in jobs.items():
                    progress(len(results), len(directories) * len(trial.states) * len(jobs))
                    with _in_state(array, state, trial.priority) as reports:
                        result = _result(array, state, name, partial(run_to_end, mountpoint, size, *arguments))
                    if seconds := sum(report.seconds for report in reports):
                        result.rebuild_rate = sum(report.bytes_written for report in reports) / seconds
                    results.append(result)
    return results


def trial_page(results: Sequence[Result]) -> Page:
    names = {r.array: f"{Path(r.array).name}: {r.layout}" for r in results}
    rows = [
        (
            names[r.array],
            r.state,
            r.job,
            f"{r.iops:,.0f}",
            f"{r.bytes_per_second / 1e6:,.1f}",
            "/".join(f"{r.latency_us[key] / 1000:.3g}" for key in _PERCENTILES),
            r.depth,
            ", ".join(f"{level.read:.2g}+{level.written:.2g}" for level in r.amplification),
        )
        for r in sorted(results, key=lambda r: [each.job for each in results].index(r.job))
    ]
    header = ("array", "state", "job", "IOPS", "MB/s", "ms at 50/99/99.9%", "depth", "read+written by level")
    page = Page("fio on nestraid", [Table(header, rows)])
    for job in dict.fromkeys(r.job for r in results):
        bars = {name: [r for r in results if (r.array, r.job) == (array, job)] for array, name in names.items()}
        for title, unit, value in _CHARTS:
            series = [
                Series(name, [r.state for r in rs], list(map(value, rs)), "bars") for name, rs in bars.items()
            ]
            page.parts.append(Chart(f"{job}: {title}", "", unit, series))
    return page


_CHARTS: list[tuple[str, str, Callable[[Result], float]]] = [
    ("throughput", "IOPS", lambda result: result.iops),
    ("99th percentile of latency", "ms", lambda result: result.latency_us["99"] / 1000),
]
