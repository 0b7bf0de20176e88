"""Rule 3: what could be read before a change of state, and could not afterwards?"""

from nestraid.meta.config import Config
from nestraid.plan.damage import cells_at_stake
from nestraid.ranges import Ranges
from nestraid.state.damagemap import ByBand, DamageMap, merged
from nestraid.state.machine import State


def cost(
    config: Config,
    before: State,
    after: State,
    area: Ranges | None = None,
    *,
    unreadable: ByBand | None = None,
    destroyed: ByBand | None = None,
    with_defects: bool = True,
) -> Ranges:
    """Return the band offsets, within `area`, at which the change puts data at stake.

    `unreadable` adds to the defects on record. All of those may be readable again one day, but for
    the ones in `destroyed`.
    """
    old, new, tree = DamageMap.of(config, before), DamageMap.of(config, after), config.tree
    bad_before, bad_after = (merged(each.defects if with_defects else {}, unreadable or {}) for each in (old, new))
    costly = []
    for start, end, damage in new.segments(config.whole_band if area is None else area, bad_after):
        while start < end and new.loses_data(damage, start, end):  # What can be read now is not at stake.
            was, old_stop = old.damage_at(start, bad_before, destroyed or {})
            will_be, new_stop = new.damage_at(start, bad_after, destroyed or {})
            stop, islands = min(end, old_stop, new_stop), {tree.island_of(band) for band in will_be.erased}
            stripes = new.phases(start, stop) if was != will_be else ()
            if any(cells_at_stake(tree, island, stripe, was, will_be) for stripe in stripes for island in islands):
                costly.append((start, stop))
            start = stop
    return Ranges.of(costly)
