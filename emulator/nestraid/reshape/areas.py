"""From a range of the array's offsets to the stripes that hold it: to look for data there, or to wipe them."""

from collections.abc import Iterator
from typing import NamedTuple

from nestraid.engine.core import Engine
from nestraid.layout.kinds.parity import Concat
from nestraid.layout.tree import Node
from nestraid.meta.config import Config
from nestraid.ranges import Ranges
from nestraid.state.damagemap import DamageMap


class Area(NamedTuple):
    """Whole stripes of one zone."""

    disks: list[Node]
    start: int
    end: int
    """Band offsets."""

    @property
    def bands(self) -> list[int]:
        return [band for disk in self.disks for band in disk.bands]

    @property
    def ranges(self) -> Ranges:
        return Ranges((self.start, self.end))


def _disks_of_zone(node: Node, number: int) -> list[Node]:
    """A concat has its members' zones one after another. In any other group all members have the same."""
    if len(node.zones) == 2:
        return [each for each in node.walk() if not each.level]
    if not isinstance(node.level, Concat):
        return [disk for member in node.members for disk in _disks_of_zone(member, number)]
    member, inner = [(each, zone) for each in node.members for zone in range(len(each.zones) - 1)][number]
    return _disks_of_zone(member, inner)


def areas_of(config: Config, start: int, end: int) -> Iterator[Area]:
    """Yield the stripes whose last byte lies between two offsets of the array."""
    top, addresses = config.tree.top, config.addresses(config.tree.top)
    while start < min(end, config.size):
        (first, cells), zone_start, zone_end = addresses.zone_at(start)
        low, high = ((at - zone_start) // (cells * config.chunk) for at in (start, min(end, zone_end)))
        if low < high:
            yield Area(_disks_of_zone(top, top.zones.index(first)), low * config.chunk, high * config.chunk)
        start = zone_end


def first_lost(damage: DamageMap, area: Ranges, start: int, end: int) -> int:
    """Return a lost offset from `start` on, in the first stripe of `area` that has one; or else `end`."""
    pieces = damage.lost(area, with_defects=False)
    return next((max(low, start) for low, high in pieces if start < high and low < end), end)


def next_data(engine: Engine, offset: int, end: int) -> int:
    """Return an offset of the array, at most `end`, up to which all is sure to read as zeros."""
    config, top = engine.config, engine.tree.top
    while offset < end:
        (first, cells), zone_start, zone_end = config.addresses(top).zone_at(offset)
        row = (offset - zone_start) // (cells * config.chunk) * config.chunk
        bands = Area(_disks_of_zone(top, top.zones.index(first)), 0, 0).bands if first else top.bands
        with engine.holding(row, row + 1, exclusive=False):  # So that no disk comes back meanwhile.
            before = engine.members.damage
            data = engine.next_data(bands, row, before)
            found = min(end, max(offset, zone_start + data * cells))
            # Holes on the disks in service say nothing of what cannot be decoded from them.
            for damage in (before, engine.members.damage) if found > offset else ():
                if (lost := first_lost(damage, Ranges((row, data)), offset, found)) < found:
                    found = max(offset, lost - (lost - zone_start) % (cells * config.chunk))
        if found < zone_end:
            return found
        offset = zone_end
    return end


def wipe(engine: Engine, area: Area) -> None:
    """Make zeros of held stripes in which nothing lives. Whatever was wrong with them is then right."""
    members, config, wiped, failed = engine.members, engine.config, list[int](), list[int]()
    for node in area.disks:
        if members.slot(node.name).present:
            disk, entry = members.disks[node.name], members.entry(node.bands.start)
            runs, held = _on_disk(config, node, area), disk.held.extents
            whole = all([disk.wipe(start, end - start) for start, end in runs])  # noqa: C419
            (wiped if whole else failed).extend(node.bands)
            entry.unflushed = 1
            entry.allocated = min(entry.allocated, config.data_offset + runs.bounds[0])
            if disk.held.extents is not held:
                members.rewire([node.name])
    with engine.changing():
        damage = members.damage
        if stale := [band for band in wiped if damage.stale.get(band, Ranges()) & area.ranges]:
            members.catch_up(dict.fromkeys(stale, area.ranges))
        for band in damage.defects.keys() & wiped:
            members.clear_defects(band, area.start, area.end)
        for island, torn in damage.torn.items():
            if torn & area.ranges and set(island.bands) <= set(area.bands):
                members.untear(island, area.ranges)
        leave_behind(engine, failed, area.ranges)


def leave_behind(engine: Engine, bands: list[int], ranges: Ranges) -> None:
    """Note that bands may not hold what they should, in stripes that are not live."""
    if bands:
        engine.members.miss(dict.fromkeys(bands, ranges))
        engine.members.set_rebuilding({engine.members.names[band] for band in bands}, True)


def _on_disk(config: Config, disk: Node, area: Area) -> Ranges:
    """The bands of a disk take turns in sets of `stride`, so the same stripes of a set lie in one piece."""
    placings = map(config.placing, disk.bands)
    sets = {(start - start % (stride * chunk), stride) for start, stride, chunk in placings}
    return Ranges.of((base + area.start * stride, base + area.end * stride) for base, stride in sets)
