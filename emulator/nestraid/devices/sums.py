"""A disk's checksums, and the notes that keep them honest across a crash.

A block and its checksum are two writes, so a crash can part them. Afterwards such a block looks like
one that has rotted, and giving it a fresh checksum would bless the rot as well. So a write first
leaves a *note* of what it is about to put there, and a block gets a fresh checksum only if a note
vouches for its very content. There are two kinds of note:

- The *table* has one word for each block, modulo its size: the checksum that was last on its way
  there. It is enough where writes land in order and page by page, as when the process is killed.
- Under a volatile cache, writes land in any order and sector by sector. There a *log* takes the CRC
  of each sector's old and new content, durably, before the write. A flush empties it.

After a power failure of the host itself a note may be missing. The block then counts as unreadable.
"""

import functools
import struct
import threading
import zlib
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from nestraid.devices.device import SECTOR, Bytes, Device, read_bytes, write_bytes

BLOCK = 4096
SUM_BYTES = 4
TABLE_OFFSET, TABLE_WORDS = 704 << 10, 16384
LOG_OFFSET, LOG_BYTES = 768 << 10, 256 << 10
MOST_LOGGED = 4 << 20
"""The longest write whose note is sure to fit the log."""

Sums = NDArray[np.uint32]
_NOTE = struct.Struct("<IQI")  # CRC-32 of the rest, begun with the previous note's; offset; count of sectors.


@functools.cache
def sum_of_zeros() -> int:
    from nestraid_kernels.crc import crc32c_blocks

    return int(crc32c_blocks(bytes(BLOCK), BLOCK)[0])


def block_sums(data: Bytes) -> Sums:
    """Return the stored form of each block's CRC32C. It is 0 for zeros, so a hole is valid."""
    from nestraid_kernels.crc import crc32c_blocks

    return crc32c_blocks(data, BLOCK) ^ np.uint32(sum_of_zeros())


def _table_words(offset: int, sums: Sums) -> Sums:
    """Mix in each block's number, so that neither an empty word nor another block's vouches for anything."""
    return sums ^ ~(np.arange(len(sums)) + offset // BLOCK).astype(np.uint32)


def note_in_table(device: Device, offset: int, sums: Sums) -> None:
    words, first = _table_words(offset, sums)[:TABLE_WORDS], offset // BLOCK % TABLE_WORDS
    for at, part in ((first, words[: TABLE_WORDS - first]), (0, words[TABLE_WORDS - first :])):
        if len(part):
            device.write(TABLE_OFFSET + at * SUM_BYTES, part.view(np.uint8))


def table_vouches(device: Device, offset: int, block: Bytes) -> bool:
    word = read_bytes(device, TABLE_OFFSET + offset // BLOCK % TABLE_WORDS * SUM_BYTES, SUM_BYTES)
    return bool(word.view(np.uint32)[0] == _table_words(offset, block_sums(block))[0])


def sector_sums(data: Bytes) -> Sums:
    return np.array([zlib.crc32(sector.data) for sector in data.reshape(-1, SECTOR)], np.uint32)


class SectorLog:
    """The notes of one disk since its last flush. The owner holds `lock` around `add` and `empty`."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.length = self._chain = 0
        self.writes_begun = self.writes_ended = 0

    def has_room(self, length: int) -> bool:
        return self.length + 2 * _NOTE.size + 2 * SUM_BYTES * length // SECTOR <= LOG_BYTES

    def add(self, device: Device, offset: int, old: Sums, new: Sums) -> None:
        body = _NOTE.pack(0, offset, len(new))[4:] + old.tobytes() + new.tobytes()
        chain = zlib.crc32(body, self._chain)
        write_bytes(device, LOG_OFFSET + self.length, chain.to_bytes(4, "little") + body + bytes(_NOTE.size), True)
        self.length, self._chain = self.length + 4 + len(body), chain

    def empty(self, device: Device) -> None:
        write_bytes(device, LOG_OFFSET, bytes(_NOTE.size), durable=True)
        self.length = self._chain = 0


def logged_sectors(device: Device) -> dict[int, set[int]]:
    """Return the CRCs that the log allows, by the offset of each sector in it."""
    allowed: dict[int, set[int]] = defaultdict(set)
    for offset, old, new in _notes(device):
        for number, pair in enumerate(zip(old.tolist(), new.tolist(), strict=True)):
            allowed[offset + number * SECTOR].update(pair)
    return allowed


def _notes(device: Device) -> Iterator[tuple[int, Sums, Sums]]:
    at = chain = 0
    while at + _NOTE.size <= LOG_BYTES:
        checksum, offset, count = _NOTE.unpack(read_bytes(device, LOG_OFFSET + at, _NOTE.size).data)
        size = _NOTE.size + 2 * count * SUM_BYTES
        if not count or at + size > LOG_BYTES:
            return
        note = read_bytes(device, LOG_OFFSET + at, size)
        if (chain := zlib.crc32(note[4:].data, chain)) != checksum:
            return
        sums = note[_NOTE.size :].view(np.uint32)
        yield offset, sums[:count], sums[count:]
        at += size
