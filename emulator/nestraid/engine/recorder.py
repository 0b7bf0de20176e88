"""Carries the members' state onto their superblocks. `nestraid.state.machine` has the protocol."""

import contextlib
import functools
from collections.abc import Callable, Iterator

from msgspec.structs import replace

from nestraid.devices.device import Device, DiskError, Gone, write_bytes
from nestraid.devices.disk import Disk
from nestraid.devices.file import NO_SPACE, PAGE
from nestraid.engine.rack import Rack
from nestraid.errors import NestraidError
from nestraid.meta import heldfile, stamp, superblock
from nestraid.meta.config import SUPERBLOCK_BYTES
from nestraid.meta.found import examine_open, reader
from nestraid.meta.superblock import Packed, Record
from nestraid.state import machine
from nestraid.state.gate import Verdict, judge
from nestraid.state.machine import State
from nestraid.state.stakes import cost

HISTORY = 32
_FEWEST_WITNESSES, _MOST_WITNESSES = 3, 8
_LONGEST_NAME = 256

Attempt = Callable[[str, Callable[[Disk], object]], bool]
"""Calls a function on a slot's disk. If the disk fails, takes it out of service and returns False."""


@contextlib.contextmanager
def _unless_full() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in NO_SPACE:
            raise


class Recorder:
    """Its owner holds the members' mutex around every call."""

    def __init__(self, rack: Rack, record: Record, newest_generation: int, attempt: Attempt) -> None:
        self.record, self._generation = record, newest_generation
        self._rack, self._config, self._attempt = rack, rack.config, attempt
        self._home = rack.directory.stat().st_ino
        self._confirmed: set[int] = set()
        """The serials of the disks whose second superblock is known to be fit to stand alone."""
        self._room: dict[int, int] = {}
        """By serial: the bytes of each superblock that the host has allocated, where that is more than a page."""
        self._moved: dict[str, int] = {}
        """The stamps that have gone up since the record."""
        self._saved_held: list[object] = []
        self._created_slots = frozenset(self._config.slot_names())

    def flush(self, name: str, device: Device, leaving: bool = False) -> bool:
        """Flush a disk through one of its layers, under a new stamp if it has been written.

        One that is `leaving` may refuse all further writes, and still hold the earlier ones. Return False if
        it has taken no new stamp though one was due.
        """
        disk, bands = self._rack.disks[name], self._rack.bands.get(name)
        entry, next_stamp = self._rack.entry(bands.start) if bands else None, disk.stamp
        due = entry is not None and bool(entry.unflushed)
        try:
            if entry is not None and due:
                entry.unflushed = 0
                check_stamp(disk, device)
                with _unless_full(), contextlib.suppress(*[Gone] * leaving):
                    stamp.write_stamp(device, stamp.Stamp(disk.stamp + 1))
                    next_stamp += 1
            disk.flush(device)
            disk.file.check_size()
        except BaseException:
            if entry is not None:
                entry.unflushed = 1
            raise
        if next_stamp != disk.stamp:
            disk.stamp = self._moved[name] = next_stamp
            return True
        return not due

    def testify(self, flushed: list[str], in_service: list[str]) -> None:
        """Tell a few disks the stamps that have moved, first those that have just been written anyway."""
        witnesses = flushed[:_MOST_WITNESSES]
        others = (name for name in in_service[: 2 * _FEWEST_WITNESSES] if name not in witnesses)
        witnesses += list(others)[: max(0, _FEWEST_WITNESSES - len(witnesses))]
        testimony = stamp.Testimony(self.record.id, self._moved)
        for name in witnesses:
            with _unless_full():
                self._attempt(name, lambda disk: stamp.write_testimony(disk.device, testimony, disk.volatile))
        # Further files are told in passing, since that costs next to nothing. It does no harm if they forget.
        further = [name for name in in_service[: 2 * _MOST_WITNESSES] if name not in witnesses]
        for file in (self._rack.disks[name].file for name in further[: _MOST_WITNESSES - len(witnesses)]):
            with contextlib.suppress(DiskError, OSError):
                if file.native:
                    stamp.write_testimony(file, testimony, durable=False)

    def forget(self, disk: Disk) -> None:
        """Take note that a disk has been away."""
        self._confirmed.discard(disk.serial)

    def confirm(self, name: str, media: str) -> bool:
        """See that a file is still the disk's, and make its second superblock fit to stand alone."""

        def mend(disk: Disk) -> None:
            first, second = (superblock.read(disk.device, offset, name) for offset in superblock.COPIES)
            if record := superblock.second_copy_due(first, second, self.record, self.record.slot(name).left):
                data = superblock.encode(self._config, name, media, self._home, superblock.pack_record(record))
                write_bytes(disk.device, superblock.COPIES[1], data, durable=True)
            self._confirmed.add(disk.serial)

        return self._attempt(name, _check_still_ours if self._rack.disks[name].serial in self._confirmed else mend)

    def write(self, state: State, record_id: str, serving: list[str], dirty: bool, pinned: int | None) -> bool:
        """Give the next record to the disks in service. Return False if one fails.

        `record` is the new one from the moment at which all have it in their first superblock. If an entry
        of the journal is `pinned`, it keeps the journal from that one on.
        """
        old = self.record
        held = {name: each for name, each in self._rack.held.items() if each.extents}
        extents = {name: each.extents for name, each in held.items()}
        as_saved = list(map(id, extents.values())) == list(map(id, self._saved_held))
        draft = Record(
            generation=self._generation + 1,
            id=record_id,
            history=(*old.history, (old.generation, old.id))[-HISTORY:],
            dirty=dirty,
            epoch=record_id if pinned is None else old.epoch,
            first_entry=pinned or 0,
            slots={},
            exact=old.exact or not old.dirty,
            held={name: each.ranges for name, each in held.items()},
            held_id="" if not held else old.held_id if as_saved else record_id,
            added_spares=not self._created_slots.issuperset(state.slots),
            reshape=state.reshape,
            recoding=state.recoding,
        )
        record, packed = self._fitted(draft, state, serving)
        if held and not as_saved:
            heldfile.save(self._rack.directory, record_id, extents)
        confirmed, self._confirmed = self._confirmed, set()  # Should this be cut short, look at all again.
        if not self._everywhere(serving, state, packed, superblock.COPIES[0]):
            return False
        self.record, self._generation, self._moved = record, record.generation, {}
        self._saved_held = list(extents.values())
        if not self._everywhere(serving, state, packed, superblock.COPIES[1]):
            return False
        self._confirmed = confirmed
        if serving and old.held_id != record.held_id:
            heldfile.remove(self._rack.directory, old.held_id)
        return True

    def bid_farewell(self, name: str, last_witness: bool) -> None:
        """Tell a disk that has left, and still works, that it has. Then it cannot pass for current when alone.

        Where no disk is in service, one that a fault has taken away is told too, as it writes its cache out.
        """
        packed, disk, slot = superblock.pack_record(self.record), self._rack.disks[name], self.record.slot(name)
        device = disk.cache if last_witness else disk.device
        with contextlib.suppress(DiskError), _unless_full():
            device.flush()
            if judge(self._config, self.record, slot, examine_open(disk.file)) is Verdict.TRUE:
                data = superblock.encode(self._config, name, slot.media, self._home, packed)
                for offset in superblock.COPIES:
                    write_bytes(device, offset, data, durable=True)
                device.flush()  # The file may be exchanged now, so nothing of it may linger in a cache.

    def _put(self, name: str, media: str, packed: Packed, offset: int, disk: Disk) -> None:
        write_bytes(disk.device, offset, superblock.encode(self._config, name, media, self._home, packed))

    def _everywhere(self, names: list[str], state: State, packed: Packed, offset: int) -> bool:
        writers = {
            name: functools.partial(self._put, name, state.slot(name).media, packed, offset) for name in names
        }
        written = [name for name, writer in writers.items() if self._attempt(name, writer)]
        return sum(self._attempt(name, _flush) for name in written) == len(names)

    def _fitted(self, draft: Record, state: State, serving: list[str]) -> tuple[Record, Packed]:
        """Return the record with as exact a state as the superblocks, and a full host, have room for."""
        coarse = state
        while True:
            record = replace(draft, slots=dict(coarse.slots), torn=dict(coarse.torn))
            packed = superblock.pack_record(record)
            try:
                self._reserve(serving, len(superblock.encode(self._config, "", "", 0, packed)) + _LONGEST_NAME)
            except (NestraidError, OSError):
                most = max((max(len(s.stale), len(s.defects)) for s in coarse.slots.values()), default=0) // 2
                coarse = coarse.with_slots({n: machine.coarsen(s, most or 1) for n, s in coarse.slots.items()})
                if not most or cost(self._config, state, coarse):
                    raise
            else:
                return record, packed

    def _reserve(self, names: list[str], length: int) -> None:
        if length > SUPERBLOCK_BYTES:
            raise NestraidError("the list of damaged ranges has outgrown the superblock; export the array")
        for disk in (self._rack.disks[name] for name in names if length > PAGE):
            if self._room.get(disk.serial, PAGE) < length:
                with contextlib.suppress(DiskError):  # The write that follows deals with it.
                    for offset in superblock.COPIES:
                        disk.file.reserve(offset, length)
                self._room[disk.serial] = length + -length % PAGE


def check_stamp(disk: Disk, device: Device) -> None:
    """Raise `Gone` if the file under a disk in service has been overwritten with something older."""
    if stamp.read_stamp(reader(device)).count < disk.stamp:
        raise Gone("the file was overwritten", "foreign")


def _check_still_ours(disk: Disk) -> None:
    """A commit must not give a superblock to a file that someone has overwritten."""
    disk.file.check_size()
    check_stamp(disk, disk.file)
    if not disk.stamp and not any(superblock.read(disk.file, offset, "") for offset in superblock.COPIES):
        raise Gone("the file was overwritten", "foreign")


def _flush(disk: Disk) -> None:
    disk.device.flush()
    disk.file.check_size()
