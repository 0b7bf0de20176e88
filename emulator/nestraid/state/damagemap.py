"""The damage of an array at one moment, and the data that it costs."""

import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

from nestraid.layout.lines import Spared, Stripe, stripe_of
from nestraid.layout.notation import Shape
from nestraid.layout.recovery import recover
from nestraid.layout.tree import Node
from nestraid.meta.config import Config
from nestraid.plan.damage import NO_BANDS, Damage
from nestraid.ranges import FOREVER, Ranges
from nestraid.state.machine import State

ByBand = Mapping[int, Ranges]


@dataclass(frozen=True)
class DamageMap:
    """A `State` by band. It is never changed, only replaced, so a request needs no lock to consult it."""

    config: Config
    state: State
    absent: frozenset[int]
    stale: dict[int, Ranges]
    """This and `defects` for the disks in service."""
    defects: dict[int, Ranges]
    torn: dict[Node, Ranges]
    spared: Spared = ()
    layered: int = 0
    """A bit for each band whose I/O must go through its device."""
    trusting: bool = False
    """Whether the user has accepted what torn stripes decode to."""
    whole_disks: Damage = field(init=False)
    """The damage wherever nothing is stale, torn or unreadable."""
    patchy: bool = field(init=False)
    """Whether that differs from place to place."""

    def __post_init__(self) -> None:
        spared, stop = self._arranged_at(0)
        object.__setattr__(self, "whole_disks", Damage(self.absent, spared=spared))
        object.__setattr__(self, "patchy", bool(self.stale or self.torn) or stop < FOREVER)

    def _arranged_at(self, offset: int) -> tuple[Spared, int]:
        """Return how the stripes at a band offset differ from the layout's, and up to where they do so alike."""
        if not (recoding := self.state.recoding):
            return self.spared, FOREVER
        how, stop = (recoding.next, recoding.watermark) if offset < recoding.watermark else (recoding.now, FOREVER)
        return (*self.spared, how) if how else self.spared, stop

    @classmethod
    def of(cls, config: Config, state: State, layered: int = 0, trusting: bool = False) -> "DamageMap":
        nodes = config.tree.nodes
        disks = [(nodes[name], slot) for name, slot in state.slots.items() if name in nodes]
        stale: dict[int, Ranges] = {}
        defects: dict[int, Ranges] = {}
        for node, slot in disks:
            if slot.present:
                stale |= config.by_band(node.name, slot.stale)
                defects |= config.by_band(node.name, slot.defects)
        absent = frozenset(band for node, slot in disks if not slot.present for band in node.bands)
        torn = {nodes[name]: area for name, area in state.torn.items() if name in nodes}
        spared = sorted((node.disks.start, slot.spare) for node, slot in disks if slot.spare is not None)
        return cls(config, state, absent, stale, defects, torn, tuple(spared), layered, trusting)

    @functools.cached_property
    def _behind(self) -> dict[int, Ranges]:
        """The stale ranges of the disks that are out."""
        out = ((name, slot) for name, slot in self.state.slots.items() if not slot.present)
        return {band: part for name, slot in out for band, part in self.config.by_band(name, slot.stale).items()}

    def stripe(self, number: int) -> Stripe:
        return stripe_of(self.config.tree, number, self._arranged_at(number * self.config.chunk)[0])

    def damage_at(
        self, offset: int, unreadable: ByBand, destroyed: ByBand | None = None, trusting: bool | None = None
    ) -> tuple[Damage, int]:
        """Return the damage at a band offset, and the offset up to which it stays the same.

        `Damage.gone` is worked out only if `destroyed` is given: the unreadable ranges that will stay so.
        """
        if not self.patchy and not unreadable and destroyed is None:
            return self.whole_disks, FOREVER
        spared, stop = self._arranged_at(offset)

        def hit(by_band: ByBand) -> frozenset[int]:
            nonlocal stop
            places = [(band, *ranges.at(offset)) for band, ranges in by_band.items()]
            stop = min([stop, *(change for _, _, change in places)])
            return frozenset(band for band, inside, _ in places if inside)

        stale, torn = hit(self.stale), NO_BANDS
        failing = hit(unreadable) - stale - self.absent
        for island, area in self.torn.items():
            inside, change = area.at(offset)
            stop, torn = min(stop, change), torn.union(island.bands) if inside else torn
        if (self.trusting and not failing) if trusting is None else trusting:
            torn = NO_BANDS
        gone = NO_BANDS if destroyed is None else hit(self._behind) | (hit(destroyed) & failing)
        return Damage(self.absent, stale, failing, spared, torn, gone), stop

    def segments(
        self, area: Ranges, unreadable: ByBand, destroyed: ByBand | None = None, trusting: bool | None = None
    ) -> Iterator[tuple[int, int, Damage]]:
        """Cut `area` into ranges of equal damage, and yield those in which something is erased."""
        for start, end in area:
            while start < end:
                damage, stop = self.damage_at(start, unreadable, destroyed, trusting)
                if damage.erased:
                    yield start, min(stop, end), damage
                start = stop

    def phases(self, start: int, end: int) -> range:
        """Return one stripe for each phase that a range of band offsets has."""
        first, stop = start // self.config.chunk, -(-end // self.config.chunk)
        return range(first, min(stop, first + self.config.tree.period))

    def covers(self, erased: frozenset[int]) -> bool:
        """Return True where each erased band's own group is sure to decode it: a quick, partial answer."""
        if self.state.recoding and self.config.on_failure == "adapt":
            return not erased
        counts: dict[object, int] = {}
        for disk in {self.config.tree.disk_of(band) for band in erased}:
            group = disk.parent
            assert group and group.level
            counts[group] = counts.get(group, 0) + 1
            if counts[group] > group.level.tolerates or len(group.members) != len(group.disks):
                return False
        return True

    def loses_data(self, damage: Damage, start: int, end: int) -> bool:
        """Return whether some data between two band offsets cannot be read under this damage."""
        if damage.torn.isdisjoint(damage.erased) and self.covers(damage.erased):
            return False
        return any(self._lost_runs(stripe, damage) for stripe in self.phases(start, end))

    def _lost_runs(self, stripe: int, damage: Damage) -> list[int]:
        """Return the first cell of each run that has a lost one."""
        ways, lost = self.config.tree.top.ways, recover(self.stripe(stripe), damage.erased, damage.torn).lost_cells
        return sorted({cell - cell % ways for cell in lost})

    def _lossy(self, area: Ranges, with_defects: bool, trusting: bool | None) -> Iterator[tuple[int, int, Damage]]:
        segments = self.segments(area, self.defects if with_defects else {}, trusting=trusting)
        return ((start, end, damage) for start, end, damage in segments if self.loses_data(damage, start, end))

    def lost(self, area: Ranges | None = None, with_defects: bool = True) -> Iterator[tuple[int, int]]:
        """Yield the start and end of each lost piece of the array whose band offsets lie in `area`."""
        chunk, addresses = self.config.chunk, self.config.addresses(self.config.tree.top)
        for start, end, damage in self._lossy(area or self.config.whole_band, with_defects, None):
            for stripe in range(start // chunk, -(-end // chunk)):
                low, high = max(0, start - stripe * chunk), min(chunk, end - stripe * chunk)
                for cell in self._lost_runs(stripe, damage):
                    yield addresses.range_of(stripe, cell, low, high)

    def lost_bytes(self, with_defects: bool = True, trusting: bool | None = None) -> int:
        """Return the total of `lost`, in a time that does not grow with the disks' size."""
        tree, chunk = self.config.tree, self.config.chunk
        cycle = tree.period * chunk

        def share(limit: int, phase: int) -> int:
            return limit // cycle * chunk + max(0, min(chunk, limit % cycle - phase * chunk))

        return tree.top.ways * sum(
            len(self._lost_runs(stripe, damage))
            * (share(end, stripe % tree.period) - share(start, stripe % tree.period))
            for start, end, damage in self._lossy(self.config.whole_band, with_defects, trusting)
            for stripe in self.phases(start, end)
        )

    def _absent_disks(self) -> set[int]:
        return {band // self.config.tree.rows for band in self.absent}

    def retired(self) -> set[str]:
        """Return the disks out of service that the array, having restriped or adapted, now does without."""
        recoding, tree = self.state.recoding, self.config.tree
        if not recoding or not recoding.now or (recoding.next and self.config.on_failure == "adapt"):
            return set()
        return {tree.disks[number].name for number in recoding.now.retired(tree, self._absent_disks())}

    def shape(self) -> Shape:
        """Return the layout that the disks which are not retired amount to."""
        recoding, tree = self.state.recoding, self.config.tree
        return (
            recoding.now.shape(tree, self._absent_disks())
            if recoding and recoding.now and self.retired()
            else tree.top.shape
        )

    def with_absent(self, absent: frozenset[int]) -> "DamageMap":
        """Return the map that would follow if just these bands were out of service."""
        stale = {band: ranges for band, ranges in (self._behind | self.stale).items() if band not in absent}
        return replace(self, absent=absent, stale=stale)


def merged(*parts: ByBand) -> dict[int, Ranges]:
    """Return the union of some ranges by band."""
    whole: dict[int, Ranges] = {}
    for band, ranges in (pair for part in parts for pair in part.items()):
        whole[band] = whole[band] | ranges if band in whole else ranges
    return whole


def union(by_band: ByBand) -> Ranges:
    """Return the offsets at which any band has a range."""
    return Ranges.of(pair for ranges in by_band.values() for pair in ranges)
