"""fio on an array that is optimal, degraded and rebuilding."""

import collections
import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import msgspec

from nestraid.access import Access
from nestraid.environment import Progress
from nestraid.errors import NestraidError, UsageError, choose
from nestraid.layout.notation import parse
from nestraid.units import format_duration, format_size
from nestraid.upkeep.pace import policy_of
from nestraid.upkeep.status import Status
from nestraid_bench.jobs.placing import Room
from nestraid_bench.jobs.staging import Stage
from nestraid_bench.report import drive_in_words
from nestraid_bench.workloads.conditions import expendable_disk, faults_worn_off, holds_data, in_state, mounted
from nestraid_bench.workloads.fio import fio_gap, run_to_end
from nestraid_bench.workloads.results import Figures, Level, Result, directions_of, figures_of
from nestraid_fuse import mounts
from nestraid_fuse.mount import Options

STATES = ("optimal", "degraded", "rebuilding")
PRESETS = {
    "sequential": {"sequential read": "rw=read bs=1m", "sequential write": "rw=write bs=1m"},
    "random": {"random 4K read": "rw=randread bs=4k", "random 4K write": "rw=randwrite bs=4k"},
    "oltp": {"OLTP 70/30": "rw=randrw rwmixread=70 bs=8k"},
    "verify": {"verify": "rw=randwrite bs=64k verify=crc32c verify_fatal=1 verify_backlog=64"},
}
_MIB = 1 << 20
_USUAL_SIZE = 1 << 30

Run = Callable[[list[str], str], list[Figures]]
"""Runs fio once. It takes a list that it adds its logs to, and the label for their names."""


@dataclass(frozen=True)
class Trial:
    presets: Sequence[str] = tuple(PRESETS)
    job: Stage | None = None
    states: Sequence[str] = STATES
    seconds: float = 2.0
    depth: int = 16
    size: int | None = None
    """The most to use of an array. Without it, a job that gives no size of its own gets `_USUAL_SIZE`."""
    priority: float = 1.0
    overwrite: bool = False

    def __post_init__(self) -> None:
        for name in self.presets:
            choose(name, PRESETS, "preset")
        for name in self.states:
            choose(name, STATES, "state")
        policy_of(self.priority)
        if not 0.1 <= self.seconds <= 86400:
            raise UsageError(f"the runtime must be from 0.1 s to a day, not {format_duration(self.seconds)}")
        if not 1 <= self.depth <= 1024:
            raise UsageError(f"the depth must be from 1 to 1,024, not {self.depth:,}")
        if self.size is not None and self.size < _MIB:
            raise UsageError(f"the size must be 1 MiB or more, not {format_size(self.size)}")

    def room(self, status: Status) -> Room:
        limit = min(self.size or status.size, status.size)
        return Room(limit, min(limit, self.size or _USUAL_SIZE) // _MIB * _MIB)


@dataclass(frozen=True)
class _Subject:
    """An array that has been found fit for the trial."""

    directory: Path
    status: Status
    states: Sequence[str]
    disk: str
    """The one that is taken out, and rebuilt."""


def run_trials(
    directories: Sequence[Path], trial: Trial, note: Callable[[str], None], progress: Progress
) -> list[Result]:
    """Check every array, and only then run on each. `note` is told whatever differs from what was asked."""
    if gap := mounts.fuse_gap() or fio_gap():
        raise NestraidError(gap)
    subjects = [_checked(directory, trial, note) for directory in directories]
    runs = sum(len(PRESETS[preset]) for preset in trial.presets) + bool(trial.job)
    total, done, results = runs * sum(len(subject.states) for subject in subjects), 0, list[Result]()
    progress(done, total)
    for number, subject in enumerate(subjects):
        for rows in _run_on(subject, trial, note, f"-{number + 1}" * bool(number)):
            results += rows
            progress(done := done + 1, total)
    return results


def _checked(directory: Path, trial: Trial, note: Callable[[str], None]) -> _Subject:
    array = Access(directory)
    status = array.status()
    if status.read_only or status.state != "optimal" or status.size < _MIB:
        raise NestraidError(f"{directory} must be optimal, writable and hold 1 MiB or more; see `nestraid status`")
    room = trial.room(status)
    reach = trial.job.reach(room) if trial.job else 0
    if trial.job:
        trial.job.check(room)
        if trial.job.socket and mounts.mountpoint_of(directory):
            raise NestraidError(f"the job runs over NBD, and {directory} is mounted without that; unmount it first")
    states = [state for state in dict.fromkeys(trial.states) if status.tolerates or state == "optimal"]
    if not states:
        raise UsageError(f"{directory} cannot do without a disk, so it can be measured only as optimal")
    disk = expendable_disk(array, status)
    if not disk and "rebuilding" in states:
        raise NestraidError(
            f"each disk of {directory} has a fault or lies elsewhere, which a rebuild onto a blank disk would "
            "undo; add --state optimal --state degraded"
        )
    if not trial.overwrite and holds_data(directory, status, max(reach, room.usual)):
        raise NestraidError(f"{directory} holds data, which fio would destroy; --overwrite allows that")
    for text in trial.job.notes(room) if trial.job else ():
        note(text)
    for fault in faults_worn_off(array):
        note(f"fault {fault.id} of {directory}, {fault.kind} on {fault.node}, may be gone once the array is filled")
    if reach > room.usual + _MIB:
        filled = f"only the first {format_size(room.usual)} of {directory} is filled beforehand"
        note(f"{filled}, and reads beyond that find holes, which are faster; --size fills more")
    if len(states) < len(set(trial.states)):
        note(f"{directory} cannot do without a disk, so it is measured only as optimal")
    return _Subject(directory, status, states, disk or status.members[0].node)


def _run_on(subject: _Subject, trial: Trial, note: Callable[[str], None], label: str) -> Iterator[list[Result]]:
    """Yield the rows of each run of fio. `label` keeps this array's logs apart from another's."""
    job, room = trial.job, trial.room(subject.status)
    options = Options(
        page_cache=bool(job and any(each.engine == "mmap" for each in job.jobs)),
        nbd_socket=str(job.socket) if job and job.socket else None,
    )
    if options.page_cache:
        note("mmap needs Linux's page cache, so the figures include what that cache does")
    with mounted(subject.directory, options) as mountpoint, Access(subject.directory) as array:
        runs: list[Run] = [
            functools.partial(_run_preset, mountpoint, trial, room, name, arguments)
            for preset in trial.presets
            for name, arguments in PRESETS[preset].items()
        ]
        runs += [functools.partial(_run_job_file, mountpoint, job, room, note)] if job else []
        for number, state in enumerate(subject.states):
            if not number or (job and any(each.trims for each in job.jobs)):  # Holes flatter reads and rebuilds.
                run_to_end(
                    mountpoint, f"--size={room.usual}", "--name=fill", "--rw=write", "--bs=1m", "--end_fsync=1"
                )
            for run in runs:
                yield _measure(array, subject, state, trial.priority, run, label + f"-{state}" * bool(number))


def _run_preset(mountpoint: Path, trial: Trial, room: Room, name: str, options: str, *_: object) -> list[Figures]:
    timed = f"ioengine=libaio direct=1 iodepth={trial.depth} time_based runtime={trial.seconds * 1000:.0f}ms"
    arguments = (f"--{option}" for option in f"name=job size={room.usual} {timed} {options}".split())
    return [figures_of(report, name, trial.depth) for report in run_to_end(mountpoint, *arguments)]


def _run_job_file(
    mountpoint: Path, stage: Stage, room: Room, note: Callable[[str], None], logs: list[str], label: str
) -> list[Figures]:
    with stage.running(mountpoint, room, logs, label) as fio:
        reports = fio.result()
    for warning in fio.warnings:
        note(f"fio says: {stage.in_users_words(warning)}")
    names = [stage.job_of(report).name for report in reports]
    all_of, so_far, rows = collections.Counter(names), collections.Counter[str](), []
    for name, report in zip(names, reports, strict=True):
        so_far[name] += 1
        job, title = stage.job_of(report), f"{name} #{so_far[name]}" if all_of[name] > 1 else name
        if directions_of(report):
            title = f"{stage.path.name}: {title}" if len(reports) > 1 else stage.path.name
            rows.append(
                figures_of(report, title, job.depth, stage.processes_in(report), "percentile_list" in job.options)
            )
        else:
            note(f"the job {title} did no I/O, and has no row")
    return rows


def _measure(array: Access, subject: _Subject, state: str, priority: float, run: Run, label: str) -> list[Result]:
    logs: list[str] = []
    with in_state(array, state, subject.disk, priority) as rebuilds:
        before = array.call(list[tuple[int, int]], "traffic")
        rows = run(logs, label)
        after = array.call(list[tuple[int, int]], "traffic")
    moved = [(r - r0, w - w0) for (r, w), (r0, w0) in zip(after, before, strict=True)]
    if not rows or not sum(moved[0]):
        raise NestraidError("the job did no I/O on the array")
    status, shape, levels = subject.status, parse(subject.status.layout), []
    for read, written in moved[1:]:
        levels.append(Level(shape.head, read / sum(moved[0]), written / sum(moved[0])))
        shape = max(shape.children, key=lambda child: child.disks, default=shape)
    seconds = sum(report.seconds for report in rebuilds)
    return [
        Result(
            **msgspec.structs.asdict(row),
            array=str(array.directory),
            layout=status.layout,
            chunk=status.chunk,
            drive=drive_in_words(status.drive),
            state=state,
            failed_disk=None if state == "optimal" else subject.disk,
            amplification=levels,
            jobs_in_amplification=len(rows),
            rebuild_rate=sum(report.bytes_written for report in rebuilds) / seconds if seconds else None,
            logs=logs,
        )
        for row in rows
    ]
