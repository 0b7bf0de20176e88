"""What a user asks for, the geometry that follows from it, and which disks stay."""

from typing import NamedTuple

import msgspec

from nestraid.devices.drive import Drive
from nestraid.engine.members import Members
from nestraid.errors import NestraidError, UsageError
from nestraid.layout.codefile import read_layout, split_remotes
from nestraid.layout.tree import Layout
from nestraid.meta.config import MAX_SPARES, Config, configure, has_disks, suits, usual_reads
from nestraid.meta.superblock import Record, Reshape, Slot
from nestraid.state.damagemap import DamageMap
from nestraid.state.machine import State
from nestraid.units import format_size, parse_size
from nestraid.upkeep.spares import ready_spares
from nestraid.upkeep.status import tolerance


class Wish(NamedTuple):
    """What is None stays as it is."""

    layout: str
    disk_size: int | str | None = None
    chunk: int | str | None = None
    checksums: bool | None = None
    consistency: str | None = None
    size: int | str | None = None
    """The new size, by which the user agrees to lose what lies beyond it."""


class Geometry(msgspec.Struct, frozen=True):
    layout: str
    size: int
    disks: int
    disk_size: int
    chunk: int
    checksums: bool
    consistency: str
    tolerates: int

    @classmethod
    def of(cls, config: Config) -> "Geometry":
        sizes = config.size, len(config.tree.disks), config.disk_size, config.chunk
        return cls(config.layout, *sizes, bool(config.sums_offset), config.consistency, tolerance(config.tree))

    @classmethod
    def now(cls, members: Members) -> "Geometry":
        """Like `of`, without the disks that are retired."""
        created, shape = cls.of(members.config), members.damage.shape()
        if not members.damage.retired():
            return created
        return msgspec.structs.replace(
            created, layout=str(shape), disks=shape.disks, tolerates=tolerance(Layout(shape))
        )


class ReshapeReport(msgspec.Struct):
    before: Geometry
    after: Geometry
    bytes_moved: int = 0
    """The array's bytes, without holes. It and `seconds` count from the opening, or in a dry run what is left."""
    seconds: float = 0.0
    drive: Drive | None = None
    """In a dry run: the modelled drive that `seconds` is for."""


def target_of(members: Members, wish: Wish, array_id: str) -> Config:
    """Check a wish against the array's present geometry, and return the new one."""
    old = members.config
    layout, uris = split_remotes(wish.layout)
    if uris:
        raise UsageError(
            "a reshape takes no remote disks; swap them in afterwards with `nestraid replace --remote`"
        )
    shape = read_layout(layout)
    groups = [group for group in old.tree.nodes.values() if group.level and has_disks(group)]
    spares = max(len(ready_spares(members, g)) - (g.level.spare_disks if g.level else 0) for g in groups)
    new = configure(
        array_id,
        layout,
        old.disk_size if wish.disk_size is None else wish.disk_size,
        old.chunk if wish.chunk is None else wish.chunk,
        max(0, min(spares, MAX_SPARES)),
        old.spare_groups if any(member.level for member in shape.members) else 0,
        old.consistency if wish.consistency is None else wish.consistency,
        bool(old.sums_offset) if wish.checksums is None else wish.checksums,
        None if old.reads == usual_reads(old.tree) else old.reads,
        old.drive,
        old.on_failure if old.on_failure and suits(Layout(shape), old.on_failure) else None,
    )
    if wish.size is not None:
        named = parse_size(wish.size, "size")
        if named != new.size and named != parse_size(format_size(new.size)):  # As we print it will do.
            raise UsageError(f"{new.layout} would hold {new.size} bytes ({format_size(new.size)}), not {wish.size}")
    return new


def kept_disks(members: Members, new: Config) -> dict[str, str]:
    """Return the old slot of each new one that has a disk already: the same name if there is one, else in order."""
    old, kept = members.config, dict[str, str]()
    retired = members.damage.retired()
    old_spares = old.slot_names(members.state.slots)[len(old.tree.disks) :]
    for olds, news in (
        (
            [disk.name for disk in old.tree.disks if disk.name not in retired],
            [disk.name for disk in new.tree.disks],
        ),
        ([name for name in old_spares if members.slot(name).present], new.slot_names()[len(new.tree.disks) :]),
    ):
        same = set(olds) & set(news)
        kept |= {name: name for name in news if name in same}
        kept |= zip((n for n in news if n not in same), (n for n in olds if n not in same), strict=False)
    return kept


def first_record(members: Members, new: Config, dropouts: set[str]) -> Record:
    """Return the record with which the new half is made. A disk that is out of service stays out."""
    old, new_id = members.config, members.environment.new_id
    record_id, kept, slots = new_id(), kept_disks(members, new), {}
    for name in new.slot_names():
        slot = members.slot(kept[name]) if name in kept else Slot(new_id())
        if slot.present:
            slots[name] = Slot(slot.media)
        else:
            away = slot.state == "missing" and slot.media in dropouts
            slots[name] = Slot(slot.media, "missing" if away else "failed", (record_id,), 1)
    state = State().with_slots(slots)
    if DamageMap.of(new, state).lost_bytes():
        out = ", ".join(kept[name] for name, slot in slots.items() if not slot.present)
        raise NestraidError(f"{new.layout} does not work without disk {out}; replace or put back what is out first")
    mark = Reshape(
        "new",
        old.array_id,
        min(old.size, new.size),
        0,
        kept,
        members.record.generation * (not members.lag and bool(members.in_service())),
    )
    return Record(1, record_id, (), False, record_id, dict(state.slots), exact=True, reshape=mark)
