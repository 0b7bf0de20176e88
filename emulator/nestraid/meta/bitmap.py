"""The write-intent bitmap. Each disk has its own, so a write's cost does not grow with the array.

A region's bit is durable on every disk of a write before any of them is written. So if one of
those disks survives a crash, the bit does. A damaged bitmap counts as all set.
"""

import zlib
from collections.abc import Iterable

import numpy as np

from nestraid.devices.device import Device, Unreadable, read_bytes, write_bytes
from nestraid.meta.config import BITMAP_BYTES, BITMAP_OFFSET, Config
from nestraid.ranges import Ranges

# Each sector carries its own checksum, so a torn write of the page leaves every sector valid.
_SECTOR, _SUM = 512, 4
_BITS_PER_SECTOR = 8 * (_SECTOR - _SUM)
_SECTORS = BITMAP_BYTES // _SECTOR


def _checksum(bits: bytes) -> bytes:
    return (zlib.crc32(bits) ^ zlib.crc32(bytes(len(bits)))).to_bytes(_SUM, "little")


def write_bitmap(device: Device, regions: Iterable[int], durable: bool) -> None:
    bits = np.zeros(_SECTORS * _BITS_PER_SECTOR, bool)
    bits[list(regions)] = True
    sectors = [row.tobytes() for row in np.packbits(bits, bitorder="little").reshape(_SECTORS, -1)]
    write_bytes(device, BITMAP_OFFSET, b"".join(sector + _checksum(sector) for sector in sectors), durable)


def read_bitmap(device: Device, config: Config) -> Ranges:
    """Return the marked regions of the disk's bands, in bytes."""
    try:
        page = read_bytes(device, BITMAP_OFFSET, BITMAP_BYTES).reshape(_SECTORS, _SECTOR)
    except Unreadable:
        return config.whole_band
    for sector in page:
        if _checksum(sector[:-_SUM].tobytes()) != sector[-_SUM:].tobytes():
            sector[:] = 0xFF
    return region_bytes(np.flatnonzero(np.unpackbits(page[:, :-_SUM], bitorder="little")).tolist(), config)


def region_bytes(regions: Iterable[int], config: Config) -> Ranges:
    size = config.region
    return Ranges.of((region * size, (region + 1) * size) for region in regions).within(0, config.span)
