"""A scenario's fio workload. The mount runs in this process, so that each of fio's reads is checked too."""

import contextlib
import errno
import threading
from collections.abc import Iterator
from pathlib import Path

from nestraid import NestraidError
from nestraid.errors import describe
from nestraid_bench.experiments.subject import Subject
from nestraid_bench.experiments.timeline import Timeline
from nestraid_bench.workloads.fio import Fio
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


def run_fio(subject: Subject, timeline: Timeline, job: str, mountpoint: Path) -> None:
    mountpoint.mkdir()
    check_mountpoint(mountpoint, subject.array.path)
    blocks, over = _CheckedBlocks(subject, timeline), threading.Event()
    running: list[Fio] = []

    def drive() -> None:
        try:
            blocks.started = True
            with Fio(mountpoint, job) as fio:
                running.append(fio)
                jobs = fio.result()
            subject.emit(
                "fio-finished", **{f"{way}_iops": sum(j[way]["iops"] for j in jobs) for way in ("read", "write")}
            )
        except NestraidError as error:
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
        raise NestraidError(f"{job} did no I/O on the array")
