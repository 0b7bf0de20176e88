"""The superblock: whose member a file is, and the last state of the array that it was told.

A new state goes to the first copy on every disk, and only when all of those are durable to the
second. So whatever stands in one second copy stands on every disk that was in service, and a torn
write damages one copy only. docs/format.md has the bytes.
"""

import functools
import struct
import zlib
from collections.abc import Callable
from typing import Annotated, Literal

import msgspec

from nestraid.devices.device import Device, Unreadable, read_bytes
from nestraid.errors import NestraidError, NewerFormat
from nestraid.meta.config import SUPERBLOCK_BYTES, Config
from nestraid.ranges import Ranges

MAGIC = b"NESTRAID"
VERSION = 1
COPIES = (0, SUPERBLOCK_BYTES)
_FRAME = struct.Struct("<8sIII")  # Magic, CRC-32 of all that follows it, version, length of the body.
_LARGEST_RECORD = 64 << 20

SlotState = Literal["present", "failed", "missing", "truncated", "foreign", "empty"]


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

    def __post_init__(self) -> None:
        if (len(self.stale.bounds) | len(self.defects.bounds)) % 2:
            raise ValueError("a range has no end")

    @property
    def present(self) -> bool:
        return self.state == "present"


class Record(msgspec.Struct, frozen=True):
    """The state of the whole array. Slots that are as they were created are left out."""

    generation: Annotated[int, msgspec.Meta(ge=1)]
    id: str
    history: tuple[tuple[int, str], ...]
    """The generations and ids of the latest earlier records."""
    dirty: bool
    epoch: str
    """Journal entries with this mark are to be replayed."""
    slots: dict[str, Slot]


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


def pack_record(record: Record) -> bytes:
    return zlib.compress(msgspec.msgpack.encode(record), 1)


def encode(config: Config, node: str, media: str, home: int, packed_record: bytes) -> bytes:
    body = msgspec.msgpack.encode(_Body(config, node, media, home.to_bytes(8, "little"), packed_record))
    if _FRAME.size + len(body) > SUPERBLOCK_BYTES:
        raise NestraidError("the list of damaged ranges has outgrown the superblock; export the array")
    tail = struct.pack("<II", VERSION, len(body)) + body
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


def settling(
    first: Superblock | None, second: Superblock | None, current: Record, left: tuple[str, ...]
) -> Record | None:
    """Return what a disk's second copy must be given before a commit, if anything.

    Without a second copy, a new first one would pass for settled. And where a crash has left the record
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
