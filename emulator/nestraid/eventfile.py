"""An array's latest events, as JSON Lines in its directory, where any process can follow them."""

import contextlib
import os
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import msgspec

from nestraid import jsontext
from nestraid.errors import NewerFormat

NAME, OLDER_NAME = "events.jsonl", "events.older.jsonl"
VERSION = 1
MOST_BYTES = 4 << 20
"""A file that is longer takes the place of the older one."""
_POLL_SECONDS = 0.02


class EventFile:
    """Only the process that holds the array writes. An event that the host refuses is left out."""

    def __init__(self, directory: Path) -> None:
        self._directory, self._lock = directory, threading.Lock()

    def append(self, event: dict[str, Any]) -> None:
        with self._lock, contextlib.suppress(OSError), (self._directory / NAME).open("a+b") as file:
            if not (length := file.tell()):
                file.write(jsontext.encode({"version": VERSION}) + b"\n")
            elif os.pread(file.fileno(), 1, length - 1) != b"\n":
                file.write(b"\n")  # The last line was cut short.
            file.write(jsontext.encode({"time": time.time(), **event}) + b"\n")
            file.flush()
            if length > MOST_BYTES:
                (self._directory / NAME).replace(self._directory / OLDER_NAME)


def events(directory: Path, follow: bool) -> Iterator[dict[str, Any]]:
    """Yield the events so far, oldest first. With `follow`, go on with new ones until the directory is deleted."""
    with contextlib.suppress(FileNotFoundError), (directory / OLDER_NAME).open("rb") as file:
        yield from _whole_lines(file)
    while True:
        with contextlib.suppress(FileNotFoundError), (directory / NAME).open("rb") as file:
            while follow and _is_at(file, directory / NAME):
                yield from _whole_lines(file)
                time.sleep(_POLL_SECONDS)
            yield from _whole_lines(file)
        if not follow or not directory.is_dir():
            return
        time.sleep(_POLL_SECONDS)


def _is_at(file: BinaryIO, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(file.fileno()), path.stat())
    except FileNotFoundError:
        return False


def _whole_lines(file: BinaryIO) -> Iterator[dict[str, Any]]:
    """Leave the file's position before a line that is still being written."""
    while (line := file.readline()).endswith(b"\n"):
        try:
            fields = jsontext.decode(line, dict[str, Any])
        except msgspec.DecodeError:
            continue
        if "event" in fields:
            yield fields
        elif isinstance(version := fields.get("version"), int) and version > VERSION:
            raise NewerFormat(str(file.name), version, VERSION)
    file.seek(-len(line), os.SEEK_CUR)
