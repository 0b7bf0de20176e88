"""A recorded write in compiled code, under the rules of `recording`. Importing this loads numba."""

import ctypes
import errno
from ctypes import c_int64, c_uint16, c_uint32

from nestraid.engine.compiled import claims
from nestraid.engine.compiled.memory import (
    INT,
    LONG,
    Entry,
    address_of,
    c_function,
    call,
    jitable,
    last_errno,
    record_at,
)
from nestraid.engine.compiled.program import vector_at
from nestraid.engine.compiled.records import DECLINED, DONE, RECORDED_WRITE
from nestraid.writelog import checksum, logfile
from nestraid.writelog import tap as tap_module
from nestraid.writelog.checksum import extend, scratch
from nestraid.writelog.tap import Tap


class _Frame(ctypes.Structure):
    """The start of an entry, as `logfile` packs it."""

    _fields_ = [
        ("sum", c_uint32),
        ("kind", c_uint16),
        ("device", c_uint16),
        ("offset", c_int64),
        ("length", c_int64),
    ]


_LOGGED_WRITE, _FRAME_BYTES, _SUM_BYTES = int(logfile.Kind.WRITE), ctypes.sizeof(_Frame), _Frame.sum.size
_writev = c_function("writev", LONG, INT, LONG, INT)
_tap_at, _frame_at = record_at(Tap), record_at(_Frame)


@jitable
def _append(tap: Tap, offset: int, length: int, data: int) -> None:
    vectors, frame = scratch(), _frame_at(scratch(), 0)
    frame.kind, frame.device, frame.offset, frame.length = _LOGGED_WRITE, 0, offset, length
    of_fields = extend(tap.crc_kernel, 0, address_of(frame) + _SUM_BYTES, _FRAME_BYTES - _SUM_BYTES)
    frame.sum = extend(tap.crc_kernel, of_fields, data, length)
    vector_at(vectors, 0).base, vector_at(vectors, 0).length = address_of(frame), _FRAME_BYTES
    vector_at(vectors, 1).base, vector_at(vectors, 1).length = data, length
    done = _writev(tap.fd, vectors, 2)
    if done != _FRAME_BYTES + length:
        tap.error = last_errno() if done < 0 else errno.ENOSPC


def _write(tap_address: int, exchange: int, workspace: int, offset: int, length: int, data: int) -> int:
    """Write and log, with the range held as `Recording.change` holds it. Return what `request.serve` does."""
    tap = _tap_at(tap_address, 0)
    shared = claims.exchange_at(tap.claims, 0)
    if tap.error or offset < 0 or length > tap.size - offset:
        return DECLINED
    claims.lock(shared.mutex)
    ticket = claims.claim_for_request(shared, offset, offset + length, 1)
    is_open = ticket != 0 and shared.allowed != 0 and not tap.error
    claims.unlock(shared.mutex)
    status = call(tap.serve, (exchange, workspace, RECORDED_WRITE, offset, length, data)) if is_open else DECLINED
    if status == DONE:
        _append(tap, offset, length, data)
    claims.lock(shared.mutex)
    claims.leave(shared, ticket)
    claims.unlock(shared.mutex)
    return status


write = Entry(_write, [checksum.__file__, tap_module.__file__])
