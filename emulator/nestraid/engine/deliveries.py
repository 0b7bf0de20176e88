"""The part of `Members` that keeps account of writes: which reach their disks, and which do not."""

from collections.abc import Iterable
from typing import NamedTuple

from nestraid.devices.device import SECTOR, Bytes
from nestraid.engine.owner import StateOwner
from nestraid.layout.tree import Node
from nestraid.ranges import Ranges
from nestraid.state import machine
from nestraid.state.damagemap import ByBand, merged, union
from nestraid.state.machine import Lag, State
from nestraid.state.stakes import cost

_MOST_DEFECTS, _MOST_MISSED_RANGES, _MOST_STALE_RANGES = 4096, 4096, 8192


class Piece(NamedTuple):
    """Bytes that a disk should have, from an offset of its data area on."""

    name: str
    offset: int
    data: Bytes


class Deliveries(StateOwner):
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
