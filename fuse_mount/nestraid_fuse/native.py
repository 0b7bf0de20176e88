"""The mount's compiled loop: it answers the reads and writes that the array's compiled path can do."""

import ctypes
import errno
import os

from nestraid.devices.file import PAGE
from nestraid.engine.compiled.memory import INT, LONG, Entry, c_function, jitable, last_errno, record_at
from nestraid.engine.compiled.records import FRONT_READ, FRONT_WRITE
from nestraid.front import native, records
from nestraid.front.native import attempt, hand_at, linger, roster_at
from nestraid_fuse import wire

REQUEST_BYTES = ctypes.sizeof(wire.Transfer)
"""A request is put this far before the payload, so that a write's bytes land just there."""
_REPLY_BYTES, _COUNT_BYTES = ctypes.sizeof(wire.Reply), ctypes.sizeof(wire.Count)
_read, _write = c_function("read", LONG, INT, LONG, LONG), c_function("write", LONG, INT, LONG, LONG)
_transfer_at, _reply_at = record_at(wire.Transfer), record_at(wire.Count)


@jitable
def _reply(device: int, address: int, unique: int, size: int) -> None:
    reply = _reply_at(address, 0)
    reply.size, reply.error, reply.unique = size, 0, unique
    _write(device, address, size)  # If that fails, its caller or the whole mount has gone.


def _listen(hand_address: int, device: int) -> int:
    hand = hand_at(hand_address, 0)
    request = _transfer_at(hand.payload - REQUEST_BYTES, 0)
    while hand.wish == records.STAY and not roster_at(hand.roster, 0).stopping:
        linger(hand, device)
        if _read(device, hand.payload - REQUEST_BYTES, REQUEST_BYTES + records.PAYLOAD_BYTES + PAGE) < 0:
            if last_errno() not in (errno.EINTR, errno.EAGAIN, errno.ENOENT):
                return records.ENDED
        elif request.opcode == wire.READ and attempt(hand, FRONT_READ, request.offset, request.length):
            _reply(device, hand.payload - _REPLY_BYTES, request.unique, _REPLY_BYTES + request.length)
        elif request.opcode == wire.WRITE and request.open_flags & os.O_DSYNC:
            return records.FOR_PYTHON
        elif request.opcode == wire.WRITE and attempt(hand, FRONT_WRITE, request.offset, request.length):
            _reply_at(hand.payload, 0).count = request.length
            _reply(device, hand.payload, request.unique, _COUNT_BYTES)
        else:
            return records.FOR_PYTHON
    return hand.wish


listen = Entry(_listen, [*native.SOURCES, wire.__file__])
