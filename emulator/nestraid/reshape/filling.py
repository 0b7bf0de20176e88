"""Write pieces of the array into stripes of the new half that are wiped, and not yet live."""

import copy

import numpy as np
from numpy.typing import NDArray

from nestraid.devices.device import Bytes
from nestraid.devices.file import PAGE
from nestraid.engine.core import Engine
from nestraid.engine.jobs import Request
from nestraid.errors import NestraidError
from nestraid.plan import planner as steps
from nestraid.plan.damage import Damage
from nestraid.plan.planner import Plan, Planner, Zone
from nestraid.ranges import Ranges
from nestraid.reshape.areas import leave_behind

_MOST_RUNS = 4
"""Of columns, and of chunks, with data in one stripe. Beyond that the smallest gaps are written too."""


class _Fill(Request):
    """A crash discards what this writes, so it needs neither the bitmap nor the journal."""

    for_user = False

    def __init__(self, engine: Engine, zone: Zone, first: int, count: int, column: int, address: int) -> None:
        super().__init__(steps.write, None, zone, engine.config.chunk, first, count, column, address)
        self.batch, self.unreadable = engine.path.batch(len(engine.tree.top.bands)), {}
        self.behind: set[int] = set()
        """The bands in service that have not got their part."""

    def plan(self, planner: Planner, start: int, stripes: int, damage: Damage) -> tuple[Plan, int]:
        plan, address = super().plan(planner, start, stripes, damage)
        unannounced = copy.copy(plan)
        unannounced.changes = False
        return unannounced, address

    def done(self, plan: Plan, start: int, width: int) -> None:
        super().done(plan, start, width)
        self.behind.update(band for band, _ in plan.voided)

    def not_written(self, band: int, ranges: Ranges) -> None:
        self.behind.add(band)


def too_damaged(engine: Engine) -> NestraidError:
    return NestraidError(f"too many disks of {engine.config.layout} are out of service or take no writes")


def fill(engine: Engine, offset: int, data: Bytes) -> int:
    """Write whole stripes, or whole runs of one stripe. Return the bytes that were not left out as zeros."""
    chunk, ways = engine.config.chunk, engine.tree.top.ways
    zone, zone_start, _ = engine.config.addresses(engine.tree.top).zone_at(offset)
    if ways > 1:
        data = np.ascontiguousarray(data.reshape(-1, chunk, ways).transpose(0, 2, 1))
    first, page, cells = (offset - zone_start) // chunk, min(chunk, PAGE), min(zone[1], data.size // chunk)
    used = _pages_in_use(data, page).reshape(-1, chunk // page)
    address, columns = data.ctypes.data, np.asarray(used.reshape(-1, cells, chunk // page).any(axis=1))

    def write(start: int, end: int, low: int, high: int) -> None:
        """Write the pages `low` to `high` of the chunks `start` to `end` of the data."""
        job = _Fill(engine, zone, first + start, end - start, low * page, address + start * chunk + low * page)
        job.punching = not used[start:end, low:high].any(axis=1).all()
        top, bottom = ((first + index) // zone[1] * chunk for index in (start, end - 1))
        engine.path.run(job, top + low * page, bottom + high * page)
        leave_behind(engine, sorted(job.behind), Ranges((top, bottom + chunk)))
        if job.lost:
            raise too_damaged(engine)

    dense = np.asarray(columns.all(axis=1))
    for start, end in _runs(dense):
        write(start * cells, end * cells, 0, chunk // page)
    for stripe in np.flatnonzero(columns.any(axis=1) & ~dense).tolist():
        for low, high in _runs(columns[stripe]).coarsened(_MOST_RUNS):
            chunks = np.asarray(used[stripe * cells :][:cells, low:high].any(axis=1))
            for start, end in _runs(chunks).coarsened(_MOST_RUNS).shifted(stripe * cells):
                write(start, end, low, high)
    return int(np.count_nonzero(used)) * page


def _pages_in_use(data: Bytes, page: int) -> NDArray[np.bool_]:
    """The first word of each page decides for most data."""
    words = data.reshape(-1).view(np.uint64).reshape(-1, page // 8)
    used: NDArray[np.bool_] = words[:, 0] != 0
    return used if used.all() else words.max(axis=1) != 0


def _runs(flags: NDArray[np.bool_]) -> Ranges:
    if flags.all():
        return Ranges((0, len(flags)))
    return Ranges(tuple(np.flatnonzero(np.diff(flags, prepend=False, append=False)).tolist()))
