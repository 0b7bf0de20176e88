"""A disk as the engine sees it: the data area of a device, with its checksums."""

import contextlib
import itertools
from collections import deque

import numpy as np

from nestraid.devices import sums
from nestraid.devices.device import SECTOR, Bytes, Device, DiskError, Medium, Unreadable, read_bytes
from nestraid.devices.held import Held
from nestraid.devices.sums import BLOCK, SUM_BYTES, SectorLog, Sums, block_sums
from nestraid.ranges import EVERYWHERE, FOREVER, Ranges

_MOST_UNFLUSHED_BYTES = 16 << 20
_serials = itertools.count(1)


class Disk:
    """Offsets count from the start of the data area. With checksums, all are whole blocks.

    Its layers, from the top: `device` acts out faults, `cache` is a volatile write cache, and `file`
    is the medium. Without a fault or a cache, a name stands for the next layer down.
    """

    def __init__(self, file: Medium, data_offset: int, sums_offset: int, journaled: bool = False) -> None:
        self.file = file
        self.cache: Device = file
        self.device: Device = file
        self.twin: Disk | None = None
        """New media that gets every write too, while this disk is copied onto it."""
        self.held = Held()
        self.unflushed: deque[tuple[int, Bytes]] = deque()
        """For a medium that forgets: the writes since its last flush."""
        self.stamp = 0
        """The last stamp that is known to be durable on it. See `nestraid.meta.stamp`."""
        self.serial = next(_serials)
        self.errors = self.transient_errors = self._unflushed_bytes = 0
        self._data_offset, self._sums_offset = data_offset, sums_offset
        self._noting = not journaled  # A journal's replay writes block and checksum anew.
        self._log = SectorLog()

    @property
    def plain(self) -> bool:
        """Whether bare system calls on the file do all that this disk would."""
        return self.file.native and self.device is self.file and not self.twin and not self.held.extents

    def fences(self) -> Ranges:
        """Return the ranges outside which bare system calls do all that this disk would."""
        if not self.file.native or self.twin or self.volatile:
            return EVERYWHERE
        reach = getattr(self.device, "reach", lambda _: EVERYWHERE)  # A layer may say where it acts.
        return (Ranges() if self.device is self.file else reach(self.file)) | self.held.ranges

    @property
    def volatile(self) -> bool:
        """Whether a write needs to be durable to outlast the next crash, and to land before a later one."""
        return self.cache is not self.file

    def _sums_at(self, offset: int) -> int:
        return self._sums_offset + offset // BLOCK * SUM_BYTES

    def stored_sums(self, offset: int, length: int) -> Sums:
        return read_bytes(self.device, self._sums_at(offset), length // BLOCK * SUM_BYTES).view(np.uint32)

    def read_into(self, offset: int, buffer: Bytes, verify: bool = True) -> None:
        bad, cause, lasting = Ranges(), "checksum", True
        try:
            self.device.read_into(self._data_offset + offset, buffer)
        except Unreadable as error:
            bad, cause, lasting = error.ranges.shifted(-self._data_offset), error.cause, error.lasting
        if self._sums_offset:
            bad = bad.aligned(BLOCK)
            if verify:
                bad |= self._mismatching(offset, buffer)
        if self.held.extents:
            self.held.lay_over(offset, buffer)
            bad -= self.held.ranges
        if bad.within(offset, offset + len(buffer)):  # A bad sector may reach beyond the read.
            raise Unreadable(bad, cause, lasting)

    def _mismatching(self, offset: int, buffer: Bytes) -> Ranges:
        try:
            wrong = np.flatnonzero(block_sums(buffer) != self.stored_sums(offset, len(buffer))).tolist()
        except Unreadable:
            return Ranges((offset, offset + len(buffer)))
        return Ranges.of((offset + block * BLOCK, offset + (block + 1) * BLOCK) for block in wrong)

    def write(self, offset: int, data: Bytes) -> None:
        if twin := self.twin:
            try:
                twin.write(offset, data)
            except (DiskError, OSError):
                self.twin = None  # The copy sees this and gives up; the array goes on.
        if not self._sums_offset:
            self.device.write(self._data_offset + offset, data)
        else:
            checksums = block_sums(data)
            if self._noting:
                with contextlib.suppress(OSError):  # On a full host the write may still fit, without its note.
                    sums.note_in_table(self.file, offset, checksums)
            if self._noting and self.volatile:
                for at in range(0, len(data), sums.MOST_LOGGED):
                    self._write_logged(offset + at, data[at : at + sums.MOST_LOGGED])
            else:
                self._write_summed(offset, data, checksums)
        self.held.drop(offset, offset + len(data))
        if self.file.forgets:
            self.unflushed.append((offset, data.copy()))
            self._unflushed_bytes += len(data)
            if self._unflushed_bytes > _MOST_UNFLUSHED_BYTES:
                self.flush()

    def _write_summed(self, offset: int, data: Bytes, checksums: Sums) -> None:
        self.device.write(self._data_offset + offset, data)
        self.device.write(self._sums_at(offset), checksums.view(np.uint8))

    def _write_logged(self, offset: int, data: Bytes) -> None:
        log, old = self._log, read_bytes(self.cache, self._data_offset + offset, len(data))
        sound = np.repeat(block_sums(old) == self.stored_sums(offset, len(data)), BLOCK // SECTOR)
        new = sums.sector_sums(data)
        with log.lock:
            if not log.has_room(len(data)):
                self.device.flush()
                log.empty(self.device)
            log.add(self.device, offset, np.where(sound, sums.sector_sums(old), new), new)
            log.writes_begun += 1
        try:
            self._write_summed(offset, data, block_sums(data))
        finally:
            with log.lock:
                log.writes_ended += 1

    def flush(self, device: Device | None = None) -> None:
        """Make the finished writes durable, through `device` or else all layers."""
        device, log = device or self.device, self._log
        finished, ended = self.unflushed.copy(), log.writes_ended
        device.flush()
        with log.lock:
            for write in finished:
                if self.unflushed and self.unflushed[0] is write:
                    self.unflushed.popleft()
            self._unflushed_bytes = 0
            if log.length and log.writes_begun == ended:
                log.empty(device)

    def forgettable(self) -> list[tuple[int, Bytes]]:
        """Return the writes since the last flush, but for those parts for which something newer is held."""
        return [
            (first, data[first - at : last - at])
            for at, data in self.unflushed.copy()
            for first, last in Ranges((at, at + len(data))) - self.held.ranges
        ]

    def is_vouched_for(self, offset: int, block: Bytes) -> bool:
        """Return whether a write was about to put just this block there."""
        return sums.table_vouches(self.device, offset, block)

    def renew_sum(self, offset: int, block: Bytes) -> None:
        """Give a block the checksum of its content, which the caller knows to be old or new."""
        self.cache.write(self._sums_at(offset), block_sums(block).view(np.uint8), durable=True)

    def mend_logged_sums(self) -> None:
        """Before the first write to a disk: join again the blocks and checksums that its log vouches for."""
        allowed = sums.logged_sectors(self.cache) if self._sums_offset else {}
        for offset in sorted({at - at % BLOCK for at in allowed}):
            block = read_bytes(self.cache, self._data_offset + offset, BLOCK)
            found = enumerate(sums.sector_sums(block).tolist())
            parted = block_sums(block)[0] != self.stored_sums(offset, BLOCK)[0]
            if parted and all(crc in allowed.get(offset + number * SECTOR, ()) for number, crc in found):
                self.renew_sum(offset, block)
        if allowed:
            self._log.empty(self.cache)

    def reserve(self, offset: int, length: int) -> None:
        self.file.reserve(self._data_offset + offset, length)
        if self._sums_offset:
            self.file.reserve(self._sums_at(offset), length // BLOCK * SUM_BYTES)

    def wipe(self, offset: int, length: int) -> bool:
        """Make a range a hole, and return whether that has worked. No fault stands in the way."""
        if (twin := self.twin) and not twin.wipe(offset, length):
            self.twin = None
        self.held.drop(offset, offset + length)
        sums = self._sums_at(offset), length // BLOCK * SUM_BYTES
        return self.file.punch(self._data_offset + offset, length) and (
            not self._sums_offset or self.file.punch(*sums)
        )

    def next_data(self, offset: int) -> int:
        found = self.device.next_data(self._data_offset + offset) - self._data_offset
        if self._sums_offset and found > offset:
            # A checksum over a hole betrays a lost write.
            summed = (self.device.next_data(self._sums_at(offset)) - self._sums_offset) // SUM_BYTES * BLOCK
            found = max(offset, min(found - found % BLOCK, summed))
        if twin := self.twin:
            try:
                found = min(found, twin.next_data(offset))
            except DiskError:
                self.twin = None
        return min(found, self.held.ranges.next_from(offset)) if self.held.extents else found

    def next_hole(self, offset: int) -> int:
        """A medium that cannot tell has none."""
        return self.file.next_hole(self._data_offset + offset) - self._data_offset if self.file.native else FOREVER
