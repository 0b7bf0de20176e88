"""Holds an open array's state, and brings it onto the disks. `nestraid.state.machine` has the theory.

This is the half of `Members` that knows nothing of why the state changes.
Lock order: stripe locks, then `mutex`, then `switch`.
"""

import abc
import dataclasses
import threading
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Protocol

from nestraid.devices.disk import Disk
from nestraid.engine.rack import Rack
from nestraid.engine.recorder import Recorder
from nestraid.engine.threads import Bell
from nestraid.environment import Environment
from nestraid.errors import DataLoss, NestraidError
from nestraid.meta.config import Config
from nestraid.meta.superblock import Record, Slot
from nestraid.ranges import Ranges
from nestraid.state import machine
from nestraid.state.damagemap import ByBand, DamageMap
from nestraid.state.machine import Lag, State


class CompiledWrites(Protocol):
    """What the owner needs of `compiled_path.CompiledPath`."""

    def pause(self) -> None: ...

    @property
    def has_misses(self) -> bool: ...

    def logged_misses(self) -> ByBand: ...

    def forget_misses(self) -> None: ...


class StateOwner(Rack, abc.ABC):
    def __init__(
        self,
        directory: Path,
        config: Config,
        state: State,
        disks: dict[str, Disk],
        environment: Environment,
        record: Record,
        newest_generation: int,
    ) -> None:
        super().__init__(directory, config, disks, environment)
        self._recorder = Recorder(self, record, newest_generation, self.attempt)
        self.mutex = threading.RLock()
        self.switch = threading.RLock()
        """Held from a pause of the compiled path to the end of the change, and while that takes its snapshot."""
        self.compiled: CompiledWrites | None = None
        self.damage = DamageMap.of(config, state)
        self.lag = Lag.NONE
        self.writable = False
        """Whether a write may start: the record says that the array is in use, and lags in nothing urgent."""
        self.closed = False
        self.epoch_pins: dict[object, int] = {}
        """The logged writes on their way into place, each with its entry's number. A commit keeps those."""
        self._shunned: frozenset[int] = frozenset()
        self.wake = Bell()
        """Set when a change may have made work for a spare or a rebuild."""
        self.on_new_disks: Callable[[], None] = lambda: None
        """Called when slots have other files, before these are written."""
        self._untold: set[str] = set()
        """Disks that have left with their files in order, and are still to be told so."""
        self._dropped_writes = False
        self.rewire(self.bands)

    @property
    def state(self) -> State:
        return self.damage.state

    @property
    def record(self) -> Record:
        return self._recorder.record

    def slot(self, name: str) -> Slot:
        return self.damage.state.slot(name)

    def in_service(self) -> list[str]:
        return [name for name in self.disks if self.slot(name).present]

    def _become(self, state: State, lag: Lag) -> None:
        """The one place at which the state changes."""
        self._check_open()
        with self.switch:
            self._pause()
            if self.compiled and (missed := self.compiled.logged_misses()):
                before, state = state, self._after(machine.miss, missed, state)
                lag = lag if state.slots == before.slots else max(lag, Lag.UNTIL_FLUSH)
            if lag is Lag.UNTIL_WRITE:
                self.writable = False
            self.lag = max(self.lag, lag)
            defective = sum(self.mask(name) for name, slot in state.slots.items() if slot.defects)
            self.damage = DamageMap.of(
                self.config, state, self._layered | defective, self.damage.trusting and bool(state.torn)
            )
            if self.compiled:
                self.compiled.forget_misses()

    def _pause(self) -> None:
        if self.compiled:
            self.compiled.pause()

    def take_logged_misses(self) -> None:
        """Bring the state up to date with what absent disks have missed of compiled writes.

        Compiled code only logs that. The log is taken at each change of state, before each flush and commit,
        and whenever Python is granted stripes. So whoever holds a stripe knows all that was missed there.
        """
        if self.compiled and self.compiled.has_misses:
            with self.mutex:
                if not self.closed:
                    self._become(self.state, Lag.NONE)

    @property
    def shunned(self) -> frozenset[int]:
        """Bands under rebuild that users' reads keep off, also where they are current."""
        return self._shunned

    @shunned.setter
    def shunned(self, bands: frozenset[int]) -> None:
        if bands != self._shunned:
            with self.switch:
                self._pause()
                self._shunned = bands

    def _allow_writes(self, allowed: bool) -> None:
        with self.switch:
            self._pause()
            self.writable = allowed

    def _check_open(self) -> None:
        if self.closed:
            raise NestraidError(f"the array in {self.directory} is closed")

    def _change(self, names: Iterable[str], transition: Callable[[Slot], Slot], lag: Lag) -> None:
        with self.mutex:
            if slots := {n: new for n in names if (new := transition(old := self.slot(n))) != old}:
                self._become(self.state.with_slots(slots), lag)

    def _after(
        self, transition: Callable[[Slot, Ranges], Slot], ranges: ByBand, state: State | None = None
    ) -> State:
        state, slots = state or self.state, dict[str, Slot]()
        for band, part in ranges.items():
            name = self.names[band]
            slots[name] = transition(slots.get(name) or state.slot(name), self.config.in_slot(band, part))
        return state.with_slots(slots)

    def rewire(self, names: Iterable[str]) -> None:
        """Take note that these slots have other files, or other layers over them."""
        with self.mutex:
            self._wire(names)
            self._become(self.state, Lag.NONE)
            self.wake.set()

    def trust_torn_stripes(self) -> None:
        with self.mutex, self.switch:
            self._pause()
            self.damage = dataclasses.replace(self.damage, trusting=bool(self.state.torn))

    @abc.abstractmethod
    def attempt(self, name: str, call: Callable[[Disk], object]) -> bool:
        """Do metadata I/O or a flush on a disk. If that fails, retire the disk and return False."""

    def flush(self) -> None:
        """Make all finished writes durable, or raise `DataLoss` if a disk took some with it."""
        with self.mutex:
            before = self.damage
            self.flush_quietly()
            dropped, self._dropped_writes = self._dropped_writes, False
            if dropped or (self.damage.absent != before.absent and self.damage.lost_bytes() > before.lost_bytes()):
                raise DataLoss()

    def flush_quietly(self) -> None:
        """Flush for the array's own sake. A loss is left for the user's next flush to report."""
        with self.mutex:
            self._check_open()
            self.take_logged_misses()
            if (flushed := self._flush_disks()) and self.lag < Lag.UNTIL_FLUSH:
                self._recorder.testify(flushed, self.in_service())
            if self.lag >= Lag.UNTIL_FLUSH:
                self.commit()

    def _flush_disks(self) -> list[str]:
        return [name for name in self.unflushed() if self.slot(name).present and self._flush_disk(name)]

    def _flush_disk(self, name: str) -> bool:
        return self.attempt(name, lambda disk: self._recorder.flush(name, disk.device))

    def ready_to_write(self) -> None:
        with self.mutex:
            if not self.writable:
                self.commit(dirty=True)

    def save(self) -> None:
        """Commit, if the record lags at all."""
        with self.mutex:
            self.take_logged_misses()
            if self.lag:
                self.commit()

    def commit(self, dirty: bool | None = None) -> None:
        """Put the present state on every disk in service."""
        with self.mutex:
            self._check_open()
            self.lag = Lag.UNTIL_WRITE
            self._allow_writes(False)
            self.take_logged_misses()
            while not self._try_commit(self.record.dirty if dirty is None else dirty):
                pass
            self.lag = Lag.NONE
            self._allow_writes(self.record.dirty)

    def _try_commit(self, dirty: bool) -> bool:
        # Asked first, since the flush covers only what is in place by now.
        pinned = min(self.epoch_pins.copy().values(), default=None)
        self._flush_disks()
        for name in self.in_service():
            self._recorder.confirm(name, self.slot(name).media)
        record_id, serving = self.environment.new_id(), self.in_service()
        farewells = sorted(name for name in self._untold if not self.slot(name).present)
        told = [*farewells, *(name for name, slot in self.state.slots.items() if slot.present and slot.left)]
        state = self.state.with_slots({name: machine.told(self.slot(name), record_id) for name in told})
        try:
            whole = self._recorder.write(state, record_id, serving, dirty, pinned)
        finally:
            if self.record.id == record_id:
                self._change(told, lambda slot: machine.told(slot, record_id), Lag.NONE)
        for name in farewells if whole else ():
            self._recorder.bid_farewell(name, last_witness=not serving)
        if whole and serving:  # Else the last disks to leave go on keeping the record, which must stand somewhere.
            self._untold.clear()
        return whole
