"""The journal: each disk logs its own part of a write before any disk is written in place.

There is no journal device to lose. Writes are logged one at a time, so all but the last are
complete. The last is replayed if every one of its disks that is still there has it: then the
stripe is new throughout. Otherwise no disk was written in place, and it is old throughout.

A disk can also lack an entry because it is a copy taken earlier, or its log is damaged. So before
the first write in place, a *seal* follows the entry on each disk. A sealed write is always replayed.

A log counts only under the epoch in the array's record. Every commit flushes the disks and starts
a new epoch, which empties all logs at once.
"""

import struct
import zlib
from collections.abc import Iterator

import msgspec

from nestraid.devices.device import Device, Unreadable, read_bytes
from nestraid.meta.config import JOURNAL_OFFSET, Config

_MAGIC, _SEAL_MAGIC = b"NRJE", b"NRJS"
_FRAME = struct.Struct("<4sII")  # Magic, length of the body, its CRC-32.
_ALIGNMENT = 4096


class Entry(msgspec.Struct, frozen=True, array_like=True):
    epoch: str
    sequence: int
    start: int
    end: int
    """The range that the whole write lies in, on all its bands."""
    bands: bytes
    """A bit for each band that is written."""
    extents: list[tuple[int, bytes]]
    """This disk's part: offsets in its data area, and content."""
    changed: list[tuple[int, int, int]] | None = None
    """The band, start and end of all that the write changes, also on disks that do not get it."""


def encode(entry: Entry) -> bytes:
    body = msgspec.msgpack.encode(entry)
    frame = _FRAME.pack(_MAGIC, len(body), zlib.crc32(body)) + body
    return frame + bytes(-len(frame) % _ALIGNMENT)


def seal(epoch: str, sequence: int) -> bytes:
    """Return what says that every disk of a write has logged it. The next entry takes its place."""
    return _SEAL_MAGIC + f"{epoch}/{sequence}.".encode()


def read_log(device: Device, config: Config, epoch: str) -> tuple[list[Entry], bool]:
    """Return a disk's intact entries of this epoch, in order, and whether the last one is sealed."""
    found = list(_entries(device, config, epoch))
    if not found:
        return [], False
    last, end = found[-1]
    expected = seal(epoch, last.sequence)
    try:
        sealed = read_bytes(device, JOURNAL_OFFSET + end, len(expected)).tobytes() == expected
    except Unreadable:
        sealed = False
    return [entry for entry, _ in found], sealed


def _entries(device: Device, config: Config, epoch: str) -> Iterator[tuple[Entry, int]]:
    """Yield each with the offset of its end."""
    at = 0
    while at < config.journal_bytes:
        try:
            magic, length, checksum = _FRAME.unpack(read_bytes(device, JOURNAL_OFFSET + at, _FRAME.size).data)
            if magic != _MAGIC or at + _FRAME.size + length > config.journal_bytes:
                return
            body = read_bytes(device, JOURNAL_OFFSET + at + _FRAME.size, length).data
            if zlib.crc32(body) != checksum:
                return
            entry = msgspec.msgpack.decode(body, type=Entry)
        except (Unreadable, msgspec.DecodeError):
            return
        if entry.epoch != epoch:
            return
        at += _FRAME.size + length
        at += -at % _ALIGNMENT
        yield entry, at
