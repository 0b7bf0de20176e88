"""Moves the watermark up, a window at a time. The package's docstring has the steps."""

import contextlib
import math
from collections.abc import Iterator

import numpy as np
from msgspec.structs import replace

from nestraid.devices.device import Bytes
from nestraid.devices.file import NO_SPACE
from nestraid.engine.core import Engine
from nestraid.errors import DataLoss, NestraidError, PowerCut
from nestraid.meta.config import MIB
from nestraid.meta.superblock import Reshape
from nestraid.reshape.areas import Area, areas_of, first_lost, leave_behind, next_data, wipe
from nestraid.reshape.fence import Fence
from nestraid.reshape.filling import fill, too_damaged
from nestraid.state.machine import Lag
from nestraid.upkeep.pace import Pace, Policy

MODELLED_UNIT = MIB
_IDLE_UNIT, _BUSY_UNIT = 16 * MIB, MIB
"""Of each disk in one window. Each costs two commits, and holds back the writes that fall into it."""
_MOST_WINDOW = 512 * MIB
PIECE, _MOST_PIECE = 2 * MIB, 32 * MIB
"""What is read and then written at once, so that it stays in the CPU's cache; a larger stripe goes in parts."""
_RUN = 8 * MIB
"""What is copied before the next look for holes."""
_FEWEST_WINDOWS = 4
_WINDOWS_A_SECOND = 4
"""Under a limit on the rate."""
_QUIET_SECONDS = 0.5


def mark_of(engine: Engine) -> Reshape:
    mark = engine.members.state.reshape
    assert mark
    return mark


def vouch_for_old(old: Engine, new: Engine) -> bool:
    """Have the new half's next record name the old half's, which exposes earlier copies of that.

    Return whether there is anything to commit. The caller holds the mutex.
    """
    mark, generation = new.members.state.reshape, old.members.record.generation
    stands = old.members.lag < Lag.UNTIL_WRITE and old.members.in_service()
    if not mark or mark.half != "new" or mark.complete or not stands or generation <= mark.old_generation:
        return False
    new.members.set_reshape(replace(mark, old_generation=generation))
    return True


def wipe_unused(engine: Engine) -> None:
    """Wipe all of a half that is not live. The caller holds all its stripes."""
    if mark := engine.members.state.reshape:
        config, spans = engine.config, [(mark.watermark, engine.config.size)]
        if mark.half == "old":
            spans = [(0, mark.watermark)]
            if mark.size < config.size:  # The part cut off, from the next whole stripe on.
                (_, cells), zone_start, _ = config.addresses(config.tree.top).zone_at(mark.size)
                spans.append((mark.size + (zone_start - mark.size) % (cells * config.chunk), config.size))
        for area in (area for span in spans for area in areas_of(config, *span)):
            wipe(engine, area)


class Mover:
    """For one thread at a time."""

    def __init__(self, old: Engine, new: Engine) -> None:
        self._old, self._new, self._clock = old, new, new.environment.clock
        self._addresses, self._size = new.config.addresses(new.tree.top), mark_of(new).size
        self.fence, self.pace = Fence(), Pace(new, Policy())
        self.requested = False
        """Set by each request of a user."""
        self.bytes_moved = 0
        self._released = old.members.state.reshape.watermark if old.members.state.reshape else 0
        self._last_request = -math.inf
        self._memory: Bytes = np.empty(0, np.uint8)

    def step(self, wait: bool) -> bool:
        """Do one window, or pass some time until the policy allows one. Return False when all is moved."""
        mark = mark_of(self._new)
        if not self.pace.ready(wait, drained=mark.complete):
            return True
        self._release()
        if mark.complete:
            return False
        _ = self._old.path, self._new.path  # Loading the kernels is no part of the time.
        with self.pace.step():
            read = self._move_what_fits(mark.watermark)
            self.pace.count(read / self._cells_a_row(mark.watermark))
            self._release()
        return True

    def _cells_a_row(self, offset: int) -> float:
        """Return the array's bytes for each byte of a disk."""
        return self._addresses.zone_at(offset)[0][1] / self._new.tree.rows

    def _stripes(self, offset: int) -> tuple[int, int, int]:
        """Return the start of the new half's stripe at an offset, its length, and the end of what its zone gets."""
        (_, cells), zone_start, zone_end = self._addresses.zone_at(offset)
        stripe = cells * self._new.config.chunk
        end = min(zone_end, self._size + (zone_start - self._size) % stripe)
        return offset - (offset - zone_start) % stripe, stripe, end

    def _unit(self) -> float:
        policy, now = self.pace.policy, self._clock.now()
        if self.requested:
            self.requested, self._last_request = False, now
        if policy.unit:
            return min(policy.unit, 2 * _IDLE_UNIT)
        if self._new.pacer:
            usual = MODELLED_UNIT
        else:
            usual = _BUSY_UNIT if now < self._last_request + _QUIET_SECONDS or policy.priority < 1 else _IDLE_UNIT
        most = self._new.config.disk_size / _FEWEST_WINDOWS
        return min(usual, most, (policy.max_rate or math.inf) / _WINDOWS_A_SECOND)

    def _move_what_fits(self, start: int) -> int:
        """On a full host a smaller window may fit, and each gives its room back in the old half."""
        stripe = self._stripes(start)[1]
        stripes = max(1, int(min(_MOST_WINDOW, self._unit() * self._cells_a_row(start)) // stripe))
        while True:
            try:
                return self._move(start, stripes * stripe)
            except OSError as error:
                if error.errno not in NO_SPACE or stripes == 1 or mark_of(self._new).watermark != start:
                    raise
                stripes //= 2

    def _pieces(self, start: int, end: int, budget: float) -> Iterator[tuple[int, int]]:
        """Yield the offset and length of the runs of whole stripes that may hold data, up to `budget` bytes."""
        while budget > 0 and (data := next_data(self._old, start, min(end, self._size))) < min(end, self._size):
            start, stripe, _ = self._stripes(data)
            length = int(min(max(1, _RUN // stripe) * stripe, end - start, budget))
            yield start, length
            start, budget = start + length, budget - length
        if budget > 0:
            yield end, 0

    def _move(self, start: int, budget: int) -> int:
        """Copy and commit a window with about `budget` bytes of data. Return the bytes read."""
        new, end = self._new, max(map(sum, self._pieces(start, self._stripes(start)[2], budget)))
        (area,) = areas_of(new.config, start, end)
        with self.fence.around(start, end), new.holding(area.start, area.end):
            try:
                wipe(new, area)
                read = moved = 0
                for offset, length in self._pieces(start, end, math.inf):
                    read, moved = read + length, moved + (self._copy(offset, length) if length else 0)
                self._commit(area, start, end)
            except BaseException:
                if mark_of(new).watermark == start:
                    with contextlib.suppress(NestraidError, PowerCut):  # Then the next opening does it.
                        wipe(new, area)
                raise
        self.bytes_moved += moved
        return read

    def _copy(self, start: int, length: int) -> int:
        stripe, moved = self._stripes(start)[1], 0
        whole = stripe if stripe <= _MOST_PIECE else self._new.config.chunk * self._new.tree.top.ways
        step = max(1, PIECE // whole) * whole
        for offset in range(start, min(start + length, self._size), step):
            if len(self._memory) < step:
                self._memory = _page_aligned(step)
            data = self._memory[: min(step, start + length - offset)]
            data[(inside := min(len(data), self._size - offset)) :] = 0
            try:
                self._old.transfer(False, offset, inside, data.ctypes.data)
            except DataLoss as loss:
                at, count = loss.ranges[0]
                raise NestraidError(
                    f"{count} bytes at offset {at} cannot be read; put back the disks that are out, "
                    "or overwrite what `nestraid status` lists as lost"
                ) from None
            moved += fill(self._new, offset, data)
        return moved

    def _commit(self, area: Area, start: int, end: int) -> None:
        new, members = self._new, self._new.members
        with new.changing():
            members.flush_quietly()
            # None can have come back, since the window is held. Those that are out may hold litter.
            leave_behind(new, sorted(members.damage.absent.intersection(area.bands)), area.ranges)
            self._check_readable(area, start, end)
            vouch_for_old(self._old, new)
            members.set_reshape(replace(mark_of(new), watermark=end))
            members.commit()

    def _check_readable(self, area: Area, start: int, end: int) -> None:
        if first_lost(self._new.members.damage, area.ranges, start, end) < end:
            raise too_damaged(self._new)

    def _release(self) -> None:
        """Give up the old half's copy of what the new half has on record."""
        old, new = self._old, self._new
        with new.changing():
            start, end = self._released, mark_of(new).watermark
            if start == end:
                return
            if new.members.record.reshape != mark_of(new):
                new.members.commit()
            for area in areas_of(new.config, start, end):
                self._check_readable(area, start, end)
            if mark_of(new).complete:
                return  # Its files are about to go.
            old.members.set_reshape(replace(mark_of(old), watermark=end))
            old.members.commit()
        for area in areas_of(old.config, start, end):
            with old.holding(area.start, area.end):
                wipe(old, area)
        self._released = end


def _page_aligned(length: int) -> Bytes:
    memory = np.empty(length + 4096, np.uint8)
    return memory[-memory.ctypes.data % 4096 :][:length]


def holds_only_zeros(engine: Engine, start: int) -> bool:
    """Return whether the array reads as zeros from an offset to its end."""
    config, memory = engine.config, np.empty(PIECE, np.uint8)
    while (start := next_data(engine, start, config.size)) < config.size:
        piece = memory[: config.size - start]
        engine.transfer(False, start, len(piece), piece.ctypes.data)
        if piece.max():
            return False
        start += len(piece)
    return True
