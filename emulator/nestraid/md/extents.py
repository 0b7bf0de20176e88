"""Lay an array's zones on its members' data areas, as its newest superblock describes them.

During a reshape there are two geometries. md moves the data from one end of the array to the other, and records
how far it has come. Growing runs forwards and shrinking backwards, so that the new stripes are written where the
old ones have already been read:

    forwards    | new geometry      | old geometry                  |
    backwards   | old geometry                  | new geometry      |

The array keeps the smaller of the two sizes until the reshape ends.
"""

from collections.abc import Mapping
from dataclasses import replace

from nestraid.md.geometry import Geometry
from nestraid.md.model import Member
from nestraid.md.placement import Zone, zones_of
from nestraid.md.sources import Window
from nestraid.md.superblock import Superblock
from nestraid.md.volume import Extent
from nestraid.ranges import FOREVER, Ranges

_PARITY_PAGE = 4096


def extents_of(newest: Superblock, sizes: list[int], members: Mapping[int, Member]) -> list[Extent]:
    """`sizes` holds the bytes to use of each role, and `members` those to read from."""
    if not (reshape := newest.reshape):
        return _in_geometry(newest, newest.geometry, sizes, members, reshaped=False)
    if newest.geometry.parity_checks:
        sizes = [size - size % max(newest.geometry.chunk, reshape.geometry.chunk) for size in sizes]
    old = _in_geometry(newest, newest.geometry, sizes, members, reshaped=False)
    new = _in_geometry(newest, reshape.geometry, sizes, members, reshaped=True)
    end = min(old[-1].zone.end, new[-1].zone.end)
    lower, upper = (old, new) if reshape.backwards else (new, old)
    return [
        *(replace(extent, zone=extent.zone.within(0, min(reshape.position, end))) for extent in lower),
        *(replace(extent, zone=extent.zone.within(reshape.position, end)) for extent in upper),
    ]


def _in_geometry(
    newest: Superblock, geometry: Geometry, sizes: list[int], members: Mapping[int, Member], reshaped: bool
) -> list[Extent]:
    areas = {role: _data_area(member, sizes[role], reshaped) for role, member in members.items()}
    zones = zones_of(geometry, sizes)
    if not geometry.redundant or geometry.width == 1:
        return [Extent(zone, areas) for zone in zones]
    (zone,) = zones
    if geometry.parity_checks:
        synced = newest.synced // zone.chunk * zone.stripe_bytes
    else:
        zone, synced = _as_md_reads_copies(zone, newest, members), newest.synced
    return [Extent(zone.within(0, synced), areas), Extent(zone.within(synced, FOREVER), areas, in_doubt=True)]


def _as_md_reads_copies(zone: Zone, newest: Superblock, members: Mapping[int, Member]) -> Zone:
    """Where copies may differ, md reads the first working one, and a write-mostly one last.

    A working member whose image is absent keeps its place, since the others may never have been given its data.
    """
    working = list(newest.roles.values())

    def rank(role: int) -> int:
        own = members[role].superblock if role in members else None
        if role not in working or (own and own.rebuilt < FOREVER and working.count(role) == 1):
            return 2
        return int(bool(own and own.write_mostly and newest.geometry.level == 1))

    return zone.preferring(rank)


def bad_blocks(superblock: Superblock, data_offset: int) -> Ranges:
    """Return the listed blocks within a data area. The parity levels pass over every page that has one."""
    listed = superblock.bad_blocks.within(data_offset, FOREVER).shifted(-data_offset)
    return listed.aligned(_PARITY_PAGE) if superblock.geometry.parity_checks else listed


def _data_area(member: Member, size: int, reshaped: bool) -> Window:
    superblock = member.superblock
    offset, rebuilt = superblock.new_data_offset if reshaped else superblock.data_offset, superblock.rebuilt
    if superblock.reshape and not reshaped and rebuilt < FOREVER:
        rebuilt = 0  # A reshape fills a member with new stripes only.
    return Window(member.source, offset, size, distrusted=bad_blocks(superblock, offset).plus(rebuilt, FOREVER))


def reshape_overlaps(superblock: Superblock, size: int) -> bool:
    """Return whether the reshape's next step writes over old stripes that it has yet to record as moved.

    That is so at the start of a growth, and throughout a reshape in place. mdadm keeps those stripes in a backup
    file, since a stop may leave them half overwritten, and the superblocks do not say whether it has.
    """
    old, reshape = superblock.geometry, superblock.reshape
    if not reshape or (reshape.position == 0 if reshape.backwards else reshape.position >= size):
        return False
    moved, step = superblock.new_data_offset - superblock.data_offset, max(old.chunk, reshape.geometry.chunk)
    if not old.parity_checks:
        return abs(moved) < step
    written = moved + reshape.position // (reshape.geometry.width - old.parity_checks)
    old_rows, partly = divmod(reshape.position, (old.width - old.parity_checks) * old.chunk)
    if reshape.backwards:
        return written - step < (old_rows + bool(partly)) * old.chunk
    return written + step > old_rows * old.chunk
