"""A band: the chunks of one disk that are in the same row of their stripes, as one run of offsets."""

from collections.abc import Iterator
from typing import NamedTuple

from nestraid.devices.device import Bytes, Unreadable
from nestraid.devices.disk import Disk
from nestraid.ranges import Ranges


class Placing(NamedTuple):
    """Where a band lies in its disk's data area: from byte `start` on, in every `stride`-th chunk."""

    start: int
    stride: int
    chunk: int

    def on_disk(self, offset: int) -> int:
        return self.start + offset + offset // self.chunk * self.chunk * (self.stride - 1)

    def in_band(self, disk_offset: int) -> int:
        """Return the first offset of the band at or after a disk offset."""
        stripe, rest = divmod(max(0, disk_offset - self.start), self.stride * self.chunk)
        return stripe * self.chunk + min(rest, self.chunk)

    def band_ranges(self, on_disk: Ranges) -> Ranges:
        return Ranges.of((self.in_band(start), self.in_band(end)) for start, end in on_disk)

    def runs(self, start: int, end: int) -> Iterator[tuple[int, int]]:
        """Cut a range of the band where it is not contiguous on the disk."""
        while start < end:
            stop = end if self.stride == 1 else min(end, start - start % self.chunk + self.chunk)
            yield start, stop
            start = stop

    def disk_ranges(self, ranges: Ranges) -> Ranges:
        runs = (run for pair in ranges for run in self.runs(*pair))
        return Ranges.of((self.on_disk(start), self.on_disk(start) + end - start) for start, end in runs)


class Band(NamedTuple):
    disk: Disk
    placing: Placing

    def read_into(self, offset: int, buffer: Bytes, verify: bool = True) -> None:
        bad, cause, lasting = Ranges(), "", True
        for start, end in self.placing.runs(offset, offset + len(buffer)):
            there = self.placing.on_disk(start)
            try:
                self.disk.read_into(there, buffer[start - offset : end - offset], verify)
            except Unreadable as error:
                bad |= self.placing.band_ranges(error.ranges)
                cause, lasting = error.cause, lasting and error.lasting
        if cause:
            raise Unreadable(bad, cause, lasting)

    def write(self, offset: int, data: Bytes) -> None:
        for start, end in self.placing.runs(offset, offset + len(data)):
            self.disk.write(self.placing.on_disk(start), data[start - offset : end - offset])

    def next_data(self, offset: int) -> int:
        return self.placing.in_band(self.disk.next_data(self.placing.on_disk(offset)))

    def next_hole(self, offset: int) -> int:
        """Return an offset up to which the disk's file has no hole, from `offset` on."""
        return self.placing.in_band(self.disk.next_hole(self.placing.on_disk(offset)))
