"""The file of held writes. Each content has a name of its own, which the record gives."""

import os
import zlib
from collections.abc import Mapping
from pathlib import Path

import msgspec
import numpy as np

from nestraid.devices.device import Bytes
from nestraid.stored import sync_directory

Extents = Mapping[str, Mapping[int, Bytes]]
"""By slot, and by offset in the data area."""


def _path(directory: Path, held_id: str) -> Path:
    return directory / f"held-{held_id}.bin"


def save(directory: Path, held_id: str, held: Extents) -> None:
    body = msgspec.msgpack.encode({n: {at: data.data for at, data in parts.items()} for n, parts in held.items()})
    try:
        with _path(directory, held_id).open("wb") as file:
            file.writelines((zlib.crc32(body).to_bytes(4, "little"), body))
            file.flush()
            os.fsync(file.fileno())
    except OSError:
        remove(directory, held_id)
        raise
    sync_directory(directory)


def load(directory: Path, held_id: str) -> Extents:
    """Return nothing if the file is gone or damaged."""
    try:
        data = _path(directory, held_id).read_bytes() if held_id.isalnum() else bytes(4)
        if zlib.crc32(body := data[4:]) != int.from_bytes(data[:4], "little"):
            return {}
        held = msgspec.msgpack.decode(body, type=dict[str, dict[int, bytes]])
    except (FileNotFoundError, msgspec.DecodeError):
        return {}
    return {n: {at: np.frombuffer(data, np.uint8) for at, data in parts.items()} for n, parts in held.items()}


def remove(directory: Path, held_id: str) -> None:
    if held_id.isalnum():
        _path(directory, held_id).unlink(missing_ok=True)
