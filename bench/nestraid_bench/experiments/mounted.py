"""A scenario's fio workload. The mount runs in this process, so that each of fio's reads is checked too."""

import contextlib
import errno
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from nestraid import NestraidError
from nestraid.environment import log
from nestraid.errors import describe
from nestraid_bench.experiments.scenario import Workload
from nestraid_bench.experiments.subject import Subject
from nestraid_bench.experiments.timeline import Timeline
from nestraid_bench.jobs.placing import Room
from nestraid_bench.jobs.staging import Stage, staged
from nestraid_bench.workloads.fio import Fio
from nestraid_bench.workloads.results import seconds_of
from nestraid_fuse.mounts import check_mountpoint
from nestraid_fuse.session import serve

_IDLE_SECONDS = 0.01


class _CheckedBlocks:
    """Serves requests one at a time, with the timeline between them."""

    may_stall, read_only = True, False

    def __init__(self, subject: Subject, timeline: Timeline) -> None:
        self._subject, self._timeline, self._lock = subject, timeline, threading.Lock()
        self.size = subject.size
        self.running, self.started = True, False
        self.error: Exception | None = None

    def advance(self) -> None:
        with self._lock:
            try:
                if self.started and not self.error:
                    self._timeline.advance()
            except Exception as error:
                self.error = error

    @contextlib.contextmanager
    def _request(self) -> Iterator[None]:
        self.advance()
        with self._lock:
            if self.error:
                raise OSError(errno.EIO, "the scenario has stopped")
            self._subject.operations += self.started
            yield

    def read(self, offset: int, length: int) -> bytes:
        with self._request():
            return self._subject.read(offset, length)

    def write(self, offset: int, data: bytes) -> None:
        with self._request():
            self._subject.write(offset, data)

    def flush(self) -> None:
        with self._request():
            self._subject.flush()


def run_fio(subject: Subject, timeline: Timeline, workload: Workload, mountpoint: Path) -> None:
    with staged(Path(workload.fio_job or ""), workload.wishes) as stage:
        _run_staged(subject, timeline, stage, mountpoint)


def _rates(stage: Stage, reports: list[dict[str, Any]]) -> dict[str, float]:
    """Return the requests a second over the whole run. Jobs behind a stonewall add to its time, not its rate."""
    seconds: dict[int, float] = {}
    for report in reports:
        phase = stage.job_of(report).phase
        seconds[phase] = max(seconds.get(phase, 0), seconds_of(report, stage.processes_in(report)))
    ways = ["read", "write", *["mixed"] * any("mixed" in report for report in reports)]
    counts = {way: sum(report[way]["total_ios"] for report in reports if way in report) for way in ways}
    return {f"{way}_iops": count / sum(seconds.values()) for way, count in counts.items()}


def _run_staged(subject: Subject, timeline: Timeline, stage: Stage, mountpoint: Path) -> None:
    room = Room(subject.size, subject.size)
    for note in stage.notes(room):
        log.warning("%s", note)
    mountpoint.mkdir()
    check_mountpoint(mountpoint, subject.array.path)
    blocks, over = _CheckedBlocks(subject, timeline), threading.Event()
    running: list[Fio] = []

    def drive() -> None:
        try:
            blocks.started = True
            with stage.running(mountpoint, room, []) as fio:
                running.append(fio)
                reports = fio.result()
            subject.emit("fio-finished", **_rates(stage, reports))
        except (NestraidError, OSError) as error:
            subject.emit("fio-failed", cause=describe(error))
            if not subject.failed_requests and not subject.events["power-cut"]:
                blocks.error = blocks.error or error
        finally:
            blocks.running = False

    def keep_time() -> None:
        while not over.wait(_IDLE_SECONDS):
            blocks.advance()

    threads = [threading.Thread(target=drive), threading.Thread(target=keep_time)]

    def start() -> None:
        for thread in threads:
            thread.start()

    try:
        serve(blocks, subject.array.path, mountpoint, start, lambda: None)
        interrupted = blocks.running
    finally:
        over.set()
        for fio in running:
            fio.process.terminate()
        for thread in threads:
            if thread.ident:
                thread.join()
    if interrupted:
        raise KeyboardInterrupt
    if blocks.error:
        raise blocks.error
    if not subject.operations:
        raise NestraidError(f"{stage.path} did no I/O on the array")
