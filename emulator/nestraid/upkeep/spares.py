"""Which spare should stand in for which disk. Nothing here changes anything."""

from msgspec.structs import replace

from nestraid.engine.members import Members
from nestraid.engine.view import View
from nestraid.layout.kinds.declustered import Declustered
from nestraid.layout.lines import stand_ins
from nestraid.layout.recovery import recover
from nestraid.layout.tree import Node
from nestraid.meta.superblock import Slot


def _needy(members: Members) -> dict[Node, list[Node]]:
    """Return, by group, the disks that are out of service and can be rebuilt."""
    config, view = members.config, members.view
    lost: set[int] = set()
    if not view.covers(view.absent):
        lost.update(*(recover(view.stripe(s), view.absent).lost for s in view.phases(0, config.span)))
    needy: dict[Node, list[Node]] = {}
    for disk in map(config.tree.disk_of, sorted(view.absent)[:: config.tree.rows]):
        dropped_out = members.slot(disk.name).state == "missing" and disk.name in members.disks
        if disk.parent and not dropped_out and lost.isdisjoint(disk.bands):
            needy.setdefault(disk.parent, []).append(disk)
    return needy


def _absent_groups(members: Members) -> set[Node]:
    return {group for band in members.view.absent if (group := members.config.tree.disk_of(band).parent)}


def spare_moves(members: Members) -> dict[str, str]:
    """Return the spare disk for each slot that needs one."""
    config = members.config
    if not any(config.spare_groups or config.spare_disks_of(group) for group in _absent_groups(members)):
        return {}
    moves: dict[str, str] = {}

    def ready(spare: str) -> bool:
        return spare in members.disks and members.slot(spare).present and spare not in moves.values()

    for group, disks in _needy(members).items():
        own = config.spare_disks_of(group)
        chosen = dict(zip((disk.name for disk in disks), filter(ready, own), strict=False))
        if group.parent and group.level and len(disks) > max(len(chosen), group.level.tolerates):
            for name, model in config.spare_groups_of(group.parent).items():
                offer = {disk.name: f"{name}.{disk.index}" for disk in disks}
                if all(map(ready, offer.values())):
                    stock = zip(own, config.spare_disks_of(model, name), strict=False)
                    chosen = offer | {to: spare for to, spare in stock if ready(spare) and not ready(to)}
                    break
        moves |= chosen
    return moves


def distributed_changes(members: Members) -> dict[str, Slot]:
    """Return the slots as they are once failed disks have distributed spares, and whole ones give theirs back."""
    view, tree = members.view, members.config.tree
    whole = (n for n, slot in members.changed.items() if slot.spare is not None and slot.present and not slot.stale)
    slots = {name: replace(members.slot(name), spare=None) for name in whole}
    if any(isinstance(group.level, Declustered) and group.level.spares for group in _absent_groups(members)):
        for group, disks in _needy(members).items():
            if isinstance(group.level, Declustered):
                taken = {(slots.get(disk.name) or members.slot(disk.name)).spare for disk in group.members}
                free = (n for n in range(group.level.spares) if n not in taken)
                waiting = (disk.name for disk in disks if members.slot(disk.name).spare is None)
                slots |= {
                    name: replace(members.slot(name), spare=n) for name, n in zip(waiting, free, strict=False)
                }
    if not slots:
        return {}
    old, new = (
        {line.bands for line in stand_ins(tree, each.spared).values()}
        for each in (view, View.of(view.config, members.changed | slots))
    )
    for _, band in old ^ new:  # It must become another band's copy, or zeros.
        slot = slots.get(members.names[band]) or members.slot(members.names[band])
        stale = slot.stale | members.in_slot(band, view.config.whole_band)
        slots[members.names[band]] = replace(slot, stale=stale, rebuilding=slot.present)
    # A spare that is given back may hold the last copy of another disk's chunk.
    return slots if View.of(view.config, members.changed | slots).lost_bytes() <= view.lost_bytes() else {}
