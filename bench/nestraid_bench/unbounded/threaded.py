"""A subject whose requests go through a front, from many threads at once.

The model follows one step at a time, so threads are used only in ways that leave its verdicts as they are:

- A request is cut at sectors into *pieces*, which run side by side. They share no sector, so their order cannot
  matter, but they do share stripes, checks and checksums. If one fails, the request has failed.
- While the array writes, trims, flushes or does upkeep, *readers* read sectors that the step does not change.
  Their reads fire faults too, so they stop before the model is touched, and only then are they judged.

A front answers EIO and no more. So a read that fails is made again sector by sector, and a write that fails may
have happened in any part, also if the cause was a power cut.
"""

import contextlib
import errno
import functools
import itertools
import logging
import os
import random
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nestraid import DataLoss, PowerCut
from nestraid.environment import log
from nestraid_bench.unbounded.code import Bytes, Code
from nestraid_bench.unbounded.fronts import Front, Through
from nestraid_bench.unbounded.script import SECTOR, Setup, Violation
from nestraid_bench.unbounded.subject import UNREAD, Requests, Subject

_MOST_READS = 16
"""Of one reader in one step. They would starve a step that holds the GIL less often than they do."""
_NOTHING = slice(0, 0)


class Piece(NamedTuple):
    start: int
    end: int


def cut(offset: int, length: int, most: int) -> list[Piece]:
    """Cut a range of bytes at sectors. The same range is always cut alike, also in a script that is shrunk."""
    rng, end = random.Random(f"{offset}/{length}"), offset + length
    places = range(offset - offset % SECTOR + SECTOR, end, SECTOR)
    cuts = rng.sample(places, min(len(places), rng.choice((0, rng.randrange(most), most - 1, most - 1))))
    return [Piece(*pair) for pair in itertools.pairwise([offset, *sorted(cuts), end])] if length else []


class _Crashes(logging.Handler):
    """A front logs an exception that is no I/O error, and answers EIO. That must not pass for lost data."""

    first: BaseException | None = None

    def emit(self, record: logging.LogRecord) -> None:
        if record.exc_info:
            self.first = self.first or record.exc_info[1]


class ThreadedSubject(Subject):
    def __init__(self, directory: Path, setup: Setup, code: Code, through: Through) -> None:
        self._noting = threading.RLock()
        super().__init__(directory, setup, code)
        self._threads, self._rng = through.threads, random.Random(0)
        self._resources, self._serving = contextlib.ExitStack(), contextlib.ExitStack()
        self._is_served = False
        self._crashes, self._readers_stop = _Crashes(), threading.Event()
        self._readers: list[Future[list[tuple[slice, Bytes]]]] = []
        log.addHandler(self._crashes)
        self._resources.callback(log.removeHandler, self._crashes)
        self._pool = ThreadPoolExecutor(through.threads, "nestraid-torture")
        self._resources.callback(self._pool.shutdown, wait=False, cancel_futures=True)
        self._front: Front
        if through.front == "mount":
            from nestraid_bench.unbounded.mount_front import mount_front

            self._front = self._resources.enter_context(mount_front(directory, through.threads))
        else:
            from nestraid_bench.unbounded.nbd_front import NbdFront

            self._front = NbdFront(directory, through.threads)
        self._resources.push(self._serving)

    def _note(self, event: dict[str, Any]) -> None:
        with self._noting:
            super()._note(event)

    @property
    def requests(self) -> Requests:
        return _FrontRequests(self, self._served_front(), self._threads)

    def _served_front(self) -> Front:
        if not self._is_served:
            self._serving.enter_context(self._front.serving(self.array))
            self._is_served = True
        return self._front

    def close(self) -> None:
        self._is_served = False
        self._serving.close()
        super().close()

    def release(self) -> None:
        self._readers_stop.set()
        try:
            self._resources.close()
        finally:
            super().release()

    def side_by_side(self, calls: Sequence[Callable[[], int]], changing: slice | None = None) -> list[bool]:
        """Make requests, and return which have succeeded. With `changing`, the other threads read beside them."""
        self.events["front-requests"] += len(calls)
        with contextlib.nullcontext() if changing is None else self._reading(changing, self._threads - len(calls)):
            outcomes = list(self._pool.map(self._succeeds, calls))
        self._raise_crash()
        return outcomes

    def _succeeds(self, call: Callable[[], int]) -> bool:
        if (error := call()) not in (0, errno.EIO):
            raise OSError(error, os.strerror(error))
        return not error

    def _raise_crash(self) -> None:
        if crash := self._crashes.first:
            self._crashes.first = None
            raise crash

    def read_beside(self) -> contextlib.AbstractContextManager[None]:
        return self._reading(_NOTHING, self._threads - 1)

    @contextlib.contextmanager
    def without_readers(self) -> Iterator[None]:
        readers = len(self._readers)
        self._stop_readers()
        yield
        self._start_readers(_NOTHING, readers)

    @contextlib.contextmanager
    def _reading(self, changing: slice, readers: int) -> Iterator[None]:
        self._start_readers(changing, readers)
        try:
            yield
        except Exception:  # Not after a hang: the readers may hang too.
            self._stop_readers()
            raise
        self._stop_readers()

    def _start_readers(self, changing: slice, readers: int) -> None:
        if readers > 0:
            self._readers_stop.clear()
            read = functools.partial(self._read_until_stopped, self._served_front(), changing)
            self._readers = [self._pool.submit(read, self._rng.getrandbits(32)) for _ in range(readers)]

    def _read_until_stopped(self, front: Front, changing: slice, seed: int) -> list[tuple[slice, Bytes]]:
        """Return the reads that succeeded. They are mostly near what changes, so that they share its stripes."""
        rng, sectors, found = random.Random(seed), self.code.sectors, []
        stripe = sectors * self.setup.chunk // self.setup.disk_size
        for _ in range(_MOST_READS):
            reach = stripe if changing != _NOTHING and rng.random() < 0.7 else sectors
            before = range(max(0, changing.start - reach), changing.start)
            after = range(changing.stop, min(sectors, changing.stop + reach))
            if self._readers_stop.is_set() or not (sides := [side for side in (before, after) if side]):
                break
            start = rng.choice(side := rng.choice(sides))
            span = slice(start, min(side.stop, start + rng.randint(1, stripe)))
            values = np.full((span.stop - start, SECTOR), UNREAD, np.uint8)
            if self._succeeds(functools.partial(front.read_into, start * SECTOR, values.reshape(-1))):
                found.append((span, values))
        return found

    def _stop_readers(self) -> None:
        self._readers_stop.set()
        readers, self._readers = self._readers, []
        for span, values in [read for reader in readers for read in reader.result()]:
            self.events["reads-beside"] += 1
            try:
                self.judge(span, values, np.ones(len(values), np.bool_))
            except Violation as violation:
                raise Violation(violation.check, f"beside the step, {violation.detail}") from None
        self._raise_crash()


class _FrontRequests:
    """The requests of an `Array`, made in pieces through a front."""

    def __init__(self, subject: ThreadedSubject, front: Front, threads: int) -> None:
        self._subject, self._front, self._threads = subject, front, threads

    def read_into(self, offset: int, buffer: Bytes) -> None:
        def failing(pieces: list[Piece]) -> list[Piece]:
            parts = [(start, buffer[start - offset : end - offset]) for start, end in pieces]
            done = self._subject.side_by_side([functools.partial(self._front.read_into, *part) for part in parts])
            if not all(done) and not self._subject.running:
                raise PowerCut
            return [piece for piece, succeeded in zip(pieces, done, strict=True) if not succeeded]

        failed = failing(cut(offset, len(buffer), self._threads))
        if lost := failing([Piece(at, at + SECTOR) for start, end in failed for at in range(start, end, SECTOR)]):
            raise DataLoss((start, end - start) for start, end in lost)

    def write(self, offset: int, data: Bytes) -> None:
        self._change(offset, len(data), lambda at, end: self._front.write(at, data[at - offset : end - offset]))

    def trim(self, offset: int, length: int, *, keep_space: bool = False) -> None:
        self._change(offset, length, lambda at, end: self._front.trim(at, end - at, keep_space))

    def flush(self) -> None:
        self._all_or_fail([self._front.flush], _NOTHING)

    def _change(self, offset: int, length: int, request: Callable[[int, int], int]) -> None:
        """Overwriting all has to cure all, and a piece of a lost block may be refused. So that is not cut."""
        span = slice(offset // SECTOR, -(-(offset + length) // SECTOR))
        pieces = cut(offset, length, 1 if length == self._subject.code.sectors * SECTOR else self._threads)
        self._all_or_fail([functools.partial(request, *piece) for piece in pieces], span)

    def _all_or_fail(self, calls: Sequence[Callable[[], int]], changing: slice) -> None:
        if not all(self._subject.side_by_side(calls, changing)):
            raise DataLoss
