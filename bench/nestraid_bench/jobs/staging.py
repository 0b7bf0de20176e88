"""A screened job file, and the private directory in which fio runs it.

The directory holds the rewritten job, a link to the mount, and the files that the job reads, all under names of
our own. What fio writes there is afterwards moved to where plain fio would have put it.
"""

import contextlib
import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from nestraid.errors import NestraidError, UsageError
from nestraid_bench.jobs.placing import Room, place
from nestraid_bench.jobs.screening import SOCKET, TARGET, Job, Screen, Wishes
from nestraid_bench.workloads.fio import Fio, fio_gap, syntax_error

_JOB_FILE = "job.fio"
_LOG = re.compile(r"log-(\d+)(.*)")


@contextlib.contextmanager
def staged(path: Path, wishes: Wishes) -> Iterator["Stage"]:
    with tempfile.TemporaryDirectory(prefix="nestraid-job-") as directory:
        yield Stage(path, Path(directory), wishes)


class Stage:
    def __init__(self, path: Path, directory: Path, wishes: Wishes) -> None:
        screen = Screen(path, directory, wishes)
        self.path, self.jobs, self._notes, self._directory = path, screen.jobs, screen.notes, directory
        self.socket = directory / SOCKET if any(job.engine == "nbd" for job in self.jobs) else None
        """Where the jobs expect the array's NBD server, if they need one."""
        self._logs = list(dict.fromkeys(name for job in self.jobs for name in job.logs.values()))
        for job in self.jobs:
            for key, name in job.logs.items():
                _check_log(name, key, job.settings[key].place)

    def job_of(self, report: dict[str, Any]) -> Job:
        return next(job for job in self.jobs if job.tag == report["jobname"])

    def processes_in(self, report: dict[str, Any]) -> int:
        """Return how many of fio's processes a report sums up."""
        job = self.job_of(report)
        fellows = [other for other in self.jobs if other.group == job.group and other.options.get("stats") != "0"]
        return sum(other.copies for other in fellows) if job.on("group_reporting") else 1

    def notes(self, room: Room) -> list[str]:
        """Return, in words, each way in which the job that runs differs from the file."""
        return list(dict.fromkeys(self._notes + place(self.jobs, room).notes))

    def reach(self, room: Room) -> int:
        return place(self.jobs, room).reach

    def text(self, room: Room) -> str:
        """Return the job file that fio gets."""
        lines = ["[global]", "fallocate=none", "allow_file_create=0", "verify_state_save=0"]
        for job, options in zip(self.jobs, place(self.jobs, room).options, strict=True):
            logs = {key: f"log-{self._logs.index(name)}" for key, name in job.logs.items()}
            lines += ["", f"[{job.tag}]", f"filename={TARGET}"]
            lines += [key if value is None else f"{key}={value}" for key, value in (options | logs).items()]
        return "\n".join(lines) + "\n"

    def check(self, room: Room) -> None:
        """Have fio read the job without running it, so that a wrong value is found before the array is touched."""
        (self._directory / _JOB_FILE).write_text(self.text(room), "utf-8", "surrogateescape")
        if not fio_gap() and (cause := syntax_error(self._directory / _JOB_FILE)):
            raise UsageError(f"{self.path}: fio refuses it: {self.in_users_words(cause)}")

    def in_users_words(self, message: str) -> str:
        """Put the user's names for jobs into one of fio's messages, and words for its number of a trim."""
        message = message.replace("bad ddir: 2", "this version skips the trims in a text trace")
        names = {job.tag: job.name for job in self.jobs}
        return re.sub(r"\bjob-\d+", lambda tag: names.get(tag[0], tag[0]), message)

    @contextlib.contextmanager
    def running(self, mountpoint: Path, room: Room, logs: list[str], label: str = "") -> Iterator[Fio]:
        """Start fio. At the end `logs` gets the files that it wrote, whose names carry `label`."""
        (self._directory / _JOB_FILE).write_text(self.text(room), "utf-8", "surrogateescape")
        link = self._directory / Path(TARGET).parent
        link.unlink(missing_ok=True)
        link.symlink_to(mountpoint)
        ours = set(os.listdir(self._directory))
        try:
            with Fio(self._directory, _JOB_FILE, whole_job=True) as fio:
                yield fio
        except NestraidError as error:
            raise NestraidError(self.in_users_words(str(error))) from None
        finally:
            logs += [self._hand_over(name, label) for name in sorted(set(os.listdir(self._directory)) - ours)]

    def _hand_over(self, name: str, label: str) -> str:
        """fio overwrites a job's own log, and appends to a trace and to a log that jobs share."""
        log = _LOG.fullmatch(name)
        target = f"{self._logs[int(log[1])]}{label}{log[2]}" if log else name  # Else the dump of a bad block.
        appends = log and not re.search(r"\.\d+\.log", log[2])
        if os.path.lexists(target) and not (_is_trace if log and not log[2] else os.path.isfile)(target):
            raise NestraidError(f"the log {target} was not written: something that is no log has that name")
        with (self._directory / name).open("rb") as source, open(target, "ab" if appends else "wb") as copy:
            shutil.copyfileobj(source, copy)
        (self._directory / name).unlink()
        return target


def _check_log(name: str, key: str, place: str) -> None:
    folder = os.path.dirname(name) or "."
    if not (os.path.isdir(folder) and os.access(folder, os.W_OK)):
        raise UsageError(f"{place}: the log {name} needs the directory {folder}, with the right to write there")
    # The other logs get an ending such as _bw.1.log, but this one is written under the very name given.
    if key == "write_iolog" and os.path.lexists(name) and not _is_trace(name):
        raise UsageError(f"{place}: {name} exists and is no fio trace; give `write_iolog` another name")


def _is_trace(name: str) -> bool:
    if not os.path.isfile(name):
        return False
    with open(name, "rb") as file:
        return file.read(11) in (b"", b"fio version")
