"""Both sides take turns in one run, so that the host's mood falls on each alike."""

import fnmatch
import re
import shutil
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import msgspec
import numpy as np

from nestraid.errors import NestraidError, UsageError

Side = Callable[[], float]
"""Does the work once, and returns its seconds."""


@dataclass(frozen=True)
class Settings:
    rounds: int = 15
    brief: bool = False
    """Little work, to check the outputs only."""
    directory: Path | None = None
    isal: str | None = None
    only: tuple[str, ...] = ()
    """Patterns with `*`, for the names of the rows to measure. None at all means every row."""

    def __post_init__(self) -> None:
        if not 1 <= self.rounds <= 10_000:
            raise UsageError(f"the rounds must be from 1 to 10,000, not {self.rounds}")
        if self.directory and not self.directory.is_dir():
            raise UsageError(f"{self.directory} is not a directory")

    def wants(self, what: str) -> bool:
        return not self.only or any(fnmatch.fnmatchcase(what, pattern) for pattern in self.only)

    @property
    def place(self) -> Path | None:
        """Memory, where there is room."""
        memory = Path("/dev/shm")
        return self.directory or (memory if memory.is_dir() and shutil.disk_usage(memory).free > 2 << 30 else None)


class Row(msgspec.Struct):
    what: str
    peer: str
    ours: float
    theirs: float
    unit: str
    ratio: float
    """Our rate over the peer's: the median of the rounds."""
    quartiles: tuple[float, float]
    target: float | None = None
    """The least ratio that the project aims for."""


def timed(work: Callable[[], object], clock: Callable[[], float] = time.perf_counter) -> Side:
    def side() -> float:
        began = clock()
        work()
        return clock() - began

    return side


def compare(
    what: str,
    peer: str,
    ours: Side,
    theirs: Side,
    amount: float,
    unit: str,
    rounds: int,
    target: float | None = None,
) -> Row:
    """`amount` is the work of one turn, in the unit's numerator. The first turn of each side only warms up."""
    times = []
    for number in range(rounds + 1):
        taken = {side: side() for side in ((ours, theirs) if number % 2 else (theirs, ours))}
        times += [(taken[ours], taken[theirs])] * bool(number)
    mine, others = (amount / statistics.median(side) for side in zip(*times, strict=True))
    low, median, high = np.percentile([b / a for a, b in times], [25, 50, 75]).tolist()
    return Row(what, peer, mine, others, unit, median, (low, high), target)


def check(right: object, what: str) -> None:
    if not right:
        raise NestraidError(f"the benchmark's check failed: {what}")


def cpu_name() -> str:
    found = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    return found[1] if found else "unknown"
