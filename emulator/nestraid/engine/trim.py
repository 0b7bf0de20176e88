"""Trim: write zeros like any other data, and then give back the space of the blocks that are now zero.

Punching a hole where zeros lie changes no content, so it needs neither the bitmap nor the journal.
"""

import numpy as np

from nestraid.engine import holes
from nestraid.engine.core import Engine
from nestraid.errors import DataLoss

_PIECE = 8 << 20


def trim(engine: Engine, offset: int, length: int, keep_space: bool) -> None:
    config, end, lost = engine.config, offset + length, []
    addresses, zeros = config.addresses(config.tree.top), np.zeros(min(length, _PIECE), np.uint8)
    while offset < end:
        if not keep_space and (offset := holes.next_data(engine, offset)) >= end:  # A hole holds zeros already.
            break
        (_, cells), zone_start, zone_end = addresses.zone_at(offset)
        stripe, stop = cells * config.chunk, min(end, zone_end)
        piece = max(stripe, _PIECE - _PIECE % stripe)
        stop = min(stop, offset + piece - (offset - zone_start) % stripe)
        for at in range(offset, stop, _PIECE):
            try:
                engine.transfer(True, at, min(_PIECE, stop - at), zeros.ctypes.data, punching=not keep_space)
            except DataLoss as loss:
                lost += loss.ranges
        offset = stop
    if lost:
        raise DataLoss(lost)
