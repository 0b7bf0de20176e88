"""The messages of Linux's FUSE protocol that do not go to pyfuse3, from the kernel's `linux/fuse.h`."""

from ctypes import Structure, c_int32, c_int64, c_uint16, c_uint32
from typing import Any

OPEN, READ, WRITE, FSYNC, INIT, INTERRUPT, FALLOCATE, LSEEK = 14, 15, 16, 20, 26, 36, 43, 46

SPLICING = 1 << 7 | 1 << 8 | 1 << 9
"""The flags of INIT that a socket cannot carry."""
ATOMIC_TRUNCATION = 1 << 3
"""With this flag of INIT, Linux takes the file for empty after an open with O_TRUNC, without asking."""
DIRECT_IO, PARALLEL_DIRECT_WRITES = 1, 1 << 6
"""Flags in the answer to OPEN."""
KEEP_SIZE, PUNCH_HOLE, ZERO_RANGE = 1, 2, 16
"""The modes of FALLOCATE."""

_HEADER: list[tuple[str, Any]] = [
    ("size", c_uint32),
    ("opcode", c_uint32),
    ("unique", c_int64),
    ("node", c_int64),
    ("caller", c_int64 * 2),
]


class Request(Structure):
    _fields_ = _HEADER


class Transfer(Structure):
    """READ, or WRITE with its bytes after it."""

    _fields_ = [
        *_HEADER,
        ("file", c_int64),
        ("offset", c_int64),
        ("length", c_uint32),
        ("other", c_uint32 * 3),
        ("open_flags", c_uint32),
        ("padding", c_uint32),
    ]


class Fallocate(Structure):
    _fields_ = [*_HEADER, ("file", c_int64), ("offset", c_int64), ("length", c_int64), ("mode", c_uint32)]


class Seek(Structure):
    _fields_ = [*_HEADER, ("file", c_int64), ("offset", c_int64), ("whence", c_uint32)]


class Init(Structure):
    _fields_ = [*_HEADER, ("version", c_uint32 * 2), ("readahead", c_uint32), ("flags", c_uint32)]


_REPLY: list[tuple[str, Any]] = [("size", c_uint32), ("error", c_int32), ("unique", c_int64)]


class Reply(Structure):
    """What was read follows it."""

    _fields_ = _REPLY


class Count(Structure):
    """The answer to WRITE."""

    _fields_ = [*_REPLY, ("count", c_uint32), ("padding", c_uint32)]


class Opened(Structure):
    _fields_ = [*_REPLY, ("file", c_int64), ("flags", c_uint32)]


class Initialised(Structure):
    _fields_ = [
        *_REPLY,
        *(("version", c_uint32 * 2), ("readahead", c_uint32), ("flags", c_uint32)),
        *(("most_background", c_uint16), ("congested_at", c_uint16), ("longest_write", c_uint32)),
    ]
