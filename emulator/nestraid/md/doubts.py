"""Name the ways in which an assembled array's bytes may be wrong.

A *note* is something that md would pass over and the user should hear. A *risk* is a guess that is made only with
the user's leave.
"""

from collections.abc import Mapping

from nestraid.md import journal
from nestraid.md.extents import reshape_overlaps
from nestraid.md.geometry import Geometry
from nestraid.md.model import MdArray, Member, Risk
from nestraid.md.roles import Roles
from nestraid.md.sources import Image
from nestraid.units import format_duration, format_size

_ROUNDING_090 = 64 << 10


def examine(array: MdArray, roles: Roles, serving: Mapping[int, Member]) -> None:
    """Add to the array's notes and risks. `serving` holds the members that it reads from."""
    title = f"the {array.geometry.title} of {roles.newest.name}"
    for member in serving.values():
        if not member.fits:
            missing = format_size(member.superblock.data_end - member.source.size)
            array.notes.append(f"{member.name} is {missing} shorter than its superblock says")
    _copied_apart(array, roles)
    _unclean_stop(array, title)
    _reshape(array, title, serving)
    _journal(array, title, roles)
    _unknown_size(array, title, serving)
    _unknown_start(array, serving)


def _copied_apart(array: MdArray, roles: Roles) -> None:
    """Equal event counts do not show that two images are equally new.

    md counts up when writes begin, and back down when they end, so an array can be used for months under one
    count. But it writes one time to all its members, and so a difference there shows a copy from another moment.
    Where the counts differ too, it may as well be a crash between two superblocks, which is harmless.
    """
    members = sorted(roles.current.values(), key=lambda each: (-each.superblock.updated, each.name))
    for member in members:
        own = member.superblock
        if not (later := [other for other in members if other.superblock.updated > own.updated]):
            continue
        other = min(later, key=lambda each: each.superblock.events != own.events)
        latest = other.superblock
        gap = format_duration(latest.updated - own.updated)
        before = f"{member.name} was last written {gap} before {other.name}"
        if own.events == latest.events:
            text = f"{before}, so it is an earlier copy of its disk, and may lack what was written since"
            key = f"earlier {array.uuid} {own.number} {own.updated} {latest.updated}"
            array.risks.append(Risk(key, text, "Leave it out or copy its disk again"))
        else:
            array.notes.append(f"{before}, which a crash can cause; if it is an earlier copy, leave it out")


def _unclean_stop(array: MdArray, title: str) -> None:
    """Whatever keeps data from being read in place counts: an absent member, a short image, a loss below."""
    if not (doubtful := [extent for extent in array.volume.extents if extent.in_doubt]):
        return
    size = format_size(sum(extent.zone.end - extent.zone.start for extent in doubtful))
    stopped = f"{title} stopped uncleanly or before its resync had finished"
    parity = array.geometry.parity_checks
    if guessed := sum(extent.losses(trust_checks=False).total - extent.losses().total for extent in doubtful):
        means = "parity" if parity else "a copy"
        text = f"{stopped}, and is degraded, so {format_size(guessed)} would come from {means} that may be wrong"
        way_out = "Adopt it with all its members whole"
        array.risks.append(Risk(f"unclean {array.uuid} {guessed}", text, way_out, of_checks=True))
    elif parity:
        array.notes.append(f"{stopped}, so the parity of {size} may be wrong, and is not used")
    else:
        array.notes.append(f"{stopped}, so the copies of {size} may differ; the one that md would read is used")


def _reshape(array: MdArray, title: str, serving: Mapping[int, Member]) -> None:
    superblocks = sorted((member.superblock for member in serving.values()), key=lambda each: -each.events)
    if not superblocks or not (reshape := superblocks[0].reshape):
        return
    stopped = f"{title} stopped in a reshape at {format_size(reshape.position)}"
    if any(reshape_overlaps(superblock, array.volume.size) for superblock in superblocks):
        text = f"{stopped}, where md overwrites stripes in place, so those next to that point may be wrong"
        way_out = "Let mdadm finish it on copies of the images, with its --backup-file"
        array.risks.append(Risk(f"reshape {array.uuid} {reshape.position}", text, way_out))
    elif _misplaces_copies(superblocks[0].geometry, reshape.geometry):
        text = f"{stopped}, on its way to new offset copies, which Linux is known to write over other data"
        array.risks.append(Risk(f"copies {array.uuid}", text, "Restore the files from a backup if you have one"))
    else:
        array.notes.append(f"{stopped}; each side of that point is read in its own layout")


def _misplaces_copies(old: Geometry, new: Geometry) -> bool:
    """Seen with Linux 6.1: where a reshape changes the distance between offset copies, the new ones disagree."""
    return new.level == 10 and new.copies.offset and (not old.copies.offset or old.chunk != new.chunk)


def _journal(array: MdArray, title: str, roles: Roles) -> None:
    if not roles.newest.superblock.has_journal:
        return
    journals = [m for m in roles.others if m.superblock.journal_tail is not None and roles.is_fresh(m)]
    if not journals:
        text = f"the write journal of {title} is not among the images, and after a crash it holds the last writes"
        array.risks.append(Risk(f"no journal {array.uuid}", text, "Give its image too"))
    elif not journal.is_replayed(journals[0], array.volume):
        text = f"the write journal {journals[0].name} holds writes that its array lacks, so old data may be read"
        way_out = "Let mdadm assemble copies of the images once, which replays the journal"
        array.risks.append(Risk(f"journal {array.uuid}", text, way_out))


def _unknown_size(array: MdArray, title: str, serving: Mapping[int, Member]) -> None:
    """A RAID 0 that lacks a member has plainly lost data, unless an array above fills the gaps."""
    for member in serving.values():
        own, lower = member.superblock, member.array
        if not lower or not lower.size_is_guessed or own.metadata not in ("1.1", "1.2"):
            continue  # A superblock at the end is found only if the size is right.
        if member.source.size - own.data_offset - own.available >= lower.geometry.chunk:
            text = (
                f"the RAID 0 of {lower.seats[min(lower.seats)].source.name} lacks a member that was smaller than "
                "the others, so the array above it would read its end from the wrong places"
            )
            way_out = "Leave out all the images of that RAID 0"
            array.risks.append(Risk(f"smaller {lower.uuid} {len(lower.seats)}", text, way_out))
    if array.size_is_guessed:
        array.notes.append(
            f"{title} lacks a member, which is taken to be as large as the others; "
            "if it was smaller, the end of the array reads back wrong"
        )


def _unknown_start(array: MdArray, serving: Mapping[int, Member]) -> None:
    """A 0.90 superblock does not say where its member starts.

    If a disk has lost its partition table, its last partition passes for the whole disk, and reads shifted. The
    sign is room that the array does not use, which an honest member has only beside a smaller one. Linear and
    RAID 0 use all the room, and there the sign is a table on a member that does not hold the array's start.
    """
    geometry = array.geometry
    rounding = max(_ROUNDING_090, geometry.chunk * (geometry.copies.far + 1 if geometry.level == 10 else 1))
    whole_images = {
        role: member
        for role, member in serving.items()
        if member.superblock.metadata == "0.90" and isinstance(member.source, Image)
    }
    if geometry.redundant:
        suspects = [m for m in whole_images.values() if m.superblock.available - m.superblock.used >= rounding]
    else:
        suspects = [member for role, member in whole_images.items() if role and member.beside_table]
    partitioned = any(member.partition for member in serving.values())
    for member in suspects:
        text = (
            f"the 0.90 superblock of {member.name} may be that of a partition whose entry in the table is lost, "
            "and then the data is read from the wrong place"
        )
        if partitioned or member.beside_table:
            key = f"start {array.uuid} {member.superblock.number}"
            array.risks.append(Risk(key, text, "Give an image of the partition alone"))
        elif len(suspects) == len(serving):
            array.notes.append(f"{text}; the image is larger than its array needs")
