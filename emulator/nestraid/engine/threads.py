"""Ways for threads to work together that Ctrl-C cannot break.

`threading.Event` and `concurrent.futures` take their locks in Python code, so an interrupt there leaves them
locked for good. These use only locks and queues whose every call is one step.
"""

import contextlib
import queue
import threading
import weakref
from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

T = TypeVar("T")


class Bell:
    """Wakes the one thread that waits for it, now or at its next wait."""

    def __init__(self) -> None:
        self._silent = threading.Lock()
        self.clear()

    def set(self) -> None:
        with contextlib.suppress(RuntimeError):  # It is ringing already.
            self._silent.release()

    def clear(self) -> None:
        self._silent.acquire(blocking=False)

    def wait(self, seconds: float) -> bool:
        return self._silent.acquire(timeout=seconds)


class Task(Generic[T]):
    """A call that is made once, by whichever thread comes first."""

    def __init__(self, call: Callable[[], T]) -> None:
        self._call: Callable[[], T] | None = call
        self._lock = threading.Lock()
        self._error: Exception | None = None

    def finish(self, or_cancel: bool = False) -> None:
        with self._lock:
            call, self._call = self._call, None
            if call and not or_cancel:
                try:
                    self._value = call()
                except Exception as error:
                    self._error = error

    def result(self) -> T:
        if self._error:
            raise self._error
        return self._value


class Helpers:
    """Threads that do parts of one job side by side. They are started when needed, and end with this object."""

    def __init__(self, most: int, name: str) -> None:
        self._most, self._name, self._started = most, f"nestraid-{name}", 0
        self._tasks: queue.SimpleQueue[Task[Any] | None] = queue.SimpleQueue()
        weakref.finalize(self, self._tasks.put, None)

    def run(self, calls: Sequence[Callable[[], T]]) -> list[Task[T]]:
        """Make the calls, with this thread's help. None outlasts this, even at Ctrl-C."""
        tasks = [Task(call) for call in calls]
        try:
            with contextlib.suppress(RuntimeError):  # Python is ending, or the host allows no more threads.
                while self._started < min(len(tasks) - 1, self._most):
                    threading.Thread(target=_help, args=(self._tasks,), name=self._name, daemon=True).start()
                    self._started += 1
                for task in tasks[1:]:
                    self._tasks.put(task)
            for task in tasks:
                task.finish()
        except BaseException:
            for task in tasks:
                task.finish(or_cancel=True)
            raise
        return tasks


def _help(tasks: "queue.SimpleQueue[Task[Any] | None]") -> None:
    while task := tasks.get():
        task.finish()
    tasks.put(None)
