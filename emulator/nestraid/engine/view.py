"""The damage of an array at one moment, and the data that it costs."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from nestraid.layout.recovery import recover
from nestraid.meta.config import Config
from nestraid.meta.superblock import Slot
from nestraid.plan.planner import Damage
from nestraid.ranges import FOREVER, Ranges


@dataclass(frozen=True)
class View:
    """Never changed, only replaced, so a request needs no lock to consult it. Keys are disk numbers."""

    config: Config
    absent: frozenset[int]
    stale: dict[int, Ranges]
    defects: dict[int, Ranges]
    layered: int = 0
    """A bit for each disk whose I/O must go through its device."""
    _whole_disks: Damage = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_whole_disks", Damage(self.absent))

    @classmethod
    def of(cls, config: Config, slots: Mapping[str, Slot], layered: int = 0) -> "View":
        nodes = config.tree.nodes
        disks = {nodes[name].disks.start: slot for name, slot in slots.items() if name in nodes}
        return cls(
            config,
            frozenset(disk for disk, slot in disks.items() if not slot.present),
            {disk: slot.stale for disk, slot in disks.items() if slot.present and slot.stale},
            {disk: slot.defects for disk, slot in disks.items() if slot.present and slot.defects},
            layered,
        )

    def damage_at(self, offset: int, unreadable: Mapping[int, Ranges]) -> tuple[Damage, int]:
        """Return the damage at a disk offset, and the offset up to which it stays the same."""
        if not self.stale and not unreadable:
            return self._whole_disks, FOREVER
        stop = FOREVER
        hit: tuple[set[int], set[int]] = set(), set()
        for disks, damaged in zip(hit, (self.stale, unreadable), strict=True):
            for disk, ranges in damaged.items():
                inside, change = ranges.at(offset)
                stop = min(stop, change)
                if inside:
                    disks.add(disk)
        return Damage(self.absent, frozenset(hit[0]), frozenset(hit[1] - hit[0] - self.absent)), stop

    def segments(self, area: Ranges, with_defects: bool = True) -> Iterator[tuple[int, int, frozenset[int]]]:
        """Cut `area` into ranges of equal damage; yield those that have any, with their erased disks."""
        for start, end in area:
            while start < end:
                damage, stop = self.damage_at(start, self.defects if with_defects else {})
                if erased := damage.erased:
                    yield start, min(stop, end), erased
                start = stop

    def phases(self, start: int, end: int) -> range:
        """Return one stripe for each phase that a range of disk offsets has."""
        first, stop = start // self.config.chunk, -(-end // self.config.chunk)
        return range(first, min(stop, first + self.config.tree.period))

    def covers(self, erased: frozenset[int]) -> bool:
        """Return True where each erased disk's own group is sure to decode it: a quick, partial answer."""
        counts: dict[object, int] = {}
        for disk in erased:
            group = self.config.tree.disks[disk].parent
            assert group
            counts[group] = counts.get(group, 0) + 1
            if counts[group] > group.checks or len(group.members) != len(group.disks):
                return False
        return True

    def lost(self, area: Ranges | None = None, with_defects: bool = True) -> Iterator[tuple[int, int]]:
        """Yield the start and end of each lost piece of the array whose disk offsets lie in `area`."""
        tree, chunk = self.config.tree, self.config.chunk
        for start, end, erased in self.segments(area or self.config.whole_disk, with_defects):
            if self.covers(erased):
                continue
            if not any(recover(tree.stripe(s), erased).lost_cells for s in self.phases(start, end)):
                continue
            for stripe in range(start // chunk, -(-end // chunk)):
                low, high = max(0, start - stripe * chunk), min(chunk, end - stripe * chunk)
                for cell in recover(tree.stripe(stripe), erased).lost_cells:
                    base = (stripe * tree.cells + cell) * chunk
                    yield base + low, base + high

    def lost_bytes(self, with_defects: bool = True) -> int:
        """Return the total of `lost`, in a time that does not grow with the disks' size."""
        tree, chunk = self.config.tree, self.config.chunk
        cycle = tree.period * chunk

        def share(limit: int, phase: int) -> int:
            return limit // cycle * chunk + max(0, min(chunk, limit % cycle - phase * chunk))

        return sum(
            len(recover(tree.stripe(stripe), erased).lost_cells)
            * (share(end, stripe % tree.period) - share(start, stripe % tree.period))
            for start, end, erased in self.segments(self.config.whole_disk, with_defects)
            if not self.covers(erased)
            for stripe in self.phases(start, end)
        )

    def without(self, disks: set[int]) -> "View":
        """Return the view that would follow if these disks left service."""
        stale, defects = ({d: r for d, r in old.items() if d not in disks} for old in (self.stale, self.defects))
        return View(self.config, self.absent | disks, stale, defects)
