"""The ways to an array other than its own methods: a real NBD connection, and a real mount.

The server's threads run in this process, on the very `Array` that the tester breaks and repairs, so they take
their compiled loops as they do for any user. A front serves one opening of the array.

A front is imported only when it is used: that compiles its loop, and the rest also runs against release 0.1.0.
"""

import abc
import contextlib
from dataclasses import dataclass
from typing import TYPE_CHECKING

from nestraid import Array, NestraidError, UsageError
from nestraid.errors import choose
from nestraid_bench.unbounded.code import Bytes

if TYPE_CHECKING:
    from nestraid.front.crew import Crew

THREADS, MOST_THREADS = 8, 128


@dataclass(frozen=True)
class Through:
    front: str
    threads: int = THREADS

    def __post_init__(self) -> None:
        choose(self.front, ("mount", "nbd"), "front")
        if not 1 <= self.threads <= MOST_THREADS:
            raise UsageError(f"the threads must be from 1 to {MOST_THREADS}, not {self.threads}")
        from nestraid_fuse.mounts import fuse_gap

        if self.front == "mount" and (gap := fuse_gap()):
            raise NestraidError(gap)

    @property
    def flags(self) -> str:
        return f" --through {self.front} --threads {self.threads}"


def keep_listening(crew: "Crew", threads: int) -> None:
    """Left to itself, a front serves small requests with few threads. On two cores none would ever meet another."""
    crew._roster.for_light = crew._roster.for_heavy = threads


class Front(abc.ABC):
    """Each request returns 0 or the front's error number. Any thread may make one."""

    @abc.abstractmethod
    def serving(self, array: Array) -> contextlib.AbstractContextManager[None]:
        """Requests may be made within this block. Its end also ends those that are still waiting."""

    @abc.abstractmethod
    def read_into(self, offset: int, buffer: Bytes) -> int: ...

    @abc.abstractmethod
    def write(self, offset: int, data: Bytes) -> int: ...

    @abc.abstractmethod
    def trim(self, offset: int, length: int, keep_space: bool) -> int: ...

    @abc.abstractmethod
    def flush(self) -> int: ...
