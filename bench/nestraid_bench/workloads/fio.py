"""Run real fio on a mounted array."""

import contextlib
import functools
import json
import os
import re
import shutil
import signal
import subprocess
from pathlib import Path
from typing import Any, Self

from nestraid.errors import NestraidError

_MOST_COMPLAINTS = 4
_PATIENCE_SECONDS = 10
_CHATTER = ("", "connected to NBD server")


def fio_gap() -> str | None:
    return None if shutil.which("fio") else "fio is missing; install it with `sudo apt-get install fio`"


@functools.cache
def fio_version() -> tuple[int, ...]:
    """Return (3, 33) for fio 3.33, and nothing if there is no fio."""
    said = "" if fio_gap() else subprocess.run(["fio", "--version"], capture_output=True, text=True).stdout
    return tuple(map(int, re.findall(r"\d+", said)[:2]))


def _complaints(output: str) -> list[str]:
    lines = (" ".join(line.removeprefix("fio: ").split()) for line in output.splitlines())
    return list(dict.fromkeys(line for line in lines if line not in _CHATTER))[:_MOST_COMPLAINTS]


def syntax_error(job_file: Path) -> str | None:
    """Return what fio says against a job file. Nothing is run."""
    command = ["fio", "--parse-only", job_file.name]
    result = subprocess.run(command, cwd=job_file.parent, stdin=subprocess.DEVNULL, capture_output=True)
    said = _complaints((result.stderr or result.stdout).decode(errors="replace"))
    return ("; ".join(said) or f"exit status {result.returncode}") if result.returncode else None


class Fio:
    """A running fio. It works inside `directory`, so that no path has to survive its option syntax.

    That is the mountpoint, unless the arguments are a `whole_job` that names its own target.
    """

    def __init__(self, directory: Path, *arguments: str, whole_job: bool = False) -> None:
        if gap := fio_gap():
            raise NestraidError(gap)
        target = [] if whole_job else ["--filename=disk", "--fallocate=none", "--verify_state_save=0"]
        self.warnings: list[str] = []
        self.process = subprocess.Popen(
            ["fio", "--output-format=json", *target, *arguments],
            cwd=directory,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self.process.poll() is not None:
            return
        try:
            self.process.terminate()
            with contextlib.suppress(subprocess.TimeoutExpired):
                self.process.communicate(timeout=_PATIENCE_SECONDS)
        finally:
            if self.process.poll() is None:
                self._kill()

    def _kill(self) -> None:
        """Each job is a process in a session of its own, which would outlive fio and keep the mount busy."""
        pid, jobs = self.process.pid, []
        with contextlib.suppress(OSError):
            jobs = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
        for job in jobs:
            with contextlib.suppress(ProcessLookupError):
                os.kill(int(job), signal.SIGKILL)
        self.process.kill()
        self.process.communicate()

    def result(self) -> list[dict[str, Any]]:
        """Wait, and return each job's report. Any error, a failed verification too, is raised."""
        output = self.process.communicate()[0]
        # fio puts its complaints before the JSON.
        complaints, brace, rest = ("\n" + output).partition("\n{")
        self.warnings = _complaints(complaints)
        try:
            jobs: list[dict[str, Any]] = json.JSONDecoder().raw_decode(brace.lstrip() + rest)[0]["jobs"]
        except (ValueError, KeyError):
            jobs = []
        jobs = [job for job in jobs if job.get("jobname")]  # A job with `stats=0` leaves a blank report.
        if self.process.returncode or not jobs or any(job["error"] for job in jobs):
            cause = f"exit status {self.process.returncode}" if self.process.returncode else "it reported no job"
            raise NestraidError(f"fio failed: {'; '.join(self.warnings) or cause}")
        return jobs


def run_to_end(mountpoint: Path, *arguments: str) -> list[dict[str, Any]]:
    with Fio(mountpoint, *arguments) as running:
        return running.result()
