"""Assemble md arrays. Each runs on an engine of its own, since md's levels share no stripes."""

import itertools
from dataclasses import dataclass, field
from pathlib import Path

from nestraid.devices.disk import Disk
from nestraid.engine.core import Engine
from nestraid.engine.members import Members
from nestraid.environment import Environment
from nestraid.errors import NestraidError, UsageError
from nestraid.layout.notation import parse
from nestraid.layout.tree import Layout
from nestraid.md.media import Below, DataArea, Image, Source
from nestraid.md.superblock import MdSuperblock, read_superblock
from nestraid.meta.assemble import Assembly
from nestraid.meta.config import MAX_CHUNK, MAX_DISK_SIZE, MIN_CHUNK, Config
from nestraid.meta.superblock import Record, Slot
from nestraid.ranges import Ranges

_ROTATIONS = ("left-asymmetric", "right-asymmetric", "left-symmetric", "right-symmetric")
_OFFSET_COPIES = 1 << 16
_MIRROR_CHUNK = 64 << 10
_DEEPEST = 8
_MOST_LOST_PIECES = 100_000


class _Geometry(Config, frozen=True):
    length: int = 0
    """An md array may end within a stripe."""

    @property
    def size(self) -> int:
        return self.length


@dataclass(frozen=True)
class Member:
    source: Source
    superblock: MdSuperblock
    array: "MdArray | None" = None
    """Where the member is an array itself."""


@dataclass
class MdArray:
    uuid: str
    engine: Engine
    members: dict[int, Member] = field(default_factory=dict)
    """By role."""
    risky: bool = False
    """Stopped uncleanly and degraded."""


def _layout(md: MdSuperblock, name: str) -> str:
    near, far, flags = md.layout & 0xFF, md.layout >> 8 & 0xFF, md.layout & ~0xFFFF
    if md.unread:
        feature = md.unread
    elif md.level in (0, 1, 4):
        return f"raid{md.level}:{md.width}"
    elif (md.level, md.width) == (5, 2):
        feature = "RAID 5 on two members"
    elif md.level in (5, 6) and md.layout < len(_ROTATIONS):
        return f"raid{md.level}:{md.width},rotation={_ROTATIONS[md.layout]}"
    elif md.level == 10 and min(near, far) == 1 and flags in (0, _OFFSET_COPIES):
        return (
            f"raid10:{md.width},copies={near * far},layout={'near' if far == 1 else 'offset' if flags else 'far'}"
        )
    elif md.level in (5, 6, 10):
        feature = f"RAID {md.level} layout number {md.layout}"
    else:
        feature = {-1: "the level linear", -4: "the level multipath"}.get(md.level, f"level {md.level}")
    raise NestraidError(f"the md array of {name} has {feature}, which nestraid does not read")


def _geometry(members: list[Member]) -> tuple[_Geometry, list[int]]:
    """Return the geometry by the first member, and the bytes used of each role."""
    md, name = members[0].superblock, str(members[0].source.path)
    tree, chunk = Layout(parse(_layout(md, name))), _MIRROR_CHUNK if md.level == 1 else md.chunk
    if not MIN_CHUNK <= chunk <= MAX_CHUNK or not 0 < (md.used or md.available) <= MAX_DISK_SIZE:
        raise NestraidError(f"the md array of {name} has a chunk of {chunk} bytes and a size that cannot be read")
    if md.level == 0 and len({member.superblock.available // chunk for member in members}) > 1:
        raise NestraidError(
            f"the md array of {name} has RAID 0 zones of unequal members, which nestraid does not read"
        )
    rows = (md.available if md.level == 0 else md.used) // chunk
    if md.level == 1:
        length, used = md.used, [md.used] * md.width
    elif md.level == 10 and (copies := md.layout & 0xFF) > 1:
        chunks = rows * md.width // copies
        length, used = (
            chunks * chunk,
            [len(range(role, chunks * copies, md.width)) * chunk for role in range(md.width)],
        )
    else:
        length, used = rows // tree.rows * tree.cells * chunk, [(rows - rows % tree.rows) * chunk] * md.width
    size = max(1, -(-used[0] // (chunk * tree.rows))) * chunk * tree.rows
    return _Geometry(md.uuid, str(tree), size, chunk, 0, 0, "none", size, 0, 0, 0, length=length), used


def _assemble(members: list[Member], directory: Path, environment: Environment) -> MdArray:
    """The newest superblock gives the roles. Like md, take a member that is one event behind as current."""
    members = sorted(
        members, key=lambda member: (-member.superblock.events, -(member.superblock.recovered is None))
    )
    newest, (config, used) = members[0].superblock, _geometry(members)
    placed: dict[int, Member] = {}
    slots = {str(role): Slot(str(role), "missing") for role in range(newest.width)}
    for member in members:
        md, names = member.superblock, f"{members[0].source.path} and {member.source.path}"
        _layout(md, str(member.source.path))
        if md.number in md.roles and md.number not in newest.roles and newest.number not in md.roles:
            raise NestraidError(f"{names} were used apart, and each calls the other failed; give one side only")
        role = newest.roles.get(md.number, md.roles.get(md.number))
        current = md.number in newest.roles and md.events + 1 >= newest.events
        if role is None or role >= newest.width or (role in placed and not current):
            continue
        stale = Ranges() if current else config.whole_disk
        if current and md.recovered is not None:
            stale = config.whole_disk.minus(0, md.recovered if config.tree.rows == 1 else 0)
        if role in placed and not slots[str(role)].stale and not stale:
            raise NestraidError(
                f"{placed[role].source.path} and {member.source.path} are the same member; give one"
            )
        if role not in placed or stale.total < slots[str(role)].stale.total:
            placed[role], slots[str(role)] = (
                member,
                Slot(str(role), stale=stale, defects=_gaps(member, used[role], config)),
            )
    disks = {
        str(role): Disk(DataArea(member.source, member.superblock.data_offset, used[role]), 0, 0)
        for role, member in placed.items()
    }
    assembly = Assembly(config, Record(1, "", (), False, "", {}), slots, {}, False, 1)
    state = Members(directory, assembly, disks, environment)
    state.read_only = True
    degraded = bool(state.view.absent or state.view.stale)
    return MdArray(newest.uuid, Engine(state), placed, degraded and not newest.clean and newest.level in (4, 5, 6))


def _gaps(member: Member, used: int, config: Config) -> Ranges:
    """Return what is known to be unreadable, as a slot counts it: lost below, or cut off the image."""
    offset = member.superblock.data_offset
    lost = itertools.islice(member.array.engine.members.view.lost(), _MOST_LOST_PIECES) if member.array else ()
    gaps = Ranges.of(lost).plus(member.source.size, offset + used).within(offset, offset + used).shifted(-offset)
    return Ranges.of(
        (row * config.span + placing.in_band(start), row * config.span + min(config.span, placing.in_band(end)))
        for row, placing in enumerate(map(config.placing, range(config.tree.rows)))
        for start, end in gaps
    )


def assemble(images: list[Image], directory: Path, environment: Environment, top: str | None = None) -> MdArray:
    """Return the one array that the images make, through all levels or up to the one called `top`."""
    lowest = []
    for image in images:
        if not (superblock := read_superblock(image, image.size, str(image.path))):
            raise UsageError(f"{image.path} has no md superblock")
        lowest.append(Member(image, superblock))
    upper: dict[str, Member] = {}
    for _ in range(_DEEPEST):
        everyone = sorted([*lowest, *upper.values()], key=lambda member: member.superblock.uuid)
        groups = itertools.groupby(everyone, lambda member: member.superblock.uuid)
        arrays = [_assemble(list(members), directory, environment) for _, members in groups]
        known, upper = set(upper), {}
        for array in (array for array in arrays if array.uuid != top):
            below = Below(array.engine, f"md array {array.uuid[:8]}")
            if superblock := read_superblock(below, below.size, str(below.path)):
                upper[array.uuid] = Member(below, superblock, array)
        if known == set(upper) and not any(_outdated(array, arrays) for array in arrays):
            break
    tops = [array for array in arrays if array.uuid not in upper]
    if len(tops) != 1 or top not in (None, tops[0].uuid):
        first = " and ".join(
            str(next(iter(array.members.values())).source.path) for array in tops[:2] if array.members
        )
        cause = (
            f"{first} belong to different md arrays"
            if len(tops) > 1
            else "the images no longer make the same array"
        )
        raise UsageError(f"{cause}; give the members of one array")
    return tops[0]


def _outdated(array: MdArray, arrays: list[MdArray]) -> bool:
    """Return whether an array stands on one that has since gained members."""
    widths = {each.uuid: len(each.members) for each in arrays}
    below = (member.array for member in array.members.values() if member.array)
    return any(len(each.members) != widths[each.uuid] or _outdated(each, arrays) for each in below)
