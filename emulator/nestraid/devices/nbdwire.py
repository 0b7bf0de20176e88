"""The NBD protocol's numbers and frames, for the server and the client: fixed newstyle."""

import contextlib
import os
import socket
import struct
from collections.abc import Iterator
from enum import IntEnum, IntFlag
from pathlib import Path

GREETING = b"NBDMAGIC"
OPTION_MAGIC = b"IHAVEOPT"
OPTION_REPLY_MAGIC = 0x3E889045565A9
REQUEST_MAGIC, REPLY_MAGIC = 0x25609513, 0x67446698
CHUNK_MAGIC = 0x668E33EF
FIXED_NEWSTYLE, NO_ZEROES = 1, 2
FUA, NO_HOLE, DONT_FRAGMENT, ONE_EXTENT = 1, 2, 4, 8
LAST_CHUNK = 1
ALLOCATION, HOLE_OF_ZEROS = b"base:allocation", 3
INFO_EXPORT, INFO_BLOCK_SIZE = 0, 3
MAX_PAYLOAD = 32 << 20

OPTION = struct.Struct(">8sII")
OPTION_REPLY = struct.Struct(">QIII")
REQUEST = struct.Struct(">IHHQQI")
"""Magic, flags, command, cookie, offset, length."""
REPLY = struct.Struct(">IIQ")
CHUNK = struct.Struct(">IHHQI")
"""A part of a structured reply: magic, flags, kind, cookie, length."""


class Option(IntEnum):
    EXPORT_NAME, ABORT, LIST, INFO, GO = 1, 2, 3, 6, 7
    STRUCTURED_REPLIES, LIST_CONTEXTS, SET_CONTEXTS = 8, 9, 10


class Answer(IntEnum):
    ACK, SERVER, INFO, CONTEXT = 1, 2, 3, 4
    UNSUPPORTED, INVALID = 1 << 31 | 1, 1 << 31 | 3


class Command(IntEnum):
    READ, WRITE, DISCONNECT, FLUSH, TRIM, WRITE_ZEROES, BLOCK_STATUS = 0, 1, 2, 3, 4, 6, 7


class Chunk(IntEnum):
    NONE, DATA, BLOCK_STATUS, ERROR = 0, 1, 5, 1 << 15 | 1


class Offers(IntFlag):
    FLAGS, READ_ONLY, FLUSH, FUA, TRIM, WRITE_ZEROES, MANY_CONNECTIONS = 1, 2, 4, 8, 32, 64, 256
    DONT_FRAGMENT = 128


def receive_into(connection: socket.socket, buffer: memoryview) -> None:
    while buffer:
        if not (count := connection.recv_into(buffer, 0, socket.MSG_WAITALL)):
            raise ConnectionResetError("the connection was closed")
        buffer = buffer[count:]


def receive(connection: socket.socket, length: int) -> bytes:
    receive_into(connection, memoryview(buffer := bytearray(length)))
    return bytes(buffer)


def send(connection: socket.socket, head: bytes, payload: memoryview | bytes = b"") -> None:
    sent = connection.sendmsg([head, payload], (), socket.MSG_NOSIGNAL)
    if sent < len(head) + len(payload):
        connection.sendall(head[sent:], socket.MSG_NOSIGNAL)
        connection.sendall(payload[max(0, sent - len(head)) :], socket.MSG_NOSIGNAL)


def tune(connection: socket.socket, seconds: float) -> None:
    """Have the kernel time the calls out, since Python's own timeouts cost a poll before each."""
    limit = struct.pack("ll", int(seconds), int(seconds % 1 * 1e6))
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, limit)
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDTIMEO, limit)
    if connection.family == socket.AF_UNIX:
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4 << 20)
    else:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)


@contextlib.contextmanager
def short_path(path: Path) -> Iterator[str]:
    """Yield a path to a socket that fits in an address, however deep its directory lies."""
    fd = os.open(path.parent, os.O_PATH | os.O_DIRECTORY)
    try:
        yield f"/proc/self/fd/{fd}/{path.name}"
    finally:
        os.close(fd)
