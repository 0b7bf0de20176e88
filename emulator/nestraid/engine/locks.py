"""Locks on ranges of stripes, granted in order of arrival."""

import contextlib
import threading
from collections.abc import Callable, Container, Iterator

from nestraid.ranges import FOREVER

Claim = tuple[int, int, bool, int, object]
"""First stripe, end, whether it excludes others, the owning thread, and what makes it unique."""


class StripeLocks:
    """Readers share; everything that writes a stripe excludes. A thread holds one claim at a time.

    A signal's exception can strike between any two lines, also before a `try` or within a `finally`.
    So each claim names its thread, and whoever catches an exception further out calls `release_own`.
    """

    def __init__(self) -> None:
        self._mutex = threading.Lock()
        self._changed = threading.Condition(self._mutex)
        self._claims: list[Claim] = []
        self._waiters = 0
        self.refusal: Callable[[], Exception] | None = None
        """Once set, makes the error that every later claim gets."""

    def acquire(self, start: int, end: int, exclusive: bool) -> Claim:
        claim = (start, end, exclusive, threading.get_ident(), object())
        with self._mutex:
            self._claims.append(claim)
            if len(self._claims) == 1 and not self.refusal:
                return claim
            try:
                while len(self._claims) > 1 and self._blocked(claim):
                    self._waiters += 1
                    try:
                        self._changed.wait()
                    finally:
                        self._waiters -= 1
                if self.refusal:
                    raise self.refusal()
            except BaseException:
                self._claims.remove(claim)
                self._changed.notify_all()
                raise
        return claim

    def _blocked(self, claim: Claim) -> bool:
        start, end, exclusive, *_ = claim
        for other in self._claims:
            if other is claim:
                break
            if (exclusive or other[2]) and other[0] < end and start < other[1]:
                return True
        return False

    def release(self, claim: Claim) -> None:
        with self._mutex:
            if claim in self._claims:
                self._claims.remove(claim)
            if self._waiters:
                self._changed.notify_all()

    def own(self) -> list[Claim]:
        return [claim for claim in list(self._claims) if claim[3] == threading.get_ident()]

    def release_own(self, keeping: Container[Claim] = ()) -> None:
        """Release what an interrupt has left this thread holding."""
        with self._mutex:
            for claim in self.own():
                if claim not in keeping:
                    self._claims.remove(claim)
            self._changed.notify_all()

    @property
    def busy(self) -> bool:
        return bool(self._claims)

    def being_written(self) -> list[tuple[int, int]]:
        with self._mutex:
            return [(start, end) for start, end, exclusive, *_ in self._claims if exclusive]

    def drain(self) -> None:
        """Wait until every claim is gone. `refusal` is set."""
        with self._mutex:
            self._waiters += 1
            self._changed.wait_for(lambda: not self._claims)

    @contextlib.contextmanager
    def held(self, start: int = 0, end: int = FOREVER, exclusive: bool = True) -> Iterator[None]:
        """Hold stripes; by default all of them, so that no I/O is under way."""
        claim = self.acquire(start, end, exclusive)
        try:
            yield
        finally:
            self.release(claim)
