"""Run real fio on a mounted array."""

import json
import re
import shutil
import subprocess
from pathlib import Path
from typing import Any, Self

from nestraid.errors import NestraidError, UsageError


def fio_gap() -> str | None:
    return None if shutil.which("fio") else "fio is missing; install it with `sudo apt-get install fio`"


def check_job_file(path: Path) -> None:
    """Refuse a job that would work on something else than the array."""
    for number, line in enumerate(path.read_text(errors="replace").splitlines(), 1):
        if match := re.match(r"\s*(filename|filename_format|directory|opendir|include)\b", line):
            raise UsageError(f"{path}, line {number}: leave `{match[1]}` out; nestraid points fio at the array")


class Fio:
    """A running fio. It works inside the mountpoint, so that no path has to survive its option syntax."""

    def __init__(self, mountpoint: Path, *arguments: str) -> None:
        if gap := fio_gap():
            raise NestraidError(gap)
        fixed = ["--output-format=json", "--filename=disk", "--fallocate=none", "--verify_state_save=0"]
        self.process = subprocess.Popen(
            ["fio", *fixed, *arguments],
            cwd=mountpoint,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self.process.poll() is None:
            self.process.terminate()
            self.process.communicate()

    def result(self) -> list[dict[str, Any]]:
        """Wait, and return each job's report. Any error, a failed verification too, is raised."""
        output = self.process.communicate()[0]
        # fio puts its complaints before the JSON.
        complaints, brace, rest = ("\n" + output).partition("\n{")
        try:
            jobs: list[dict[str, Any]] = json.JSONDecoder().raw_decode(brace.lstrip() + rest)[0]["jobs"]
        except (ValueError, KeyError):
            jobs = []
        if self.process.returncode or not jobs or any(job["error"] for job in jobs):
            first = complaints.strip().partition("\n")[0]
            raise NestraidError(f"fio failed: {first or f'exit status {self.process.returncode}'}")
        return jobs


def run_to_end(mountpoint: Path, *arguments: str) -> list[dict[str, Any]]:
    with Fio(mountpoint, *arguments) as running:
        return running.result()
