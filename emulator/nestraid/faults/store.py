"""The file in which an array's faults outlast a restart."""

import os
from pathlib import Path

import msgspec

from nestraid.errors import NestraidError
from nestraid.faults.model import KINDS, Planted
from nestraid.meta.superblock import NewerFormat

FILE_NAME = "faults.json"
VERSION = 1


class _Versioned(msgspec.Struct):
    version: int


class Store(msgspec.Struct):
    version: int = VERSION
    array_id: str = ""
    next_id: int = 1
    faults: list[Planted] = []
    domains: dict[str, list[str]] = {}

    def away(self) -> set[str]:
        """Return the media that have dropped out."""
        return {
            media for fault in self.faults if fault.kind == "dropout" and fault.struck for media in fault.targets
        }


def load(directory: Path) -> Store:
    path = directory / FILE_NAME
    try:
        text = path.read_bytes()
        if (version := msgspec.json.decode(text, type=_Versioned).version) > VERSION:
            raise NewerFormat(
                f"{path} has format version {version}, and this nestraid reads up to {VERSION}; upgrade nestraid"
            )
        store = msgspec.json.decode(text, type=Store)
        if unknown := {fault.kind for fault in store.faults} - KINDS.keys():
            raise ValueError(f"no fault is called {unknown.pop()!r}")
    except FileNotFoundError:
        return Store()
    except (msgspec.DecodeError, ValueError) as error:
        raise NestraidError(f"{path} is damaged ({error}); delete it to clear all faults") from None
    return store


def save(directory: Path, store: Store) -> None:
    draft = directory / f"{FILE_NAME}.new"
    with draft.open("wb") as file:
        file.write(msgspec.json.encode(store))
        file.flush()
        os.fsync(file.fileno())
    draft.replace(directory / FILE_NAME)
