"""Find the md members on an image: the image itself, or its partitions.

A superblock in the right place need not be the device's own. A mirror with its superblock at the end shows, at its
start, that of an array above it. A 0.90 superblock at the end of the last partition is also at the end of the disk.
So a superblock that lies in another's data area is taken to be that array's content. It is kept aside as *covered*,
since the outer one may be a leftover from the disk's earlier life; `stack` settles that.
"""

from dataclasses import dataclass, field, replace

from nestraid.errors import NestraidError, UsageError
from nestraid.md.model import Member
from nestraid.md.partitions import SECTOR_SIZES, Table, read_table
from nestraid.md.sources import Source, Window, innermost
from nestraid.md.superblock import Damaged, places, read_superblock


@dataclass
class Finds:
    members: list[Member] = field(default_factory=list)
    covered: list[Member] = field(default_factory=list)
    """Those covered ones that could stand alone, and are no older than what covers them."""
    damage: list[str] = field(default_factory=list)


def search_device(source: Source, partition: int | None = None) -> Finds:
    """Look in the four places of one device, without sorting out what is found."""
    finds = Finds()
    for metadata, offset in places(source.size).items():
        try:
            if superblock := read_superblock(source, metadata, offset):
                finds.members.append(Member(source, superblock, partition))
        except Damaged as cause:
            finds.damage = [f"{source.name} has a damaged md superblock: {cause}"]
    # Only an image that was cut short can be too small for its own superblock, and that leaves none at its end.
    misfits = [
        m for m in finds.members if not m.fits and (finds.damage or m.superblock.metadata in ("0.90", "1.0"))
    ]
    finds.members = [member for member in finds.members if member not in misfits]
    if misfits and not finds.damage:
        finds.damage = [f"{source.name} ends with the md superblock of something larger than itself"]
    if finds.members:
        finds.damage = []
    return finds


def search_image(image: Source) -> Finds:
    """Refuse an image that holds no member."""
    whole, (table, parts) = search_device(image), _search_partitions(image)
    claimed = {_address(member) for member in parts.members}
    found = [replace(m, beside_table=table is not None) for m in whole.members if _address(m) not in claimed]
    finds = sort_out(found + parts.members)
    # What looks like a table on a member is its array's content, and need make no sense here.
    if not any(member.partition is None for member in finds.members):
        finds.damage = parts.damage or whole.damage * (not finds.members)
        if table and table.damage:
            finds.damage.append(f"{image.name} may have partitions that cannot be found: {table.damage}")
    if finds.members:
        return finds
    way_out = "leave it out, or describe the array with --layout"
    if finds.damage:
        raise NestraidError(f"{finds.damage[0]}; {way_out}")
    where = ", nor has any of its partitions" if table and table.partitions else ""
    raise UsageError(f"{image.name} has no md superblock{where}; {way_out}")


def partitions_of(image: Source, table: Table | None) -> dict[int, Source]:
    return {
        number: Window(image, start, size, f"partition {number} of {image.name}")
        for number, start, size in (table.partitions if table else ())
    }


def _search_partitions(image: Source) -> tuple[Table | None, Finds]:
    """Go by the sector size under which the partitions hold something, or else by the usual one."""
    outcomes = []
    for sector_bytes in SECTOR_SIZES:
        table, finds = read_table(image, sector_bytes), Finds()
        for number, partition in partitions_of(image, table).items():
            found = search_device(partition, number)
            finds.members += found.members
            finds.damage += found.damage
        if finds.members:
            return table, finds
        outcomes.append((table, finds))
    return next((outcome for outcome in outcomes if outcome[0] and outcome[0].partitions), outcomes[0])


def _address(member: Member) -> int:
    return innermost(member.source)[1] + member.superblock.offset


def _holds(outer: Member, inner: Member) -> bool:
    start, superblock = innermost(outer.source)[1], outer.superblock
    return start + superblock.data_offset <= _address(inner) < start + superblock.data_offset + superblock.available


def _covers(outer: Member, inner: Member) -> bool:
    """Where each lies in the other's data area, the earlier one is the device's own, unless it is too large."""
    if _holds(outer, inner) and _holds(inner, outer):
        return (not outer.fits, _address(outer)) < (not inner.fits, _address(inner))
    return _holds(outer, inner)


def sort_out(found: list[Member]) -> Finds:
    finds = Finds()
    for member in found:
        covers = [outer.superblock.created for outer in found if outer is not member and _covers(outer, member)]
        if not covers:
            finds.members.append(member)
        elif member.fits and member.superblock.created >= max(covers):
            finds.covered.append(member)
    return finds
