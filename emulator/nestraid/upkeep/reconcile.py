"""Compare torn stripes, and bring their checks into step with their data again.

A torn stripe's data chunks are right and its checks may not be, so it can be mended only once all its
data has been read: from its own disk or a plain copy, or from a decode that a checksum confirms.
Until then it stays torn, and the data that would have to be decoded answers EIO. Only the user can
`accept` the decode.
"""

import contextlib
import functools

import numpy as np

from nestraid.devices.device import Bytes, DiskError, Unreadable
from nestraid.devices.sums import BLOCK, block_sums
from nestraid.engine.core import Engine
from nestraid.engine.jobs import Fetch, Verify
from nestraid.layout.recovery import recover
from nestraid.layout.tree import Node
from nestraid.ranges import Ranges
from nestraid.state.damagemap import ByBand, merged, union
from nestraid.upkeep.scrub import reseal

_MOST_OTHER_DECODES = 32


class Reconciler:
    def __init__(self, engine: Engine, accept: bool = False, thorough: bool = True, unnoted: bool = False) -> None:
        """Without `thorough`, skip what must stay torn anyway. `unnoted` writes have left no notes."""
        self._engine, self._members, self._config = engine, engine.members, engine.config
        self._accept, self._thorough, self._unnoted = accept, thorough, unnoted
        self.bytes_mended = 0

    def run(self) -> None:
        members = self._members
        if not (torn := members.damage.torn):
            return
        for island, area in torn.items():
            stuck = self._undetermined(island, area, {} if self._thorough else members.damage.defects)
            if self._thorough:
                self.mend_sums(island, stuck)
            for start, stop in area - stuck:
                while start < stop:
                    start = self._reconcile_next(island, start, stop)
        with self._engine.changing():
            members.save()

    def _undetermined(self, island: Node, area: Ranges, unreadable: ByBand) -> Ranges:
        """Return where some of an island's data cannot be had. That is decided for all phases alike."""
        known, found = self._members.damage, []
        formers = ((name, former) for name, slot in known.state.slots.items() for former in slot.formers)
        on_old_files = merged(*(self._config.by_band(name, former.useful) for name, former in formers))
        for start, end, damage in known.segments(area, unreadable, {}, trusting=self._accept):
            erased = damage.erased.intersection(island.bands)
            # What the user accepts need not wait for data that no returning disk can bring.
            for_good = erased - (damage.absent - damage.gone) if self._accept else frozenset()
            for_good -= {band for band, ranges in on_old_files.items() if ranges.within(start, end)}
            # But no decode can be accepted that a block's checksum has already refuted.
            refuted = erased & damage.unreadable if self._accept and self._config.sums_offset else frozenset()
            if any(
                (lost := recover(stripe, erased, damage.torn).lost_cells) != recover(stripe, for_good).lost_cells
                or set(recover(stripe, refuted, frozenset(island.bands)).lost_cells).difference(lost)
                for stripe in map(known.stripe, known.phases(start, end))
            ):
                found.append((start, end))
        return Ranges.of(found)

    def _reconcile_next(self, island: Node, start: int, stop: int) -> int:
        """Do a run of holes and the batch after it, and return where that ends."""
        engine, members = self._engine, self._members
        batch = engine.path.batch(len(island.bands)) * self._config.chunk
        end = min(stop, engine.next_data(island.bands, start) + batch)
        with engine.holding(start, end):
            first = min(end, engine.next_data(island.bands, start))
            job = self._verify(island, first, end)
            if job.unreadable and self._config.sums_offset:
                self._mend_blocks(job.unreadable)
                job = self._verify(island, first, end)
            wrong = (job.mismatching | union(job.unreadable)).within(first, end)
            wrong -= self._undetermined(island, wrong, job.unreadable)
            unreadable = reseal(engine, island, wrong, job.unreadable, self._accept)
            self.bytes_mended += wrong.total
            with members.mutex:
                area = members.damage.torn.get(island, Ranges()).within(start, end)
                members.untear(island, area - self._undetermined(island, area, unreadable))
            engine.repair(unreadable, start, end)
        return end

    def _verify(self, island: Node, start: int, end: int) -> Verify:
        job = Verify(self._config, self._engine.path, island)
        job.trusting = self._accept
        self._engine.path.run(job, self._engine.path.stream(job, start, end), end)
        return job

    def mend_sums(self, island: Node, area: Ranges) -> None:
        """Join again the blocks and checksums that a crash has parted, where that takes no guess."""
        engine = self._engine
        for start, stop in area if self._config.sums_offset else ():
            while (start := engine.next_data(island.bands, start)) < stop:
                end = min(stop, start + engine.path.batch(len(island.bands)) * self._config.chunk)
                with engine.holding(start, end):
                    for band, bad in self._mend_blocks(self._verify(island, start, end).unreadable).items():
                        self._members.note_defects(band, bad)
                start = end

    def _mend_blocks(self, unreadable: ByBand) -> ByBand:
        """Return what stays unreadable. What a note vouches for comes first, since decodes may need it."""
        members, left = self._members, dict(unreadable)
        blocks = [(band, at) for band, ranges in left.items() for pair in ranges for at in range(*pair, BLOCK)]
        for mend in (self._by_note, functools.partial(self._by_decode, left), self._by_trust):
            for band, offset in blocks:
                if band not in members.damage.absent and left[band].at(offset)[0]:
                    with contextlib.suppress(DiskError):  # It stays unreadable.
                        if mend(band, offset):
                            left[band] = left[band].minus(offset, offset + BLOCK)
        return left

    def _content(self, band: int, offset: int) -> Bytes | None:
        """Return a block as it lies on the disk, if two reads agree on that."""
        readings = np.empty((2, BLOCK), np.uint8)
        try:
            for reading in readings:
                self._members.band(band).read_into(offset, reading, verify=False)
        except Unreadable:
            return None
        return readings[0] if np.array_equal(*readings) else None

    def _renew_sum(self, band: int, offset: int, block: Bytes) -> bool:
        disk, placing = self._members.band(band)
        disk.renew_sum(placing.on_disk(offset), block)
        return True

    def _by_note(self, band: int, offset: int) -> bool:
        block, (disk, placing) = self._content(band, offset), self._members.band(band)
        if block is None or not disk.is_vouched_for(placing.on_disk(offset), block):
            return False
        return self._renew_sum(band, offset, block)

    def _by_decode(self, unreadable: ByBand, band: int, offset: int) -> bool:
        """A decode is right if it has the block's checksum, or is its content. Each way to decode is tried."""
        engine, (disk, placing) = self._engine, self._members.band(band)
        own, decoded = self._content(band, offset), np.empty(BLOCK, np.uint8)
        lines = self._members.damage.stripe(offset // self._config.chunk).lines_of(band)
        others = list(dict.fromkeys(other for line in lines for other in line.bands))[:_MOST_OTHER_DECODES]
        for left_out in (band, *(other for other in others if other != band)):
            job = Fetch(self._config, 1, band, offset, decoded.ctypes.data)
            job.unreadable, job.trusting = merged(unreadable, {left_out: Ranges((offset, offset + BLOCK))}), True
            engine.path.run(job, offset, offset + BLOCK)
            if job.lost:
                continue
            if own is not None and np.array_equal(own, decoded):
                return self._renew_sum(band, offset, decoded)
            if block_sums(decoded)[0] == disk.stored_sums(placing.on_disk(offset), BLOCK)[0]:
                self._members.write(band, offset, decoded)
                return True
        return False

    def _by_trust(self, band: int, offset: int) -> bool:
        """Where no notes were kept, a block that was not known to be bad is taken as it is."""
        name = self._members.names[band]
        known_bad = self._config.by_band(name, self._members.slot(name).defects).get(band, Ranges())
        if not self._unnoted or known_bad.at(offset)[0] or (block := self._content(band, offset)) is None:
            return False
        return self._renew_sum(band, offset, block)
