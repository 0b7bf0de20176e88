"""MBR and GPT partition tables, numbered as Linux numbers them."""

import struct
import zlib
from typing import NamedTuple

from nestraid.md.sources import Source

SECTOR_SIZES = (512, 4096)
_EXTENDED_TYPES = (0x05, 0x0F, 0x85)
_GPT_TYPE = 0xEE
_FIRST_LOGICAL = 5
_MOST_PARTITIONS = 256
_MOST_TABLE_BYTES = 1 << 20


class Partition(NamedTuple):
    number: int
    start: int
    size: int
    """Bytes. A partition may reach beyond the end of an image that was cut short."""


class Table(NamedTuple):
    partitions: list[Partition]
    damage: str = ""
    """Why there may be further partitions that cannot be found."""


class _MbrEntry(NamedTuple):
    kind: int
    first_sector: int
    sectors: int


def read_table(disk: Source, sector_bytes: int) -> Table | None:
    """Return None where there is no table. An image does not say how large its disk's sectors were."""
    entries = _mbr_entries(disk, 0)
    if entries is not None and all(entry.kind != _GPT_TYPE for entry in entries):
        return _mbr(disk, entries, sector_bytes)
    # A GPT has two copies. Either is enough, even where the MBR that protects it is gone.
    headers = (1, disk.size // sector_bytes - 1)
    for sector in headers:
        if (partitions := _gpt(disk, sector, sector_bytes)) is not None:
            return Table(partitions)
    return None if entries is None else Table([], "both copies of its GPT are damaged")


def _mbr_entries(disk: Source, offset: int) -> list[_MbrEntry] | None:
    sector = disk.read(offset, 512)
    if not sector or sector[510:] != b"\x55\xaa":
        return None
    return [_MbrEntry(*fields) for fields in struct.iter_unpack("<4xB3xII", sector[446:510])]


def _mbr(disk: Source, entries: list[_MbrEntry], sector_bytes: int) -> Table:
    """An extended partition holds a chain of sectors, each with a logical partition and a link to the next."""
    partitions, links = [], []
    for number, entry in enumerate(entries, 1):
        if entry.sectors and entry.kind in _EXTENDED_TYPES:
            links.append(entry.first_sector)
        elif entry.sectors and entry.first_sector:
            partitions.append(Partition(number, entry.first_sector * sector_bytes, entry.sectors * sector_bytes))
    number, seen = _FIRST_LOGICAL, {0}
    for extended in links:
        link: int | None = extended
        while link is not None:
            logical = _mbr_entries(disk, link * sector_bytes)
            if logical is None or link in seen or len(seen) > _MOST_PARTITIONS:
                return Table(partitions, "its chain of logical partitions is broken")
            seen.add(link)
            used = [entry for entry in logical if entry.sectors]
            for entry in used:
                if entry.kind not in _EXTENDED_TYPES:
                    start = (link + entry.first_sector) * sector_bytes
                    partitions.append(Partition(number, start, entry.sectors * sector_bytes))
                    number += 1
            link = next((extended + entry.first_sector for entry in used if entry.kind in _EXTENDED_TYPES), None)
    return Table(partitions)


def _gpt(disk: Source, sector: int, sector_bytes: int) -> list[Partition] | None:
    """Return the partitions of the copy whose header is in this sector, if its checksums hold."""
    header = disk.read(sector * sector_bytes, 512)
    if not header or header[:8] != b"EFI PART":
        return None
    header_bytes, header_sum, own_sector = struct.unpack_from("<II4xQ", header, 12)
    table_sector, count, entry_bytes, table_sum = struct.unpack_from("<QIII", header, 72)
    if zlib.crc32(header[:16] + bytes(4) + header[20:header_bytes]) != header_sum or own_sector != sector:
        return None
    if entry_bytes < 128 or not 0 < count * entry_bytes <= _MOST_TABLE_BYTES:
        return None
    table = disk.read(table_sector * sector_bytes, count * entry_bytes)
    if table is None or zlib.crc32(table) != table_sum:
        return None
    entries = (struct.unpack_from("<16s16xQQ", table, index * entry_bytes) for index in range(count))
    return [
        Partition(number, first * sector_bytes, (last + 1 - first) * sector_bytes)
        for number, (kind, first, last) in enumerate(entries, 1)
        if any(kind) and 0 < first <= last and first * sector_bytes < disk.size and last < 1 << 48
    ][:_MOST_PARTITIONS]
