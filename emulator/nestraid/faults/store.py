"""The file in which an array's faults outlast a restart."""

from pathlib import Path

import msgspec

from nestraid import stored
from nestraid.faults.model import KINDS, Planted

FILE_NAME = "faults.json"
VERSION = 1


class Store(msgspec.Struct):
    version: int = VERSION
    array_id: str = ""
    next_id: int = 1
    faults: list[Planted] = []
    domains: dict[str, list[str]] = {}
    power_off: bool = False
    """From a power cut until the array has recovered from it."""

    def __post_init__(self) -> None:
        if unknown := {fault.kind for fault in self.faults} - KINDS.keys():
            raise ValueError(f"no fault is called {unknown.pop()!r}")

    def away(self) -> set[str]:
        """Return the media that have dropped out."""
        return {
            media for fault in self.faults if fault.kind == "dropout" and fault.struck for media in fault.targets
        }


def load(directory: Path) -> Store:
    try:
        return stored.load(directory / FILE_NAME, Store, VERSION, "delete it to clear all faults")
    except FileNotFoundError:
        return Store()


def save(directory: Path, store: Store) -> None:
    stored.save(directory / FILE_NAME, store)
