"""Stamps, which tell a disk from a copy of it that was taken earlier.

A record's id does that only across commits, and an array can run for days on one record. So each disk
also has a counter, its *stamp*, which goes up with every flush that has writes to make durable. A
copy has a lower stamp than its original as soon as it lacks a flushed write.

What stamp to expect is known from others. When a disk leaves, it goes into the record. For a crash,
each flush ends by telling a few disks, the *witnesses*, all the stamps that have moved since the
record. They are told only what is durable, so a crash cannot make a true disk look like a copy.

A file that has been cut short gets a *scar* beside its stamp, which says how much of it is intact. If
someone makes it long again, the zeros in its tail cannot pass for data; if someone restores it from a
true copy, the scar is gone, and so is the damage. An earlier copy that enters service is scarred too,
with nothing intact. The next stamp overwrites the scar.
"""

import struct
import zlib
from collections.abc import Callable
from typing import TypeVar

import msgspec

from nestraid.devices.device import SECTOR, Device, Unreadable, write_bytes
from nestraid.meta.config import STAMP_OFFSET

T = TypeVar("T")
Read = Callable[[int, int], bytes]
"""From an offset and a length to the bytes of a member file."""

_TESTIMONY_OFFSET, _MOST_BYTES = STAMP_OFFSET + SECTOR, 180 << 10
_FRAME = struct.Struct("<II")  # Length of the body, its CRC-32.


class Stamp(msgspec.Struct, frozen=True, array_like=True):
    count: int = 0
    intact: int | None = None
    """The scar: the bytes of the data area that were left when the file was cut short."""


class Testimony(msgspec.Struct, frozen=True, array_like=True):
    record_id: str = ""
    stamps: dict[str, int] = {}
    """By slot."""


def _write(device: Device, offset: int, value: object, durable: bool) -> None:
    if len(body := msgspec.msgpack.encode(value)) <= _MOST_BYTES:
        write_bytes(device, offset, _FRAME.pack(len(body), zlib.crc32(body)) + body, durable)


def _read(read: Read, offset: int, kind: type[T]) -> T:
    """What was never written, or is damaged, counts as the least that there is."""
    try:
        data = read(offset, SECTOR)
        length, checksum = _FRAME.unpack_from(data)
        if len(data) < _FRAME.size + length <= _FRAME.size + _MOST_BYTES:
            data = read(offset, _FRAME.size + length)
        body = data[_FRAME.size :][:length]
        return msgspec.msgpack.decode(body, type=kind) if body and zlib.crc32(body) == checksum else kind()
    except (Unreadable, struct.error, msgspec.DecodeError, UnicodeDecodeError):
        return kind()


def write_stamp(device: Device, stamp: Stamp) -> None:
    _write(device, STAMP_OFFSET, stamp, durable=stamp.intact is not None)


def read_stamp(read: Read) -> Stamp:
    return _read(read, STAMP_OFFSET, Stamp)


def write_testimony(device: Device, testimony: Testimony, durable: bool) -> None:
    _write(device, _TESTIMONY_OFFSET, testimony, durable)


def read_testimony(read: Read) -> Testimony:
    return _read(read, _TESTIMONY_OFFSET, Testimony)
