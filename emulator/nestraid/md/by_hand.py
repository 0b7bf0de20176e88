"""An array whose superblocks are gone, as the user describes it."""

import re
import zlib
from collections.abc import Sequence
from typing import Annotated

import msgspec

from nestraid.devices.device import SECTOR
from nestraid.errors import UsageError, choose
from nestraid.md.assembly import with_zone_order
from nestraid.md.geometry import DEFAULT_ROTATION, LINEAR, Copies, Geometry
from nestraid.md.model import MdArray, Risk, Seat
from nestraid.md.partitions import SECTOR_SIZES, read_table
from nestraid.md.placement import zones_of
from nestraid.md.search import partitions_of
from nestraid.md.sources import Source, Window
from nestraid.md.volume import Extent, Volume
from nestraid.units import format_size, parse_size

_LEVELS = {"linear": LINEAR, "concat": LINEAR, **{f"raid{level}": level for level in (0, 1, 4, 5, 6, 10)}}
_RAID10_KINDS = ("near", "far", "offset")
_LARGEST_BYTES = 1 << 56
_SMALLEST_SAMPLE, _LARGEST_SAMPLE = 4 << 10, 64 << 10
_Size = Annotated[int, msgspec.Meta(ge=0, lt=_LARGEST_BYTES, multiple_of=SECTOR)]


class Pinned(msgspec.Struct, frozen=True):
    """A member as it was when it was adopted.

    Without superblocks nothing else would show that an image has been cut short, which moves the data of the
    members behind it, or that a name such as /dev/sdb has come to mean another disk.
    """

    size: _Size
    samples: list[int | None]
    """See `_samples`."""


class Description(msgspec.Struct, frozen=True):
    """Level and layout are md's numbers, and sizes are in bytes."""

    level: int
    layout: int
    chunk: int
    data_offsets: list[_Size]
    """One for each role."""
    disk_size: _Size | None
    """How much of each member is used, if not all."""
    partition: int | None
    members: list[Pinned] = []
    """One for each role, once it is adopted."""


def describe(
    layout: str,
    width: int,
    chunk: int | str | None,
    data_offset: int | str | None,
    disk_size: int | str | None,
    partition: int | None,
) -> Description:
    """Check what the user has written. Nothing that would move the data has a default, except the rotation."""
    level, number = _parse_layout(layout, width)
    if chunk is None and level not in (LINEAR, 1):
        raise UsageError("--layout also needs --chunk; mdadm's default is 512K, and was 64K before 2009")
    if data_offset is None:
        raise UsageError("--layout also needs --data-offset, which is 0 for metadata 0.90 and 1.0")
    offsets = [_sectors(part, "--data-offset") for part in str(data_offset).split(",")]
    if len(offsets) not in (1, width):
        raise UsageError(f"--data-offset takes one size, or one for each of the {width} members")
    used = None if disk_size is None else _sectors(disk_size, "--disk-size")
    chunk = _sectors(chunk or 0, "--chunk")
    return Description(level, number, chunk, offsets * (width // len(offsets)), used, partition)


def _sectors(size: int | str, option: str) -> int:
    if (count := parse_size(size, option)) % SECTOR or count >= _LARGEST_BYTES:
        raise UsageError(f"{option} is in bytes, and takes whole sectors of 512 bytes within a disk, not {size}")
    return count


def _parse_layout(text: str, width: int) -> tuple[int, int]:
    head, *options = text.lower().replace(" ", "").split(",")
    kind, _, count = head.partition(":")
    if (level := _LEVELS.get(kind, _LEVELS.get(f"raid{kind}"))) is None or (count and not count.isdecimal()):
        raise UsageError(
            f"--layout takes one md level, not {text!r}: linear, raid0, raid1, raid4, raid5, raid6 or raid10.\n"
            "For nested arrays, adopt and export each lower one, and then adopt those images."
        )
    if count and count != str(width):
        raise UsageError(f"{head} has {count} members, but {width} are given; write missing for each absent one")
    if level == 10:
        return level, _parse_copies(options).layout
    if rotations := {name: number for number, name in Geometry(level, 0, 0, width).rotations.items()}:
        rotation = ",".join(options).removeprefix("rotation=")
        if rotation:
            choose(rotation, rotations, f"rotation of RAID {level}")
        return level, rotations.get(rotation, DEFAULT_ROTATION)
    if options:
        raise UsageError(f"{kind} takes no option, such as {options[0]!r}")
    return level, 0


def _parse_copies(options: list[str]) -> Copies:
    """Take `layout=far,copies=3`, or mdadm's `f3`."""
    kind, count = "near", 2
    for option in options:
        if match := re.fullmatch(r"([nfo]|copies=)([0-9]{1,2})", option):
            kind, count = {name[0]: name for name in _RAID10_KINDS}.get(match[1], kind), int(match[2])
        else:
            choose(kind := option.removeprefix("layout="), _RAID10_KINDS, "layout of RAID 10")
    return Copies(count, 1, False) if kind == "near" else Copies(1, count, kind == "offset")


def assemble_by_hand(description: Description, images: Sequence[Source | None], zone_order: str | None) -> MdArray:
    """The images are in role order, with None for an absent one."""
    geometry = Geometry(description.level, description.layout, description.chunk, len(images))
    if flaw := geometry.flaw():
        raise UsageError(f"an md array cannot have {flaw}")
    sources = {role: _device(image, description.partition) for role, image in enumerate(images) if image}
    offsets, notes = (
        description.data_offsets,
        ["the array's shape was given by hand, and no superblock confirms it"],
    )
    sizes = [member.size for member in description.members] or _sizes(description, geometry, sources, notes)
    if geometry.level == 0:
        geometry = with_zone_order(geometry, sizes, zone_order, sources[min(sources)].name)
    areas = {role: Window(source, offsets[role], sizes[role]) for role, source in sources.items()}
    volume = Volume("the array", [Extent(zone, areas) for zone in zones_of(geometry, sizes)])
    if not volume.size:
        raise UsageError(f"members of {format_size(max(sizes))} hold less than one stripe")
    seats = {
        role: Seat(sources[role], offsets[role], unreadable_bytes=area.gaps.within(0, area.size).total)
        for role, area in areas.items()
    }
    array = MdArray("", geometry, volume, sizes, seats, notes=notes)
    for role, seat in seats.items() if description.members else ():
        pairs = zip(description.members[role].samples, _samples(seat, sizes[role]), strict=False)
        if any(then != now for then, now in pairs if None not in (then, now)):
            text = f"{seat.source.name} has changed since it was adopted, or is now another disk"
            array.risks.append(Risk(f"changed {role}", text, "Adopt the images again in role order"))
    return array


def _sizes(description: Description, geometry: Geometry, sources: dict[int, Source], notes: list[str]) -> list[int]:
    """Return the bytes to use of each role, and add to the notes where that is a guess."""
    if not geometry.redundant and len(sources) < geometry.width and not description.disk_size:
        raise UsageError(
            f"a member of the {geometry.title} is missing, and its size decides where the rest of the data lies; "
            "if all were equally large, give --disk-size"
        )
    room = {role: source.size - description.data_offsets[role] for role, source in sources.items()}
    smallest = min(room, key=room.__getitem__)
    if room[smallest] < max(SECTOR, geometry.chunk):
        raise UsageError(f"{sources[smallest].name} has no room for a chunk beyond the data offset")
    if not description.disk_size and len(set(room.values())) > 1:
        notes.append(
            f"of each member only as much is used as {sources[smallest].name} has; see --disk-size"
            if geometry.redundant
            else f"the members differ in size; if {sources[smallest].name} was cut short, data reads back wrong"
        )
    return [
        (description.disk_size or room[smallest if geometry.redundant else role]) // SECTOR * SECTOR
        for role in range(geometry.width)
    ]


def pinned(description: Description, array: MdArray) -> Description:
    """Return the description with what its members are like now."""
    members = [
        Pinned(size, _samples(array.seats[role], size) if role in array.seats else [])
        for role, size in enumerate(array.sizes)
    ]
    return msgspec.structs.replace(description, members=members)


def _samples(seat: Seat, size: int) -> list[int | None]:
    """Return the CRC-32 of pieces at doubling offsets, since even an almost empty array has data at its start."""
    sums, offset = [], 0
    while offset < size:
        length = min(max(offset, _SMALLEST_SAMPLE), _LARGEST_SAMPLE, size - offset)
        piece = seat.source.read(seat.data_offset + offset, length)
        sums.append(None if piece is None else zlib.crc32(piece))
        offset = max(2 * offset, _SMALLEST_SAMPLE)
    return sums


def _device(image: Source, partition: int | None) -> Source:
    if partition is None:
        return image
    for sector_bytes in SECTOR_SIZES:
        if found := partitions_of(image, read_table(image, sector_bytes)).get(partition):
            return found
    raise UsageError(f"{image.name} has no partition {partition}")
