"""The state of every slot of an open array, and its way onto the superblocks.

Invariants:
- No user write starts while `pending` is set. So a disk's absence is durable before it misses one.
- A record never calls a range current before that range is durable: a commit flushes first.
- What an absent disk misses is in its `stale` set in memory at once. Until the next commit, the
  bitmap or the journal stands for it.
Lock order: stripe locks, then `mutex`.
"""

import functools
import threading
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from nestraid.devices.band import Band
from nestraid.devices.device import DiskError, Gone, Transient, write_bytes
from nestraid.devices.disk import Disk
from nestraid.engine import abi
from nestraid.engine.view import View
from nestraid.environment import Environment
from nestraid.errors import DataLoss
from nestraid.meta import superblock
from nestraid.meta.assemble import Assembly
from nestraid.meta.bitmap import region_bytes
from nestraid.meta.superblock import Record, Slot
from nestraid.ranges import Ranges

HISTORY = 32
TRANSIENT_LIMIT = 32
"""The transient errors after which a disk is failed, if the array can spare it."""
_MOST_MISSED_RANGES = 512
_MOST_RECORDED_RANGES = 16384


class Members:
    def __init__(self, directory: Path, assembly: Assembly, disks: dict[str, Disk], environment: Environment):
        self.directory, self.config, self.environment = directory, assembly.config, environment
        self.record = assembly.record
        self.bands = {node.name: node.bands for node in self.config.tree.disks}
        self.names = [name for name, bands in self.bands.items() for _ in bands]
        """The disk of each band."""
        self.placings = [self.config.placing(band) for band in range(len(self.names))]
        self._rows, self._span = self.config.tree.rows, self.config.span
        self.disks = disks
        """The open file of each slot that has one, in service or not."""
        self.changed = {name: slot for name, slot in assembly.slots.items() if slot != Slot(name)}
        """The slots that are not as they were created. Replaced as a whole, like `view`."""
        self.table = np.zeros((len(self.bands), abi.DISK_WORDS), np.int64)
        self.queues = [0] * len(self.bands)
        self.shunned: frozenset[int] = frozenset()
        """Bands under rebuild that users' reads keep off, also where they are current."""
        self.read_only = False
        """Set for the members of another's array, which have no superblocks of ours."""
        self.mutex = threading.RLock()
        self.pending = True
        self.cured = False
        """Whether a write has made lost data current, which the next flush must put on record."""
        self.marks: dict[int, int] = {}
        """For each region, a bit for each band that may have unflushed writes there."""
        self.wake = threading.Event()
        """Set when a change may have made work for a spare or a rebuild."""
        self._generation = assembly.newest_generation
        self._saved = self.changed
        self._home = directory.stat().st_ino
        self._farewell: set[str] = set()
        self._settled: set[int] = set()
        """The serials of the disks whose second superblock has been looked at."""
        self._layered = 0
        self.rewire(self.bands)

    def slot(self, name: str) -> Slot:
        return self.changed.get(name) or Slot(name)

    def disk(self, band: int) -> Disk:
        return self.disks[self.names[band]]

    def band(self, band: int) -> Band:
        return Band(self.disk(band), self.placings[band])

    def row(self, band: int) -> NDArray[np.int64]:
        """Return the row of a band's disk in the table."""
        row: NDArray[np.int64] = self.table[band // self._rows]
        return row

    def mask(self, name: str) -> int:
        """Return a bit for each band of a slot."""
        return (1 << self._rows) - 1 << self.bands[name].start if name in self.bands else 0

    def in_slot(self, band: int, ranges: Ranges) -> Ranges:
        """Return a band's ranges as its disk's slot counts them."""
        return ranges.shifted(band % self._rows * self._span)

    def report(self, event: str, band: int, ranges: Ranges, **details: Any) -> None:
        on_disk = self.placings[band].disk_ranges(ranges).extents()
        self.environment.emit(event, node=self.names[band], **details, ranges=on_disk)

    def in_service(self) -> list[str]:
        return [name for name in self.disks if self.slot(name).present]

    def rewire(self, names: Iterable[str]) -> None:
        """Take note that these slots have other files, or other layers over them."""
        with self.mutex:
            for name in names:
                if bands := self.bands.get(name):
                    disk = self.disks.get(name)
                    if disk and self.environment.direct:
                        disk.file.go_direct()
                    entry = (disk.file.direct_fd or disk.file.fd, disk.serial) if disk else (-1, 0)
                    row = self.row(bands.start)
                    row[abi.ALLOCATED] *= row[abi.SERIAL] == entry[1]
                    row[: abi.SERIAL + 1] = entry
                    self._layered &= ~self.mask(name)
                    self._layered |= 0 if disk and disk.plain else self.mask(name)
            self.stalls = any(disk.file.stalls for disk in self.disks.values())
            self.update({})

    def update(self, slots: dict[str, Slot]) -> None:
        with self.mutex:
            changed = self.changed | slots
            self.changed = {name: slot for name, slot in changed.items() if slot != Slot(name)}
            defective = sum(self.mask(name) for name, slot in self.changed.items() if slot.defects)
            self.view = View.of(self.config, self.changed, self._layered | defective)

    def change(self, name: str, **fields: Any) -> None:
        with self.mutex:
            self.update({name: replace(self.slot(name), **fields)})

    def mark_stale(self, ranges: Iterable[tuple[int, int, int]]) -> None:
        """Note that disks do not hold these ranges: band, start, end."""
        with self.mutex:
            slots: dict[str, Slot] = {}
            for band, *bounds in ranges:
                name, (start, end) = self.names[band], self.in_slot(band, Ranges(tuple(bounds))).bounds
                slot = slots.get(name) or self.slot(name)
                inside, change = slot.stale.at(start)
                if inside and change >= end:
                    continue
                stale = slot.stale.plus(start, end)
                if slot.present:
                    self.pending = True
                elif len(stale) > _MOST_MISSED_RANGES:
                    stale = stale.coarsened(_MOST_MISSED_RANGES // 2)
                slots[name] = replace(slot, stale=stale)
            if slots and not any(slot.present for slot in slots.values()):
                self.changed = self.changed | slots  # The view is the same.
            elif slots:
                self.update(slots)

    def mark_current(self, ranges: Iterable[tuple[int, int, int]]) -> None:
        with self.mutex:
            slots: dict[str, Slot] = {}
            for band, *bounds in ranges:
                name, (start, end) = self.names[band], self.in_slot(band, Ranges(tuple(bounds))).bounds
                slot = slots.get(name) or self.slot(name)
                if slot.present:
                    slots[name] = replace(slot, stale=slot.stale.minus(start, end))
            self.update(slots)

    def too_fragmented(self) -> bool:
        """Return whether the superblock has no room to record more single ranges exactly."""
        return sum(map(len, self.view.stale.values())) > _MOST_RECORDED_RANGES // 2

    def note_defects(self, band: int, ranges: Ranges) -> None:
        with self.mutex:
            defects = self.slot(self.names[band]).defects
            more = defects | self.in_slot(band, ranges)
            if more != defects and sum(map(len, self.view.defects.values())) < 4096:
                self.change(self.names[band], defects=more)

    def clear_defects(self, band: int, start: int, end: int) -> None:
        if band in self.view.defects:
            with self.mutex:
                name = self.names[band]
                self.change(name, defects=self.slot(name).defects - self.in_slot(band, Ranges((start, end))))

    def count_transient(self, band: int) -> None:
        disk = self.disk(band)
        disk.transient_errors += 1
        disk.errors += 1

    def is_flaky(self, band: int) -> bool:
        """Return whether a band's disk has had too many transient errors, and the array can spare it."""
        view = self.view
        if self.disk(band).transient_errors < TRANSIENT_LIMIT or band in view.absent:
            return False
        return view.without(self.bands[self.names[band]]).lost_bytes() <= view.lost_bytes()

    def retire_if_flaky(self, band: int) -> bool:
        with self.mutex:
            if not self.is_flaky(band):
                return False
            self.retire([self.names[band]], Gone("too many transient errors"))
            return True

    def retire(self, names: Iterable[str], cause: Gone) -> None:
        """Take disks out of service. The caller commits."""
        with self.mutex:
            slots = {}
            for name in names:
                if not (slot := self.slot(name)).present:
                    continue
                stale = slot.stale
                if cause.state == "truncated":
                    stale = self.config.whole_disk
                elif self._try_flush(name):
                    self._farewell.add(name)
                else:
                    stale |= self._unflushed(name)
                slots[name] = replace(
                    slot,
                    state=cause.state,
                    stale=stale,
                    rebuilding=False,
                    left=slot.left or (self.record.id,),
                    left_generation=slot.left_generation or self.record.generation,
                )
                self.environment.emit("disk-left", node=name, state=cause.state, cause=str(cause))
            if slots:
                self.pending = True
                self.update(slots)
                self.wake.set()

    def readmit(self, name: str) -> None:
        """Put a disk that has left back in service, to catch up. The caller holds all stripes, and commits."""
        self.change(name, state="present", rebuilding=bool(self.slot(name).stale))
        self.disks[name].transient_errors = 0
        self._settled.discard(self.disks[name].serial)
        self.environment.emit("disk-returned", node=name, behind=self.slot(name).stale.total)
        self.wake.set()

    def _try_flush(self, name: str) -> bool:
        try:
            self.disks[name].device.flush()
        except DiskError:
            return False
        return True

    def _unflushed(self, name: str) -> Ranges:
        """Return where a disk that cannot be flushed may have lost writes."""
        doubtful = self.record.slots.get(name, Slot(name)).stale
        for band in self.bands.get(name, ()):
            regions = (region for region, mask in self.marks.items() if mask >> band & 1)
            doubtful |= self.in_slot(band, region_bytes(regions, self.config))
        return doubtful

    def attempt(self, name: str, call: Callable[[Disk], object]) -> bool:
        """Do metadata I/O or a flush on a disk. If that fails, retire the disk and return False."""
        try:
            call(self.disks[name])
        except DiskError as error:
            self.disks[name].errors += 1
            with self.mutex:
                # A second flush may succeed although the first has dropped the data.
                self.change(name, stale=self.slot(name).stale | self._unflushed(name))
                cause = "transient errors" if isinstance(error, Transient) else str(error)
                self.retire([name], error if isinstance(error, Gone) else Gone(cause))
                self._farewell.discard(name)
            return False
        return True

    def flush(self) -> None:
        """Make all finished writes durable, or raise `DataLoss` if a disk took some with it."""
        with self.mutex:
            before = self.view
            sound = self._flush_disks()
            if not sound or self.cured:
                self.commit()
            if not sound and self.view.lost_bytes() > before.lost_bytes():
                raise DataLoss()

    def _flush_disks(self) -> bool:
        sound = True
        for number in np.flatnonzero(self.table[:, abi.UNFLUSHED]).tolist():
            self.table[number, abi.UNFLUSHED] = 0
            if (band := number * self._rows) not in self.view.absent:
                sound &= self.attempt(self.names[band], _flush)
        return sound

    def ready_to_write(self) -> None:
        with self.mutex:
            if self.pending:
                self.commit(dirty=True)

    def commit(self, dirty: bool | None = None, keep_epoch: bool = False) -> None:
        """Put the present state on every disk in service."""
        with self.mutex:
            self.pending = True
            while not self._try_commit(self.record.dirty if dirty is None else dirty, keep_epoch):
                pass
            self.cured, self._saved = False, self.changed
            self.pending = keep_epoch or not self.record.dirty

    @property
    def unsaved(self) -> bool:
        return self.changed != self._saved

    def _settle(self, name: str, disk: Disk) -> None:
        """Make a disk's second superblock fit to stand alone, before its first is overwritten."""
        left = self.record.slots.get(name, Slot(name)).left
        first, second = (superblock.read(disk.device, offset, name) for offset in superblock.COPIES)
        if record := superblock.settling(first, second, self.record, left):
            data = superblock.encode(
                self.config, name, self.slot(name).media, self._home, superblock.pack_record(record)
            )
            write_bytes(disk.device, superblock.COPIES[1], data, durable=True)
        self._settled.add(disk.serial)

    def _try_commit(self, dirty: bool, keep_epoch: bool) -> bool:
        self._flush_disks()
        for name in self.in_service():
            if self.disks[name].serial not in self._settled:
                self.attempt(name, functools.partial(self._settle, name))
        old, new_id = self.record, self.environment.new_id()
        # A disk that still works is told that it has left, so that it cannot pass for current when alone.
        farewell = [name for name in sorted(self._farewell) if name in self.disks and not self.slot(name).present]
        told = {name: replace(self.slot(name), left=(*self.slot(name).left, new_id)) for name in farewell}
        told |= {n: replace(s, left=(), left_generation=0) for n, s in self.changed.items() if s.present and s.left}
        record = Record(
            generation=self._generation + 1,
            id=new_id,
            history=(*old.history, (old.generation, old.id))[-HISTORY:],
            dirty=dirty,
            epoch=old.epoch if keep_epoch else new_id,
            slots=_recordable(self.changed | told),
        )
        packed = superblock.pack_record(record)

        def put(name: str, offset: int) -> Callable[[Disk], None]:
            data = superblock.encode(self.config, name, self.slot(name).media, self._home, packed)
            return lambda disk: write_bytes(disk.device, offset, data)

        def everywhere(offset: int) -> bool:
            names = self.in_service()
            written = [name for name in names if self.attempt(name, put(name, offset))]
            return sum(self.attempt(name, _flush) for name in written) == len(names)

        if not everywhere(superblock.COPIES[0]):
            return False
        self.record, self._generation = record, record.generation
        self.update(told)
        self._farewell.clear()
        settled = everywhere(superblock.COPIES[1])
        for name in farewell:
            try:
                for offset in superblock.COPIES:
                    put(name, offset)(self.disks[name])
                    self.disks[name].device.flush()
            except DiskError:
                continue
        return settled


def _flush(disk: Disk) -> None:
    disk.device.flush()
    disk.file.check_size()


def _recordable(slots: dict[str, Slot]) -> dict[str, Slot]:
    """Bound the ranges in a record. Calling more stale than is never gives a wrong byte."""
    most = _MOST_RECORDED_RANGES
    while sum(min(len(slot.stale), most) for slot in slots.values()) > _MOST_RECORDED_RANGES and most > 1:
        most //= 2
    return {n: replace(slot, stale=slot.stale.coarsened(most)) for n, slot in slots.items() if slot != Slot(n)}
