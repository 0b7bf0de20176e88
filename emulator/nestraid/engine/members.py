"""The one owner of an open array's state. `nestraid.state.machine` has the theory.

Each method here is one thing that can happen to the members. It asks what that would cost where the
step cannot be undone, takes the transitions, and notes how soon the record must follow.
"""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple, cast

from nestraid.devices.device import SECTOR, Bytes, DiskError, DroppedWrites, Gone, Transient
from nestraid.devices.disk import Disk
from nestraid.devices.held import Held
from nestraid.engine.owner import StateOwner
from nestraid.errors import PowerCut, despite_interrupt
from nestraid.layout.tree import Node
from nestraid.meta.bitmap import region_bytes
from nestraid.meta.found import Found
from nestraid.meta.stamp import Stamp, write_stamp
from nestraid.meta.superblock import Recoding, Reshape, SlotState
from nestraid.ranges import Ranges
from nestraid.state import machine
from nestraid.state.damagemap import ByBand, merged, union
from nestraid.state.gate import intact_bytes, pass_gate
from nestraid.state.machine import Lag, State
from nestraid.state.stakes import cost

TRANSIENT_LIMIT = 32
"""The transient errors after which a disk is failed, if the array can spare it."""
_MOST_DEFECTS, _MOST_MISSED_RANGES, _MOST_STALE_RANGES = 4096, 4096, 8192


class Piece(NamedTuple):
    """Bytes that a disk should have, from an offset of its data area on."""

    name: str
    offset: int
    data: Bytes


class Newcomer(NamedTuple):
    """A medium for a slot, and what it lacks."""

    media: str
    disk: Disk
    stale: Ranges
    rebuilding: bool = False


class Members(StateOwner):
    # Disks leave, return, and are replaced.

    def attempt(self, name: str, call: Callable[[Disk], object]) -> bool:
        try:
            call(self.disks[name])
        except DiskError as error:
            self.disks[name].errors += 1
            cause = "transient errors" if isinstance(error, Transient) else str(error)
            self.retire([name], error if isinstance(error, Gone) else Gone(cause))
            return False
        return True

    def retire(self, names: Iterable[str], cause: Gone) -> None:
        """Take disks out of service. The caller commits."""
        with self.mutex:
            slots = {}
            for name in (name for name in names if self.slot(name).present):
                marked = union(self._marked(name)) if self.config.consistency == "bitmap" else Ranges()
                slots[name] = machine.leave(self.slot(name), cast(SlotState, cause.state), self.record, marked)
                self.environment.emit("disk-left", node=name, state=cause.state, cause=str(cause))
            if slots:
                # First, so that a write that lands from now on sees that it must account for itself.
                self._become(self.state.with_slots(slots), Lag.UNTIL_WRITE)
                for name in slots:
                    self._account_for_cache(name, cause)
                self.wake.set()

    def retire_if_gone(self, band: int, error: DiskError) -> None:
        """For a read that was only a second look."""
        if isinstance(error, Gone):
            self.retire([self.names[band]], error)
            self.save()

    def _marked(self, name: str) -> dict[int, Ranges]:
        return {
            band: region_bytes((region for region, mask in self.marks.items() if mask >> band & 1), self.config)
            for band in self.bands.get(name, ())
        }

    def _account_for_cache(self, name: str, cause: Gone) -> None:
        """Find out what has become of the writes that a leaving disk had not flushed."""
        disk = self.disks[name]
        try:
            if isinstance(cause, DroppedWrites) or cause.state in ("truncated", "foreign"):
                raise cause
            if not self._recorder.flush(name, disk.cache, leaving=True):  # Under any fault it writes its cache out.
                self.doubt(self._marked(name), tearing=False)  # A copy without its last writes would pass for it.
            self._untold.add(name)
        except DiskError as error:
            if isinstance(error, Gone) and error.state in ("truncated", "foreign"):
                self._account_for_damaged_file(name, error.state == "truncated")
            else:
                self._become(self._after(machine.miss, self._unconfirmed_progress(name)), Lag.UNTIL_WRITE)
                if disk.file.forgets:
                    self.undelivered([Piece(name, *write) for write in disk.forgettable()])
                else:
                    self._dropped_writes |= self.doubt(self._marked(name))
            disk.unflushed.clear()
        self._change([name], lambda slot: machine.expect_stamp(slot, disk.stamp), Lag.UNTIL_WRITE)

    def _account_for_damaged_file(self, name: str, truncated: bool) -> None:
        """The file is of no use. But a copy with its last stamp is, if nothing has been written since."""
        written = name in self.bands and self.entry(self.bands[name].start).unflushed
        after = self.state.with_slots({name: machine.miss(self.slot(name), self.config.all_of(name))})
        if written or not cost(self.config, self.state, after):
            self._become(after, Lag.UNTIL_WRITE)
        elif truncated:
            self._scar(name, self.disks[name], Stamp(self.disks[name].stamp, intact=0))

    def scar_files(self, files: Mapping[str, tuple[Disk, Found]]) -> None:
        """Mark the files that the gate has found wanting, where the record alone would not tell.

        One that is cut short keeps its place if its tail cannot be given up. And an earlier copy is about to get
        a superblock, so after a crash in that commit it would look like the disk that the old record means.
        """
        with self.mutex:
            for name, (disk, found) in files.items():
                slot, recorded = self.slot(name), self.record.slot(name)
                if found.size < self.config.file_size and name in self.bands:
                    intact = intact_bytes(self.config, self.record, slot, found)
                    if Ranges((intact, self.config.disk_size)) - slot.stale:
                        self._scar(name, disk, Stamp(found.stamp, intact))
                elif slot.present and slot.stale == self.config.whole_disk != recorded.stale:
                    self._scar(name, disk, Stamp(found.stamp, 0))

    def _scar(self, name: str, disk: Disk, stamp: Stamp) -> None:
        try:
            write_stamp(disk.file, stamp)
        except (DiskError, OSError) as error:
            self.retire([name], Gone(str(error)))
            self._change([name], lambda slot: machine.miss(slot, self.config.whole_disk), Lag.UNTIL_WRITE)

    def _unconfirmed_progress(self, name: str) -> ByBand:
        """Return what a rebuild has written since the last commit, unless the disk keeps track of that itself."""
        if self.disks[name].file.forgets:
            return {}
        delivered = self.record.held.get(name, Ranges()) - self.held[name].ranges
        rebuilt = self.config.by_band(name, self.record.slot(name).stale)
        return merged(rebuilt, self.config.disk_to_bands(name, delivered) if self.config.on_failure else {})

    def fail(self, names: list[str]) -> None:
        """Take disks out of service until the user puts them back."""
        with self.mutex:
            self.retire(names, Gone("failed by the user"))
            self._change(names, lambda slot: machine.relabel(slot, "failed"), Lag.UNTIL_WRITE)

    def is_flaky(self, band: int) -> bool:
        """Return whether a band's disk has had too many transient errors, and the array can spare it."""
        damage = self.damage
        if self.disk(band).transient_errors < TRANSIENT_LIMIT or band in damage.absent:
            return False
        return (
            damage.with_absent(damage.absent.union(self.bands[self.names[band]])).lost_bytes()
            <= damage.lost_bytes()
        )

    def admit(self, offered: Mapping[str, tuple[Disk, Found]]) -> list[str]:
        """Offer files to the gate, and return the slots now back. The caller holds all stripes, and commits."""
        with self.mutex:
            state = pass_gate(self.config, self.record, self.state, {n: found for n, (_, found) in offered.items()})
            back = [name for name in offered if state.slot(name).present]
            for name in back:
                disk, found = offered[name]
                if (old := self.disks.get(name)) and old is not disk:
                    old.file.close()
                self.disks[name], disk.stamp, disk.transient_errors = disk, found.stamp, 0
                self._recorder.forget(disk)
                self.environment.emit("disk-returned", node=name, behind=state.slot(name).stale.total)
            self._wire(back)
            self._become(state, Lag.UNTIL_WRITE)
            self.scar_files(offered)
            self.on_new_disks()
            self.wake.set()
            return back

    def eviction_cost(self, names: Iterable[str], with_defects: bool = True) -> Ranges:
        """Return the band offsets at which data is at stake if these slots get blank media."""
        blank = {
            name: machine.install(self.slot(name), "", self.config.all_of(name), False, Ranges()) for name in names
        }
        return cost(self.config, self.state, self.state.with_slots(blank), with_defects=with_defects)

    def install(
        self, newcomers: Mapping[str, Newcomer], vacated: Iterable[str] = (), at_stake: Ranges | None = None
    ) -> list[Disk]:
        """Put other media in slots, and return the old disks. The caller holds all stripes, and commits.

        If anything is `at_stake`, the old media stay on record, so that their bytes can be had back,
        and what was held for them is now held for the new ones.
        """
        with self.mutex:
            if at_stake:
                self.retire(newcomers, Gone("replaced"))
            slots = dict.fromkeys(vacated, machine.vacate())
            for name, new in newcomers.items():
                useful = self.config.all_of(name) - self.slot(name).stale if at_stake else Ranges()
                held = self.config.disk_to_bands(name, self.held[name].ranges)
                passed_on = useful & Ranges.of(
                    pair for b, part in held.items() for pair in self.config.in_slot(b, part)
                )
                stale, useful = new.stale - passed_on, useful - passed_on
                slots[name] = machine.install(self.slot(name), new.media, stale, new.rebuilding, useful)
                self.environment.emit("disk-replaced", node=name)
            old = [self.disks[name] for name in newcomers if name in self.disks]

            def swap() -> None:
                for name in slots.keys() - newcomers.keys():
                    self.disks.pop(name, None)
                self.disks.update({name: new.disk for name, new in newcomers.items()})
                self._untold -= slots.keys()
                for name in newcomers if not at_stake else ():
                    self.held[name] = Held()
                self._wire(newcomers)
                self._become(self.state.with_slots(slots), Lag.UNTIL_WRITE)
                self.on_new_disks()

            despite_interrupt(swap)  # A blank under the old disk's state would pass for current.
            self.wake.set()
            return old

    def withdraw_spares(self, names: list[str]) -> list[Disk]:
        """Take spares away, and return their disks. The caller commits."""
        with self.mutex:
            slots = {**self.state.slots, **dict.fromkeys(names, machine.withdraw_spare())}
            for group in self.config.tree.nodes.values():  # An added place at the end leaves no trace.
                added = self.config.spare_disks_of(group, added=slots)[len(self.config.spare_disks_of(group)) :]
                while added and slots[added[-1]] == machine.withdraw_spare():
                    del slots[added.pop()]
            old = [self.disks.pop(name) for name in names]
            self._become(dataclasses.replace(self.state, slots=slots), Lag.UNTIL_WRITE)
            self.on_new_disks()
            return old

    def move_distributed_spares(self, after: State) -> None:
        """Take the state that `upkeep.spares` has worked out and found free of cost."""
        with self.mutex:
            self._become(after, Lag.UNTIL_WRITE)
            self.wake.set()

    def set_reshape(self, mark: Reshape | None) -> None:
        """Begin, advance or end this array's part in a reshape. No write follows before that is on record."""
        with self.mutex:
            self._become(dataclasses.replace(self.state, reshape=mark), Lag.UNTIL_WRITE)

    def recode(self, recoding: Recoding | None, touched: ByBand, pieces: list[Piece], unreadable: ByBand) -> bool:
        """Give held stripes another arrangement, and commit that. Return False if it has to wait.

        `touched` is where content may change, and `pieces` is the new content for the disks in service. It is held
        for them, and the caller delivers it.
        """
        with self.mutex:
            before, area, names = self.state, union(touched), {piece.name for piece in pieces}
            after = self._after(machine.outdate_formers, touched, dataclasses.replace(before, recoding=recoding))
            after = self._after(machine.miss, {b: touched[b] for b in self.damage.absent & touched.keys()}, after)
            if (
                any(torn & area for torn in before.torn.values())
                or any(self.held[name].extents for name in names)
                or cost(self.config, before, after, area, unreadable=unreadable)
            ):
                return False
            try:
                for name, offset, data in pieces:
                    self.held[name].put(offset, data)
                self._wire(names)
                self._become(after, Lag.UNTIL_WRITE)
                self.commit()
            except PowerCut:
                raise
            except BaseException:
                if self.record.recoding == recoding:
                    self.commit()  # No disk may be written before this stands on all of them.
                else:
                    self.held.update({name: Held() for name in names})  # A `put` may have been cut short.
                    self._wire(names)
                    self._become(dataclasses.replace(self.state, recoding=before.recoding), Lag.UNTIL_WRITE)
                raise
            return True

    # Writes reach disks, or do not.

    def miss(self, ranges: ByBand) -> None:
        """Note the sectors of a write that absent or stale disks are not given. Its plan has asked the cost."""
        with self.mutex:
            state = self._missing(ranges, self.state)
            if state.slots != self.state.slots:
                self._become(state, Lag.UNTIL_FLUSH)

    def _missing(self, ranges: ByBand, state: State) -> State:
        """Miss whole sectors, so that none is ever written in parts; unless the rest of one is needed."""
        exact, sectors = self._after(machine.miss, ranges, state), {b: r.aligned(SECTOR) for b, r in ranges.items()}
        if sectors == ranges:
            return exact
        wider = self._after(machine.miss, sectors, state)
        return exact if cost(self.config, exact, wider, union(sectors)) else wider

    def void(self, ranges: ByBand) -> None:
        """Give up checks that a write cannot compute. Its plan has asked the cost."""
        with self.mutex:
            self._become(self._after(machine.miss, ranges), Lag.UNTIL_WRITE)

    def catch_up(self, ranges: ByBand) -> None:
        with self.mutex:
            for band in ranges:
                self.entry(band).unflushed = 1  # Even if only holes were passed: a new stamp ends a scar.
            self._become(self._after(machine.catch_up, ranges), Lag.HARMLESS)

    def supersede(self, missed: ByBand, healed: ByBand) -> None:
        """Note a write that has cured lost ranges: what was stale is now the good copy, and the other way round.

        The caller goes on to report what did not reach its disk, before it lets go of the mutex.
        """
        with self.mutex:
            self._become(self._missing(missed, self._after(machine.overwrite, healed)), Lag.UNTIL_FLUSH)

    def undelivered(
        self, pieces: list[Piece], unreadable: ByBand | None = None, hold: bool = False
    ) -> State | None:
        """Account for bytes that disks should have, and may not.

        They become stale if that costs nothing. Else they are held for their disks, and the result is
        the state that this has averted.
        """
        with self.mutex:
            on_disk = ((p.name, Ranges((p.offset, p.offset + len(p.data))).aligned(SECTOR)) for p in pieces)
            ranges = merged(*(self.config.disk_to_bands(name, part) for name, part in on_disk))
            after, names = self._after(machine.miss, ranges), {piece.name for piece in pieces}
            if hold or cost(self.config, self.state, after, union(ranges), unreadable=unreadable):
                for name, offset, data in pieces:
                    self.held[name].put(offset, data)
                self._wire(names)
                self._become(self.state, Lag.UNTIL_WRITE)
                return after
            self._become(after, Lag.UNTIL_WRITE)
            self.set_rebuilding(names, True)
            return None

    def write(self, band: int, offset: int, data: Bytes) -> None:
        for start, end in self.placings[band].runs(offset, offset + len(data)):
            self.deliver(
                Piece(self.names[band], self.placings[band].on_disk(start), data[start - offset : end - offset])
            )

    def deliver(self, piece: Piece) -> None:
        """Write to a disk through its layers. The caller holds the stripes, and accounts for a failure."""
        disk = self.disks[piece.name]
        held = disk.held.extents
        try:
            disk.write(piece.offset, piece.data)
        finally:
            self.entry(self.bands[piece.name].start).unflushed = 1
            if disk.held.extents is not held:
                with self.mutex:
                    self._wire([piece.name])
                    self._become(self.state, Lag.UNTIL_FLUSH)

    def doubt(self, ranges: ByBand, tearing: bool = True) -> bool:
        """Account for ranges in which disks may or may not have writes that were never flushed.

        They become stale where that costs nothing, and with `tearing` torn elsewhere. Return whether it does cost.
        """
        with self.mutex:
            costly = cost(self.config, self.state, self._after(machine.miss, ranges), union(ranges))
            state = self._after(machine.miss, {band: part - costly for band, part in ranges.items()})
            for band, part in ranges.items() if tearing else ():
                state = machine.tear(state, self.config.tree.island_of(band).name, part & costly)
            self._become(state, Lag.UNTIL_WRITE)
            self.set_rebuilding({self.names[band] for band, part in ranges.items() if part}, True)
            return bool(costly)

    def outdate_formers(self, ranges: ByBand) -> None:
        with self.mutex:
            self._become(self._after(machine.outdate_formers, ranges), Lag.UNTIL_WRITE)

    def tear(self, island: Node, area: Ranges) -> None:
        with self.mutex:
            self._become(machine.tear(self.state, island.name, area), Lag.UNTIL_WRITE)

    def untear(self, island: Node, area: Ranges) -> None:
        """The disks in service now agree in `area`, and hold all its data. The others may differ."""
        with self.mutex:
            state = self._after(machine.miss, {band: area for band in self.damage.absent if band in island.bands})
            state = self._after(
                machine.outdate_formers, {b: area for b in self.damage.stale if b in island.bands}, state
            )
            self._become(machine.untear(state, island.name, area), Lag.UNTIL_FLUSH)

    def make_room(self) -> bool:
        """Return whether the record can take more ranges, if need be once absent disks' ranges are coarser."""
        with self.mutex:
            out = {name: slot for name, slot in self.state.slots.items() if not slot.present}
            if sum(len(slot.stale) for slot in out.values()) > _MOST_MISSED_RANGES:
                after = self.state.with_slots(
                    {n: machine.coarsen(s, len(s.stale) // 2 + 1) for n, s in out.items()}
                )
                if not cost(self.config, self.state, after):
                    self._become(after, Lag.HARMLESS)
            return sum(len(slot.stale) for slot in self.state.slots.values()) <= _MOST_STALE_RANGES

    def takes_logged_misses(self) -> bool:
        """Return whether a write that a disk misses needs no more than a later `miss`."""
        slots = self.state.slots.values()
        if any(slot.formers or slot.defects for slot in slots):
            return False
        return sum(len(slot.stale) for slot in slots) <= _MOST_MISSED_RANGES

    # What is only a hint.

    def note_defects(self, band: int, ranges: Ranges) -> None:
        if sum(map(len, self.damage.defects.values())) < _MOST_DEFECTS:
            more = self.config.in_slot(band, ranges & self.config.whole_band)
            self._change([self.names[band]], lambda s: machine.with_defects(s, s.defects | more), Lag.HARMLESS)

    def clear_defects(self, band: int, start: int, end: int) -> None:
        if band in self.damage.defects:
            cured = self.config.in_slot(band, Ranges((start, end)))
            self._change([self.names[band]], lambda s: machine.with_defects(s, s.defects - cured), Lag.HARMLESS)

    def set_rebuilding(self, names: Iterable[str], due: bool) -> None:
        self._change(names, lambda slot: machine.with_rebuild(slot, due), Lag.HARMLESS)
        self.wake.set()

    def unmark(self, area: Ranges) -> None:
        """No write is under way in `area`, and none that is not flushed."""
        self._change(list(self.state.slots), lambda slot: machine.unmark(slot, area), Lag.HARMLESS)
