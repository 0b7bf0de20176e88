"""Make one array of its members, or refuse it by name."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

from nestraid.errors import NestraidError
from nestraid.md import doubts
from nestraid.md.extents import bad_blocks, extents_of
from nestraid.md.fields import Unsupported
from nestraid.md.geometry import LINEAR, ZONE_ORDERS, Geometry
from nestraid.md.model import MdArray, Member, Risk, Seat
from nestraid.md.placement import copies_collide, zones_of
from nestraid.md.roles import Roles, assign, to_force
from nestraid.md.superblock import Superblock
from nestraid.md.volume import Volume
from nestraid.ranges import FOREVER


@dataclass(frozen=True)
class Wishes:
    """What the user has added to the superblocks."""

    force: bool = False
    """Whether to bring back members that dropped out, where there are too few without them."""
    zone_order: str | None = None
    """For a RAID 0 whose superblocks do not give it."""


def assemble(members: Sequence[Member], wishes: Wishes) -> MdArray:
    """The members share a UUID."""
    roles = assign(members)
    newest = roles.newest.superblock
    for member in (roles.newest, *roles.current.values()):
        _refuse_unsupported(member)
    geometry = max(_geometries(newest), key=lambda each: each.width)
    sizes = _sizes(roles, geometry)
    if geometry.level == 0:
        newest = replace(newest, geometry=with_zone_order(geometry, sizes, wishes.zone_order, roles.newest.name))

    dropouts = to_force(roles, lambda present: _enough(newest, sizes, present))
    forced = dropouts if wishes.force else {}
    for member in forced.values():
        _refuse_unsupported(member)
    serving = roles.current | forced
    volume = Volume(f"md array {newest.uuid[:8]}", extents_of(newest, sizes, serving))
    if not volume.size:
        raise Unsupported(roles.newest.name, "a size of less than one stripe")

    lowest = min((member.superblock.events for member in roles.current.values()), default=newest.events)
    array = MdArray(newest.uuid, geometry, volume, sizes, _seats(roles, serving, sizes), (lowest, newest.events))
    array.unused = [_seat(member, _use_of(member, roles)) for member in roles.others]
    for member in forced.values():
        own = member.superblock
        text = f"{roles.lag(member)}, and whatever was written after it dropped out may read back wrong"
        array.risks.append(Risk(f"dropped {own.uuid} {own.number} {own.events}", text, "Leave it out"))
    if dropouts and not forced:
        array.dropouts = ", and ".join(map(roles.lag, dropouts.values()))
    doubts.examine(array, roles, serving)
    return array


def _geometries(superblock: Superblock) -> list[Geometry]:
    return [superblock.geometry, *([superblock.reshape.geometry] if superblock.reshape else [])]


def _refuse_unsupported(member: Member) -> None:
    superblock = member.superblock
    if flaw := next(iter(superblock.refused), "") or superblock.geometry.flaw():
        raise Unsupported(member.name, flaw)
    if any(copies_collide(geometry) for geometry in _geometries(superblock) if not geometry.flaw()):
        raise Unsupported(member.name, "a RAID 10 layout in which md writes the copies of two chunks to one place")
    if superblock.reshape and (flaw := _reshape_flaw(superblock)):
        raise Unsupported(member.name, flaw)
    if superblock.has_journal and (superblock.reshape or not superblock.geometry.parity_checks):
        raise Unsupported(member.name, "a write journal, at a level or in a reshape where md allows none")
    at_start = superblock.metadata in ("1.1", "1.2")
    overlaps = at_start and min(superblock.data_offset, superblock.new_data_offset) <= superblock.offset
    too_small = superblock.geometry.redundant and superblock.used > superblock.available
    if overlaps or (too_small and superblock.role is not None):
        raise NestraidError(f"{member.name} has a damaged md superblock: its data area cannot be; leave it out")


def _reshape_flaw(superblock: Superblock) -> str:
    old, new = _geometries(superblock)
    assert superblock.reshape
    if old.level != new.level:
        return f"a reshape under way from level {old.level} to level {new.level}"
    if flaw := new.flaw():
        return f"a reshape under way to {flaw}"
    if old.parity_checks:
        aligned = superblock.reshape.position % (new.chunk * (new.width - new.parity_checks)) == 0
        return "" if aligned else "a reshape under way that stands within a stripe"
    if old.level == 10 and all(each.copies.far == 1 or each.copies.offset for each in (old, new)):
        return ""
    return f"a reshape under way of a kind that md cannot do to a {old.title}"


def _sizes(roles: Roles, geometry: Geometry) -> list[int]:
    """Return the bytes to use of each role."""
    if geometry.redundant:
        return [roles.newest.superblock.used] * geometry.width
    known = {role: member.superblock.available for role, member in (roles.dropped | roles.current).items()}
    if absent := [role for role in range(geometry.width) if role not in known]:
        if geometry.level == LINEAR or len({size // geometry.chunk for size in known.values()}) != 1:
            raise NestraidError(
                f"the {geometry.title} of {roles.newest.name} lacks its member number {absent[0]}, counted from 0. "
                "Only that member knows its size, which decides where the rest of the data lies"
            )
        known |= dict.fromkeys(absent, max(known.values()))
    return [known[role] for role in range(geometry.width)]


def with_zone_order(geometry: Geometry, sizes: list[int], wish: str | None, member: str) -> Geometry:
    """Settle the layout of a RAID 0. Like md, do not guess it where it matters."""
    if geometry.layout in ZONE_ORDERS:
        if wish not in (None, recorded := ZONE_ORDERS[geometry.layout]):
            raise NestraidError(f"{member} records the {recorded} zone order; leave --zone-order out")
        return geometry
    choices = {name: replace(geometry, layout=layout) for layout, name in ZONE_ORDERS.items()}
    if wish is None and zones_of(choices["original"], sizes) != zones_of(choices["alternate"], sizes):
        raise NestraidError(
            f"the RAID 0 of {member} has members of unequal size, and no record of its zone order.\n"
            "Give --zone-order original if Linux before 3.14 wrote it, or --zone-order alternate for a later one."
        )
    return choices[wish or "original"]


def _enough(newest: Superblock, sizes: list[int], present: Collection[int]) -> bool:
    """Return whether these roles give all the data."""
    return all(
        sum(spot.role in present for spot in stripe.spots) >= stripe.data
        for geometry in _geometries(newest)
        for zone in zones_of(geometry, sizes)
        for stripe in zone.round
    )


def _seats(roles: Roles, serving: Mapping[int, Member], sizes: list[int]) -> dict[int, Seat]:
    seats = {role: _seat(member, "stale", sizes[role]) for role, member in roles.dropped.items()}
    for role, member in serving.items():
        superblock, size = member.superblock, sizes[role]
        offset, unbuilt = superblock.data_offset, max(0, size - superblock.rebuilt)
        unreadable = member.source.gaps.within(offset, offset + size).shifted(-offset)
        unreadable |= bad_blocks(superblock, offset).within(0, size)
        state = "stale" if unbuilt else "optimal" if role in roles.current else "forced"
        seats[role] = _seat(member, state, unbuilt, unreadable.total)
    return seats


def _seat(member: Member, state: str, stale_bytes: int = 0, unreadable_bytes: int = 0) -> Seat:
    return Seat(member.source, member.superblock.data_offset, state, stale_bytes, unreadable_bytes, member.array)


def _use_of(member: Member, roles: Roles) -> str:
    superblock = member.superblock
    if superblock.journal_tail is not None:
        return "journal"
    waiting = superblock.role is None or (roles.is_fresh(member) and superblock.rebuilt < FOREVER)
    return "spare" if waiting else "stale"
