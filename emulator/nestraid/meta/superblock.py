"""The superblock: whose member a file is, and the last state of the array that it was told.

A new state goes to the first copy on every disk, and only when all of those are durable to the
second. So whatever stands in one second copy stands on every disk that was in service, and a torn
write damages one copy only. docs/format.md has the bytes.
"""

import functools
import struct
import zlib
from collections.abc import Callable
from typing import Annotated, Literal, NamedTuple

import msgspec

from nestraid.devices.device import Device, Unreadable, read_bytes
from nestraid.errors import NewerFormat
from nestraid.layout.adapting import Roles
from nestraid.layout.restriping import Swaps
from nestraid.meta.config import SUPERBLOCK_BYTES, Config
from nestraid.ranges import Ranges

MAGIC = b"NESTRAID"
VERSION = 2
"""A record that uses nothing of version 2 is stored as version 1, which earlier releases open safely."""
COPIES = (0, SUPERBLOCK_BYTES)
_FRAME = struct.Struct("<8sIII")  # Magic, CRC-32 of all that follows it, version, length of the body.
_LARGEST_RECORD = 64 << 20

SlotState = Literal["present", "failed", "missing", "truncated", "foreign", "empty"]


def _check_ranges(*sets: Ranges) -> None:
    if any(len(ranges.bounds) % 2 for ranges in sets):
        raise ValueError("a range has no end")


class Former(msgspec.Struct, frozen=True):
    """A medium that was replaced while it held what nothing else did. Its fields are those of its `Slot`."""

    media: str
    left: tuple[str, ...]
    left_generation: int
    stamp: int
    useful: Ranges
    """Where it is current, and its successor is not."""


class Slot(msgspec.Struct, frozen=True, omit_defaults=True):
    """One place for a disk."""

    media: str
    """Which file belongs here. A file made with the array is named after its first slot."""
    state: SlotState = "present"
    left: tuple[str, ...] = ()
    """Out of service: the ids of the records that the file may have been told last."""
    left_generation: int = 0
    stale: Ranges = Ranges()
    """Where the disk does not hold the array's content. This and `defects` count through its bands in turn."""
    defects: Ranges = Ranges()
    """Where the last read failed and could not be repaired."""
    rebuilding: bool = False
    spare: Annotated[int, msgspec.Meta(ge=0)] | None = None
    """Which of its group's distributed spares holds a copy of this disk."""
    stamp: int = 0
    """Out of service: the least stamp that the file has. One with less is a copy taken earlier."""
    marked: Ranges = Ranges()
    """Out of service: the band offsets that its bitmap marked when it left, while writes may be under way there."""
    formers: tuple[Former, ...] = ()

    def __post_init__(self) -> None:
        _check_ranges(self.stale, self.defects, self.marked, *(former.useful for former in self.formers))

    @property
    def present(self) -> bool:
        return self.state == "present"


class Reshape(msgspec.Struct, frozen=True, omit_defaults=True):
    """Marks an array as one half of a reshape. `nestraid.reshape` has the theory."""

    half: Literal["old", "new"]
    other: str
    """The other half's `array_id`."""
    size: Annotated[int, msgspec.Meta(ge=1)]
    """The bytes to move, which is the array's size meanwhile."""
    watermark: Annotated[int, msgspec.Meta(ge=0)] = 0
    """The new half serves the offsets below its own. The old half has given up those below its own."""
    kept: dict[str, str] = {}
    """In the new half: by slot, the old slot of the same disk."""
    old_generation: int = 0
    """In the new half: the least generation that the old half's record has."""

    @property
    def complete(self) -> bool:
        return self.watermark >= self.size


Arrangement = Swaps | Roles


class Recoding(msgspec.Struct, frozen=True, omit_defaults=True):
    """How the stripes differ from those of the layout, since the array has restriped or adapted."""

    now: Arrangement | None = None
    next: Arrangement | None = None
    watermark: Annotated[int, msgspec.Meta(ge=0)] = 0
    """The band offset below which `next` holds already."""


class Record(msgspec.Struct, frozen=True, omit_defaults=True):
    """The state of the whole array. Slots that are as they were created are left out."""

    generation: Annotated[int, msgspec.Meta(ge=1)]
    id: str
    history: tuple[tuple[int, str], ...]
    """The generations and ids of the latest earlier records."""
    dirty: bool
    epoch: str
    """Journal entries with this mark are to be replayed."""
    slots: dict[str, Slot]
    first_entry: int = 0
    """The journal's entries before this one are in place and flushed."""
    exact: bool = False
    """Whether its writer put missed writes on record at each flush, and left notes of its checksums."""
    torn: dict[str, Ranges] = {}
    """By island: the band offsets at which a crash may have left checks and data out of step."""
    held: dict[str, Ranges] = {}
    """By slot: the ranges of the data area whose content is in the file of held writes."""
    held_id: str = ""
    added_spares: bool = False
    """Whether `slots` has places that the config does not."""
    reshape: Reshape | None = None
    recoding: Recoding | None = None

    def __post_init__(self) -> None:
        _check_ranges(*self.torn.values(), *self.held.values())

    def slot(self, name: str) -> Slot:
        return self.slots.get(name) or Slot(name)


class Superblock(msgspec.Struct, frozen=True):
    config: Config
    media: str
    home: int
    """The directory's inode number, which decides between two arrays of which equally many files lie there."""
    record: Record


class _Body(msgspec.Struct):
    config: Config
    node: str
    media: str
    home: bytes
    record: bytes


class Packed(NamedTuple):
    """A record as all disks store it."""

    version: int
    data: bytes


def pack_record(record: Record) -> Packed:
    is_new = record.torn or record.held or record.added_spares or record.reshape
    return Packed(2 if is_new else 1, zlib.compress(msgspec.msgpack.encode(record), 1))


def encode(config: Config, node: str, media: str, home: int, record: Packed) -> bytes:
    body = msgspec.msgpack.encode(_Body(config, node, media, home.to_bytes(8, "little"), record.data))
    tail = struct.pack("<II", 2 if config.on_failure else record.version, len(body)) + body
    return MAGIC + struct.pack("<I", zlib.crc32(tail)) + tail


def encoded_length(head: bytes) -> int:
    """Return how many bytes a copy that begins with `head` has; 0 if it is none."""
    if len(head) < _FRAME.size or not head.startswith(MAGIC):
        return 0
    return int(min(SUPERBLOCK_BYTES, _FRAME.size + _FRAME.unpack_from(head)[3]))


@functools.lru_cache(8)
def _unpack_record(packed: bytes) -> Record:
    return msgspec.msgpack.decode(zlib.decompressobj().decompress(packed, _LARGEST_RECORD), type=Record)


def decode(data: bytes, name: str) -> Superblock | None:
    """Return None for a damaged copy."""
    length = encoded_length(data)
    if not length:
        return None
    _, checksum, version, _ = _FRAME.unpack_from(data)
    if zlib.crc32(data[len(MAGIC) + 4 : length]) != checksum:
        return None
    if version > VERSION:
        raise NewerFormat(name, version, VERSION)
    try:
        body = msgspec.msgpack.decode(data[_FRAME.size : length], type=_Body)
        return Superblock(body.config, body.media, int.from_bytes(body.home, "little"), _unpack_record(body.record))
    except (msgspec.DecodeError, zlib.error, UnicodeDecodeError):
        return None


def fetch(read: Callable[[int, int], bytes], offset: int, name: str) -> Superblock | None:
    """Return the copy at `offset`, by a function from an offset and a length to bytes."""
    try:
        data = read(offset, 4096)
        if (length := encoded_length(data)) > len(data):
            data = read(offset, length)
    except Unreadable:
        return None
    return decode(data, name)


def read(device: Device, offset: int, name: str) -> Superblock | None:
    return fetch(lambda at, length: read_bytes(device, at, length).tobytes(), offset, name)


def second_copy_due(
    first: Superblock | None, second: Superblock | None, current: Record, left: tuple[str, ...]
) -> Record | None:
    """Return what a disk's second copy must be given before a commit, if anything.

    Without a second copy, a new first one would pass for confirmed. And where a crash has left the record
    that makes the disk trusted in the first copy only, a torn write there would make it stale.
    """
    if not second:
        return first.record if first else current
    trusted = current.id, *left
    if first and first.record.id in trusted and second.record.id not in trusted:
        return (
            first.record if first.record.id == current.id or first.record.generation < current.generation else None
        )
    return None
