"""The device layer that acts out a disk's faults. Until a disk is gone, they touch its data area only."""

import random
import threading
from collections.abc import Callable, Iterator

import numpy as np

from nestraid.devices.device import SECTOR, Bytes, Device, Gone, Transient, Unreadable
from nestraid.environment import Environment
from nestraid.faults.model import BAD_SECTOR, Planted
from nestraid.meta.config import Config
from nestraid.ranges import EVERYWHERE, FOREVER, Ranges

_JUNK = 0xBD
"""What a bad sector leaves in the buffer."""
_DIRECTION = {"latent": "read", "lost-write": "write", "torn-write": "write", "misdirected-write": "write"}
_LOCAL_KINDS = {*_DIRECTION, "corrupt", "transient", "slow"}
"""Those that do nothing to a call outside their ranges."""


class Live:
    """A fault in an open array, shared by the layers of all its disks."""

    def __init__(self, fault: Planted, now: float) -> None:
        self.fault = fault
        self.lock = threading.Lock()
        self.over = threading.Event()
        """Set when the fault is cleared or the array closes, which ends every wait."""
        self.began = self.struck_at = now
        self.lanes = {media: threading.Semaphore(fault.options.lanes) for media in fault.targets}

    def is_down(self, now: float) -> bool:
        """Return whether it may fire now. A flaky cycle begins with its time up, when planted or opened."""
        up, down = self.fault.options.up, self.fault.options.down
        return up is None or down is None or (now - self.began) % (up + down) >= up

    def gone(self) -> Gone:
        kind = self.fault.kind
        return Gone(
            "timed out" if kind == "hang" else f"fault {self.fault.id}",
            "missing" if kind == "dropout" else "failed",
        )


def garble(data: Bytes, rng: random.Random) -> None:
    """Change every byte."""
    data ^= np.random.default_rng(rng.getrandbits(64)).integers(1, 256, len(data), np.uint8)


class FaultLayer:
    def __init__(
        self,
        below: Device,
        config: Config,
        environment: Environment,
        node: str,
        media: str,
        faults: list[Live],
        changed: Callable[[], None],
    ) -> None:
        self._below, self._config, self._environment = below, config, environment
        self._node, self._media, self._faults, self._changed = node, media, faults, changed

    def _check_there(self) -> None:
        for live in self._faults:
            if live.fault.struck:
                raise live.gone()

    def _firing(self, direction: str, offset: int, length: int) -> Iterator[tuple[Planted, Ranges, random.Random]]:
        """Act out what stops or delays a call. Yield the other faults that fire, with their part of the buffer."""
        self._check_there()
        start = offset - self._config.data_offset
        for live in self._faults if start >= 0 else ():
            fault = live.fault
            if _DIRECTION.get(fault.kind, fault.options.on or direction) != direction:
                continue
            with live.lock:
                hit = fault.targets.get(self._media, Ranges()).within(start, start + length)
                if not hit or not live.is_down(self._environment.clock.now()) or not fault.fires():
                    continue
                rng = fault.rng()
            if fault.kind == "slow":
                with live.lanes[self._media]:
                    self._environment.clock.wait(fault.options.latency, live.over)
                continue
            self._environment.emit(
                "fault-fired", fault=fault.id, kind=fault.kind, node=self._node, on=direction, offset=start
            )
            if fault.kind == "transient":
                raise Transient
            if fault.kind == "hang" and self._environment.clock.wait(fault.options.timeout, live.over):
                continue
            if fault.kind in ("dead", "dropout", "hang"):
                fault.struck, live.struck_at = True, self._environment.clock.now()
                self._changed()
                raise live.gone()
            yield fault, hit.shifted(-start), rng

    def read_into(self, offset: int, buffer: Bytes) -> None:
        firing = list(self._firing("read", offset, len(buffer)))
        bad, lasting = Ranges(), True
        try:
            self._below.read_into(offset, buffer)
        except Unreadable as error:
            bad, lasting = error.ranges, error.lasting
        for fault, hit, rng in firing:
            for start, end in hit:
                if fault.kind == "latent":
                    buffer[start:end] = _JUNK
                else:
                    garble(buffer[start:end], rng)
            if fault.kind == "latent":
                lasting &= not fault.options.conditional
                # A disk reports the whole bad sector, also where the read covers a part of it.
                for start, end in hit.shifted(offset).aligned(BAD_SECTOR):
                    area = fault.targets.get(self._media, Ranges()).shifted(self._config.data_offset)
                    bad |= area.within(start, end) | hit.shifted(offset)
        if bad:
            raise Unreadable(bad, lasting=lasting)

    def write(self, offset: int, data: Bytes, durable: bool = False) -> None:
        config, lands = self._config, Ranges((0, len(data)))
        for fault, hit, rng in self._firing("write", offset, len(data)):
            if fault.kind == "corrupt":
                data = data.copy()
                for start, end in hit:
                    garble(data[start:end], rng)
                continue
            if fault.kind == "torn-write":
                hit = hit.within(hit.bounds[0] + rng.randrange(-(-hit.total // SECTOR)) * SECTOR, FOREVER)
            for start, end in hit if fault.kind == "misdirected-write" else ():
                there = (
                    offset - config.data_offset + start + (fault.options.shift or config.chunk)
                ) % config.disk_size
                self._land(config.data_offset + there, data[start:end][: config.disk_size - there], durable)
            lands -= hit
        for start, end in lands:
            self._land(offset + start, data[start:end], durable)

    def _land(self, offset: int, data: Bytes, durable: bool) -> None:
        self._below.write(offset, data, durable)
        start = offset - self._config.data_offset
        for live in self._faults:
            with live.lock:
                area = live.fault.targets.get(self._media, Ranges())
                if live.fault.kind == "latent" and area.within(start, start + len(data)):
                    live.fault.targets[self._media] = area.minus(start, start + len(data))
                    self._changed()

    def flush(self) -> None:
        self._check_there()
        self._below.flush()

    def next_data(self, offset: int) -> int:
        self._check_there()
        found, base = self._below.next_data(offset), self._config.data_offset
        for live in self._faults:
            if live.fault.kind == "latent":
                area = live.fault.targets.get(self._media, Ranges())
                found = min(found, base + area.next_from(offset - base)) if offset >= base else found
        return found

    def reach(self, file: Device) -> Ranges:
        """Return the ranges of the data area outside which this layer only passes calls on to `file`."""
        faults = [live.fault for live in self._faults]
        if self._below is not file or any(fault.kind not in _LOCAL_KINDS for fault in faults):
            return EVERYWHERE
        return Ranges.of(pair for fault in faults for pair in fault.targets.get(self._media, ()))
