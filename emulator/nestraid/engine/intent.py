"""Announce a write before it happens, so that a crash in its middle can be made good."""

from collections.abc import Callable

from nestraid.devices.device import write_bytes
from nestraid.devices.disk import Disk
from nestraid.engine.executor import Executor
from nestraid.engine.locks import StripeLocks
from nestraid.engine.members import Members
from nestraid.meta import journal
from nestraid.meta.bitmap import write_bitmap
from nestraid.meta.config import JOURNAL_OFFSET
from nestraid.plan.program import Program, masked_disks
from nestraid.ranges import Ranges


class Marks:
    """Which regions of which disks are being written. Only `bitmap` consistency stores them."""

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

    def _store(self, mask: int, marks: dict[int, int], durable: bool) -> bool:
        members, sound = self._members, True
        for number in masked_disks(mask) if self._stored else ():
            if number not in members.view.absent:
                sound &= members.attempt(members.names[number], _bitmap_writer(number, marks, durable))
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
        members.flush()
        if members.unsaved:
            members.commit()  # The bits stood for what absent disks have missed.
        mask = 0
        for region in regions:
            # A writer notes the region and then looks at the marks; this does the reverse.
            # So either it waits for the mutex and marks anew, or it is seen here.
            disks = members.marks.pop(region)
            if region in self._recent:
                members.marks[region] = disks
            else:
                mask |= disks
        self._store(mask, members.marks, durable=False)

    def forget(self, name: str) -> None:
        """Start a new or returning disk with an empty bitmap. The caller holds all stripes."""
        members = self._members
        if (number := members.numbers.get(name)) is not None:
            members.marks = {region: mask & ~(1 << number) for region, mask in members.marks.items()}
            self._store(1 << number, {}, durable=False)


def _bitmap_writer(number: int, marks: dict[int, int], durable: bool) -> Callable[[Disk], None]:
    regions = [region for region, mask in marks.items() if mask >> number & 1]
    return lambda disk: write_bitmap(disk.device, regions, durable)


class Journal:
    """The caller holds the members' mutex from `log` to the end of the writes in place."""

    def __init__(self, members: Members, executor: Executor) -> None:
        self._members, self._executor = members, executor
        self._epoch, self._sequence = "", 0
        self._heads: dict[int, int] = {}

    def log(self, program: Program, start: int, end: int) -> bool:
        """Log the loaded program's writes. Return False if the write must be planned anew."""
        members = self._members
        if self._epoch != members.record.epoch:
            self._epoch, self._sequence, self._heads = members.record.epoch, 0, {}
        extents: dict[int, list[tuple[int, bytes]]] = {}
        for transfer in program.writes:
            offset, data = self._executor.content(transfer)
            extents.setdefault(transfer.disk, []).append((offset, data.tobytes()))
        disks = program.written_mask.to_bytes((program.written_mask.bit_length() + 7) // 8, "little")
        entries = {
            disk: journal.encode(journal.Entry(self._epoch, self._sequence, start, end, disks, parts))
            for disk, parts in extents.items()
        }
        # Until the write is whole, in the logs and in place, only a new epoch may follow it.
        members.pending = True
        for disk, entry in entries.items():
            head = self._heads.get(disk, 0)
            if head + len(entry) > members.config.journal_bytes or disk in members.view.absent:
                return False
        for disk, entry in entries.items():
            head = self._heads.get(disk, 0)
            if not members.attempt(members.names[disk], _appender(head, entry)):
                return False
            self._heads[disk] = head + len(entry)
        self._sequence += 1
        return True


def _appender(head: int, entry: bytes) -> Callable[[Disk], None]:
    return lambda disk: write_bytes(disk.device, JOURNAL_OFFSET + head, entry, durable=True)
