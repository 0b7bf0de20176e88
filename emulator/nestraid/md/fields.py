"""Every field and feature bit of md's superblocks, and what reading does about it.

Each is honoured, or does not matter for the reason given, or is refused by name. The parser takes its offsets from
these tables and sees only the fields that are honoured, so a field cannot be used, or passed over, without a row
here. The names are md's own. Sizes are in 512-byte sectors unless a row says otherwise.
"""

import enum
import struct
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from nestraid.errors import NestraidError


class Use(enum.Enum):
    HONOURED = enum.auto()
    HARMLESS = enum.auto()
    REFUSED = enum.auto()
    """Unless it is zero."""


class Field(NamedTuple):
    name: str
    format: str
    """For `struct`. Each field starts where the one before it ends."""
    use: Use
    meaning: str


class Bit(NamedTuple):
    name: str
    use: Use
    meaning: str


HONOURED, HARMLESS, REFUSED = Use
_UNKNOWN = "a feature newer than this nestraid"

VERSION_1 = (
    Field("magic", "I", HONOURED, "marks a superblock"),
    Field("major_version", "I", HONOURED, "is 1"),
    Field("feature_map", "I", HONOURED, "see FEATURES"),
    Field("pad0", "I", REFUSED, _UNKNOWN),
    Field("set_uuid", "16s", HONOURED, "tells the arrays apart"),
    Field("set_name", "32s", HONOURED, "is shown where the user has to choose an array"),
    Field("ctime", "Q", HONOURED, "tells an array from one made anew with its UUID, and from a leftover"),
    Field("level", "i", HONOURED, "linear, 0, 1, 4, 5, 6 and 10 are read; others are refused by number"),
    Field("layout", "I", HONOURED, "see `placement`; unknown ones are refused by number"),
    Field("size", "Q", HONOURED, "how much of each member the redundant levels use"),
    Field("chunksize", "I", HONOURED, "the chunk; a linear array rounds its members to it"),
    Field("raid_disks", "I", HONOURED, "the count of roles, which during a reshape is the new count"),
    Field("bitmap_offset", "I", HARMLESS, "places the bitmap or the partial parity log; see their bits"),
    Field("new_level", "i", HONOURED, "a reshape that changes the level is refused, as md refuses it"),
    Field("reshape_position", "Q", HONOURED, "the address in the array where the two geometries meet"),
    Field("delta_disks", "i", HONOURED, "how many roles the reshape adds"),
    Field("new_layout", "I", HONOURED, "of the reshaped part"),
    Field("new_chunk", "I", HONOURED, "of the reshaped part"),
    Field("new_offset", "i", HONOURED, "how far the reshape moves this member's data area"),
    Field("data_offset", "Q", HONOURED, "where this member's data area starts"),
    Field("data_size", "Q", HONOURED, "the room for data, all of which linear and RAID 0 use"),
    Field("super_offset", "Q", HONOURED, "tells this device's superblock from that of something inside it"),
    Field("recovery_offset", "Q", HONOURED, "how far this member is rebuilt; on a journal, where its log starts"),
    Field("dev_number", "I", HONOURED, "this member's entry in dev_roles"),
    Field("cnt_corrected_read", "I", HARMLESS, "counts read errors that md has already repaired"),
    Field("device_uuid", "16s", HARMLESS, "md places a member by dev_number alone"),
    Field("devflags", "B", HONOURED, "see DEVICE_FLAGS"),
    Field("bblog_shift", "B", HONOURED, "the unit of the bad-block list"),
    Field("bblog_size", "H", HONOURED, "the room for the bad-block list"),
    Field("bblog_offset", "i", HONOURED, "where that list lies, from the superblock"),
    Field("utime", "Q", HONOURED, "says how far behind a member is that dropped out"),
    Field("events", "Q", HONOURED, "tells current members from those that dropped out"),
    Field("resync_offset", "Q", HONOURED, "up to where checks and copies are known to agree with the data"),
    Field("sb_csum", "I", HONOURED, "a superblock whose sum is wrong is not used"),
    Field("max_dev", "I", HONOURED, "the length of dev_roles"),
    Field("logical_block_size", "I", HARMLESS, "limits the requests that md accepts, and moves no data"),
    Field("pad3", "28s", REFUSED, _UNKNOWN),
    Field("dev_roles", "3840s", HONOURED, "the role of each device number, or spare, failed or journal"),
)

FEATURES = (
    Bit("bitmap_offset", HARMLESS, "a bitmap only narrows the doubt after a crash, and we doubt every stripe"),
    Bit("recovery_offset", HONOURED, "this member is not wholly rebuilt"),
    Bit("reshape_active", HONOURED, "the array has two geometries"),
    Bit("bad_blocks", HONOURED, "the listed sectors count as unreadable"),
    Bit("replacement", HARMLESS, "such a member also has recovery_offset, and the more whole of the two serves"),
    Bit("reshape_backwards", HONOURED, "the reshape runs from the end, though it keeps the count of roles"),
    Bit("new_offset", HONOURED, "the field of that name is valid"),
    Bit("recovery_bitmap", HARMLESS, "more may be current than recovery_offset says, but never less"),
    Bit("clustered", REFUSED, "clustering, where each host keeps its own record of unfinished writes"),
    Bit("journal", HONOURED, "see `journal`"),
    Bit("ppl", HARMLESS, "a partial parity log holds no data; after a crash we doubt all parity instead"),
    Bit("multiple_ppls", HARMLESS, "as ppl"),
    Bit("raid0_layout", HONOURED, "the layout of a RAID 0 is valid"),
)

DEVICE_FLAGS = (
    Bit("write_mostly", HONOURED, "md reads this copy of a RAID 1 last"),
    Bit("fail_fast", HARMLESS, "only shortens md's retries"),
)

VERSION_090 = (
    Field("magic", "I", HONOURED, "marks a superblock, and shows the byte order of the host that wrote it"),
    Field("major_version", "I", HONOURED, "is 0"),
    Field("minor_version", "I", HONOURED, "90, or 91 during a reshape; others are refused by number"),
    Field("patch_version", "I", HARMLESS, "no format depends on it"),
    Field("gvalid_words", "I", HARMLESS, "md does not use it"),
    Field("set_uuid0", "I", HONOURED, "a quarter of the UUID"),
    Field("ctime", "I", HONOURED, "as in version 1"),
    Field("level", "i", HONOURED, "as in version 1"),
    Field("size", "I", HONOURED, "as in version 1, but in KiB"),
    Field("nr_disks", "I", HARMLESS, "follows from disks"),
    Field("raid_disks", "I", HONOURED, "as in version 1"),
    Field("md_minor", "I", HONOURED, "is shown as the array's name"),
    Field("not_persistent", "I", HARMLESS, "an array that has it set writes no superblock"),
    Field("set_uuid1", "I", HONOURED, "a quarter of the UUID"),
    Field("set_uuid2", "I", HONOURED, "a quarter of the UUID"),
    Field("set_uuid3", "I", HONOURED, "a quarter of the UUID"),
    Field("gstate_creserved", "64s", HARMLESS, "md neither reads nor checks it"),
    Field("utime", "I", HONOURED, "as in version 1"),
    Field("state", "I", HONOURED, "see STATE_090"),
    Field("disk_counts", "16s", HARMLESS, "active, working, failed and spare disks follow from disks"),
    Field("sb_csum", "I", HONOURED, "as in version 1"),
    Field("events", "Q", HONOURED, "as in version 1"),
    Field("cp_events", "Q", HONOURED, "recovery_cp is valid if this equals events"),
    Field("recovery_cp", "I", HONOURED, "as resync_offset in version 1"),
    Field("reshape_position", "Q", HONOURED, "as in version 1"),
    Field("new_level", "i", HONOURED, "as in version 1"),
    Field("delta_disks", "i", HONOURED, "as in version 1"),
    Field("new_layout", "I", HONOURED, "as in version 1"),
    Field("new_chunk", "I", HONOURED, "as in version 1, but in bytes"),
    Field("gstate_sreserved", "56s", HARMLESS, "md neither reads nor checks it"),
    Field("layout", "I", HONOURED, "as in version 1, except that md does not take it for a RAID 0"),
    Field("chunk_size", "I", HONOURED, "in bytes"),
    Field("pstate_reserved", "248s", HARMLESS, "root_pv, root_block and padding; md does not use them"),
    Field("disks", "3456s", HONOURED, "27 devices, each laid out as DEVICE_090"),
    Field("this_disk", "128s", HONOURED, "gives this member's number"),
)

DEVICE_090 = (
    Field("number", "I", HONOURED, "its entry in disks"),
    Field("major_and_minor", "8s", HARMLESS, "the device's name on its last host"),
    Field("raid_disk", "I", HONOURED, "its role"),
    Field("state", "I", HONOURED, "see DEVICE_STATE_090"),
    Field("reserved", "108s", HARMLESS, "md neither reads nor checks it"),
)

STATE_090 = (
    Bit("clean", HONOURED, "all checks and copies agree with the data"),
    *(Bit(name, HARMLESS, "md never acts on it") for name in ("errors", "bbm_errors")),
    *(Bit(name, HARMLESS, "belongs to other vendors' metadata") for name in ("block_reshape", "block_volume")),
    Bit("clustered", REFUSED, "clustering, where each host keeps its own record of unfinished writes"),
    *[Bit("unassigned", REFUSED, _UNKNOWN)] * 2,
    Bit("bitmap_present", HARMLESS, "as bitmap_offset in version 1"),
)

DEVICE_STATE_090 = (
    Bit("faulty", HONOURED, "it has failed"),
    Bit("active", HONOURED, "without sync: a reshape is filling it"),
    Bit("sync", HONOURED, "it is current"),
    Bit("removed", HARMLESS, "comes with faulty"),
    *[Bit("unassigned", REFUSED, _UNKNOWN)] * 5,
    Bit("write_mostly", HONOURED, "as in version 1"),
    Bit("fail_fast", HARMLESS, "as in version 1"),
)


def offsets(fields: Sequence[Field]) -> Iterator[tuple[int, Field]]:
    offset = 0
    for field in fields:
        yield offset, field
        offset += struct.calcsize(f"<{field.format}")


class Unpacker:
    """Gives the honoured parts of one superblock, and notes the refused ones that it meets."""

    def __init__(self, byte_order: str) -> None:
        self._byte_order = byte_order
        self.refused: list[str] = []

    def fields(self, fields: Sequence[Field], data: bytes) -> dict[str, Any]:
        values = {}
        for offset, field in offsets(fields):
            (value,) = struct.unpack_from(self._byte_order + field.format, data, offset)
            if field.use is HONOURED:
                values[field.name] = value
            elif field.use is REFUSED and (any(value) if isinstance(value, bytes) else value):
                self.refused.append(f"{field.meaning} (the field {field.name} is set)")
        return values

    def bits(self, bits: Sequence[Bit], value: int, what: str) -> set[str]:
        if unknown := value >> len(bits) << len(bits):
            self.refused.append(f"{_UNKNOWN} (the {what} bits {unknown:#x})")
        present = [bit for number, bit in enumerate(bits) if value >> number & 1]
        self.refused += [bit.meaning for bit in present if bit.use is REFUSED]
        return {bit.name for bit in present if bit.use is HONOURED}


class Unsupported(NestraidError):
    """An array has something that is refused by name."""

    def __init__(self, member: str, what: str) -> None:
        super().__init__(f"the md array of {member} has {what}, which nestraid does not read")
