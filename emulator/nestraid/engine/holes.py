"""Which parts of an array are holes, and having the host allocate a part.

A *hole* is a run of whole stripes in which every disk in service has a hole in its file. It reads as zeros.
While any data is lost there are none, since a read might fail there.
"""

import contextlib

from nestraid.devices.device import DiskError
from nestraid.engine.core import Engine

_STRIPES_AT_ONCE = 256


def next_data(engine: Engine, offset: int) -> int:
    """Return the end of the hole at `offset`, which is `offset` itself if there is none."""
    with engine.looking():
        return _next_data(engine, offset)


def _next_data(engine: Engine, offset: int) -> int:
    config = engine.config
    addresses = config.addresses(config.tree.top)
    while offset < config.size and not (known := engine.members.damage).lost_bytes():
        (_, cells), zone_start, zone_end = addresses.zone_at(offset)
        stripe = (offset - zone_start) // (cells * config.chunk)
        data = engine.next_data(config.tree.top.bands, stripe * config.chunk, known)
        if (offset := max(offset, zone_start + data * cells)) < zone_end:
            break
    return offset


def next_hole(engine: Engine, offset: int, end: int) -> int:
    """Return the first offset in a hole from `offset` on, or `end` if none comes before it."""
    with engine.looking():
        return _next_hole(engine, offset, end)


def _next_hole(engine: Engine, offset: int, end: int) -> int:
    config, members, chunk = engine.config, engine.members, engine.config.chunk
    addresses, bands = config.addresses(config.tree.top), config.tree.top.bands
    while offset < end and not (known := members.damage).lost_bytes():
        (_, cells), zone_start, zone_end = addresses.zone_at(offset)
        start = (offset - zone_start) // (cells * chunk) * chunk
        if engine.next_data(bands, start, known) > start:
            return offset
        present = (members.band(band) for band in bands if band not in known.absent)
        hole = max((band.next_hole(start + chunk) for band in present), default=config.span)
        offset = min(zone_end, zone_start + (hole + -hole % chunk) * cells)
    return end


def reserve(engine: Engine, offset: int, length: int) -> None:
    """Allocate the stripes of a range on every disk in service, or raise ENOSPC. No content changes."""
    config, members, chunk, end = engine.config, engine.members, engine.config.chunk, offset + length
    while offset < end:
        (_, cells), zone_start, zone_end = config.addresses(config.tree.top).zone_at(offset)
        first = (offset - zone_start) // (cells * chunk)
        stop = min(first + _STRIPES_AT_ONCE, -((zone_start - min(end, zone_end)) // (cells * chunk)))
        with engine.locks.held(first, stop):
            for band in (members.band(band) for band in config.tree.top.bands if band not in members.damage.absent):
                for low, high in band.placing.runs(first * chunk, stop * chunk):
                    with contextlib.suppress(DiskError):  # The next write there deals with it.
                        band.disk.reserve(band.placing.on_disk(low), high - low)
        offset = zone_start + stop * cells * chunk
