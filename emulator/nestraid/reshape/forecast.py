"""A dry run: how much there is to move, and how long modelled drives would take over it."""

import contextlib
import os
import random
import threading

from nestraid.devices.drive import Drive
from nestraid.engine.members import Members
from nestraid.environment import VirtualClock
from nestraid.meta.config import Config
from nestraid.plan import planner as steps
from nestraid.plan.damage import Damage
from nestraid.plan.planner import Planner
from nestraid.reshape.mover import MODELLED_UNIT, PIECE
from nestraid.timing.pacer import Pacer
from nestraid.timing.stations import Share
from nestraid.upkeep.pace import Policy
from nestraid_kernels import active_isa

_PLACES, _WINDOWS, _UNDER_WAY = 5, 32, 8
"""Where the drives are tried, with how many windows at each place, and how many of those overlap."""
_MOST_CHUNKS = 20_000
"""At one place, which bounds the time that a forecast takes for a wide layout."""


def written_bytes(members: Members) -> int:
    """Return about how many of the array's bytes are not holes, by the share of its files that is not."""
    config, shares = members.config, []
    for name in (name for name in members.in_service() if name in members.bands):
        taken, at, fd = 0, config.data_offset, members.disks[name].file.fd
        with contextlib.suppress(OSError):  # No more data.
            while True:
                start = os.lseek(fd, at, os.SEEK_DATA)
                at = os.lseek(fd, start, os.SEEK_HOLE)
                taken += at - start
        shares.append(min(1.0, taken / config.disk_size))
    return round(config.size * sum(shares) / max(1, len(shares)))


class _Half:
    """Plans requests and passes them to the modelled drives, with no file behind them."""

    def __init__(self, config: Config, drive: Drive, clock: VirtualClock) -> None:
        self._config, self._planner, self._rng = config, Planner(config.tree, active_isa()), random.Random(0)
        self._planner.work_out_traffic()
        placings = [config.placing(band) for band in config.tree.top.bands]
        self.pacer = Pacer(config, drive, clock, placings, [0] * len(config.tree.disks))

    def move(self, writing: bool, start: int, end: int) -> None:
        chunk, addresses = self._config.chunk, self._config.addresses(self._config.tree.top)
        zone, zone_start, zone_end = addresses.zone_at(start)
        first, stop = (start - zone_start) // chunk, (min(end, zone_end) - zone_start) // chunk
        (stripe, cell), count = divmod(first, zone[1]), stop - first
        if count:
            step, route = (steps.write, None) if writing else (steps.read, (self._rng.random(), False))
            plan = self._planner.plan(
                step, stripe, -(-(cell + count) // zone[1]), Damage(), zone, cell, count, route
            )
            self.pacer.note(plan, stripe * chunk, chunk)


def _seconds_a_byte(
    old: Config, new: Config, kept: dict[str, str], drive: Drive, priority: float, at: int
) -> float:
    clock = VirtualClock()
    source, target = _Half(old, drive, clock), _Half(new, drive, clock)
    target.pacer.share_drives(source.pacer, kept)
    (_, cells), zone_start, zone_end = new.addresses(new.tree.top).zone_at(at)
    stripe, rows = cells * new.chunk, min(MODELLED_UNIT, new.disk_size // 4) // new.chunk
    window = stripe * max(1, rows // new.tree.rows)
    count = max(2, min(_WINDOWS, _MOST_CHUNKS * min(old.chunk, new.chunk) // window))
    start, piece = at - (at - zone_start) % stripe, max(1, PIECE // stripe) * stripe
    end, under_way = min(start + count * window, zone_end, old.size), list[threading.Event]()
    for offset in range(start, end, window):
        if len(under_way) == _UNDER_WAY:
            target.pacer.events.wait(under_way.pop(0))
        under_way.append(done := threading.Event())
        with target.pacer.launched(done.set, Share(priority, False)):
            for low in range(offset, stop := min(end, offset + window), piece):
                source.move(False, low, min(stop, low + piece))
                target.move(True, low, min(stop, low + piece))
    for done in under_way:
        target.pacer.events.wait(done)
    return clock.now() / (end - start)


def modelled_seconds(
    old: Config, new: Config, kept: dict[str, str], drive: Drive, policy: Policy, start: int, length: int
) -> float:
    """Return the time to move `length` bytes that lie evenly from `start` on, in a whole array that is idle."""
    span = min(old.size, new.size) - start
    places = [start + span * (2 * number + 1) // (2 * _PLACES) for number in range(_PLACES if length else 0)]
    seconds = sum(_seconds_a_byte(old, new, kept, drive, policy.priority, at) for at in places) * length / _PLACES
    return max(seconds, length * new.tree.rows / new.tree.cells / policy.max_rate) if policy.max_rate else seconds
