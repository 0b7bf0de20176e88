"""Tell whether a write journal holds anything that its array lacks.

A RAID 4, 5 or 6 may write to a journal device first. The superblocks can then say "clean" while the newest data is
only there. The journal is a ring of 4 KiB pages. From its tail on runs a chain of records: a header page that
lists pages of data and parity, followed by those pages. md leaves its last records in the chain even at a clean
stop. So the question is not whether the chain is empty, but whether replaying it would change a byte.
"""

import struct
from collections.abc import Iterator
from typing import NamedTuple

from nestraid.devices.device import SECTOR
from nestraid.md.model import Member
from nestraid.md.volume import Volume

_PAGE = 4096
_HEADER = struct.Struct("<I4xB3xIQQ")
_ENTRY = struct.Struct("<H2xIQ")
_MAGIC, _VERSION = 0x6433C509, 1
_DATA, _PARITY, _FLUSH = range(3)


class _Unreadable(Exception):
    """The chain cannot be followed to its end."""


class _Target(NamedTuple):
    check: int | None
    """None for data, 0 for P and 1 for Q."""
    offset: int
    """In the array for data, and in the members' data areas for parity."""


def is_replayed(journal: Member, volume: Volume) -> bool:
    """Return whether the array already holds all that the journal does. False where that cannot be told."""
    try:
        latest = dict(_pages(journal))
        return all(_holds(volume, target, _page(journal, place)) for target, place in latest.items())
    except (_Unreadable, struct.error):
        return False


def _page(journal: Member, place: int) -> bytes:
    if (page := journal.source.read(journal.superblock.data_offset + place, _PAGE)) is None:
        raise _Unreadable
    return page


def _pages(journal: Member) -> Iterator[tuple[_Target, int]]:
    """Yield where each page belongs and where it lies in the ring, oldest first."""
    ring, place = journal.superblock.available // _PAGE * _PAGE, journal.superblock.journal_tail or 0
    if place >= ring:
        raise _Unreadable
    expected = None
    while True:
        header = _page(journal, place)
        magic, version, used, sequence, own_sector = _HEADER.unpack_from(header)
        if (magic, version, own_sector * SECTOR) != (_MAGIC, _VERSION, place) or expected not in (None, sequence):
            return
        at, place, expected = _HEADER.size, (place + _PAGE) % ring, sequence + 1
        while at < used:
            kind, size, sector = _ENTRY.unpack_from(header, at)
            if kind == _FLUSH:  # It lists stripes in `size` bytes, and has no pages.
                at += 8 + size
                continue
            pages = size * SECTOR // _PAGE
            if (kind, pages) not in ((_DATA, 1), (_PARITY, 1), (_PARITY, 2)):
                raise _Unreadable
            for page in range(pages):
                yield _Target(page if kind == _PARITY else None, sector * SECTOR), place
                place = (place + _PAGE) % ring
            at += _ENTRY.size + 4 * pages  # A checksum follows for each page.


def _holds(volume: Volume, target: _Target, page: bytes) -> bool:
    if target.check is None:
        return volume.read(target.offset, _PAGE) == page
    extent = volume.extents[0]
    stripe, _ = extent.zone.stripe(target.offset // extent.zone.chunk)
    if target.check >= len(stripe.checks):
        return False
    area = extent.areas.get(stripe.spots[stripe.data + target.check].role)
    return not area or area.read(target.offset, _PAGE) in (page, None)
