"""The file of a write log: a header, and then entries that are only ever appended. docs/format.md has the bytes."""

import enum
import os
import struct
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import msgspec

from nestraid import jsontext
from nestraid.errors import NestraidError, NewerFormat, UsageError

VERSION = 1
LONGEST_MARK = 4096
_MAGIC = b"NRWRITES"
_PREAMBLE = struct.Struct("<8sIII")  # Magic, version, length of the header, its CRC32C.
_FIELDS = struct.Struct("<HHQQ")  # Kind, device, offset, length.
_SUM_BYTES = 4
_FRAME_BYTES = _SUM_BYTES + _FIELDS.size
_LONGEST_HEADER = 16 << 20
_LARGEST_DEVICE = (1 << 63) - 1
_PIECE = 1 << 18


class Kind(enum.IntEnum):
    CONTENT = 1
    """The device holds these bytes, whatever crash may come."""
    START = 2
    """The starting content is complete."""
    WRITE = 3
    TRIM = 4
    FLUSH = 5
    """Its offset is the length that the log had when the flush was asked for. It covers the entries before that."""
    MARK = 6
    CUT = 7
    """The power has been cut. `CONTENT` entries follow, with what became of the writes that were not flushed."""
    END = 8
    """The recording has ended in good order."""
    DURABLE_WRITE = 9
    """A write that needs no flush. Only an array's disks get these."""


_WITH_BYTES = frozenset((Kind.CONTENT, Kind.WRITE, Kind.MARK, Kind.DURABLE_WRITE))
_WITH_RANGE = frozenset((Kind.CONTENT, Kind.WRITE, Kind.TRIM, Kind.DURABLE_WRITE))
_KINDS = {kind.value: kind for kind in Kind}


class Header(msgspec.Struct, frozen=True):
    size: int
    """Of each device."""
    layout: str
    disk_size: int
    chunk: int
    consistency: str
    checksums: bool
    disks: tuple[str, ...] = ()
    """In a log of what the array wrote to its disks: their names. Otherwise the array is the only device."""


class Entry(NamedTuple):
    kind: Kind
    device: int
    offset: int
    length: int
    position: int
    """Where in the log its bytes begin, or would."""

    @property
    def end(self) -> int:
        """Where in the log the next entry begins."""
        return self.position + self.length * (self.kind in _WITH_BYTES)


def _crc32c(data: memoryview | bytes, crc: int = 0) -> int:
    from nestraid.writelog import checksum  # It loads numba.

    return checksum.crc32c(data, crc)


class LogWriter:
    """Each entry is with the host when `append` returns, so a process that is killed loses none.

    An entry is one `writev` on `fd`, and depends on no other, so compiled code can append to the same descriptor.
    """

    def __init__(self, path: Path, header: Header) -> None:
        self.path, self._lock = path, threading.Lock()
        try:
            self.fd = os.open(path, os.O_RDWR | os.O_APPEND | os.O_CREAT | os.O_EXCL, 0o666)
        except FileExistsError:
            raise UsageError(
                f"{path} exists, and is not overwritten; delete it, or record to another file"
            ) from None
        try:
            body = jsontext.encode(header)
            self._put(_PREAMBLE.pack(_MAGIC, VERSION, len(body), _crc32c(body)), memoryview(body))
        except BaseException:
            self.discard()
            raise

    def append(self, kind: Kind, offset: int = 0, data: memoryview | bytes = b"", device: int = 0) -> None:
        fields = _FIELDS.pack(kind, device, offset, len(data))
        self._put(_crc32c(data, _crc32c(fields)).to_bytes(_SUM_BYTES, "little") + fields, data)

    def append_trim(self, offset: int, length: int) -> None:
        fields = _FIELDS.pack(Kind.TRIM, 0, offset, length)
        self._put(_crc32c(fields).to_bytes(_SUM_BYTES, "little") + fields, b"")

    def _put(self, frame: bytes, data: memoryview | bytes) -> None:
        with self._lock:
            done, total = os.writev(self.fd, (frame, data)), len(frame) + len(data)
            while done < total:
                rest = frame[done:] or memoryview(data)[done - len(frame) :]
                done += os.write(self.fd, rest)

    @property
    def length(self) -> int:
        return os.fstat(self.fd).st_size

    def entries_from(self, position: int) -> Iterator[Entry]:
        return _entries(self.fd, position, self.length)

    def close(self) -> None:
        with self._lock:
            fd, self.fd = self.fd, -1
        try:
            os.fsync(fd)
        finally:
            os.close(fd)

    def discard(self) -> None:
        os.close(self.fd)
        self.path.unlink(missing_ok=True)


class WriteLog:
    """A log, opened for reading. It counts up to its last whole entry, as of now: it may still be growing."""

    def __init__(self, path: Path) -> None:
        if path.exists() and not path.is_file():
            raise UsageError(f"{path} is not a file; give the log that --record has written")
        self.path, self._fd = path, os.open(path, os.O_RDONLY)
        try:
            self._file_bytes = os.fstat(self._fd).st_size
            self.header, self._start = self._read_header()
            self._end, self.complete = self._start, False
            """Whether the recording has ended in good order, and all of it is here."""
            self.writes = 0
            """How many it has, with the trims."""
            self._find_end()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        os.close(self._fd)
        self._fd = -1

    @property
    def bytes_left_out(self) -> int:
        """What follows the last whole entry."""
        return self._file_bytes - self._end

    def entries(self) -> Iterator[Entry]:
        return _entries(self._fd, self._start, self._end)

    def read(self, position: int, length: int) -> bytes:
        if len(data := os.pread(self._fd, length, position)) < length:
            raise NestraidError(f"{self.path} has become shorter while it was read")
        return data

    def _read_header(self) -> tuple[Header, int]:
        preamble = os.pread(self._fd, _PREAMBLE.size, 0)
        if not preamble.startswith(_MAGIC):
            raise UsageError(f"{self.path} is no write log; make one with `nestraid mount --record`")
        damaged = NestraidError(f"the header of {self.path} is damaged or cut short; record again")
        if len(preamble) < _PREAMBLE.size:
            raise damaged
        _, version, length, checksum = _PREAMBLE.unpack(preamble)
        if version > VERSION:
            raise NewerFormat(str(self.path), version, VERSION)
        body = os.pread(self._fd, min(length, _LONGEST_HEADER), _PREAMBLE.size)
        if _crc32c(body) != checksum:
            raise damaged
        try:
            header = jsontext.decode(body, Header)
        except msgspec.DecodeError:
            raise damaged from None
        if not (version and 0 < header.size <= _LARGEST_DEVICE and header.layout.isprintable()):
            raise damaged
        return header, _PREAMBLE.size + length

    def _find_end(self) -> None:
        started = False
        for entry in _entries(self._fd, self._start, self._file_bytes):
            if self.complete or not self._makes_sense(entry, started) or not self._has_its_sum(entry):
                break
            self._end = entry.end
            self.writes += entry.kind in _WITH_RANGE and entry.kind is not Kind.CONTENT
            started, self.complete = started or entry.kind is Kind.START, entry.kind is Kind.END
        self.complete &= not self.bytes_left_out
        if not started:
            raise NestraidError(f"{self.path} is damaged or cut short within the starting content; record again")

    def _makes_sense(self, entry: Entry, started: bool) -> bool:
        """Return whether a recording could have made this entry here."""
        kind, disks = entry.kind, self.header.disks
        if kind is not Kind.CONTENT and started == (kind is Kind.START):
            return False
        if entry.device >= max(1, len(disks)) or (kind is Kind.DURABLE_WRITE and not disks):
            return False
        if kind is Kind.MARK:
            return 0 < entry.length <= LONGEST_MARK and 0 not in self.read(entry.position, entry.length)
        if kind is Kind.FLUSH:
            return entry.offset <= entry.position - _FRAME_BYTES
        return kind not in _WITH_RANGE or entry.offset + entry.length <= self.header.size

    def _has_its_sum(self, entry: Entry) -> bool:
        start, end = entry.position - _FRAME_BYTES, entry.end
        first = memoryview(self.read(start, min(_PIECE, end - start)))
        checksum = _crc32c(first[_SUM_BYTES:])
        for at in range(start + _PIECE, end, _PIECE):
            checksum = _crc32c(self.read(at, min(_PIECE, end - at)), checksum)
        return checksum == int.from_bytes(first[:_SUM_BYTES], "little")


def _entries(fd: int, at: int, end: int) -> Iterator[Entry]:
    """Yield the entries that lie wholly before `end`, without looking at their checksums."""
    while at + _FRAME_BYTES <= end and len(frame := os.pread(fd, _FRAME_BYTES, at)) == _FRAME_BYTES:
        number, device, offset, length = _FIELDS.unpack_from(frame, _SUM_BYTES)
        kind, position = _KINDS.get(number), at + _FRAME_BYTES
        at = position + length * (kind in _WITH_BYTES)
        if kind is None or at > end:
            return
        yield Entry(kind, device, offset, length, position)
