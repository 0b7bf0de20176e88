"""Make an array consistent again after an unclean stop. docs/durability.md has the promises."""

import contextlib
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
from nestraid.plan.program import masked_disks
from nestraid.ranges import Ranges
from nestraid.upkeep.scrub import reseal, verify

_CURE = "Put the missing disks back, or accept that with --force (force=True in Python)."


class Resync:
    """Runs before the array takes requests. A crash in its middle leaves all to be done again."""

    def __init__(self, engine: Engine, force: bool) -> None:
        self._engine, self._members, self._config, self._force = engine, engine.members, engine.config, force
        self._mended = 0
        record = self._members.record
        self._were_out = {
            n
            for name, n in self._members.numbers.items()
            if name in record.slots and not record.slots[name].present
        }
        self._witnesses = sorted(set(range(len(self._members.names))) - self._were_out - self._members.view.absent)

    def run(self) -> None:
        view, members = self._members.view, self._members
        # Disks that vanished with the crash took their bitmaps and logs along.
        if not self._force and view.absent - self._were_out:
            before = View(self._config, view.absent & self._were_out, view.stale, view.defects)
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
            self._behind(dict.fromkeys(self._engine.tree.domains, self._config.whole_disk))
            for number in self._witnesses:
                self._settle_sums(number, self._config.whole_disk)
        members.commit(dirty=False)

    def _behind(self, areas: dict[Node, Ranges]) -> None:
        """Disks that were or are out of service may have missed whatever was being written."""
        members = self._members
        for number in self._were_out | members.view.absent:
            if area := areas.get(self._engine.tree.domain_of(number)):
                slot = members.slot(members.names[number])
                members.change(members.names[number], stale=slot.stale | area, rebuilding=slot.present)

    def _by_domain(self, areas: dict[int, Ranges]) -> dict[Node, Ranges]:
        merged: dict[Node, Ranges] = defaultdict(Ranges)
        for number, area in areas.items():
            merged[self._engine.tree.domain_of(number)] |= area
        return {domain: area for domain, area in merged.items() if area}

    def _expose(self, number: int, area: Ranges) -> None:
        """Note that a disk may be wrong in `area`, should it fail before the resync is over."""
        marks, region = self._members.marks, self._config.region
        for start, end in area.aligned(region):
            for index in range(start // region, end // region):
                marks[index] = marks.get(index, 0) | 1 << number

    def _resync(self) -> None:
        engine, members = self._engine, self._members
        marked: dict[int, Ranges] = {}

        def read(number: int, disk: Disk) -> None:
            marked[number] = read_bitmap(disk.device, self._config)

        for number in self._witnesses:
            members.attempt(members.names[number], functools.partial(read, number))
        areas = self._by_domain(marked)
        self._behind(areas)
        for domain, area in areas.items():
            self._refuse_risk(domain, area, members.view)
        for number, area in marked.items():
            self._expose(number, area)
        members.commit()
        for number, area in marked.items():
            self._settle_sums(number, area)
        for domain, area in areas.items():
            for _ in verify(engine, domain, area, functools.partial(self._mend, domain)):
                pass
        engine.marks.clear_all()
        checked = sum(area.total * len(domain.disks) for domain, area in areas.items())
        engine.environment.emit("resynced", bytes=checked, bytes_mended=self._mended)

    def _mend(self, domain: Node, job: Verify, start: int, end: int) -> None:
        view = self._members.view
        self._refuse_risk(domain, Ranges((start, end)), View(self._config, view.absent, view.stale, job.unreadable))
        reseal(self._engine, domain, job.mismatching, job.unreadable)
        self._engine.repair(job.unreadable, start, end)
        self._mended += job.mismatching.total

    def _refuse_risk(self, domain: Node, area: Ranges, view: View) -> None:
        """Data that must be decoded from a half-written stripe may come out wrong. A plain copy cannot."""
        tree, chunk = self._engine.tree, self._config.chunk
        risky = Ranges()
        for start, end, erased in () if self._force else view.segments(area):
            for stripe in map(tree.stripe, view.phases(start, end)):
                recipes = recover(stripe, erased).recipes
                for disk in erased.intersection(domain.disks):
                    if stripe.cell_of(disk) is not None and not _is_copy(disk, recipes):
                        risky = risky.plus(start, end)
        if risky:
            risky = risky.aligned(chunk)
            spans = ", ".join(f"{start // chunk}-{end // chunk - 1}" for start, end in list(risky)[:4])
            raise NestraidError(
                f"{self._members.directory} stopped uncleanly and is degraded: stripes {spans}"
                f"{' and more' if len(risky) > 4 else ''} (of {chunk * tree.cells} bytes each) may read back "
                f"wrong.\n{_CURE}"
            )

    def _settle_sums(self, number: int, area: Ranges) -> None:
        """A block and its checksum are two writes, so a crash may have parted them."""
        engine, members = self._engine, self._members
        for start, stop in area if self._config.sums_offset else ():
            while number not in members.view.absent and (start := engine.next_data([number], start)) < stop:
                end = min(stop, start + self._config.region)
                members.attempt(members.names[number], functools.partial(self._settle_blocks, number, start, end))
                start = end

    def _settle_blocks(self, number: int, start: int, end: int, disk: Disk) -> None:
        try:
            disk.read_into(start, np.empty(end - start, np.uint8))
        except Unreadable as error:
            bad = error.ranges.within(start, end)
        else:
            return
        block = np.empty(BLOCK, np.uint8)
        for offset in (offset for first, last in bad for offset in range(first, last, BLOCK)):
            # If redundancy gives what the checksum expects, the damage may be older than the crash.
            job = Fetch(self._config, 1, number, offset, block.ctypes.data)
            job.unreadable = {number: bad}
            self._engine.path.run(job, offset, offset + BLOCK)
            with contextlib.suppress(Unreadable):
                if job.lost or block_sums(block)[0] != disk.stored_sums(offset, BLOCK)[0]:
                    disk.read_into(offset, block, verify=False)
                disk.write(offset, block)
        disk.device.flush()

    def _replay(self) -> None:
        members, epoch = self._members, self._members.record.epoch
        logged: dict[int, set[int]] = defaultdict(set)
        writes: dict[int, tuple[int, int, set[int]]] = {}

        def survey(number: int, disk: Disk) -> None:
            for entry in journal.entries(disk.device, self._config, epoch):
                logged[entry.sequence].add(number)
                disks = set(masked_disks(int.from_bytes(entry.disks, "little")))
                writes[entry.sequence] = entry.start, entry.end, disks

        def replay(disk: Disk) -> None:
            for entry in journal.entries(disk.device, self._config, epoch):
                for offset, data in entry.extents if entry.sequence in writes else ():
                    disk.write(offset, np.frombuffer(data, np.uint8))
            disk.device.flush()

        for number in self._witnesses:
            members.attempt(members.names[number], functools.partial(survey, number))
        witnesses = set(self._witnesses) - members.view.absent
        areas: dict[int, Ranges] = defaultdict(Ranges)
        for sequence, (start, end, disks) in sorted(writes.items()):
            lacking = disks & witnesses - logged[sequence]
            if lacking and sequence == max(writes):
                del writes[sequence]
                continue
            members.mark_stale((number, start, end) for number in lacking)  # Its log is damaged.
            for number in lacking:
                members.change(members.names[number], rebuilding=True)
            for number in disks:
                areas[number] = areas[number].plus(start, end)
        self._behind({domain: area.coarsened(256) for domain, area in self._by_domain(areas).items()})
        members.commit(keep_epoch=True)  # The decision on the last write must not change with the disks present.
        for number in sorted(witnesses.intersection(areas) - members.view.absent):
            self._expose(number, areas[number])
            members.attempt(members.names[number], replay)
        self._engine.environment.emit("journal-replayed", writes=len(writes))


def _is_copy(disk: int, recipes: dict[int, dict[int, int]]) -> bool:
    """Return whether a disk is read, lost, or comes from a single other disk that is."""
    return disk not in recipes or (len(recipes[disk]) == 1 and _is_copy(next(iter(recipes[disk])), recipes))
