"""A whole read or write in compiled code: cut it, lock it, find its plans, and run them.

It handles success only, so that the meaning of faults and failures is written once, in Python.
A request first *prepares*, under the exchange's mutex: it claims its stripes, and looks up a plan for each
of its runs. If anything there is out of the ordinary, it ends before it has touched a disk.
"""

from nestraid.devices.device import SECTOR
from nestraid.engine.compiled import claims, records
from nestraid.engine.compiled.claims import exchange_at, lock, unlock
from nestraid.engine.compiled.memory import address_of, call, jitable, record_at
from nestraid.engine.compiled.program import (
    HEAD_WORDS,
    disk_of,
    geometry_at,
    locate,
    run_at,
    sections_at,
    transfer_at,
    workspace_at,
)
from nestraid.engine.compiled.records import (
    DECLINED,
    DONE,
    DiskEntry,
    Exchange,
    Miss,
    PlanEntry,
    Run,
    Stretch,
    Workspace,
    ZoneEntry,
    scratch_pitch,
)
from nestraid.engine.picks import pick_of
from nestraid_kernels.jit import bytes_at, words_at

_plan_at, _zone_at = record_at(PlanEntry), record_at(ZoneEntry)
_stretch_at, _miss_at = record_at(Stretch), record_at(Miss)
jitable(pick_of)
_ALL_PHASES = records.READ | records.SUM | records.RESERVE | records.WRITE


@jitable
def _slot_of(exchange: Exchange, key: int) -> int:
    """Return the slot of the table of plans that holds a key, or else the empty one in which it belongs."""
    mixed = 0
    for word in range(records.KEY_WORDS):
        mixed = (mixed + words_at(key)[word] + 1) * 0x5851F42D4C957F2D
    slot = mixed >> 40 & (records.PLAN_SLOTS - 1)
    while words_at(exchange.plans)[slot]:
        entry, differences = words_at(exchange.plans)[slot], 0
        for word in range(records.KEY_WORDS):
            differences |= words_at(entry)[word] ^ words_at(key)[word]
        if not differences:
            break
        slot = (slot + 1) & (records.PLAN_SLOTS - 1)
    return slot


def add_plan(address: int, entry: int) -> int:
    exchange = exchange_at(address, 0)
    lock(exchange.mutex)
    words_at(exchange.plans)[_slot_of(exchange, entry)] = entry
    return unlock(exchange.mutex)


@jitable
def _stretch_of(exchange: Exchange, offset: int) -> Stretch:
    low, high = 0, exchange.stretch_count - 1
    while low < high:
        middle = (low + high) >> 1
        low, high = (low, middle) if offset < _stretch_at(exchange.stretches, middle).end else (middle + 1, high)
    return _stretch_at(exchange.stretches, low)


@jitable
def _is_fenced(disk: DiskEntry, start: int, end: int) -> bool:
    bounds, low, high = words_at(disk.fences), 0, disk.fence_bounds
    while low < high:
        middle = (low + high) >> 1
        low, high = (low, middle) if start < bounds[middle] else (middle + 1, high)
    return low % 2 == 1 or (low < disk.fence_bounds and bounds[low] < end)


@jitable
def _touches_fence(exchange: Exchange, run: Run, word: int, stop: int) -> bool:
    geometry = geometry_at(exchange.geometry, 0)
    while word < stop:
        transfer = transfer_at(run.program, word)
        disk, (offset, pitch) = disk_of(geometry, transfer), locate(geometry, transfer, run.start)
        start = offset - geometry.data_offset
        if disk.fence_bounds and _is_fenced(disk, start, start + (transfer.count - 1) * pitch + run.width):
            return True
        word += HEAD_WORDS + transfer.count
    return False


@jitable
def _is_marked(exchange: Exchange, run: Run, end: int) -> bool:
    """Return whether the write needs no new mark, and note that its regions are in use."""
    at = sections_at(run.program, 0)
    for region in range(run.start // exchange.region, (end - 1) // exchange.region + 1):
        bytes_at(exchange.recent)[region] = 1
        marks, word = bytes_at(exchange.marks + region * exchange.mark_bytes), at.writes
        while word < at.zeros:
            transfer = transfer_at(run.program, word)
            if not marks[transfer.band >> 3] >> (transfer.band & 7) & 1:
                return False
            word += HEAD_WORDS + transfer.count
    return True


@jitable
def _find_plan(exchange: Exchange, space: Workspace, run: Run, cell: int, end: int) -> int:
    """Give a run the plan with the wanted key, if compiled code may run it between these band offsets."""
    wanted = _plan_at(space.wanted, 0)
    run.plan = words_at(exchange.plans)[_slot_of(exchange, space.wanted)]
    choices = _plan_at(run.plan, 0).choices if run.plan else 0
    if choices:
        turn, run.turn = words_at(exchange.turns)[cell], cell
        words_at(exchange.turns)[cell] += 1
        wanted.pick = pick_of(
            exchange.read_policy, choices, turn, exchange.read_seed + cell, run.start, exchange.span
        )
        run.plan = words_at(exchange.plans)[_slot_of(exchange, space.wanted)]
    if not run.plan:
        return records.NO_PLAN
    plan = _plan_at(run.plan, 0)
    run.program = plan.program
    if not plan.program or plan.scratch_buffers * scratch_pitch(run.width) > space.scratch_bytes:
        return DECLINED
    if wanted.writing and not _is_marked(exchange, run, end):
        return DECLINED
    if plan.misses and (not exchange.allowed & records.MISSING_WRITE or (run.start | run.width) % SECTOR != 0):
        return DECLINED
    at = sections_at(run.program, 0)
    fenced = _touches_fence(exchange, run, at.reads, at.sums) or _touches_fence(exchange, run, at.writes, at.zeros)
    return DECLINED if fenced else DONE


@jitable
def _cut(exchange: Exchange, space: Workspace, zone: ZoneEntry, at: int, stop: int, user: int) -> tuple[int, int]:
    """Cut some bytes of a zone into runs, as `Requests` does. Return how that went, and the count of runs.

    A run is a part of one chunk, or else whole chunks in a batch of stripes that have the same damage.
    """
    chunk, wanted, count = geometry_at(exchange.geometry, 0).chunk, _plan_at(space.wanted, 0), 0
    while at < stop:
        if count == records.MOST_RUNS:
            return DECLINED, count
        index, column = at // chunk, at & (chunk - 1)
        stripe, run = index // zone.cells, run_at(space.runs, count)
        run.start, run.width, run.user, run.turn = stripe * chunk + column, min(stop - at, chunk - column), user, -1
        stretch, first, chunks, stripes = _stretch_of(exchange, run.start), index - stripe * zone.cells, 1, 1
        if run.start + run.width > stretch.end:
            return DECLINED, count
        if run.width == chunk:
            batch = min(zone.write_batch if wanted.writing else zone.read_batch, (stretch.end - run.start) // chunk)
            chunks = min((stop - at) // chunk, batch * zone.cells - first)
            stripes = (first + chunks - 1) // zone.cells + 1
        wanted.phase, wanted.stripes, wanted.damage = stripe % exchange.period, stripes, stretch.damage
        wanted.first, wanted.count, wanted.pick = first, chunks, -1
        count, end = count + 1, run.start + (stripes - 1) * chunk + run.width
        status = _find_plan(exchange, space, run, zone.first_cell + first, end)
        if status != DONE:
            return status, count
        at, user = at + chunks * run.width, user + chunks * run.width
    return DONE, count


@jitable
def _prepare(
    exchange: Exchange, space: Workspace, kind: int, offset: int, length: int, user: int
) -> tuple[int, int]:
    """Return `DONE` and the count of runs, with the claim in `space.ticket`; or why not, with no claim."""
    if not exchange.allowed & kind:
        return records.PAUSED, 0
    if offset < 0 or length <= 0 or length > exchange.size - offset or (offset | length) & (exchange.grain - 1):
        return DECLINED, 0
    wanted = _plan_at(space.wanted, 0)
    wanted.writing, wanted.zone = kind & records.WRITES != 0, 0
    while offset >= _zone_at(exchange.zones, wanted.zone).end:
        wanted.zone += 1
    zone = _zone_at(exchange.zones, wanted.zone)
    if offset + length > zone.end:
        return DECLINED, 0
    at, stripe = offset - zone.start, zone.cells * geometry_at(exchange.geometry, 0).chunk
    ticket = claims.claim_for_request(exchange, at // stripe, (at + length - 1) // stripe + 1, wanted.writing)
    if not ticket:
        return DECLINED, 0
    status, count, misses = records.PAUSED, 0, 0
    if exchange.allowed & kind:  # It may have waited.
        status, count = _cut(exchange, space, zone, at, at + length, user)
    for index in range(count if status == DONE else 0):
        misses += _plan_at(run_at(space.runs, index).plan, 0).missed_count
    if status == DONE and exchange.misses_promised + misses <= records.MOST_MISSES:
        space.ticket, exchange.misses_promised = ticket, exchange.misses_promised + misses
        return DONE, count
    for index in range(count):  # The next try takes these turns again.
        if run_at(space.runs, index).turn >= 0:
            words_at(exchange.turns)[run_at(space.runs, index).turn] -= 1
    claims.leave(exchange, ticket)
    return DECLINED if status == DONE else status, 0


@jitable
def _account(exchange: Exchange, run: Run) -> None:
    """Count a finished run, and log what absent disks have missed of it."""
    plan, chunk = _plan_at(run.plan, 0), geometry_at(exchange.geometry, 0).chunk
    plan.bytes_served += run.width
    for index in range(plan.missed_count):
        miss = _miss_at(exchange.miss_log, exchange.misses_logged)
        miss.band, miss.start = (
            words_at(plan.missed)[2 * index],
            run.start + words_at(plan.missed)[2 * index + 1] * chunk,
        )
        miss.end, exchange.misses_logged = miss.start + run.width, exchange.misses_logged + 1


def serve(address: int, workspace: int, kind: int, offset: int, length: int, user: int) -> int:
    """Move bytes between the array and the memory at `user`. `kind` is one bit of `Exchange.allowed`."""
    exchange, space = exchange_at(address, 0), workspace_at(workspace, 0)
    lock(exchange.mutex)
    status, count = _prepare(exchange, space, kind, offset, length, user)
    unlock(exchange.mutex)
    if status != DONE:
        return status
    done = failure = 0
    while done < count and not failure:
        failure = call(
            exchange.execute, (exchange.geometry, workspace, address_of(run_at(space.runs, done)), _ALL_PHASES)
        )
        done += not failure
    lock(exchange.mutex)
    for index in range(done):
        _account(exchange, run_at(space.runs, index))
    if failure == records.WRITE_FAILED:
        space.unfinished = done
        claims.leave_unfinished(exchange, space.ticket)
    else:
        claims.leave(exchange, space.ticket)
        space.ticket = 0
    unlock(exchange.mutex)
    return records.UNFINISHED if failure == records.WRITE_FAILED else DECLINED if failure else DONE
