"""Threads that do parts of one job side by side."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import TypeVar

T = TypeVar("T")


class Helpers:
    def __init__(self, most: int, name: str) -> None:
        self._pool = ThreadPoolExecutor(most, f"nestraid-{name}")

    def run(self, calls: Sequence[Callable[[], T]]) -> list[Future[T]]:
        """Return the outcomes. The caller's thread does the first call, and none outlasts this, even at Ctrl-C."""
        futures: list[Future[T]] = []
        try:
            for call in calls[1:]:
                futures.append(self._start(call))
            futures[:0] = map(_outcome_of, calls[:1])
            wait(futures)
        except BaseException:
            wait(futures)
            raise
        return futures

    def _start(self, call: Callable[[], T]) -> Future[T]:
        try:
            return self._pool.submit(call)
        except RuntimeError:  # The interpreter is ending, or the host allows no more threads.
            return _outcome_of(call)


def _outcome_of(call: Callable[[], T]) -> Future[T]:
    future: Future[T] = Future()
    try:
        future.set_result(call())
    except Exception as error:
        future.set_exception(error)
    return future
