"""Choose an array's current members from all the superblocks in a directory.

The newest record decides. A file is trusted only if it was told that record or, having left
service, the record that it left at. An older file is wholly stale. A file with a record that is no
ancestor of the newest has diverged, and only the user can say which side is right.
"""

import contextlib
import os
from collections import Counter
from collections.abc import Callable, Container
from dataclasses import dataclass
from pathlib import Path

from msgspec.structs import replace

from nestraid.devices.device import Gone, read_bytes
from nestraid.devices.remote import LINK_SUFFIX, Remote, read_link
from nestraid.errors import NestraidError, UsageError
from nestraid.meta import superblock
from nestraid.meta.config import Config, file_name
from nestraid.meta.superblock import Record, Slot, SlotState, Superblock


@dataclass(frozen=True)
class Found:
    """A file, with those of its superblock's copies that are intact."""

    name: str
    size: int
    copies: tuple[Superblock, ...]

    @property
    def settled(self) -> Superblock:
        return self.copies[-1]

    @property
    def ids(self) -> set[str]:
        return {copy.record.id for copy in self.copies}


@dataclass(frozen=True)
class Assembly:
    config: Config
    record: Record
    slots: dict[str, Slot]
    """Every slot, as the files now make it."""
    files: dict[str, str]
    """The file of each slot that has one."""
    must_commit: bool
    """Whether some file does not say what `slots` does, in a way that has to be put on record."""
    newest_generation: int


def scan(directory: Path) -> list[Found]:
    """Read the superblocks of all files in a directory."""
    if not directory.is_dir():
        cause = "is not a directory" if directory.exists() else "does not exist"
        raise UsageError(f"{directory} {cause}; give the directory that `nestraid create` made")
    found = []
    for entry in sorted(os.scandir(directory), key=lambda entry: entry.name):
        try:
            if entry.is_file():
                found.append(examine(entry.path, entry.name))
        except FileNotFoundError:
            continue
        except PermissionError:
            if entry.name.endswith(".img"):
                raise
    return found


def examine(path: str, name: str) -> Found:
    if not name.endswith(LINK_SUFFIX):
        with open(path, "rb", buffering=0) as file:
            copies = _copies(path, lambda offset, length: os.pread(file.fileno(), length, offset))
            return Found(name, os.fstat(file.fileno()).st_size, copies)
    try:
        with contextlib.closing(Remote(Path(path), read_link(Path(path)))) as remote:
            copies = _copies(path, lambda offset, length: read_bytes(remote, offset, length).tobytes())
            return Found(name, remote.size, copies)
    except Gone:
        return Found(name, 0, ())


def _copies(path: str, read: Callable[[int, int], bytes]) -> tuple[Superblock, ...]:
    copies = []
    for offset in superblock.COPIES:
        with contextlib.suppress(OSError):
            copies.append(superblock.fetch(read, offset, path))
    return tuple(filter(None, copies))


def assemble(
    found: list[Found], where: str, home: int, keep: str | None = None, away: Container[str] = ()
) -> Assembly:
    """Decide each slot's file and state.

    `keep` names the disk whose side wins a divergence. Media in `away` do not return to service.
    """
    config, ours = _one_array(found, where, home)
    names = config.slot_names()
    newest = max(file.settled.record.generation for file in ours)
    if keep is None:
        sides = {r.id: r for file in ours if (r := file.settled.record).generation == newest}
        record = min(sides.values(), key=lambda side: len(_rivals(side, _occupants(side, names, ours))))
    else:
        record = _record_of(keep, ours)
    occupants = _occupants(record, names, ours)
    if keep is None and (rivals := _rivals(record, occupants)):
        winner = next((name for name, file in occupants.items() if record.id in file.ids), names[0])
        raise NestraidError(
            f"the members in {where} have diverged: disks {winner} and {rivals[0]} were used apart.\n"
            f"Choose a side with `nestraid rebuild DIR --keep {winner}` or `--keep {rivals[0]}`; "
            "the other side is overwritten."
        )
    # A commit that a crash cut short may have reached a disk that is missing now.
    seen = (copy.record for file in occupants.values() if record.id in file.ids for copy in file.copies)
    told = tuple(sorted({other.id for other in seen if other.generation >= record.generation}))
    strangers = {file.name: file for file in found if not file.copies or file.settled.config != config}
    slots, must_commit = {}, keep is not None
    for name in names:
        slot, file = record.slots.get(name) or Slot(name), occupants.get(name)
        if slot.present:
            slot = replace(slot, left=told, left_generation=record.generation)
        if file:
            now = _with_file(config, record, slot, file, slot.media in away)
            settled = len(file.copies) == 2 and file.ids == {record.id}
            must_commit |= now != record.slots.get(name, Slot(name)) or (now.present and not settled)
            slots[name] = now
        elif slot.state in ("failed", "empty"):
            slots[name] = slot
        else:
            stranger = strangers.get(file_name(name))
            cut = stranger and not stranger.copies and stranger.size < config.file_size
            slots[name] = replace(slot, state="truncated" if cut else "foreign" if stranger else "missing")
    files = {name: file.name for name, file in occupants.items()}
    return Assembly(config, record, slots, files, must_commit, newest)


def _one_array(found: list[Found], where: str, home: int) -> tuple[Config, list[Found]]:
    members = [file for file in found if file.copies]
    if not members and any(file.name.endswith(LINK_SUFFIX) for file in found):
        raise NestraidError(f"no remote member of {where} answers with a superblock; start their servers first")
    if not members:
        cure = "its superblocks are damaged" if any(f.name.startswith("disk-") for f in found) else ""
        raise UsageError(f"{where} holds no array: {cure or 'make one with `nestraid create`'}")
    counts = Counter(file.settled.config for file in members)
    at_home = {file.settled.config for file in members if file.settled.home == home}
    ranks = {config: (count, config in at_home) for config, count in counts.items()}
    best, *others = sorted(ranks, key=lambda config: ranks[config], reverse=True)
    if others and ranks[others[0]] == ranks[best]:
        a, b = (next(f.name for f in members if f.settled.config == config) for config in (best, others[0]))
        raise NestraidError(f"{where} mixes two arrays ({a} and {b}); move one array's files away")
    return best, [file for file in members if file.settled.config == best]


def _record_of(node: str, ours: list[Found]) -> Record:
    records = [
        file.settled.record
        for file in ours
        if file.settled.record.slots.get(node, Slot(node)).media == file.settled.media
    ]
    if not records:
        raise UsageError(f"no file holds disk {node!r}, so its side cannot be kept")
    return max(records, key=lambda record: record.generation)


def _occupants(record: Record, names: list[str], ours: list[Found]) -> dict[str, Found]:
    """Return each slot's file. Of two copies of one disk the newer counts, then the one with its name."""
    slot_of = {record.slots.get(name, Slot(name)).media: name for name in names}
    placed = [(slot_of[file.settled.media], file) for file in ours if file.settled.media in slot_of]
    placed.sort(key=lambda pair: (pair[1].settled.record.generation, pair[1].name == file_name(pair[0])))
    return dict(placed)


def _rivals(record: Record, occupants: dict[str, Found]) -> list[str]:
    ancestors = dict([*record.history, (record.generation, record.id)])
    rivals = []
    for name, file in occupants.items():
        own, slot = file.settled.record, record.slots.get(name, Slot(name))
        if own.id in slot.left or ancestors.get(own.generation) == own.id:
            continue
        if own.generation >= min(ancestors) or (not slot.present and own.generation >= slot.left_generation):
            rivals.append(name)
    return sorted(rivals)


def _with_file(config: Config, record: Record, slot: Slot, file: Found, away: bool) -> Slot:
    current = record.id in file.ids or not file.ids.isdisjoint(slot.left)
    if not current:
        slot = replace(slot, stale=config.whole_disk, rebuilding=False)
    elif not slot.present:
        slot = replace(slot, rebuilding=bool(slot.stale))
    if file.size < config.file_size:
        # If it was cut while in use, later writes may have left gaps before its present end.
        intact = max(0, file.size - config.data_offset) // config.chunk * config.chunk
        cut = 0 if record.dirty or config.tree.rows > 1 else intact
        state: SlotState = "failed" if slot.state == "failed" else "truncated"
        return replace(slot, state=state, stale=slot.stale.plus(cut, config.disk_size), rebuilding=False)
    if slot.present:
        return replace(slot, left=(), left_generation=0)
    if slot.state == "failed" or away:
        return replace(slot, rebuilding=False)
    return replace(slot, state="present")
