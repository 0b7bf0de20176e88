"""Mark the region of a write before it happens, so that a crash in its middle can be made good."""

from collections.abc import Callable, Iterable

import numpy as np

from nestraid.devices.disk import Disk
from nestraid.engine.locks import StripeLocks
from nestraid.engine.members import Members
from nestraid.meta.bitmap import region_bytes, write_bitmap
from nestraid.plan.program import masked_bands
from nestraid.ranges import Ranges


class Marks:
    """Which regions of which bands are being written. Only `bitmap` consistency stores them."""

    def __init__(self, members: Members) -> None:
        self._members = members
        self._region = members.config.region
        self._stored = members.config.consistency == "bitmap"
        regions = -(-members.config.span // self._region)
        self.recent = np.zeros(regions, np.uint8)
        """Set for the regions that were written since the last sweep."""
        self.published = np.zeros((regions, -(-len(members.names) // 8)), np.uint8)
        """The marks as bits, for compiled writes. One is here only while it is durable and not being cleared."""

    def mark(self, mask: int, start: int, end: int) -> bool:
        """Return False if a disk failed, and the write must be planned anew."""
        members = self._members
        for region in range(start // self._region, (end - 1) // self._region + 1):
            self.recent[region] = True
            if mask & ~members.marks.get(region, 0):
                with members.mutex:
                    old = members.marks.get(region, 0)
                    if not self._store(mask & ~old, {**members.marks, region: old | mask}, durable=True):
                        return False
                    members.marks[region] = old | mask
                    self._publish([region])
        return True

    def _publish(self, regions: Iterable[int]) -> None:
        for region in regions:
            bits = self._members.marks.get(region, 0).to_bytes(self.published.shape[1], "little")
            self.published[region] = np.frombuffer(bits, np.uint8)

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
            idle = [region for region in members.marks if not self.recent[region]]
            self.recent[list(members.marks)] = False
            self.published[idle] = 0  # First, so that a compiled write has either ended below, or never begins.
            try:
                busy = Ranges.of((start * chunk, end * chunk) for start, end in locks.being_written())
                self._clear({r for r in idle if not busy.within(r * self._region, (r + 1) * self._region)})
            finally:
                self._publish(idle)

    def clear_all(self) -> None:
        """No write may be under way."""
        with self._members.mutex:
            regions = list(self._members.marks)
            self.recent[regions] = self.published[regions] = 0
            self._clear(set(regions))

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
            if self.recent[region]:
                members.marks[region] = bands
            else:
                mask |= bands
        members.unmark(region_bytes(regions - members.marks.keys(), members.config))
        self._store(mask, members.marks, durable=False)

    def forget(self, name: str) -> None:
        """Start a new or returning disk with an empty bitmap. The caller holds all stripes."""
        members = self._members
        members.marks = {region: mask & ~members.mask(name) for region, mask in members.marks.items()}
        self._publish(members.marks)
        self._store(members.mask(name), {}, durable=False)


def _bitmap_writer(bands: int, marks: dict[int, int], durable: bool) -> Callable[[Disk], None]:
    regions = [region for region, mask in marks.items() if mask & bands]
    return lambda disk: write_bitmap(disk.device, regions, durable)
