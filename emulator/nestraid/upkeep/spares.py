"""Which spare should stand in for which disk. Nothing here changes anything."""

import itertools

from nestraid.engine.members import Members
from nestraid.errors import UsageError
from nestraid.layout.kinds.declustered import Declustered
from nestraid.layout.lines import stand_ins
from nestraid.layout.recovery import recover
from nestraid.layout.tree import Node
from nestraid.meta.config import MAX_SPARES, has_disks
from nestraid.state import machine
from nestraid.state.damagemap import DamageMap
from nestraid.state.machine import State
from nestraid.state.stakes import cost


def ready_spares(members: Members, group: Node) -> list[str]:
    names = members.config.spare_disks_of(group, added=members.state.slots)
    return [name for name in names if members.slot(name).present]


def _chosen_groups(members: Members, node: str | None, count: int) -> list[Node]:
    """Return the groups of disks within a node, or all."""
    if not isinstance(count, int) or not 1 <= count <= MAX_SPARES:
        raise UsageError(f"the count of spares must be from 1 to {MAX_SPARES}, not {count!r}")
    tree = members.config.tree
    groups = [group for group in (tree.top if node is None else tree.node(node)).walk() if has_disks(group)]
    if not groups:
        raise UsageError(f"{node} is a disk; a spare belongs to a group")
    return groups


def places_for_spares(members: Members, node: str | None, count: int) -> list[str]:
    """Return `count` slots in each group: first those whose spare is used or gone, then new ones."""
    places: list[str] = []
    for group in _chosen_groups(members, node, count):
        ready = ready_spares(members, group)
        if len(ready) + count > MAX_SPARES:
            raise UsageError(f"a group takes {MAX_SPARES} spares, and {group.name} has {len(ready)} already")
        names = (group.member_name(f"s{number}") for number in itertools.count())
        places += itertools.islice((name for name in names if name not in ready), count)
    return places


def spares_to_remove(members: Members, node: str | None, count: int) -> list[str]:
    """Return the last `count` spares of each group."""
    names = []
    for group in _chosen_groups(members, node, count):
        if len(ready := ready_spares(members, group)) < count:
            where = f"group {group.name}" if group.parent else "the array"
            hint = "; --group names the group to take them from" * bool(group.parent and node != group.name)
            raise UsageError(f"{where} has {len(ready)} spares ready, so {count} cannot be removed{hint}")
        names += ready[-count:]
    return names


def _needy(members: Members) -> dict[Node, list[Node]]:
    """Return, by group, the disks that are out of service and can be rebuilt."""
    config, damage = members.config, members.damage
    lost: set[int] = set()
    if not damage.covers(damage.absent):
        lost.update(*(recover(damage.stripe(s), damage.absent).lost for s in damage.phases(0, config.span)))
    needy: dict[Node, list[Node]] = {}
    for disk in map(config.tree.disk_of, sorted(damage.absent)[:: config.tree.rows]):
        dropped_out = members.slot(disk.name).state == "missing" and disk.name in members.disks
        if disk.parent and not dropped_out and lost.isdisjoint(disk.bands):
            needy.setdefault(disk.parent, []).append(disk)
    return needy


def _absent_groups(members: Members) -> set[Node]:
    return {group for band in members.damage.absent if (group := members.config.tree.disk_of(band).parent)}


def spare_moves(members: Members) -> dict[str, str]:
    """Return the spare disk for each slot that needs one.

    A spare waits while the disk that it would evict holds data that the others cannot give. It does not
    wait for a bad sector elsewhere, which may never mend: then the evicted disk stays on record.
    """
    config, added = members.config, members.state.slots
    if not any(config.spare_groups or config.spare_disks_of(g, added=added) for g in _absent_groups(members)):
        return {}
    moves: dict[str, str] = {}

    def ready(spare: str) -> bool:
        return spare in members.disks and members.slot(spare).present and spare not in moves.values()

    for group, disks in _needy(members).items():
        own = config.spare_disks_of(group, added=added)
        chosen = dict(zip((disk.name for disk in disks), filter(ready, own), strict=False))
        if group.parent and group.level and len(disks) > max(len(chosen), group.level.tolerates):
            for name, model in config.spare_groups_of(group.parent).items():
                offer = {disk.name: f"{name}.{disk.index}" for disk in disks}
                if all(map(ready, offer.values())):
                    stock = zip(own, config.spare_disks_of(model, name), strict=False)
                    chosen = offer | {to: spare for to, spare in stock if ready(spare) and not ready(to)}
                    break
        if chosen and not members.eviction_cost(moves | chosen, with_defects=False):
            moves |= chosen
    return moves


def distributed_change(members: Members) -> State | None:
    """Return the state in which failed disks have distributed spares, and whole ones have given theirs back."""
    before, config = members.state, members.config
    whole = (n for n, slot in before.slots.items() if slot.spare is not None and slot.present and not slot.stale)
    spares: dict[str, int | None] = dict.fromkeys(whole)
    if any(isinstance(group.level, Declustered) and group.level.spares for group in _absent_groups(members)):
        for group, disks in _needy(members).items():
            if isinstance(group.level, Declustered):
                taken = {spares.get(disk.name, before.slot(disk.name).spare) for disk in group.members}
                free = (n for n in range(group.level.spares) if n not in taken)
                waiting = (disk.name for disk in disks if before.slot(disk.name).spare is None)
                spares |= zip(waiting, free, strict=False)
    if not spares:
        return None
    slots = {name: machine.with_spare(before.slot(name), spare) for name, spare in spares.items()}
    old, new = (
        {line.bands for line in stand_ins(config.tree, DamageMap.of(config, each).spared).values()}
        for each in (before, before.with_slots(slots))
    )
    for _, band in old ^ new:  # It must become another band's copy, or zeros.
        name = members.names[band]
        behind = machine.miss(slots.get(name) or before.slot(name), config.in_slot(band, config.whole_band))
        slots[name] = machine.with_rebuild(behind, True)
    # A spare that is given back may hold the last copy of another disk's chunk.
    return None if cost(config, before, after := before.with_slots(slots)) else after
