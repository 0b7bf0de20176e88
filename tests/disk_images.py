"""Wrap members in partition tables, as the whole disks that they came from."""

import struct
import zlib

LINUX_RAID = bytes.fromhex("0f889da1fc053b4da006743f0f84911e")
GAP = 64 << 10


def _mbr_sector(entries):
    """`entries` are a type, a first sector and a count of sectors each."""
    table = b"".join(struct.pack("<4xB3xII", *entry) for entry in entries)
    return bytes(446) + table.ljust(64, b"\0") + b"\x55\xaa"


def mbr_disk(primary, logical=(), sector=512):
    """Return a disk with these contents in partitions 1, 2, ... and 5, 6, ... The last ends with the disk."""
    disk, entries = bytearray(GAP), []
    for content in primary:
        entries.append((0xFD, len(disk) // sector, len(content) // sector))
        disk += content
    extended = len(disk)
    for index, content in enumerate(logical):
        links = [(0xFD, GAP // sector, len(content) // sector)]
        if following := logical[index + 1 : index + 2]:
            next_link = len(disk) + GAP + len(content) - extended
            links.append((0x05, next_link // sector, (GAP + len(following[0])) // sector))
        disk += _mbr_sector(links).ljust(GAP, b"\0") + content
    if logical:
        entries.append((0x0F, extended // sector, (len(disk) - extended) // sector))
    disk[:512] = _mbr_sector(entries)
    return disk


def gpt_disk(contents, sector=512):
    """Return a disk with these contents in partitions 1, 2, ..., the first of them at `GAP`."""
    disk, table = bytearray(GAP), b""
    for number, content in enumerate(contents, 1):
        first, last = len(disk) // sector, (len(disk) + len(content)) // sector - 1
        table += struct.pack("<16sQ8xQQ80x", LINUX_RAID, number, first, last)
        disk += content
    usable = GAP // sector, len(disk) // sector - 1
    disk += bytes(GAP)
    table, last = table.ljust(128 * 128, b"\0"), len(disk) // sector - 1
    disk[:512] = _mbr_sector([(0xEE, 1, last)])
    for own, other, table_at in ((1, last, 2), (last, 1, last - len(table) // sector)):
        header = bytearray(struct.pack("<8sII8xQQQQ16x", b"EFI PART", 0x10000, 92, own, other, *usable))
        header += struct.pack("<QIII", table_at, 128, 128, zlib.crc32(table))
        struct.pack_into("<I", header, 16, zlib.crc32(header))
        disk[own * sector : own * sector + 92] = header
        disk[table_at * sector : table_at * sector + len(table)] = table
    return disk
