"""Crashes below the array.

A write log holds only what the array was asked to do. What the array then writes to its disks is found afterwards,
by giving the same requests to a new array of the same geometry whose files note every write and flush. That makes a
second log, with a device for each disk, whose crash states are drawn like any other's. Such a state is a set of
member files. The array is opened on them, recovers, and is then the image.
"""

import contextlib
import os
import random
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

from msgspec.structs import replace

from nestraid.array import Array, session_of
from nestraid.crash.content import Content
from nestraid.crash.images import Image, remove_tree
from nestraid.crash.points import device_stride
from nestraid.devices.device import Bytes, Medium
from nestraid.devices.file import MemberFile
from nestraid.devices.sums import TABLE_OFFSET
from nestraid.environment import Environment, VirtualClock
from nestraid.errors import NestraidError
from nestraid.layout.codefile import pinned
from nestraid.layout.notation import parse
from nestraid.meta.config import STAMP_OFFSET, Config, configure, file_name
from nestraid.ranges import Ranges
from nestraid.upkeep.files import create_members
from nestraid.writelog.logfile import Entry, Kind, LogWriter, WriteLog

_PIECE = 1 << 20
_MOST_MARKED_REGIONS = 2
"""With more, a flush clears the bitmap, as a pause would. Else each recovery would resync all that was written."""


class _WatchedFile(MemberFile):
    """Takes over an open member file, and reports its writes and flushes. As it is scratch, nothing is synced."""

    native = False

    def __init__(
        self, file: Medium, on_write: Callable[[int, Bytes, bool], None], on_flush: Callable[[], None]
    ) -> None:
        assert isinstance(file, MemberFile)
        self.path, self.size, self.fd = file.path, file.size, file.fd
        self._on_write, self._on_flush = on_write, on_flush

    def write(self, offset: int, data: Bytes, durable: bool = False) -> None:
        self._on_write(offset, data, durable)
        super().write(offset, data)

    def flush(self) -> None:
        self._on_flush()


def _environment(seed: str, wrap: Callable[[str, Medium], Medium]) -> Environment:
    """No threads, no time and no chance, so that a state's name means the same in every run."""
    return Environment(VirtualClock(), random.Random(seed), background=False, wrap_member=wrap)


def config_of(log: WriteLog, consistency: str | None) -> Config:
    header = log.header
    layout = pinned(parse(header.layout))  # A log names no file of a code, and no remote disk.
    mode = consistency or header.consistency
    config = configure("crashtest", layout, header.disk_size, header.chunk, 0, 0, mode, header.checksums)
    if config.size != header.size:
        raise NestraidError(f"the header of {log.path} is damaged: its sizes do not fit together")
    return config


def member_log(log: WriteLog, config: Config, scratch: Path) -> WriteLog:
    """Return the log of what an array of this geometry writes to its disks, for the requests in `log`."""
    directory, disks, entries = scratch / "replayed", tuple(config.slot_names()), log.entries()
    create_members(directory, config, "created", {})
    unwatched = _environment("start", lambda _, file: _WatchedFile(file, lambda *_: None, lambda: None))
    with Array.open(directory, environment=unwatched) as array:
        while (entry := next(entries)).kind is not Kind.START:
            array.write(entry.offset, log.read(entry.position, entry.length))
    header = replace(log.header, size=config.file_size, consistency=config.consistency, disks=disks)
    with contextlib.closing(LogWriter(scratch / "members.log", header)) as writer:
        for device, name in enumerate(disks):
            for offset, data in _data_in(directory / file_name(name)):
                writer.append(Kind.CONTENT, offset, data, device)
        writer.append(Kind.START)
        watching = True

        def watched(name: str, file: Medium) -> Medium:
            def on_write(offset: int, data: Bytes, durable: bool) -> None:
                kind = Kind.DURABLE_WRITE if durable else Kind.WRITE
                if watching:  # Every flush moves the stamps, which would triple the states and show nothing new.
                    stamping = STAMP_OFFSET <= offset < TABLE_OFFSET
                    writer.append(Kind.CONTENT if stamping else kind, offset, data.data, device)

            def on_flush() -> None:
                if watching:
                    writer.append(Kind.FLUSH, writer.length, device=device)

            device = disks.index(name)
            return _WatchedFile(file, on_write, on_flush)

        with Array.open(directory, environment=_environment("replay", watched)) as array:
            array.inject("array", "volatile-cache")  # So that it takes the care which disks with a cache need.
            _replay(log, entries, array, writer)
            watching = False
    remove_tree(directory)
    return WriteLog(writer.path)


def _data_in(path: Path) -> Iterator[tuple[int, bytes]]:
    with contextlib.closing(MemberFile(path, path.stat().st_size)) as file:
        offset = 0
        while (offset := file.next_data(offset)) < file.size:
            data = os.pread(file.fd, min(_PIECE, file.next_hole(offset) - offset) or _PIECE, offset)
            if data.count(0) < len(data):
                yield offset, data
            offset += len(data)


def _replay(log: WriteLog, entries: Iterator[Entry], array: Array, writer: LogWriter) -> None:
    """Make the log's requests, and pass each mark on once it is durable. What a cut has left counts as flushed."""
    mark, unflushed, after_cut = b"", False, False
    engine, regions = session_of(array).engine, set[int]()
    for entry in entries:
        if entry.kind is Kind.FLUSH or (after_cut and entry.kind is not Kind.CONTENT):
            array.flush()
            unflushed = after_cut = False
            if len(regions) > _MOST_MARKED_REGIONS:
                engine.marks.clear_all()
                regions.clear()
        if entry.kind in (Kind.WRITE, Kind.CONTENT):
            array.write(entry.offset, log.read(entry.position, entry.length))
        elif entry.kind is Kind.TRIM:
            array.trim(entry.offset, entry.length)
        elif entry.kind is Kind.MARK:
            mark = log.read(entry.position, entry.length)
        elif entry.kind is Kind.CUT:
            mark, after_cut = b"", True
        if entry.kind in (Kind.WRITE, Kind.CONTENT, Kind.TRIM):
            unflushed, region = True, engine.config.region * engine.tree.cells
            regions.update(at // region for at in (entry.offset, entry.offset + entry.length - 1))
        if mark and not unflushed:
            writer.append(Kind.MARK, 0, mark)
            mark = b""


class Rig:
    """Member files for one state after another. Only what differs from the last, as recovered, is written."""

    def __init__(self, log: WriteLog, scratch: Path) -> None:
        self._disks, self._stride = log.header.disks, device_stride(log)
        self._directory = Path(tempfile.mkdtemp(prefix="disks-", dir=scratch))
        self._content = Content(log.read)
        self._touched: list[tuple[int, int]] = []
        for name in self._disks:
            with (self._directory / file_name(name)).open("xb") as file:
                file.truncate(log.header.size)

    def _load(self, content: Content) -> None:
        outdated = content.differences(self._content) | Ranges.of(self._touched)
        for device, name in enumerate(self._disks):
            base = device * self._stride
            if ranges := outdated.within(base, base + self._stride):
                with (self._directory / file_name(name)).open("r+b") as file:
                    for start, end in ranges:
                        file.seek(start - base)
                        for offset in range(start, end, _PIECE):
                            file.write(content.read(offset, min(_PIECE, end - offset)))
        self._content, self._touched = content, []

    def _watched(self, name: str, file: Medium) -> Medium:
        base = self._disks.index(name) * self._stride
        return _WatchedFile(
            file, lambda at, data, _: self._touched.append((base + at, base + at + len(data))), lambda: None
        )

    @contextlib.contextmanager
    def recovered(self, content: Content, lost: tuple[str, ...]) -> Iterator[Image]:
        """Open the array on these disks. If it refuses for the risk, force it, as its owner would have to."""
        self._load(content)
        (directory := self._directory / "array").mkdir()
        try:
            for name in set(self._disks).difference(lost):
                (directory / file_name(name)).symlink_to(self._directory / file_name(name))
            forced, environment = False, _environment("recovery", self._watched)
            try:
                array = Array.open(directory, environment=environment)
            except NestraidError:
                forced, array = True, Array.open(directory, force=True, environment=environment)
            with array:
                lost_bytes = session_of(array).engine.members.damage.lost_bytes()
                yield Image(array.size, array.read, lambda: _written(array), lost_bytes, forced)
        finally:
            remove_tree(directory)


def _written(array: Array) -> Iterator[tuple[int, int]]:
    offset = 0
    while (offset := session_of(array).next_data(offset)) < array.size:
        yield offset, (offset := min(array.size, offset + _PIECE))
