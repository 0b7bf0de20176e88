"""The part of a front's compiled loop that is the same for each: trying a request, and sizing the crew."""

import time

from nestraid.engine.compiled.memory import INT, LONG, c_function, call, jitable, record_at
from nestraid.engine.compiled.records import DECLINED, DONE, FRONT_WRITE, Record, record
from nestraid.front import records
from nestraid.front.records import Hand, Roster
from nestraid.writelog import tap as tap_module
from nestraid.writelog.tap import Tap

SOURCES = (__file__, records.__file__, tap_module.__file__)
"""What a loop's compiled code depends on."""
_QUICK_NANOSECONDS = 60_000
_LARGE_BYTES = 64 << 10
_REQUESTS_BEFORE_REST = 256
_RUSAGE_THREAD = 1
_SPARE_BYTES = 2048
"""So far before the payload lies memory that no header uses."""

_clock_gettime = c_function("clock_gettime", INT, INT, LONG)
_getrusage = c_function("getrusage", INT, INT, LONG)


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


hand_at, roster_at = record_at(Hand), record_at(Roster)
_time_at, _usage_at, _tap_at = record_at(_Time), record_at(_Usage), record_at(Tap)


@jitable
def _now(hand: Hand) -> int:
    _clock_gettime(time.CLOCK_MONOTONIC, hand.payload - _SPARE_BYTES)
    now = _time_at(hand.payload - _SPARE_BYTES, 0)
    return now.seconds * 1_000_000_000 + now.nanoseconds


@jitable
def _has_read_from_disk(hand: Hand) -> bool:
    _getrusage(_RUSAGE_THREAD, hand.payload - _SPARE_BYTES)
    before, hand.blocks_read = hand.blocks_read, _usage_at(hand.payload - _SPARE_BYTES, 0).blocks_read
    return hand.blocks_read != before


@jitable
def _wish(hand: Hand, length: int, nanoseconds: int) -> int:
    roster = roster_at(hand.roster, 0)
    wanted = roster.for_large if length >= _LARGE_BYTES else roster.for_small
    if nanoseconds > _QUICK_NANOSECONDS and _has_read_from_disk(hand):
        wanted = roster.most
    hand.quick_requests = hand.quick_requests + 1 if roster.listening > wanted else 0
    if hand.quick_requests > _REQUESTS_BEFORE_REST:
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
        hand.wish = _wish(hand, length, _now(hand) - began)
    return hand.status == DONE
