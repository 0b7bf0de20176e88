"""An array under experiment: one thread, seeded, every read checked, every event logged."""

import contextlib
import random
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from nestraid import Array, DataLoss, PowerCut
from nestraid.environment import Clock, Environment
from nestraid.ranges import Ranges
from nestraid_bench.experiments.oracle import Oracle

Event = dict[str, Any]
_PIECE = 4 << 20


class Subject:
    def __init__(
        self, directory: Path, seed: int | str, clock: Clock, log: Callable[[Event], object], **geometry: Any
    ) -> None:
        self.clock, self._log, self._began = clock, log, clock.now()
        self.operations = self.wrong_bytes = self.failed_requests = 0
        self.slowest_request = 0.0
        self.events: Counter[str] = Counter()
        self.fired_faults: set[int] = set()
        """Those whose firing was an event. Some kinds fire without one."""
        self.rebuilds: list[tuple[int, int]] = []
        """The bytes that each has read and written."""
        self.force = False
        """Whether to open again after a power cut even where that is refused."""
        self._noise = np.random.default_rng(random.Random(seed).getrandbits(64))
        self._environment = Environment(clock, random.Random(f"{seed}/ids"), background=False, on_event=self._note)
        self.array = Array.create(directory, **geometry, environment=self._environment)
        self.size = self.array.size
        self._oracle = Oracle(self.size)

    @property
    def time(self) -> float:
        return self.clock.now() - self._began

    def _note(self, event: Event) -> None:
        self.events[event["event"]] += 1
        if event["event"] in ("fault-fired", "power-cut"):
            self.fired_faults.add(event["fault"])
        elif event["event"] == "rebuild-finished":
            self.rebuilds.append((event["bytes_read"], event["bytes_written"]))
        elif event["event"] == "resized":
            self._resize(event["size"])
        self._log({"time": round(self.time, 6), "operation": self.operations, **event})

    def _resize(self, size: int) -> None:
        if size != self.size:
            self.size = size
            self._oracle.resize(size)

    def emit(self, event: str, **details: Any) -> None:
        self._note({"event": event, **details})

    def close(self) -> None:
        self.array.close()

    def reopen(self) -> None:
        """Close and open: cleanly, or after a power cut, of which the next may strike on the way."""
        while True:
            cuts = self.events["power-cut"]
            was_running = self.array.running
            self.array.close()
            if was_running and cuts == self.events["power-cut"]:
                self._oracle.flushed()
            else:
                self._oracle.crashed()
            with contextlib.suppress(PowerCut):
                self.array = Array.open(self.array.path, force=self.force, environment=self._environment)
                self._resize(self.array.size)
                self.emit("opened")
                return

    @contextlib.contextmanager
    def surviving(self) -> Iterator[None]:
        """Start the array again if a power cut strikes within the block."""
        with contextlib.suppress(PowerCut):
            yield
        if not self.array.running:
            self.reopen()

    @contextlib.contextmanager
    def _request(self, kind: str, offset: int, length: int) -> Iterator[None]:
        began = self.clock.now()
        try:
            yield
        except DataLoss as loss:
            self.failed_requests += 1
            self.emit("request-failed", request=kind, offset=offset, length=length, ranges=loss.ranges[:16])
            raise
        finally:
            self.slowest_request = max(self.slowest_request, self.clock.now() - began)

    def read(self, offset: int, length: int) -> bytes:
        buffer, good = np.empty(length, np.uint8), Ranges()
        try:
            with self._request("read", offset, length):
                self.array.read_into(offset, buffer)
            good = Ranges.of([(offset, offset + length)])
        except DataLoss as loss:
            good = Ranges((offset, offset + length)) - Ranges.of((at, at + size) for at, size in loss.ranges)
            raise
        finally:
            if wrong := sum(self._oracle.wrong_bytes(a, buffer[a - offset : b - offset]) for a, b in good):
                self.wrong_bytes += wrong
                self.emit("wrong-bytes", offset=offset, length=length, count=wrong)
        return buffer.tobytes()

    def write(self, offset: int, data: bytes) -> None:
        acknowledged = False
        try:
            with self._request("write", offset, len(data)):
                self.array.write(offset, data)
            acknowledged = True
        finally:
            self._oracle.write(offset, data, acknowledged)
        if self._oracle.needs_flush:
            self.flush()

    def write_noise(self, offset: int, length: int) -> None:
        self.write(offset, self._noise.bytes(length))

    def flush(self) -> None:
        try:
            with self._request("flush", 0, 0):
                self.array.flush()
        except DataLoss:
            self._oracle.crashed()
            raise
        self._oracle.flushed()

    def fill(self) -> None:
        for offset in range(0, self.size, _PIECE):
            self.write_noise(offset, min(_PIECE, self.size - offset))
        self.flush()

    def read_all(self) -> None:
        for offset in range(0, self.size, _PIECE):
            with contextlib.suppress(DataLoss):
                self.read(offset, min(_PIECE, self.size - offset))
