"""The threads of a front.

Each thread runs a compiled loop without the GIL: it takes a request, has the array's compiled path do it, and
answers. With any other request it returns to Python, and does it there in the same thread, however long
that takes. If it was the last one *listening*, it first calls in another. So there is a thread for each
request that waits, up to `most`, and one that waits holds up no other.

Requests that never wait are served fastest by few threads, which stay awake and keep their caches warm.
So a loop also asks for another thread only while heavy requests queue up, or some have to wait for a real
disk. Otherwise it lets its own thread *rest*. Where requests come one at a time, the mount's one thread
*lingers* after each, so that the next need not wake its core.
"""

import abc
import contextlib
import mmap
import os
import threading

import numpy as np

from nestraid.array import Array, recording_of
from nestraid.devices.device import Bytes
from nestraid.devices.file import PAGE
from nestraid.engine.compiled import entries
from nestraid.engine.compiled.records import UNFINISHED
from nestraid.errors import NestraidError
from nestraid.front import records
from nestraid.front.blocks import Blocks, compiled_path_of
from nestraid.front.records import Hand, Roster

_RESTING_SECONDS = 10.0
"""After which a resting thread ends, and frees its buffers."""
_MOST_FOR_LIGHT, _MOST_FOR_HEAVY = 4, 8


class Worker:
    """What belongs to one thread."""

    def __init__(self, roster: Roster) -> None:
        self.memory: Bytes = np.frombuffer(
            mmap.mmap(-1, records.PAYLOAD_BYTES + 2 * PAGE, mmap.MAP_PRIVATE), np.uint8
        )
        """A page for headers, the payload, and a page to spare."""
        self.payload = self.memory[PAGE : PAGE + records.PAYLOAD_BYTES]
        self.hand = Hand(roster=roster.address, payload=self.payload.ctypes.data)

    def buffer(self, length: int) -> Bytes:
        return self.payload[:length] if length <= len(self.payload) else np.empty(length, np.uint8)


class Crew(abc.ABC):
    def __init__(self, blocks: Blocks, most: int) -> None:
        self.blocks, cores = blocks, len(os.sched_getaffinity(0))
        self._roster = Roster(
            for_light=min(max(1, cores // 2), _MOST_FOR_LIGHT),  # The clients need the other cores.
            for_heavy=min(cores, _MOST_FOR_HEAVY),
            most=most,
            serve=entries.serve.address,
        )
        lock = threading.RLock()
        self._changed, self._called = threading.Condition(lock), threading.Condition(lock)
        self._threads: set[threading.Thread] = set()
        self._resting = self._calls = 0
        """The threads that rest, and how many of them have been called back."""

    @abc.abstractmethod
    def _listen(self, worker: Worker) -> int:
        """Run the compiled loop, and return why it has ended."""

    @abc.abstractmethod
    def _answer(self, worker: Worker) -> None:
        """Do the request that the loop has left for Python."""

    def _is_brief(self, worker: Worker) -> bool:
        """Return whether that request is sure not to wait."""
        return False

    def _end(self) -> None:
        """Called when the other side has gone. It must wake the threads that listen."""
        self.stop()

    def start(self) -> None:
        with self._changed:
            self._recruit()

    def stop(self) -> None:
        """Take no further requests. Threads that are blocked in their loop have to be woken."""
        with self._changed:
            self._roster.stopping = True
            self._called.notify_all()

    @property
    def stopping(self) -> bool:
        return bool(self._roster.stopping)

    def join(self, timeout: float | None = None) -> bool:
        """Return whether all threads have ended."""
        with self._changed:
            return self._changed.wait_for(lambda: not self._threads, timeout)

    def read(self, worker: Worker, offset: int, length: int) -> memoryview | bytes:
        if not isinstance(self.blocks, Array):
            return self.blocks.read(offset, length)
        self.blocks.read_into(offset, buffer := worker.buffer(length))
        return buffer.data

    def _recruit(self) -> None:
        """Have one more thread listen, if there may be one. The caller holds the lock."""
        if self._resting > self._calls:
            self._calls += 1
            self._called.notify()
        elif len(self._threads) < self._roster.most and not self.stopping:
            thread = threading.Thread(target=self._run, name="nestraid-front", daemon=True)
            try:
                thread.start()
            except RuntimeError:  # The host allows no more, so those that there are must do.
                return
            self._threads.add(thread)
        else:
            return
        self._roster.listening += 1

    def _rest(self) -> bool:
        """Return False if this thread is to end."""
        with self._changed:
            self._roster.listening -= 1
            self._resting += 1
            self._called.wait_for(lambda: self._calls or self.stopping, _RESTING_SECONDS)
            self._resting -= 1
            if not self._calls:
                return False
            self._calls -= 1
            return True

    def _run(self) -> None:
        try:
            worker = Worker(self._roster)
            while not self.stopping and self._take_turn(worker):
                pass
        except BaseException:
            self._end()  # A request may be left without its answer, so let the other side know.
            raise
        finally:
            with self._changed:
                self._threads.discard(threading.current_thread())
                self._changed.notify_all()

    def _take_turn(self, worker: Worker) -> bool:
        """Listen, and do what comes of it. Return False if this thread is to end."""
        hand, roster, compiled = worker.hand, self._roster, compiled_path_of(self.blocks)
        hand.exchange, hand.workspace = compiled.addresses() if compiled else (0, 0)
        recording = recording_of(self.blocks) if isinstance(self.blocks, Array) else None
        hand.tap = recording.tap.address if recording else 0
        hand.status = hand.wish = 0
        reason = self._listen(worker)
        if reason == records.ENDED:
            self._end()
        elif reason == records.FOR_PYTHON and self._is_brief(worker):
            self._answer(worker)
        elif reason == records.FOR_PYTHON:
            with self._changed:
                roster.listening -= 1
                if not roster.listening:
                    self._recruit()
            if compiled and hand.status == UNFINISHED:
                with contextlib.suppress(OSError, NestraidError):  # The request is done again, and meets the same.
                    compiled.finish_write()
            self._answer(worker)
            with self._changed:
                roster.listening += 1
        with self._changed:
            if reason == records.RECRUIT:
                self._recruit()
            return self._rest() if reason == records.REST and roster.listening > 1 else True
