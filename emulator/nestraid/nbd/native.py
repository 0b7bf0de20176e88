"""A connection's compiled loop: it answers the reads and writes that the array's compiled path can do.

Its threads take turns on the socket. One holds `receiving` for a whole request, and one holds `sending` for a
whole reply. In between they work side by side, so the replies may come in any order.
"""

import errno
import socket

from nestraid.devices import nbdwire as nbd
from nestraid.engine.compiled.claims import lock, unlock
from nestraid.engine.compiled.memory import INT, LONG, Entry, c_function, jitable, last_errno, record_at
from nestraid.engine.compiled.records import FRONT_READ, FRONT_WRITE, Record, record
from nestraid.front import native, records
from nestraid.front.native import attempt, hand_at, roster_at
from nestraid.front.records import Hand
from nestraid_kernels.jit import bytes_at

REQUEST_BEFORE = 64
"""A request's header is put this far before the payload."""
_REQUEST_BYTES, _REPLY_BYTES, _DATA_CHUNK_BYTES = nbd.REQUEST.size, nbd.REPLY.size, nbd.CHUNK.size + 8
_READ, _WRITE, _DISCONNECT = map(int, (nbd.Command.READ, nbd.Command.WRITE, nbd.Command.DISCONNECT))
_DATA, _WAIT_FOR_ALL, _NO_SIGNAL = int(nbd.Chunk.DATA), int(socket.MSG_WAITALL), int(socket.MSG_NOSIGNAL)
_shutdown, _BOTH_WAYS = c_function("shutdown", INT, INT, INT), int(socket.SHUT_RDWR)
_recv, _send = c_function("recv", LONG, INT, LONG, LONG, INT), c_function("send", LONG, INT, LONG, LONG, INT)


@record
class Link(Record):
    """What the threads of one connection share."""

    socket: int
    receiving: int
    sending: int
    """The addresses of two pthread mutexes."""
    structured: int
    read_only: int
    over: int
    """Set once no further request may be read: the client has said goodbye, or has broken the protocol."""


_link_at = record_at(Link)


@jitable
def _take(at: int, size: int) -> tuple[int, int]:
    """Return a big-endian number, and the address after it."""
    number = 0
    for index in range(size):
        number = number << 8 | bytes_at(at)[index]
    return number, at + size


@jitable
def _put(at: int, size: int, number: int) -> int:
    for index in range(size):
        bytes_at(at)[index] = number >> 8 * (size - 1 - index) & 0xFF
    return at + size


@jitable
def _receive(link: Link, at: int, length: int, may_idle: bool) -> bool:
    """The socket times out in the middle of a frame. Before one, a client `may_idle` for ever."""
    done = 0
    while done < length:
        count = _recv(link.socket, at + done, length - done, _WAIT_FOR_ALL)
        if count > 0:
            done += count
        elif not count or not (
            last_errno() == errno.EINTR or (last_errno() == errno.EAGAIN and may_idle and not done)
        ):
            return False
    return True


@jitable
def _reply(link: Link, hand: Hand, cookie: int, offset: int, length: int) -> bool:
    """Answer with success, and with `length` bytes of the payload."""
    if link.structured and length:
        start = hand.payload - _DATA_CHUNK_BYTES
        at = _put(_put(_put(start, 4, nbd.CHUNK_MAGIC), 2, nbd.LAST_CHUNK), 2, _DATA)
        _put(_put(_put(at, 8, cookie), 4, 8 + length), 8, offset)
    else:
        start = hand.payload - _REPLY_BYTES
        _put(_put(_put(start, 4, nbd.REPLY_MAGIC), 4, 0), 8, cookie)
    lock(link.sending)
    while start < hand.payload + length:
        count = _send(link.socket, start, hand.payload + length - start, _NO_SIGNAL)
        if count < 0 and last_errno() != errno.EINTR:
            _shutdown(link.socket, _BOTH_WAYS)  # Before another reply can follow half of this one.
            break
        start += max(count, 0)
    unlock(link.sending)
    return start == hand.payload + length


def _listen(hand_address: int, link_address: int) -> int:
    """A write that is too long for the payload is left to Python unread, with `receiving` still held."""
    hand, link = hand_at(hand_address, 0), _link_at(link_address, 0)
    while hand.wish == records.STAY and not roster_at(hand.roster, 0).stopping:
        lock(link.receiving)
        sound = not link.over and _receive(link, hand.payload - REQUEST_BEFORE, _REQUEST_BYTES, True)
        magic, at = _take(hand.payload - REQUEST_BEFORE, 4)
        flags, at = _take(at, 2)
        command, at = _take(at, 2)
        cookie, at = _take(at, 8)
        offset, at = _take(at, 8)
        length, at = _take(at, 4)
        sound = sound and magic == nbd.REQUEST_MAGIC and command != _DISCONNECT
        if sound and command == _WRITE and records.PAYLOAD_BYTES < length <= nbd.MAX_PAYLOAD:
            return records.FOR_PYTHON
        if sound and command == _WRITE:
            sound = length <= nbd.MAX_PAYLOAD and _receive(link, hand.payload, length, False)
        link.over |= not sound
        unlock(link.receiving)
        if not sound:
            return records.ENDED
        writing = command == _WRITE and not link.read_only
        if flags or not (writing or command == _READ):
            return records.FOR_PYTHON
        if not attempt(hand, FRONT_WRITE if writing else FRONT_READ, offset, length):
            return records.FOR_PYTHON
        if not _reply(link, hand, cookie, offset, 0 if writing else length):
            return records.ENDED
    return hand.wish


listen = Entry(_listen, [*native.SOURCES, nbd.__file__])
