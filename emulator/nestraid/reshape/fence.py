"""Keeps users' writes out of the window while it is copied."""

import contextlib
import threading
from collections.abc import Iterator
from typing import NamedTuple


class _Claim(NamedTuple):
    start: int
    end: int
    over: threading.Event

    def meets(self, other: "_Claim") -> bool:
        return self.start < other.end and other.start < self.end


class Fence:
    """Each side waits only for those that came before it, so neither can starve the other."""

    def __init__(self) -> None:
        self._mutex = threading.RLock()
        self._writes: dict[int, _Claim] = {}
        """By thread. Should an interrupt leave one behind, that thread's next call ends it."""
        self._window: _Claim | None = None

    @contextlib.contextmanager
    def writing(self, start: int, end: int) -> Iterator[None]:
        claim = _Claim(start, end, threading.Event())
        self._end_own()
        try:
            with self._mutex:
                self._writes[threading.get_ident()], window = claim, self._window
            if window and window.meets(claim):
                window.over.wait()
            yield
        finally:
            self._end_own()

    def _end_own(self) -> None:
        with self._mutex:
            if claim := self._writes.get(threading.get_ident()):
                claim.over.set()
                del self._writes[threading.get_ident()]

    @contextlib.contextmanager
    def around(self, start: int, end: int) -> Iterator[None]:
        """For one thread at a time."""
        window = _Claim(start, end, threading.Event())
        self._end_own()
        try:
            with self._mutex:
                self._window, earlier = window, [claim for claim in self._writes.values() if claim.meets(window)]
            for claim in earlier:
                claim.over.wait()
            yield
        finally:
            window.over.set()

    def lift(self) -> None:
        """End a window that an interrupt has left standing."""
        if window := self._window:
            window.over.set()
