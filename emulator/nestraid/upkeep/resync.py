"""Find out, after an unclean stop, which writes may have been under way. docs/durability.md has the promises.

The *witnesses* are the disks that were in service then and still are. Their journals are replayed.
Their bitmaps name regions, which are put on record as torn and then compared (`reconcile`). A write
is announced on all its disks, so one witness among them is enough.
"""

import functools
from collections import defaultdict
from collections.abc import Container

import numpy as np

from nestraid.devices.device import DiskError, Gone
from nestraid.devices.disk import Disk
from nestraid.engine.core import Engine
from nestraid.engine.deliveries import Piece
from nestraid.errors import NestraidError
from nestraid.layout.recovery import recover
from nestraid.layout.tree import Node
from nestraid.meta import journal
from nestraid.meta.bitmap import read_bitmap
from nestraid.plan.program import masked_bands
from nestraid.ranges import Ranges
from nestraid.state.damagemap import ByBand, DamageMap, merged
from nestraid.state.machine import State
from nestraid.upkeep.reconcile import Reconciler

_ACCEPT = "--force (force=True in Python)"
_MOST_NAMED = 4


class Resync:
    """Runs before the array takes requests. A crash in its middle leaves all to be done again."""

    def __init__(self, engine: Engine, dropouts: Container[str], force: bool, insist: bool) -> None:
        """To `insist` opens what would be refused, and leaves that torn. `dropouts` are media that will be back."""
        self._engine, self._members, self._config = engine, engine.members, engine.config
        self._dropouts, self._force, self._insist = dropouts, force, force or insist
        members = self._members
        self._record = record = members.record
        self._were_out = DamageMap.of(self._config, State(record.slots, recoding=record.recoding)).absent
        self._witnesses = [
            name for name in members.bands if record.slot(name) == members.slot(name) and record.slot(name).present
        ]
        self._marked: dict[str, Ranges] = {}
        self._sealed: set[int] = set()
        self._logs: dict[str, list[journal.Entry]] = {}

    def run(self) -> None:
        members, mode = self._members, self._config.consistency
        for name in self._witnesses:
            members.attempt(name, functools.partial(self._hear, name))
        self._witnesses = [name for name in self._witnesses if members.slot(name).present]
        torn = self._by_island(self._marked) if mode == "bitmap" else {}
        blind = self._blind_islands()
        if not self._insist:
            self._refuse_risk(torn)
        reconciler = Reconciler(self._engine, self._force, unnoted=not self._record.exact)
        for island in blind if mode != "none" else ():
            members.tear(island, self._config.whole_band)
        if mode == "journal":
            self._replay()
        elif mode == "bitmap":
            self._tear(torn)
        else:
            for island in self._config.tree.islands:  # First, so that rot is known before a disk is given up.
                reconciler.mend_sums(island, self._config.whole_band)
            self._give_up_absent()
        reconciler.run()
        self._engine.marks.clear_all()
        members.commit(dirty=False)
        if mode == "bitmap":
            checked = sum(area.total * len(island.bands) for island, area in torn.items())
            self._engine.environment.emit("resynced", bytes=checked, bytes_mended=reconciler.bytes_mended)

    def _hear(self, name: str, disk: Disk) -> None:
        if self._config.consistency == "bitmap":
            self._marked[name] = read_bitmap(disk.device, self._config)
        elif self._config.consistency == "journal":
            self._logs[name], sealed = journal.read_log(disk.device, self._config, self._record.epoch)
            self._sealed.update([self._logs[name][-1].sequence] if sealed else [])

    def _by_island(self, marked: dict[str, Ranges]) -> dict[Node, Ranges]:
        areas: dict[Node, Ranges] = defaultdict(Ranges)
        for name, bands in self._members.bands.items():
            if area := marked.get(name, Ranges()) | self._record.slot(name).marked:
                areas[self._config.tree.island_of(bands.start)] |= area
        return areas

    def _silent(self) -> frozenset[int]:
        """Return the bands of all disks that are no witnesses."""
        bands = self._members.bands
        return frozenset(band for name in bands.keys() - set(self._witnesses) for band in bands[name])

    def _blind_islands(self, returning: frozenset[int] = frozenset()) -> list[Node]:
        """Return those in which a write may have gone only to disks that have vanished since.

        Every write can be read back, so its disks are a set without which more data is lost.
        """
        vanished, tree = self._silent() - self._were_out - returning, self._config.tree
        before = DamageMap.of(self._config, State(self._record.slots, recoding=self._record.recoding))
        lost = before.lost_bytes(with_defects=False) if vanished else 0
        return [
            island
            for island in dict.fromkeys(map(tree.island_of, sorted(vanished)))
            if before.with_absent(before.absent | vanished.intersection(island.bands)).lost_bytes(False) > lost
        ]

    def _refuse_risk(self, torn: dict[Node, Ranges]) -> None:
        """Data that must be decoded from a half-written stripe may come out wrong. A plain copy cannot."""
        members, chunk = self._members, self._config.chunk
        out = {members.names[band] for band in members.damage.absent}
        returning = frozenset(
            b for name in out if members.slot(name).media in self._dropouts for b in members.bands[name]
        )
        if self._blind_islands(returning):
            gone = self._silent() - self._were_out - returning
            raise self._refusal(", and too many disks are missing to tell what was being written", gone)
        known, risky, culprits = members.damage.with_absent(members.damage.absent - returning), Ranges(), set[int]()
        for island, area in torn.items():
            for start, end, damage in known.segments(area, {}):
                erased = (
                    damage.erased.intersection(island.bands) - returning
                )  # A dropout ends only once it is open.
                if any(
                    recover(stripe, erased).lost_cells
                    != recover(stripe, erased, frozenset(island.bands)).lost_cells
                    for stripe in map(known.stripe, known.phases(start, end))
                ):
                    risky, culprits = risky.plus(start, end), culprits | erased
        if risky := risky.aligned(chunk):
            spans = ", ".join(f"{start // chunk}-{end // chunk - 1}" for start, end in list(risky)[:_MOST_NAMED])
            more, size = " and more" * (len(risky) > _MOST_NAMED), chunk * self._config.tree.cells
            risk = f" and is degraded: stripes {spans}{more} (of {size} bytes each) may read back wrong"
            raise self._refusal(risk, frozenset(culprits))

    def _refusal(self, risk: str, culprits: frozenset[int]) -> NestraidError:
        members = self._members
        names = list(dict.fromkeys(members.names[band] for band in sorted(culprits)))
        failed = [name for name in names if members.slot(name).state == "failed" and name in members.disks]
        gone = [name for name in names if not members.slot(name).present and name not in failed]
        cures = [f"put back the true file of disk {', '.join(gone[:_MOST_NAMED])}"] * bool(gone)
        cures += [f"run `nestraid readd DIR {' '.join(failed)}` (readd= in Python)"] * bool(failed)
        if cures:
            cure = f"{' and '.join(cures)}, or accept the risk with {_ACCEPT}"
        else:
            cure = f"no disk is missing, but {names[0]} had yet to be rebuilt there. Accept the risk with {_ACCEPT}"
        return NestraidError(f"{members.directory} stopped uncleanly{risk}.\n{cure[0].upper()}{cure[1:]}.")

    def _tear(self, torn: dict[Node, Ranges]) -> None:
        members = self._members
        for island, area in torn.items():
            members.tear(island, area)
        if not self._record.exact:
            self._assume_missed(torn)
        members.unmark(self._config.whole_band)
        members.commit()
        for name in (name for name, area in self._marked.items() if area):
            self._engine.marks.forget(name)

    def _assume_missed(self, areas: dict[Node, Ranges]) -> None:
        """The record does not say what disks have missed, so it is all, for each that a write could go without."""
        known, missed = (
            DamageMap.of(self._config, State(self._record.slots, recoding=self._record.recoding)),
            dict[int, Ranges](),
        )
        for island, area in areas.items():
            for start, end, damage in known.segments(area, {}):
                lost = (recover(known.stripe(stripe), damage.erased).lost for stripe in known.phases(start, end))
                for band in self._were_out.intersection(island.bands) - frozenset.intersection(*lost):
                    missed[band] = missed.get(band, Ranges()).plus(start, end)
        self._members.miss(missed)
        self._members.set_rebuilding({self._members.names[band] for band in missed}, True)

    def _give_up_absent(self) -> None:
        """Without a bitmap, a disk that was out may have missed any write that was not flushed."""
        if not self._record.exact:
            self._assume_missed(dict.fromkeys(self._config.tree.islands, self._config.whole_band))
        self._members.doubt(dict.fromkeys(self._silent(), self._config.whole_band), tearing=False)

    def _replay(self) -> None:
        members, logged, writes = self._members, defaultdict[int, set[str]](set), dict[int, journal.Entry]()
        for name in self._witnesses:
            for entry in (entry for entry in self._logs[name] if entry.sequence >= self._record.first_entry):
                logged[entry.sequence].add(name)
                writes[entry.sequence] = entry
        behind: list[ByBand] = []
        changed: list[ByBand] = []
        for sequence, entry in sorted(writes.items()):
            bands = masked_bands(int.from_bytes(entry.bands, "little"))
            lacking = {members.names[band] for band in bands}.intersection(self._witnesses) - logged[sequence]
            if lacking and sequence == max(writes) and sequence not in self._sealed:
                del writes[sequence]
                continue
            changed += [{band: part} for band, part in self._changes(entry, bands)]
            given = logged[sequence]  # Any other disk was out, has vanished, or has a damaged log.
            behind += [
                {band: part} for band, part in self._changes(entry, bands) if members.names[band] not in given
            ]
        members.outdate_formers(merged(*changed))
        if cured := self._cured(writes):
            members.supersede({}, cured)
        members.doubt(merged(*behind))
        members.epoch_pins[self] = self._record.first_entry
        try:
            members.commit()  # The decision on the last write must not change with the disks present.
            for name in self._witnesses:
                for entry in (entry for entry in self._logs[name] if entry.sequence in writes):
                    for offset, data in entry.extents:
                        self._rewrite(Piece(name, offset, np.frombuffer(data, np.uint8)))
        finally:
            del members.epoch_pins[self]
        self._engine.environment.emit("journal-replayed", writes=len(writes))

    def _cured(self, writes: dict[int, journal.Entry]) -> ByBand:
        """Return the stale ranges that the replay will make current, since the last change there is logged."""
        stale, cured = self._members.damage.stale, dict[int, Ranges]()
        for name in (name for name in self._witnesses if self._members.slot(name).stale):
            logged = {entry.sequence: entry for entry in self._logs[name]}
            for sequence, entry in sorted(writes.items()):
                for band, part in self._changes(entry, list(self._members.bands[name])):
                    if band in cured and self._members.names[band] == name:
                        cured[band] -= part
                extents = logged[sequence].extents if sequence in logged else []
                written = Ranges.of((offset, offset + len(data)) for offset, data in extents)
                cured = merged(cured, self._config.disk_to_bands(name, written))
        return {band: part for band, ranges in cured.items() if (part := ranges & stale.get(band, Ranges()))}

    def _changes(self, entry: journal.Entry, written: list[int]) -> list[tuple[int, Ranges]]:
        if entry.changed is not None:
            return [(band, Ranges((start, end))) for band, start, end in entry.changed]
        islands = set(map(self._config.tree.island_of, written))
        bands = {*written, *(band for band in self._were_out if self._config.tree.island_of(band) in islands)}
        return [(band, Ranges((entry.start, entry.end))) for band in bands]

    def _rewrite(self, piece: Piece) -> None:
        members = self._members
        try:
            if members.slot(piece.name).present:
                members.deliver(piece)
                return
        except DiskError as error:
            if isinstance(error, Gone):
                members.retire([piece.name], error)
        members.undelivered([piece])
