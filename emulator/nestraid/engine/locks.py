"""Locks on ranges of stripes, granted in order of arrival. `compiled.claims` has the theory."""

import contextlib
import itertools
import threading
from collections.abc import Callable, Container, Iterator
from typing import NamedTuple, Protocol

from nestraid.ranges import FOREVER


class Claim(NamedTuple):
    start: int
    end: int
    exclusive: bool
    thread: int
    ticket: int


class CompiledRequests(Protocol):
    """The holders of stripes that are not in Python."""

    def enter(self, start: int, end: int, exclusive: bool, ticket: int) -> None: ...

    def leave(self, ticket: int) -> None: ...

    def pause(self) -> None: ...

    def await_requests(self) -> int: ...

    @property
    def busy(self) -> bool: ...


class StripeLocks:
    """Readers share; everything that writes a stripe excludes. A thread holds one claim at a time.

    A signal's exception can strike between any two lines, also before a `try` or within a `finally`.
    So each claim names its thread, and whoever catches an exception further out calls `release_own`.
    """

    def __init__(self, on_granted: Callable[[], None] = lambda: None) -> None:
        self._mutex = threading.RLock()  # After a wait, a plain lock is taken again in a way that Ctrl-C can break.
        self._changed = threading.Condition(self._mutex)
        self._claims: list[Claim] = []
        self._waiters = 0
        self._tickets = itertools.count(-1, -1)
        self._on_granted = on_granted
        self._compiled: CompiledRequests | None = None
        self._refusal: Callable[[], Exception] | None = None

    def share_with(self, compiled: CompiledRequests) -> None:
        """Do this before the first compiled request."""
        with self._mutex:
            for start, end, exclusive, _, ticket in self._claims:
                compiled.enter(start, end, exclusive, ticket)
            self._compiled = compiled

    @property
    def refusal(self) -> Callable[[], Exception] | None:
        """Once set, makes the error that every later claim gets."""
        return self._refusal

    @refusal.setter
    def refusal(self, refusal: Callable[[], Exception] | None) -> None:
        self._refusal = refusal
        if self._compiled:
            self._compiled.pause()

    def acquire(self, start: int, end: int, exclusive: bool) -> Claim:
        claim = Claim(start, end, exclusive, threading.get_ident(), next(self._tickets))
        try:
            with self._mutex:
                self._claims.append(claim)
                compiled = self._compiled  # If it comes later, it finds this claim in the list.
                while len(self._claims) > 1 and self._blocked(claim):
                    self._waiters += 1
                    try:
                        self._changed.wait()
                    finally:
                        self._waiters -= 1
                if self._refusal:
                    raise self._refusal()
            if compiled:
                compiled.enter(start, end, exclusive, claim.ticket)
                self._on_granted()
        except BaseException as error:
            self.release(claim)
            if isinstance(error, RuntimeError) and error.__context__:  # An interrupt within `wait`.
                raise error.__context__ from None
            raise
        return claim

    def _blocked(self, claim: Claim) -> bool:
        for other in self._claims:
            if other is claim:
                break
            if (claim.exclusive or other.exclusive) and other.start < claim.end and claim.start < other.end:
                return True
        return False

    def release(self, claim: Claim) -> None:
        with self._mutex:
            if self._compiled:
                self._compiled.leave(claim.ticket)
            if claim in self._claims:
                self._claims.remove(claim)
            if self._waiters:
                self._changed.notify_all()

    def own(self) -> list[Claim]:
        return [claim for claim in list(self._claims) if claim.thread == threading.get_ident()]

    def release_own(self, keeping: Container[Claim] = ()) -> None:
        """Release what an interrupt has left this thread holding."""
        for claim in self.own():
            if claim not in keeping:
                self.release(claim)
        with self._mutex:
            self._changed.notify_all()

    @property
    def busy(self) -> bool:
        return bool(self._claims or (self._compiled and self._compiled.busy))

    def being_written(self) -> list[tuple[int, int]]:
        """Return the stripes that writes which have begun by now may still change."""
        if self._compiled and self._compiled.await_requests():
            return [(0, FOREVER)]
        with self._mutex:
            return [(claim.start, claim.end) for claim in self._claims if claim.exclusive]

    def drain(self) -> None:
        """Wait until every claim is gone. `refusal` is set."""
        with self._mutex:
            self._waiters += 1
            self._changed.wait_for(lambda: not self._claims)
        if self._compiled:
            self._compiled.enter(0, FOREVER, True, ticket := next(self._tickets))
            self._compiled.leave(ticket)

    @contextlib.contextmanager
    def held(self, start: int = 0, end: int = FOREVER, exclusive: bool = True) -> Iterator[None]:
        """Hold stripes; by default all of them, so that no I/O is under way."""
        claim = self.acquire(start, end, exclusive)
        try:
            yield
        finally:
            self.release(claim)
