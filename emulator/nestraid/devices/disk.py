"""A disk as the engine sees it: the data area of a device, with its checksums."""

import functools
import itertools

import numpy as np
from numpy.typing import NDArray

from nestraid.devices.device import Bytes, Device, DiskError, Medium, Unreadable, read_bytes
from nestraid.ranges import Ranges

BLOCK = 4096
SUM_BYTES = 4
_serials = itertools.count(1)


@functools.cache
def sum_of_zeros() -> int:
    from nestraid_kernels.crc import crc32c_blocks

    return int(crc32c_blocks(bytes(BLOCK), BLOCK)[0])


def block_sums(data: Bytes) -> NDArray[np.uint32]:
    """Return the stored form of each block's CRC32C. It is 0 for zeros, so a hole is valid."""
    from nestraid_kernels.crc import crc32c_blocks

    return crc32c_blocks(data, BLOCK) ^ np.uint32(sum_of_zeros())


class Disk:
    """Offsets count from the start of the data area. With checksums, all are whole blocks."""

    def __init__(self, file: Medium, data_offset: int, sums_offset: int) -> None:
        self.file = file
        self.device: Device = file
        """The file, or a layer over it."""
        self.twin: Disk | None = None
        """New media that gets every write too, while this disk is copied onto it."""
        self.serial = next(_serials)
        self.errors = 0
        self.transient_errors = 0
        self._data_offset, self._sums_offset = data_offset, sums_offset

    @property
    def plain(self) -> bool:
        """Whether bare system calls on the file do all that this disk would."""
        return self.file.native and self.device is self.file and not self.twin

    def _sums_at(self, offset: int) -> int:
        return self._sums_offset + offset // BLOCK * SUM_BYTES

    def stored_sums(self, offset: int, length: int) -> NDArray[np.uint32]:
        return read_bytes(self.device, self._sums_at(offset), length // BLOCK * SUM_BYTES).view(np.uint32)

    def read_into(self, offset: int, buffer: Bytes, verify: bool = True) -> None:
        bad, cause = Ranges(), "checksum"
        try:
            self.device.read_into(self._data_offset + offset, buffer)
        except Unreadable as error:
            bad, cause = error.ranges.shifted(-self._data_offset), error.cause
        if self._sums_offset:
            bad = bad.aligned(BLOCK)
            if verify:
                bad |= self._mismatching(offset, buffer)
        if bad:
            raise Unreadable(bad, cause)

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
        self.device.write(self._data_offset + offset, data)
        if self._sums_offset:
            self.device.write(self._sums_at(offset), block_sums(data).view(np.uint8))

    def next_data(self, offset: int) -> int:
        found = self.device.next_data(self._data_offset + offset) - self._data_offset
        if self._sums_offset and found > offset:
            # A checksum over a hole betrays a lost write.
            summed = (self.device.next_data(self._sums_at(offset)) - self._sums_offset) // SUM_BYTES * BLOCK
            found = max(offset, min(found - found % BLOCK, summed))
        return found
