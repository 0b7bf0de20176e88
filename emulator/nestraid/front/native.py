"""The part of a front's compiled loop that is the same for each: trying a request, and sizing the crew."""

import ctypes
import select
import time

from nestraid.engine.compiled.memory import INT, LONG, address_of, c_function, call, jitable, record_at
from nestraid.engine.compiled.records import DECLINED, DONE, FRONT_WRITE, Record, record
from nestraid.front import records
from nestraid.front.records import Hand, Roster
from nestraid.writelog import tap as tap_module
from nestraid.writelog.tap import Tap

SOURCES = (__file__, records.__file__, tap_module.__file__)
"""What a loop's compiled code depends on."""
_QUICK_NANOSECONDS = 60_000
_HEAVY_NANOSECONDS, _LINGERING_NANOSECONDS = 6_000, 150_000
_FEWEST_JUDGED, _JUDGED_NANOSECONDS = 32, 5_000_000
_RUSAGE_THREAD = 1
_SPARE_BYTES = 2048
"""So far before the payload lies memory that no header uses."""

_clock_gettime = c_function("clock_gettime", INT, INT, LONG)
_poll, _sched_yield = c_function("poll", INT, LONG, LONG, INT), c_function("sched_yield", INT)
_getrusage = c_function("getrusage", INT, INT, LONG)


class _Watched(ctypes.Structure):
    """C's `struct pollfd`."""

    _fields_ = [("fd", ctypes.c_int32), ("events", ctypes.c_int16), ("found", ctypes.c_int16)]


@record
class _Time(Record):
    seconds: int
    nanoseconds: int


@record
class _Usage(Record):
    """The start of C's `struct rusage`."""

    user_seconds: int
    user_microseconds: int
    system_seconds: int
    system_microseconds: int
    most_resident: int
    shared: int
    data: int
    stack: int
    minor_faults: int
    major_faults: int
    swaps: int
    blocks_read: int
    blocks_written: int
    messages_sent: int
    messages_received: int
    signals: int
    sleeps: int


_watched_at = record_at(_Watched)
hand_at, roster_at = record_at(Hand), record_at(Roster)
_time_at, _usage_at, _tap_at = record_at(_Time), record_at(_Usage), record_at(Tap)


@jitable
def _now(hand: Hand) -> int:
    _clock_gettime(time.CLOCK_MONOTONIC, hand.payload - _SPARE_BYTES)
    now = _time_at(hand.payload - _SPARE_BYTES, 0)
    return now.seconds * 1_000_000_000 + now.nanoseconds


@jitable
def linger(hand: Hand, fd: int) -> None:
    """Where requests come one at a time, watch for the next for a moment: waking a core takes longer than one."""
    if hand.lingers:
        watched = _watched_at(hand.payload - _SPARE_BYTES // 2, 0)
        watched.fd, watched.events = fd, select.POLLIN
        if not _poll(address_of(watched), 1, 0):
            hand.lingered, until = hand.lingered + 1, _now(hand) + _LINGERING_NANOSECONDS
            while not _poll(address_of(watched), 1, 0) and _now(hand) < until:
                _sched_yield()


@jitable
def _usage(hand: Hand) -> _Usage:
    _getrusage(_RUSAGE_THREAD, hand.payload - _SPARE_BYTES)
    return _usage_at(hand.payload - _SPARE_BYTES, 0)


@jitable
def _wish(hand: Hand, nanoseconds: int) -> int:
    """Judge the crew's size by this thread's requests: at once if one has waited for a disk, else now and then."""
    roster = roster_at(hand.roster, 0)
    hand.requests, hand.busy_nanoseconds = hand.requests + 1, hand.busy_nanoseconds + nanoseconds
    is_due = hand.requests >= _FEWEST_JUDGED and hand.busy_nanoseconds >= _JUDGED_NANOSECONDS
    if not is_due and nanoseconds < _QUICK_NANOSECONDS:
        return records.STAY
    usage, wanted = _usage(hand), roster.listening
    idle = usage.sleeps - hand.sleeps + hand.lingered
    if usage.blocks_read != hand.blocks_read:
        wanted = roster.most
    elif not is_due:
        return records.STAY
    elif hand.busy_nanoseconds < hand.requests * _HEAVY_NANOSECONDS:
        wanted = roster.for_light
    elif 4 * idle < hand.requests:  # Requests are waiting.
        wanted = roster.for_heavy
    elif 4 * idle >= 3 * hand.requests or roster.listening > roster.for_heavy:
        wanted = roster.for_light
    hand.lingers, hand.lingered = 2 * idle > hand.requests and roster.listening == 1 < roster.for_heavy, 0
    hand.requests, hand.busy_nanoseconds, hand.sleeps, hand.blocks_read = 0, 0, usage.sleeps, usage.blocks_read
    if roster.listening > wanted:
        return records.REST
    return records.RECRUIT if roster.listening < wanted else records.STAY


@jitable
def _serve(hand: Hand, kind: int, offset: int, length: int) -> int:
    return call(
        roster_at(hand.roster, 0).serve, (hand.exchange, hand.workspace, kind, offset, length, hand.payload)
    )


@jitable
def _serve_recorded(hand: Hand, offset: int, length: int) -> int:
    return call(_tap_at(hand.tap, 0).write, (hand.tap, hand.exchange, hand.workspace, offset, length, hand.payload))


@jitable
def attempt(hand: Hand, kind: int, offset: int, length: int) -> bool:
    """Try to move bytes between the array and the payload in compiled code."""
    hand.status = DECLINED
    if hand.exchange and length <= records.PAYLOAD_BYTES:
        began, recorded = _now(hand), kind == FRONT_WRITE and hand.tap != 0
        hand.status = _serve_recorded(hand, offset, length) if recorded else _serve(hand, kind, offset, length)
        hand.wish = _wish(hand, _now(hand) - began)
    return hand.status == DONE
