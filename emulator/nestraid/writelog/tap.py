"""Lets the compiled loops of the mount and the NBD server log their own writes, under the rules of `recording`."""

import ctypes
import zlib
from ctypes import c_int64, c_uint16, c_uint32

from nestraid.engine.compiled.records import Record, record


@record
class Tap(Record):
    claims: int
    """The address of an `Exchange` whose claims are on bytes of the array. Its `allowed` opens the tap."""
    fd: int
    size: int
    """Of the array, as the log has it."""
    crc32: int
    """The address of zlib's function."""
    error: int
    """The errno of an append that has failed. None follows it."""


class Frame(ctypes.Structure):
    """The start of an entry, as `logfile` packs it."""

    _fields_ = [
        ("sum", c_uint32),
        ("kind", c_uint16),
        ("device", c_uint16),
        ("offset", c_int64),
        ("length", c_int64),
    ]


def crc32_address() -> int:
    """Return where the C function behind `zlib.crc32` is, or 0 if this Python hides it."""
    function = getattr(ctypes.CDLL(getattr(zlib, "__file__", None)), "crc32", None)
    return (function and ctypes.cast(function, ctypes.c_void_p).value) or 0
