"""Choose an array's record, and each slot's file, from all the superblocks in a directory.

The newest confirmed record decides. A file whose record is no ancestor of that one has diverged, and
only the user can say which side is right. What each file is still good for is the gate's to say.
"""

from collections import Counter
from dataclasses import dataclass

from nestraid.devices.remote import LINK_SUFFIX
from nestraid.errors import NestraidError, UsageError
from nestraid.meta.config import Config, file_name
from nestraid.meta.found import Found
from nestraid.meta.superblock import Record, Slot, SlotState


@dataclass(frozen=True)
class Assembly:
    config: Config
    record: Record
    files: dict[str, Found]
    """The file of each slot that has one."""
    absences: dict[str, SlotState]
    """For each other slot, what lies under its file's name."""
    stamps: dict[str, int]
    """By slot: the highest stamp that a witness knows of."""
    unconfirmed: tuple[str, ...]
    """Later records whose commit was cut short. A disk that is missing now may have one."""
    newest_generation: int
    chosen: bool
    """Whether the user has chosen this side of a divergence."""


def assemble(found: list[Found], where: str, home: int, keep: str | None = None) -> Assembly:
    """`keep` names the disk whose side wins a divergence."""
    config, ours = _one_array(found, where, home)
    newest = max(file.confirmed.record.generation for file in ours)
    if keep is None:
        sides = {r.id: r for file in ours if (r := file.confirmed.record).generation == newest}
        record = min(sides.values(), key=lambda side: len(_rivals(side, _occupants(side, config, ours))))
    else:
        record = _record_of(keep, ours)
    names, occupants = config.slot_names(record.slots), _occupants(record, config, ours)
    if keep is None and (rivals := _rivals(record, occupants)):
        winner = next((name for name, file in occupants.items() if record.id in file.ids), names[0])
        raise NestraidError(
            f"the members in {where} have diverged: disks {winner} and {rivals[0]} were used apart.\n"
            f"Choose a side with `nestraid rebuild DIR --keep {winner}` or `--keep {rivals[0]}`; "
            "the other side is overwritten."
        )
    seen = (copy.record for file in occupants.values() if record.id in file.ids for copy in file.copies)
    unconfirmed = {other.id for other in seen if other.generation >= record.generation} - {record.id}
    stamps: dict[str, int] = {}
    for testimony in (file.testimony for file in occupants.values() if file.testimony.record_id == record.id):
        stamps |= {name: stamp for name, stamp in testimony.stamps.items() if stamp > stamps.get(name, 0)}
    strangers = {file.name: file for file in found if not file.copies or file.confirmed.config != config}
    absences = {name: _absence(config, strangers.get(file_name(name))) for name in names if name not in occupants}
    return Assembly(config, record, occupants, absences, stamps, tuple(sorted(unconfirmed)), newest, bool(keep))


def _absence(config: Config, stranger: Found | None) -> SlotState:
    if not stranger:
        return "missing"
    return "truncated" if not stranger.copies and stranger.size < config.file_size else "foreign"


def _one_array(found: list[Found], where: str, home: int) -> tuple[Config, list[Found]]:
    members = [file for file in found if file.copies]
    if not members and any(file.name.endswith(LINK_SUFFIX) for file in found):
        raise NestraidError(f"no remote member of {where} answers with a superblock; start their servers first")
    if not members:
        cure = "its superblocks are damaged" if any(f.name.startswith("disk-") for f in found) else ""
        raise UsageError(f"{where} holds no array: {cure or 'make one with `nestraid create`'}")
    counts = Counter(file.confirmed.config for file in members)
    at_home = {file.confirmed.config for file in members if file.confirmed.home == home}
    ranks = {config: (count, config in at_home) for config, count in counts.items()}
    best, *others = sorted(ranks, key=lambda config: ranks[config], reverse=True)
    if others and ranks[others[0]] == ranks[best]:
        a, b = (next(f.name for f in members if f.confirmed.config == config) for config in (best, others[0]))
        raise NestraidError(f"{where} mixes two arrays ({a} and {b}); move one array's files away")
    return best, [file for file in members if file.confirmed.config == best]


def _record_of(node: str, ours: list[Found]) -> Record:
    records = [
        file.confirmed.record for file in ours if file.confirmed.record.slot(node).media == file.confirmed.media
    ]
    if not records:
        raise UsageError(f"no file holds disk {node!r}, so its side cannot be kept")
    return max(records, key=lambda record: record.generation)


def precedence(file: Found, slot: str) -> tuple[int, int, int, bool]:
    """Of two copies of one disk the newer counts, then the longer, then the one with its slot's name."""
    return file.confirmed.record.generation, file.stamp, file.size, file.name == file_name(slot)


def _occupants(record: Record, config: Config, ours: list[Found]) -> dict[str, Found]:
    slot_of = {record.slot(name).media: name for name in config.slot_names(record.slots)}
    placed = [(slot_of[file.confirmed.media], file) for file in ours if file.confirmed.media in slot_of]
    return dict(sorted(placed, key=lambda pair: precedence(pair[1], pair[0])))


def _rivals(record: Record, occupants: dict[str, Found]) -> list[str]:
    return sorted(name for name, file in occupants.items() if has_diverged(record, record.slot(name), file))


def has_diverged(record: Record, slot: Slot, file: Found) -> bool:
    """Return whether a file has taken part in a commit that is no ancestor of `record`."""
    own = file.confirmed.record
    if own.id == record.id or own.id in slot.left or (own.generation, own.id) in record.history:
        return False
    oldest = record.history[0][0] if record.history else record.generation
    return own.generation >= oldest or (not slot.present and own.generation >= slot.left_generation)
