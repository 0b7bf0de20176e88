"""Traces for `read_iolog`: fio's own text logs, and the binary files of blktrace."""

import io
import logging
import os
import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, TextIO

from nestraid.errors import UsageError
from nestraid.textfile import encoding_of
from nestraid.units import format_size

MOST_BYTES = 256 << 20
_BYTES_UNANNOUNCED = 16 << 20
_LONGEST_LINE = 4096
_HEADER = re.compile(r"fio version ([23]) iolog", re.IGNORECASE)
_ENTRY = re.compile(
    r"(?:(?P<time>[0-9]{1,20})\s+)?\S.*?\s(?:(?:add|open|close)|"
    r"(?P<action>read|write|trim|sync|datasync|wait)\s+(?P<offset>[0-9]{1,20})\s+(?P<length>[0-9]{1,10}))",
    re.IGNORECASE,
)
# From Linux's blktrace_api.h: the fields of struct blk_io_trace, and the bits of its `action`.
_BLKTRACE_MAGIC = 0x65617407
_BLKTRACE_RECORD = "I12xQII14xH"
_QUEUED, _NOT_IO, _DISCARD = 1, (1 << 9 | 1 << 10) << 16, 1 << 13 << 16

_log = logging.getLogger(__name__)


@dataclass
class Extent:
    """What a trace asks of its target."""

    last_offset: int = 0
    longest: int = 0
    end: int = 0
    trims: bool = False

    def add(self, offset: int, length: int, trim: bool) -> None:
        self.last_offset, self.longest = max(self.last_offset, offset), max(self.longest, length)
        self.end, self.trims = max(self.end, offset + length), self.trims or trim


def stage_trace(source: Path, staged: Path, target: str, extent: Extent) -> None:
    """Make `staged` a form of the trace that fio can replay onto `target`, and add its requests to `extent`."""
    if not os.path.isfile(source):
        raise UsageError("it is not a regular file" if os.path.exists(source) else "there is no such file")
    if (size := source.stat().st_size) > MOST_BYTES:
        raise UsageError(f"a trace may hold {format_size(MOST_BYTES)}, and this one is larger")
    if size > _BYTES_UNANNOUNCED:
        _log.warning("reading the %s of the trace %s; that may take a minute", format_size(size), source)
    with source.open("rb") as file:
        head = file.read(200)
        file.seek(0)
        order = next((order for order in "<>" if head.startswith(struct.pack(f"{order}I", _BLKTRACE_MAGIC))), None)
        if order:
            _scan_blktrace(file, struct.Struct(order + _BLKTRACE_RECORD), extent)
            staged.symlink_to(source.absolute())  # It names devices by number; `replay_redirect` overrides them.
        else:
            with io.TextIOWrapper(file, encoding_of(head), "replace") as text, staged.open("w") as copy:
                copy.writelines(_retargeted(text, target, extent))
    if not extent.longest:
        raise UsageError("it has no reads, writes or trims")


def _scan_blktrace(file: BinaryIO, record: struct.Struct, extent: Extent) -> None:
    while len(data := file.read(record.size)) == record.size:
        magic, sector, length, action, payload = record.unpack(data)
        if magic != _BLKTRACE_MAGIC:
            raise UsageError(f"the blktrace record at byte {file.tell() - record.size} is damaged")
        if action & 0xFFFF == _QUEUED and not action & _NOT_IO and length:
            extent.add(512 * sector, length, bool(action & _DISCARD))
        file.seek(payload, os.SEEK_CUR)


def _retargeted(text: TextIO, target: str, extent: Extent) -> Iterator[str]:
    """All the trace's files become one, which is opened once: closing one of them must not close the others."""
    lines = (line.strip().lstrip("\ufeff") for line in iter(lambda: text.readline(_LONGEST_LINE), ""))
    if not (header := _HEADER.fullmatch(next(lines, ""))):
        raise UsageError("it is neither a blktrace file nor a log that begins with `fio version 2 iolog` (or 3)")
    timed = header[1] == "3"
    time = "0 " * timed
    yield f"fio version {header[1]} iolog\n{time}{target} add\n{time}{target} open\n"
    for number, line in enumerate(lines, 2):
        if not line:
            continue
        if not (entry := _ENTRY.fullmatch(line)) or (timed and not entry["time"]):
            raise UsageError(f"line {number} is not of the form `{'TIME ' * timed}FILE ACTION OFFSET LENGTH`")
        time = f"{entry['time']} " * timed
        if action := (entry["action"] or "").lower():
            if action in ("read", "write", "trim"):
                extent.add(int(entry["offset"]), int(entry["length"]), action == "trim")
            yield f"{time}{target} {action} {entry['offset']} {entry['length']}\n"
    yield f"{time}{target} close\n"
