"""md's superblocks of metadata 0.90, 1.0, 1.1 and 1.2, reduced to what reading needs. Sizes are in bytes."""

import dataclasses
import struct
from dataclasses import dataclass
from typing import Any

from nestraid.devices.device import SECTOR
from nestraid.md import fields
from nestraid.md.geometry import Geometry
from nestraid.md.sources import NOTHING, Source
from nestraid.ranges import FOREVER, Ranges

_MAGIC = 0xA92B4EFC
_BYTES = 4096
_RESERVED_090 = 64 << 10
_FIRST_SPECIAL_ROLE, _JOURNAL_ROLE = 0xFF00, 0xFFFD
_SECONDS_MASK = (1 << 40) - 1
_LARGEST_BYTES = 1 << 56
_END_OF_LIST = (1 << 64) - 1


class Damaged(Exception):
    """Says why something that has md's mark is no usable superblock."""


@dataclass(frozen=True)
class Reshape:
    geometry: Geometry
    """The new one."""
    position: int
    """The address in the array where the two geometries meet."""
    backwards: bool
    """Whether the new geometry holds from `position` on, and not up to it."""


@dataclass(frozen=True)
class Superblock:
    # What it says of the array.
    metadata: str
    uuid: str
    name: str
    created: int
    updated: int
    """Seconds since 1970, as `created`."""
    events: int
    geometry: Geometry
    """During a reshape, the old one."""
    reshape: Reshape | None
    used: int
    """Of each member. Linear and RAID 0 go by `available` instead."""
    synced: int
    """Up to where checks and copies are known to be right: in the array for RAID 10, else in each data area."""
    roles: dict[int, int]
    """The role of each working device, by its number."""
    has_journal: bool
    refused: tuple[str, ...]
    """What keeps us from reading the array."""

    # What it says of its own member.
    offset: int
    """Where the superblock lies."""
    number: int
    data_offset: int
    new_data_offset: int
    """Of the reshaped part."""
    available: int
    """The room for data."""
    rebuilt: int
    """How much of the data area md has filled, or FOREVER."""
    write_mostly: bool
    bad_blocks: Ranges = NOTHING
    """Counted from the member's start."""
    journal_tail: int | None = None
    """Where the log starts, if this member is the journal."""

    @property
    def role(self) -> int | None:
        return self.roles.get(self.number)

    @property
    def data_end(self) -> int:
        """How large the member has to be."""
        return self.data_offset + (self.used if self.geometry.redundant else self.available)


def places(size: int) -> dict[str, int]:
    """Return where each metadata version puts its superblock on a device of this size."""
    offsets = {
        "1.1": 0,
        "1.2": _BYTES,
        "1.0": (size - 2 * _BYTES) // _BYTES * _BYTES,
        "0.90": size // _RESERVED_090 * _RESERVED_090 - _RESERVED_090,
    }
    return {version: at for version, at in offsets.items() if at > _BYTES or version in ("1.1", "1.2")}


def read_superblock(source: Source, metadata: str, offset: int) -> Superblock | None:
    """Return None where this place holds no superblock of this device. Raise `Damaged`."""
    data = source.read(offset, _BYTES) or bytes(_BYTES)
    for byte_order in "<>" if metadata == "0.90" else "<":
        magic, major_version = struct.unpack_from(f"{byte_order}II", data)
        if magic == _MAGIC and major_version != (1 if metadata == "0.90" else 0):
            if metadata == "0.90":
                return _checked(_version_090(data, offset, byte_order))
            return _checked(_version_1(source, data, metadata, offset))
    return None


def _checked(superblock: Superblock | None) -> Superblock | None:
    if superblock:
        sizes = superblock.used, superblock.available, superblock.data_offset, superblock.new_data_offset
        if not all(0 <= size < _LARGEST_BYTES for size in sizes):
            raise Damaged("its sizes are impossible")
    return superblock


def _check_sum(data: bytes, stored: int, byte_order: str) -> None:
    """The sum is over 32-bit words, with itself taken as zero, and its carry is added back in."""
    padded = data + bytes(-len(data) % 4)
    total = sum(struct.unpack(f"{byte_order}{len(padded) // 4}I", padded)) - stored
    if (total + (total >> 32)) & 0xFFFFFFFF != stored:
        raise Damaged("its checksum is wrong")


def _reshaping(new: Geometry, values: dict[str, Any], chunk: int, backwards: bool) -> tuple[Geometry, Reshape]:
    """The superblock has the new count of roles, but the old level, layout and chunk."""
    added = values["delta_disks"]
    geometry = Geometry(values["new_level"], values["new_layout"], chunk, new.width)
    reshape = Reshape(geometry, values["reshape_position"] * SECTOR, added < 0 or (backwards and not added))
    return dataclasses.replace(new, width=new.width - added), reshape


def _version_1(source: Source, data: bytes, metadata: str, offset: int) -> Superblock | None:
    unpacker = fields.Unpacker("<")
    values = unpacker.fields(fields.VERSION_1, data)
    if (unused := len(values["dev_roles"]) - 2 * values["max_dev"]) < 0:
        raise Damaged("its table of roles is too long")
    _check_sum(data[: _BYTES - unused], values["sb_csum"], "<")
    if values["major_version"] != 1:
        raise Damaged(f"it has the unknown version {values['major_version']}")
    if values["super_offset"] * SECTOR != offset:
        return None
    features = unpacker.bits(fields.FEATURES, values["feature_map"], "feature")
    flags = unpacker.bits(fields.DEVICE_FLAGS, values["devflags"], "device flag")
    roles = dict(enumerate(struct.unpack_from(f"<{values['max_dev']}H", values["dev_roles"])))
    layout = values["layout"] if values["level"] != 0 or "raid0_layout" in features else 0
    geometry = Geometry(values["level"], layout, values["chunksize"] * SECTOR, values["raid_disks"])
    reshape, moved = None, 0
    if "reshape_active" in features:
        backwards = "reshape_backwards" in features
        geometry, reshape = _reshaping(geometry, values, values["new_chunk"] * SECTOR, backwards)
        moved = values["new_offset"] if "new_offset" in features else 0
    progress = min(FOREVER, values["recovery_offset"] * SECTOR)
    return Superblock(
        metadata=metadata,
        uuid=values["set_uuid"].hex(),
        name=ascii(values["set_name"].partition(b"\0")[0].decode(errors="replace"))[1:-1],
        created=values["ctime"] & _SECONDS_MASK,
        updated=values["utime"] & _SECONDS_MASK,
        events=values["events"],
        geometry=geometry,
        reshape=reshape,
        used=values["size"] * SECTOR,
        synced=min(FOREVER, values["resync_offset"] * SECTOR),
        roles={number: role for number, role in roles.items() if role < _FIRST_SPECIAL_ROLE},
        has_journal="journal" in features,
        refused=tuple(unpacker.refused),
        offset=offset,
        number=values["dev_number"],
        data_offset=values["data_offset"] * SECTOR,
        new_data_offset=(values["data_offset"] + moved) * SECTOR,
        available=values["data_size"] * SECTOR,
        rebuilt=progress if "recovery_offset" in features else FOREVER,
        write_mostly="write_mostly" in flags,
        bad_blocks=_bad_blocks(source, offset, values) if "bad_blocks" in features else NOTHING,
        journal_tail=progress if roles.get(values["dev_number"]) == _JOURNAL_ROLE else None,
    )


def _bad_blocks(source: Source, offset: int, values: dict[str, Any]) -> Ranges:
    """An entry is 54 bits of first sector above 10 bits of length. md keeps the list within one page."""
    length, shift = values["bblog_size"] * SECTOR, values["bblog_shift"]
    listed = values["bblog_offset"] and 0 < length <= _BYTES and shift < 32
    if not (data := source.read(offset + values["bblog_offset"] * SECTOR, length) if listed else None):
        raise Damaged("its list of bad blocks cannot be read")
    ranges = []
    for (entry,) in struct.iter_unpack("<Q", data):
        if entry == _END_OF_LIST:
            break
        first, count = divmod(entry, 1 << 10)
        if not count or (first << shift) * SECTOR >= _LARGEST_BYTES:
            raise Damaged("its list of bad blocks has an impossible entry")
        ranges.append(((first << shift) * SECTOR, ((first + count) << shift) * SECTOR))
    return Ranges.of(ranges)


def _version_090(data: bytes, offset: int, byte_order: str) -> Superblock:
    unpacker = fields.Unpacker(byte_order)
    values = unpacker.fields(fields.VERSION_090, data)
    _check_sum(data, values["sb_csum"], byte_order)
    if values["major_version"] or values["minor_version"] not in (90, 91):
        unpacker.refused.append(f"metadata {values['major_version']}.{values['minor_version']}")
    layout = values["layout"] if values["level"] != 0 else 0
    geometry, reshape = Geometry(values["level"], layout, values["chunk_size"], values["raid_disks"]), None
    if values["minor_version"] == 91:
        geometry, reshape = _reshaping(geometry, values, values["new_chunk"], backwards=False)

    own_number, entry_bytes = unpacker.fields(fields.DEVICE_090, values["this_disk"])["number"], 128
    roles, own_state = {}, set()
    for number, start in enumerate(range(0, len(values["disks"]), entry_bytes)):
        device = unpacker.fields(fields.DEVICE_090, values["disks"][start : start + entry_bytes])
        state = unpacker.bits(fields.DEVICE_STATE_090, device["state"], "device state")
        if "faulty" not in state and ("sync" in state or ("active" in state and reshape)):
            roles[number] = device["raid_disk"]
        if number == own_number:
            own_state = state
    # This format has no record of a rebuild's progress, but a reshape fills its new members as it goes.
    rebuilt = FOREVER if "sync" in own_state else 0
    if not rebuilt and reshape and not reshape.backwards and reshape.geometry.parity_checks:
        rebuilt = reshape.position // max(1, reshape.geometry.width - reshape.geometry.parity_checks)

    synced = values["recovery_cp"] * SECTOR if values["cp_events"] == values["events"] else 0
    clean = "clean" in unpacker.bits(fields.STATE_090, values["state"], "state")
    return Superblock(
        metadata="0.90",
        uuid="".join(f"{values[f'set_uuid{quarter}']:08x}" for quarter in range(4)),
        name=f"md{values['md_minor']}",
        created=values["ctime"],
        updated=values["utime"],
        events=values["events"],
        geometry=geometry,
        reshape=reshape,
        used=values["size"] * 1024,
        synced=FOREVER if clean else synced,
        roles=roles,
        has_journal=False,
        refused=tuple(unpacker.refused),
        offset=offset,
        number=own_number,
        data_offset=0,
        new_data_offset=0,
        available=offset,
        rebuilt=rebuilt,
        write_mostly="write_mostly" in own_state,
    )
