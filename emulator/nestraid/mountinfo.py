"""The one parser of Linux's table of mounts.

A name may hold any byte but zero. Linux escapes only the space, the tab, the line feed and the backslash, so the
table is read as bytes and cut at just those: to Python's text methods, a carriage return would end a line too.
"""

import os
import re
from pathlib import Path
from typing import NamedTuple


class Mount(NamedTuple):
    device: str
    """Its major and minor number, like `7:0`."""
    mountpoint: Path
    fs_type: str
    source: str


def mounts() -> list[Mount]:
    """Return this process's mounts. Of several at one mountpoint, the last covers the others."""
    return parse(Path("/proc/self/mountinfo").read_bytes())


def parse(table: bytes) -> list[Mount]:
    found = []
    for line in filter(None, table.split(b"\n")):
        fields = [_unescaped(field) for field in line.split(b" ")]
        dash = fields.index("-", 6)  # It ends the optional fields.
        found.append(Mount(fields[2], Path(fields[4]), fields[dash + 1], fields[dash + 2]))
    return found


def _unescaped(field: bytes) -> str:
    return os.fsdecode(re.sub(rb"\\([0-3][0-7]{2})", lambda match: bytes([int(match[1], 8)]), field))
