"""The damage of an array at one moment, and the data that it costs."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

from nestraid.layout.lines import Spared, Stripe, stripe_of
from nestraid.layout.recovery import recover
from nestraid.meta.config import Config
from nestraid.meta.superblock import Slot
from nestraid.plan.planner import Damage
from nestraid.ranges import FOREVER, Ranges


@dataclass(frozen=True)
class View:
    """Never changed, only replaced, so a request needs no lock to consult it. Keys are bands."""

    config: Config
    absent: frozenset[int]
    stale: dict[int, Ranges]
    defects: dict[int, Ranges]
    spared: Spared = ()
    layered: int = 0
    """A bit for each band whose I/O must go through its device."""
    whole_disks: Damage = field(init=False)
    """The damage wherever nothing is stale or unreadable."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "whole_disks", Damage(self.absent, spared=self.spared))

    @classmethod
    def of(cls, config: Config, slots: Mapping[str, Slot], layered: int = 0) -> "View":
        nodes, span = config.tree.nodes, config.span
        disks = [(nodes[name], slot) for name, slot in slots.items() if name in nodes]
        stale: dict[int, Ranges] = {}
        defects: dict[int, Ranges] = {}
        for node, slot in disks:
            for by_band, ranges in ((stale, slot.stale), (defects, slot.defects)) if slot.present else ():
                for row, band in enumerate(node.bands) if ranges else ():
                    if part := ranges.within(row * span, (row + 1) * span):
                        by_band[band] = part.shifted(-row * span)
        absent = frozenset(band for node, slot in disks if not slot.present for band in node.bands)
        spared = sorted((node.disks.start, slot.spare) for node, slot in disks if slot.spare is not None)
        return cls(config, absent, stale, defects, tuple(spared), layered)

    def stripe(self, number: int) -> Stripe:
        return stripe_of(self.config.tree, number, self.spared)

    def damage_at(self, offset: int, unreadable: Mapping[int, Ranges]) -> tuple[Damage, int]:
        """Return the damage at a band offset, and the offset up to which it stays the same."""
        if not self.stale and not unreadable:
            return self.whole_disks, FOREVER
        stop = FOREVER
        hit: tuple[set[int], set[int]] = set(), set()
        for bands, damaged in zip(hit, (self.stale, unreadable), strict=True):
            for band, ranges in damaged.items():
                inside, change = ranges.at(offset)
                stop = min(stop, change)
                if inside:
                    bands.add(band)
        return Damage(self.absent, frozenset(hit[0]), frozenset(hit[1] - hit[0] - self.absent), self.spared), stop

    def segments(self, area: Ranges, with_defects: bool = True) -> Iterator[tuple[int, int, frozenset[int]]]:
        """Cut `area` into ranges of equal damage; yield those that have any, with their erased bands."""
        for start, end in area:
            while start < end:
                damage, stop = self.damage_at(start, self.defects if with_defects else {})
                if erased := damage.erased:
                    yield start, min(stop, end), erased
                start = stop

    def phases(self, start: int, end: int) -> range:
        """Return one stripe for each phase that a range of band offsets has."""
        first, stop = start // self.config.chunk, -(-end // self.config.chunk)
        return range(first, min(stop, first + self.config.tree.period))

    def covers(self, erased: frozenset[int]) -> bool:
        """Return True where each erased band's own group is sure to decode it: a quick, partial answer."""
        counts: dict[object, int] = {}
        for disk in {self.config.tree.disk_of(band) for band in erased}:
            group = disk.parent
            assert group and group.level
            counts[group] = counts.get(group, 0) + 1
            if counts[group] > group.level.tolerates or len(group.members) != len(group.disks):
                return False
        return True

    def _lost_runs(self, stripe: int, erased: frozenset[int]) -> list[int]:
        """Return the first cell of each run that has a lost one."""
        ways = self.config.tree.top.ways
        return sorted({cell - cell % ways for cell in recover(self.stripe(stripe), erased).lost_cells})

    def lost(self, area: Ranges | None = None, with_defects: bool = True) -> Iterator[tuple[int, int]]:
        """Yield the start and end of each lost piece of the array whose band offsets lie in `area`."""
        chunk, addresses = self.config.chunk, self.config.addresses(self.config.tree.top)
        for start, end, erased in self.segments(area or self.config.whole_band, with_defects):
            if self.covers(erased) or not any(self._lost_runs(s, erased) for s in self.phases(start, end)):
                continue
            for stripe in range(start // chunk, -(-end // chunk)):
                low, high = max(0, start - stripe * chunk), min(chunk, end - stripe * chunk)
                for cell in self._lost_runs(stripe, erased):
                    yield addresses.range_of(stripe, cell, low, high)

    def lost_bytes(self, with_defects: bool = True) -> int:
        """Return the total of `lost`, in a time that does not grow with the disks' size."""
        tree, chunk = self.config.tree, self.config.chunk
        cycle = tree.period * chunk

        def share(limit: int, phase: int) -> int:
            return limit // cycle * chunk + max(0, min(chunk, limit % cycle - phase * chunk))

        return tree.top.ways * sum(
            len(self._lost_runs(stripe, erased))
            * (share(end, stripe % tree.period) - share(start, stripe % tree.period))
            for start, end, erased in self.segments(self.config.whole_band, with_defects)
            if not self.covers(erased)
            for stripe in self.phases(start, end)
        )

    def without(self, bands: range) -> "View":
        """Return the view that would follow if these bands left service."""
        stale, defects = ({b: r for b, r in old.items() if b not in bands} for old in (self.stale, self.defects))
        return replace(self, absent=self.absent.union(bands), stale=stale, defects=defects)
