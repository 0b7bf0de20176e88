"""The open disks of an array, and the table through which compiled code reaches them."""

from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from nestraid.devices.band import Band
from nestraid.devices.disk import Disk
from nestraid.devices.held import Held
from nestraid.engine.compiled.records import DiskEntry
from nestraid.environment import Environment
from nestraid.meta.config import Config
from nestraid.ranges import EVERYWHERE, Ranges


class Rack:
    """It knows which file lies where, and nothing of what each is good for."""

    def __init__(self, directory: Path, config: Config, disks: dict[str, Disk], environment: Environment) -> None:
        self.directory, self.config, self.environment = directory, config, environment
        self.bands = {node.name: node.bands for node in config.tree.disks}
        self.names = [name for name, bands in self.bands.items() for _ in bands]
        """The disk of each band."""
        self.placings = [config.placing(band) for band in range(len(self.names))]
        self.disks = disks
        """The open file of each slot that has one, in service or not."""
        self.held: dict[str, Held] = defaultdict(Held)
        """By slot, since they also wait for a disk whose file is away."""
        self.table = (DiskEntry * len(self.bands))()
        self._entries: list[DiskEntry] = list(self.table)
        self._columns = np.ctypeslib.as_array(self.table)
        self.fences: dict[str, Ranges] = {}
        """For each disk that is no plain file: where in its data area bare system calls will not do."""
        self.queues = [0] * len(self.bands)
        self.marks: dict[int, int] = {}
        """For each region, a bit for each band that may have unflushed writes there."""
        self.stalls = False
        """Whether some medium may take long to answer."""
        self._rows = config.tree.rows
        self._layered = 0

    def disk(self, band: int) -> Disk:
        return self.disks[self.names[band]]

    def band(self, band: int) -> Band:
        return Band(self.disk(band), self.placings[band])

    def entry(self, band: int) -> DiskEntry:
        """Return the entry of a band's disk in the table."""
        return self._entries[band // self._rows]

    def unflushed(self) -> list[str]:
        """Return the slots that have been written since their last flush."""
        flags = self._columns["unflushed"]
        return [self.names[number * self._rows] for number in np.flatnonzero(flags).tolist()]

    def mask(self, name: str) -> int:
        """Return a bit for each band of a slot."""
        return (1 << self._rows) - 1 << self.bands[name].start if name in self.bands else 0

    def report(self, event: str, band: int, ranges: Ranges, **details: Any) -> None:
        on_disk = self.placings[band].disk_ranges(ranges).extents()
        self.environment.emit(event, node=self.names[band], **details, ranges=on_disk)

    def _wire(self, names: Iterable[str]) -> None:
        fences = dict(self.fences)
        for name in names:
            if bands := self.bands.get(name):
                disk = self.disks.get(name)
                if disk:
                    disk.held = self.held[name]
                if disk and self.environment.direct:
                    disk.file.go_direct()
                fd, serial = (disk.file.direct_fd or disk.file.fd, disk.serial) if disk else (-1, 0)
                entry = self.entry(bands.start)
                entry.allocated *= entry.serial == serial
                entry.fd, entry.serial = fd, serial
                self._layered &= ~self.mask(name)
                self._layered |= 0 if disk and disk.plain else self.mask(name)
                fences.pop(name, None)
                if not disk or not disk.plain:
                    fences[name] = disk.fences() if disk else EVERYWHERE
        self.fences = fences
        self.stalls = any(disk.file.stalls for disk in self.disks.values())
