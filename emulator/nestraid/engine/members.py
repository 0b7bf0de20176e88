"""The one owner of an open array's state. `nestraid.state.machine` has the theory.

Each method here is one thing that can happen to the members. It asks what that would cost where the
step cannot be undone, takes the transitions, and notes how soon the record must follow. Here disks leave,
return and are replaced; `deliveries` has what happens to their content.
"""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple, cast

from nestraid.devices.device import DiskError, DroppedWrites, Gone, Transient
from nestraid.devices.disk import Disk
from nestraid.devices.held import Held
from nestraid.engine.deliveries import Deliveries, Piece
from nestraid.errors import PowerCut, despite_interrupt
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


class Newcomer(NamedTuple):
    """A medium for a slot, and what it lacks."""

    media: str
    disk: Disk
    stale: Ranges
    rebuilding: bool = False


class Members(Deliveries):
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
