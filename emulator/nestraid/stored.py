"""Small versioned JSON files."""

import os
from pathlib import Path
from typing import TypeVar

import msgspec

from nestraid import jsontext
from nestraid.errors import NestraidError, NewerFormat

S = TypeVar("S", bound=msgspec.Struct)


class _Versioned(msgspec.Struct):
    version: int


def load(path: Path, kind: type[S], newest: int, cure: str) -> S:
    text = path.read_bytes()
    try:
        if (version := jsontext.decode(text, _Versioned).version) > newest:
            raise NewerFormat(str(path), version, newest)
        return jsontext.decode(text, kind)
    except (msgspec.DecodeError, ValueError) as error:
        raise NestraidError(f"{path} is damaged ({error}); {cure}") from None


def save(path: Path, content: msgspec.Struct) -> None:
    draft = path.with_name(f"{path.name}.new")
    with draft.open("wb") as file:
        file.write(jsontext.encode(content))
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)
    sync_directory(path.parent)


def sync_directory(directory: Path) -> None:
    """Make the names in a directory durable."""
    fd = os.open(directory, os.O_RDONLY | os.O_DIRECTORY)
    try:
        os.fsync(fd)
    finally:
        os.close(fd)
