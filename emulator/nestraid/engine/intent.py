"""Announce a write before it happens, so that a crash in its middle can be made good."""

import contextlib
from collections.abc import Callable

from nestraid.devices.device import DiskError, write_bytes
from nestraid.devices.disk import Disk
from nestraid.engine.executor import Executor
from nestraid.engine.locks import StripeLocks
from nestraid.engine.members import Members
from nestraid.meta import journal
from nestraid.meta.bitmap import region_bytes, write_bitmap
from nestraid.meta.config import JOURNAL_OFFSET
from nestraid.plan.program import Program, masked_bands
from nestraid.ranges import Ranges
from nestraid.state.damagemap import ByBand

_SEALS = 2


class Marks:
    """Which regions of which bands are being written. Only `bitmap` consistency stores them."""

    def __init__(self, members: Members) -> None:
        self._members = members
        self._region = members.config.region
        self._stored = members.config.consistency == "bitmap"
        self._recent: set[int] = set()

    def mark(self, mask: int, start: int, end: int) -> bool:
        """Return False if a disk failed, and the write must be planned anew."""
        members = self._members
        for region in range(start // self._region, (end - 1) // self._region + 1):
            self._recent.add(region)
            if mask & ~members.marks.get(region, 0):
                with members.mutex:
                    old = members.marks.get(region, 0)
                    if not self._store(mask & ~old, {**members.marks, region: old | mask}, durable=True):
                        return False
                    members.marks[region] = old | mask
        return True

    def covers(self, mask: int, offset: int) -> bool:
        """Like `mark` for a write within one chunk, but only if there is nothing to store."""
        self._recent.add(region := offset // self._region)
        return not mask & ~self._members.marks.get(region, 0)

    def _store(self, mask: int, marks: dict[int, int], durable: bool) -> bool:
        members, sound = self._members, True
        for name in dict.fromkeys(members.names[band] for band in masked_bands(mask)) if self._stored else ():
            if members.slot(name).present:
                sound &= members.attempt(name, _bitmap_writer(members.mask(name), marks, durable))
        return sound

    def clear_idle(self, locks: StripeLocks) -> None:
        """Unmark the regions that saw no write since the last call, so that a crash leaves little to resync."""
        members, chunk = self._members, self._members.config.chunk
        with members.mutex:
            idle = set(members.marks) - self._recent
            self._recent = set()
            busy = Ranges.of((start * chunk, end * chunk) for start, end in locks.being_written())
            self._clear({r for r in idle if not busy.within(r * self._region, (r + 1) * self._region)})

    def clear_all(self) -> None:
        """No write may be under way."""
        with self._members.mutex:
            self._recent = set()
            self._clear(set(self._members.marks))

    def _clear(self, regions: set[int]) -> None:
        members = self._members
        if not regions:
            return
        members.flush_quietly()
        members.save()  # The bits stood for what absent disks have missed.
        mask = 0
        for region in sorted(regions):
            # A writer notes the region and then looks at the marks; this does the reverse.
            # So either it waits for the mutex and marks anew, or it is seen here.
            bands = members.marks.pop(region)
            if region in self._recent:
                members.marks[region] = bands
            else:
                mask |= bands
        members.unmark(region_bytes(regions - members.marks.keys(), members.config))
        self._store(mask, members.marks, durable=False)

    def forget(self, name: str) -> None:
        """Start a new or returning disk with an empty bitmap. The caller holds all stripes."""
        members = self._members
        members.marks = {region: mask & ~members.mask(name) for region, mask in members.marks.items()}
        self._store(members.mask(name), {}, durable=False)


def _bitmap_writer(bands: int, marks: dict[int, int], durable: bool) -> Callable[[Disk], None]:
    regions = [region for region, mask in marks.items() if mask & bands]
    return lambda disk: write_bitmap(disk.device, regions, durable)


class Journal:
    """The caller holds the members' mutex from `log` to the end of the writes in place."""

    def __init__(self, members: Members, executor: Executor) -> None:
        self._members, self._executor = members, executor
        self._epoch, self._sequence = "", 0
        self._heads: dict[str, int] = {}
        self.unfinished = False
        """From the start of `log` until the write is whole in place. If it is left so, a new epoch must follow."""

    def log(self, program: Program, start: int, end: int, changed: ByBand) -> bool:
        """Log the loaded program's writes. Return False if the write must be planned anew."""
        members = self._members
        if self.unfinished and self._epoch == members.record.epoch:
            members.commit()
        if self._epoch != members.record.epoch:
            self._epoch, self._sequence, self._heads = members.record.epoch, 0, {}
        extents: dict[str, list[tuple[int, bytes]]] = {}
        for transfer in program.writes:
            runs = [(offset, data.tobytes()) for offset, data in self._executor.on_disk(transfer)]
            extents.setdefault(members.names[transfer.band], []).extend(runs)
        bands = program.written_mask.to_bytes((program.written_mask.bit_length() + 7) // 8, "little")
        places = [(band, *pair) for band, ranges in changed.items() for pair in ranges]
        entries = {
            name: journal.encode(journal.Entry(self._epoch, self._sequence, start, end, bands, parts, places))
            for name, parts in extents.items()
        }
        self.unfinished = True
        for name, entry in entries.items():
            if (
                self._heads.get(name, 0) + len(entry) >= members.config.journal_bytes
                or not members.slot(name).present
            ):
                return False
        for name, entry in entries.items():
            head = self._heads.get(name, 0)
            if not members.attempt(name, _appender(head, entry)):
                return False
            self._heads[name] = head + len(entry)
        for name in list(entries)[:_SEALS]:
            with contextlib.suppress(DiskError, OSError):  # A seal is only a second line of defence.
                seal = journal.seal(self._epoch, self._sequence)
                write_bytes(members.disks[name].file, JOURNAL_OFFSET + self._heads[name], seal)
        self._sequence += 1
        return True


def _appender(head: int, entry: bytes) -> Callable[[Disk], None]:
    return lambda disk: write_bytes(disk.device, JOURNAL_OFFSET + head, entry, durable=True)
