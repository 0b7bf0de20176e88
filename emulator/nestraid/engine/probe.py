"""Tell a range that is destroyed from one that is only unreadable for now."""

import numpy as np

from nestraid.devices.device import DiskError, Unreadable
from nestraid.devices.sums import BLOCK
from nestraid.engine.members import Members
from nestraid.ranges import Ranges


def probe(members: Members, band: int, start: int, end: int) -> tuple[Ranges, Ranges]:
    """Read a range twice. Return what failed the last time, and of that what is destroyed.

    That is what the medium reports as a bad sector both times, or gives with the same wrong bytes.
    """
    destroyed, readings = Ranges((start, end)), np.zeros((2, end - start), np.uint8)
    for reading in readings:
        try:
            members.band(band).read_into(start, reading)
        except Unreadable as error:
            unreadable = error.ranges.within(start, end)
            destroyed &= unreadable if error.lasting else Ranges()
        except DiskError as error:
            members.retire_if_gone(band, error)
            unreadable, destroyed = Ranges((start, end)), Ranges()
        else:
            return Ranges(), Ranges()
    differing = np.unique((np.flatnonzero(readings[0] != readings[1]) + start) // BLOCK).tolist()
    return unreadable, destroyed - Ranges.of((block * BLOCK, (block + 1) * BLOCK) for block in differing)
