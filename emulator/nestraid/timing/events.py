"""A queue of events in modelled time.

A thread that waits alone runs the events that fall due itself. If many did, each event would wake them all,
so while there are more, one *timekeeper* thread does that for the others.
"""

import heapq
import itertools
import threading
from collections.abc import Callable

from nestraid.environment import Clock


class Events:
    """An event sees its own time as `now`, however late it is run, so a real clock adds no drift."""

    def __init__(self, clock: Clock) -> None:
        self._clock, self._order = clock, itertools.count()
        self._heap: list[tuple[float, int, Callable[[], None]]] = []
        self._waiting: set[threading.Event] = set()
        self._running = self._stopped = self._keeping_time = False
        self._rescheduled = threading.Event()
        self.lock = threading.RLock()
        self.now = clock.now()

    def after(self, seconds: float, call: Callable[[], None]) -> None:
        """The caller holds `lock`, and has caught up."""
        heapq.heappush(self._heap, (self.now + seconds, next(self._order), call))

    def catch_up(self) -> None:
        with self.lock:
            if self._running:
                return
            self._running, present = True, self._clock.now()
            try:
                while self._heap and self._heap[0][0] <= present + 1e-12:
                    self.now, _, call = heapq.heappop(self._heap)
                    call()
            finally:
                self._running = False
            self.now = max(self.now, present)

    def wait(self, done: threading.Event) -> None:
        """Pass the time until an event sets `done`."""
        self._waiting.add(done)
        try:
            if len(self._waiting) > 1 and not self._stopped:
                self._call_timekeeper()
                done.wait()
            while not self._stopped:
                with self.lock:
                    self.catch_up()
                    if done.is_set():
                        return
                    seconds = self._heap[0][0] - self._clock.now()
                self._clock.wait(max(seconds, 0), done)
        finally:
            self._waiting.discard(done)

    def _call_timekeeper(self) -> None:
        with self.lock:
            if not self._keeping_time:
                threading.Thread(target=self._keep_time, name="nestraid-timekeeper", daemon=True).start()
            self._keeping_time = True
            self._rescheduled.set()

    def _keep_time(self) -> None:
        while True:
            with self.lock:
                self._rescheduled.clear()
                self.catch_up()
                if self._stopped or not self._heap or all(done.is_set() for done in list(self._waiting)):
                    self._keeping_time = False
                    return
                seconds = self._heap[0][0] - self._clock.now()
            self._clock.wait(max(seconds, 0), self._rescheduled)

    def sleep(self, seconds: float) -> None:
        done = threading.Event()
        with self.lock:
            self.catch_up()
            self.after(seconds, done.set)
        self.wait(done)

    def stop(self) -> None:
        """End all waits, now and later."""
        self._stopped = True
        for done in [self._rescheduled, *self._waiting]:
            done.set()
