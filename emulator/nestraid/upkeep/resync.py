"""Make an array consistent again after an unclean stop. docs/durability.md has the promises."""

import contextlib
import dataclasses
import functools
from collections import defaultdict

import numpy as np

from nestraid.devices.device import Unreadable
from nestraid.devices.disk import BLOCK, Disk, block_sums
from nestraid.engine.core import Engine
from nestraid.engine.jobs import Fetch, Verify
from nestraid.engine.view import View
from nestraid.errors import NestraidError
from nestraid.layout.recovery import recover
from nestraid.layout.tree import Node
from nestraid.meta import journal
from nestraid.meta.bitmap import read_bitmap
from nestraid.plan.program import masked_bands
from nestraid.ranges import Ranges
from nestraid.upkeep.scrub import reseal, verify

_CURE = "Put the missing disks back, or accept that with --force (force=True in Python)."


class Resync:
    """Runs before the array takes requests. A crash in its middle leaves all to be done again."""

    def __init__(self, engine: Engine, force: bool) -> None:
        self._engine, self._members, self._config, self._force = engine, engine.members, engine.config, force
        self._mended = 0
        record = self._members.record
        self._were_out = set(View.of(self._config, record.slots).absent)
        self._witnesses = sorted(set(range(len(self._members.names))) - self._were_out - self._members.view.absent)

    def run(self) -> None:
        view, members = self._members.view, self._members
        # Disks that vanished with the crash took their bitmaps and logs along.
        if not self._force and view.absent - self._were_out:
            before = dataclasses.replace(view, absent=view.absent & self._were_out)
            if view.lost_bytes() > before.lost_bytes():
                raise NestraidError(
                    f"{members.directory} stopped uncleanly, and too many disks are missing to tell what was "
                    f"being written.\n{_CURE}"
                )
        if self._config.consistency == "journal":
            self._replay()
        elif self._config.consistency == "bitmap":
            self._resync()
        else:
            self._behind(dict.fromkeys(self._engine.tree.islands, self._config.whole_band))
            for band in self._witnesses:
                self._settle_sums(band, self._config.whole_band)
        members.commit(dirty=False)

    def _names(self, bands: list[int]) -> list[str]:
        return list(dict.fromkeys(self._members.names[band] for band in bands))

    def _behind(self, areas: dict[Node, Ranges]) -> None:
        """Disks that were or are out of service may have missed whatever was being written."""
        members = self._members
        for band in self._were_out | members.view.absent:
            if area := areas.get(self._engine.tree.island_of(band)):
                slot = members.slot(members.names[band])
                members.change(
                    members.names[band], stale=slot.stale | members.in_slot(band, area), rebuilding=slot.present
                )

    def _by_island(self, areas: dict[int, Ranges]) -> dict[Node, Ranges]:
        merged: dict[Node, Ranges] = defaultdict(Ranges)
        for band, area in areas.items():
            merged[self._engine.tree.island_of(band)] |= area
        return {island: area for island, area in merged.items() if area}

    def _expose(self, band: int, area: Ranges) -> None:
        """Note that a band may be wrong in `area`, should it fail before the resync is over."""
        marks, region = self._members.marks, self._config.region
        for start, end in area.aligned(region):
            for index in range(start // region, end // region):
                marks[index] = marks.get(index, 0) | 1 << band

    def _resync(self) -> None:
        engine, members = self._engine, self._members
        marked: dict[int, Ranges] = {}

        def read(name: str, disk: Disk) -> None:
            marked.update(dict.fromkeys(members.bands[name], read_bitmap(disk.device, self._config)))

        for name in self._names(self._witnesses):
            members.attempt(name, functools.partial(read, name))
        areas = self._by_island(marked)
        self._behind(areas)
        for island, area in areas.items():
            self._refuse_risk(island, area, members.view)
        for band, area in marked.items():
            self._expose(band, area)
        members.commit()
        for band, area in marked.items():
            self._settle_sums(band, area)
        for island, area in areas.items():
            for _ in verify(engine, island, area, functools.partial(self._mend, island)):
                pass
        engine.marks.clear_all()
        checked = sum(area.total * len(island.bands) for island, area in areas.items())
        engine.environment.emit("resynced", bytes=checked, bytes_mended=self._mended)

    def _mend(self, island: Node, job: Verify, start: int, end: int) -> None:
        view = self._members.view
        self._refuse_risk(island, Ranges((start, end)), dataclasses.replace(view, defects=job.unreadable))
        reseal(self._engine, island, job.mismatching, job.unreadable)
        self._engine.repair(job.unreadable, start, end)
        self._mended += job.mismatching.total

    def _refuse_risk(self, island: Node, area: Ranges, view: View) -> None:
        """Data that must be decoded from a half-written stripe may come out wrong. A plain copy cannot."""
        tree, chunk = self._engine.tree, self._config.chunk
        risky = Ranges()
        for start, end, erased in () if self._force else view.segments(area):
            for stripe in map(view.stripe, view.phases(start, end)):
                recipes = recover(stripe, erased).recipes
                for band in erased.intersection(island.bands):
                    if stripe.cell_of(band) is not None and not _is_copy(band, recipes):
                        risky = risky.plus(start, end)
        if risky:
            risky = risky.aligned(chunk)
            spans = ", ".join(f"{start // chunk}-{end // chunk - 1}" for start, end in list(risky)[:4])
            raise NestraidError(
                f"{self._members.directory} stopped uncleanly and is degraded: stripes {spans}"
                f"{' and more' if len(risky) > 4 else ''} (of {chunk * tree.cells} bytes each) may read back "
                f"wrong.\n{_CURE}"
            )

    def _settle_sums(self, band: int, area: Ranges) -> None:
        """A block and its checksum are two writes, so a crash may have parted them."""
        engine, members = self._engine, self._members
        for start, stop in area if self._config.sums_offset else ():
            while band not in members.view.absent and (start := engine.next_data([band], start)) < stop:
                end = min(stop, start + self._config.region)
                members.attempt(members.names[band], functools.partial(self._settle_blocks, band, start, end))
                start = end

    def _settle_blocks(self, band: int, start: int, end: int, disk: Disk) -> None:
        view = self._members.band(band)
        try:
            view.read_into(start, np.empty(end - start, np.uint8))
        except Unreadable as error:
            bad = error.ranges.within(start, end)
        else:
            return
        block = np.empty(BLOCK, np.uint8)
        for offset in (offset for first, last in bad for offset in range(first, last, BLOCK)):
            # If redundancy gives what the checksum expects, the damage may be older than the crash.
            job = Fetch(self._config, 1, band, offset, block.ctypes.data)
            job.unreadable = {band: bad}
            self._engine.path.run(job, offset, offset + BLOCK)
            with contextlib.suppress(Unreadable):
                if job.lost or block_sums(block)[0] != disk.stored_sums(view.placing.on_disk(offset), BLOCK)[0]:
                    view.read_into(offset, block, verify=False)
                view.write(offset, block)
        disk.device.flush()

    def _replay(self) -> None:
        members, epoch = self._members, self._members.record.epoch
        logged: dict[int, set[int]] = defaultdict(set)
        writes: dict[int, tuple[int, int, set[int]]] = {}

        def survey(name: str, disk: Disk) -> None:
            for entry in journal.entries(disk.device, self._config, epoch):
                logged[entry.sequence].update(members.bands[name])
                bands = set(masked_bands(int.from_bytes(entry.bands, "little")))
                writes[entry.sequence] = entry.start, entry.end, bands

        def replay(disk: Disk) -> None:
            for entry in journal.entries(disk.device, self._config, epoch):
                for offset, data in entry.extents if entry.sequence in writes else ():
                    disk.write(offset, np.frombuffer(data, np.uint8))
            disk.device.flush()

        for name in self._names(self._witnesses):
            members.attempt(name, functools.partial(survey, name))
        witnesses = set(self._witnesses) - members.view.absent
        areas: dict[int, Ranges] = defaultdict(Ranges)
        for sequence, (start, end, bands) in sorted(writes.items()):
            lacking = bands & witnesses - logged[sequence]
            if lacking and sequence == max(writes):
                del writes[sequence]
                continue
            members.mark_stale((band, start, end) for band in lacking)  # Its log is damaged.
            for band in lacking:
                members.change(members.names[band], rebuilding=True)
            for band in bands:
                areas[band] = areas[band].plus(start, end)
        self._behind({island: area.coarsened(256) for island, area in self._by_island(areas).items()})
        members.commit(keep_epoch=True)  # The decision on the last write must not change with the disks present.
        for band in (written := sorted(witnesses.intersection(areas) - members.view.absent)):
            self._expose(band, areas[band])
        for name in self._names(written):
            members.attempt(name, replay)
        self._engine.environment.emit("journal-replayed", writes=len(writes))


def _is_copy(band: int, recipes: dict[int, dict[int, int]]) -> bool:
    """Return whether a band is read, lost, or comes from a single other band that is."""
    return band not in recipes or (len(recipes[band]) == 1 and _is_copy(next(iter(recipes[band])), recipes))
