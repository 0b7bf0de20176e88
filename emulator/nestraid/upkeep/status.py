"""An array's state as people and scripts see it."""

import functools
import itertools
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import msgspec

from nestraid.devices.drive import Drive
from nestraid.engine.members import Members
from nestraid.layout.adapting import Roles
from nestraid.layout.alignment import mkfs_options
from nestraid.layout.level import Level
from nestraid.layout.lines import stripe_of
from nestraid.layout.notation import DISK, Shape
from nestraid.layout.recovery import recover
from nestraid.layout.tree import Layout, Node
from nestraid.meta.config import Config, file_name
from nestraid.meta.superblock import Slot
from nestraid.ranges import Ranges
from nestraid.state.damagemap import DamageMap
from nestraid.state.machine import WITHDRAWN
from nestraid.timing.stations import Service
from nestraid.upkeep.rebuild import RebuildReport

MOST_LOST_PIECES = 200_000


class MemberStatus(msgspec.Struct):
    node: str
    state: str
    path: str
    """Where the file is, or would be."""
    data_offset: int
    stale_bytes: int = 0
    """What a rebuild has yet to write."""
    unreadable_bytes: int = 0
    spared: bool = False
    """Whether a distributed spare stands in for it."""
    reads: int = 0
    """This and the following count from the opening of the array."""
    writes: int = 0
    bytes_read: int = 0
    bytes_written: int = 0
    errors: int = 0
    service: Service | None = None
    """This and the next for a modelled drive."""
    rebuild_service: Service | None = None
    old_path: str | None = None
    """During a reshape: the disk's file in the old layout."""


class GroupStatus(msgspec.Struct):
    node: str
    kind: str
    state: str


class ReshapeStatus(msgspec.Struct):
    """The rest of the status names the new layout and its disks, but gives the size that the array has now."""

    from_layout: str
    to_size: int
    progress: float
    leaving: list[MemberStatus]
    """The disks that the new layout has no place for."""
    seconds_left: float | None = None
    paused: str | None = None
    """Why it cannot go on for now."""


class Status(msgspec.Struct):
    layout: str
    size: int
    disk_size: int
    chunk: int
    consistency: str
    checksums: bool
    reads: str
    drive: Drive | None
    state: str
    lost: list[tuple[int, int]]
    """Offsets and lengths. A very long list is cut; `lost_bytes` counts all."""
    lost_bytes: int
    tolerates: int
    """How many more disks may fail, whichever they are."""
    members: list[MemberStatus]
    groups: list[GroupStatus]
    spares: list[MemberStatus]
    unverified_bytes: int = 0
    """The lost bytes that could be decoded, but only from stripes that a crash may have torn."""
    running: bool = False
    read_only: bool = False
    unclean: bool = False
    """Stopped without being closed, so that the next opening has to resync."""
    rebuild_progress: float | None = None
    rebuild_seconds_left: float | None = None
    events: list[dict[str, Any]] = []
    """The latest, while it runs."""
    last_rebuild: RebuildReport | None = None
    power_off: bool = False
    """An injected power cut has stopped it, and it has not been opened or powered on since."""
    reshape: ReshapeStatus | None = None
    on_failure: str | None = None
    full_layout: str | None = None
    """While disks are retired: the layout with all disks, whose names they keep."""
    mkfs: dict[str, str] = {}
    """The options that tell a file system of the stripes, by its name."""


def _state(config: Config, name: str, slot: Slot, held: int) -> str:
    if not slot.present:
        return "used" if slot.state == "empty" else slot.state
    if name not in config.tree.nodes:
        return "spare"
    if slot.stale or held:
        return "rebuilding" if slot.rebuilding else "stale"
    return "optimal"


@functools.lru_cache(64)
def _alone(level: Level) -> Layout:
    return Layout(Shape(level, (DISK,)))


def _survives(level: Level, failed: list[int]) -> bool:
    if len(failed) <= level.tolerates or level.any_will_do:
        return len(failed) <= level.tolerates
    layout = _alone(level)
    erased = frozenset(band for member in failed for band in layout.disks[member].bands)
    return not any(recover(stripe_of(layout, phase), erased).lost for phase in range(layout.period))


def _group_states(node: Node, states: dict[str, str], whole_disks: set[str]) -> bool:
    """Fill in the groups' states, each judged by its own level. Return whether `node` gives all its data."""
    if not node.level:
        return node.name in whole_disks
    whole = _survives(node.level, [m.index for m in node.members if not _group_states(m, states, whole_disks)])
    below = {states[member.name].replace("retired", "optimal") for member in node.members}
    if "rebuilding" in below:
        states[node.name] = "rebuilding"
    else:
        states[node.name] = "failed" if not whole else "optimal" if below == {"optimal"} else "degraded"
    return whole


def _margin(node: Node, whole_disks: set[str]) -> int:
    """Return a count of further failures that it takes at least to lose a node."""
    if not node.level:
        return int(node.name in whole_disks)
    return sum(sorted(_margin(member, whole_disks) for member in node.members)[: node.level.tolerates + 1])


def _tolerates(damage: DamageMap, whole_disks: set[str]) -> int:
    tree, recoding = damage.config.tree, damage.state.recoding
    if not recoding or damage.config.on_failure != "adapt":
        return max(0, _margin(tree.top, whole_disks) - 1)
    out = {number for number, disk in enumerate(tree.disks) if disk.name not in whole_disks}
    in_force = [recoding.now or Roles.created(tree), recoding.next]
    return min(roles.tolerates(tree, out) for roles in in_force if isinstance(roles, Roles))


def _heads(node: Node, now: Shape) -> Iterator[tuple[str, str]]:
    yield node.name, now.head
    for member, shape in zip(node.members, now.members, strict=False):
        yield from _heads(member, shape)


def tolerance(tree: Layout) -> int:
    """Return how many disks of a whole array may fail, whichever they are."""
    return _margin(tree.top, {disk.name for disk in tree.disks}) - 1


def describe(damage: DamageMap, held: Mapping[str, Ranges], directory: Path, paths: Mapping[str, str]) -> Status:
    """Return the status that follows from the state alone."""
    config, tree, changed = damage.config, damage.config.tree, damage.state.slots
    held_bytes = {name: ranges.total for name, ranges in held.items()}
    slots = {name: changed.get(name) or Slot(name) for name in config.slot_names(changed)}
    slots = {name: slot for name, slot in slots.items() if slot.media != WITHDRAWN}
    states = {name: _state(config, name, slot, held_bytes.get(name, 0)) for name, slot in slots.items()}
    caught_up = not any(slot.present and slot.stale for slot in changed.values())
    whole = {n for n, slot in slots.items() if states[n] == "optimal" or (caught_up and slot.spare is not None)}
    defective = {name for name, slot in changed.items() if slot.defects}
    states |= dict.fromkeys(retired := damage.retired(), "retired")
    _group_states(tree.top, states, whole | retired)
    lost_bytes = damage.lost_bytes()
    if lost_bytes and damage.lost_bytes(with_defects=False):
        states[tree.top.name] = "failed"
    elif states[tree.top.name] == "failed" or (
        (damage.defects or damage.torn) and states[tree.top.name] == "optimal"
    ):
        states[tree.top.name] = "degraded"
    files = [
        MemberStatus(
            name,
            states[name],
            paths.get(name) or str(directory / (damage.state.file_prefix + file_name(name))),
            config.data_offset,
            slot.stale.total + held_bytes.get(name, 0) if name in tree.nodes else 0,
            slot.defects.total,
            slot.spare is not None,
        )
        for name, slot in slots.items()
    ]
    lost = Ranges((0, config.size))
    if lost_bytes < config.size:
        lost = Ranges.of(itertools.islice(damage.lost(), MOST_LOST_PIECES))
    shape = damage.shape()
    heads = dict(_heads(tree.top, shape)) if retired and config.on_failure == "restripe" else {}
    return Status(
        layout=str(shape) if retired else config.layout,
        full_layout=config.layout if retired else None,
        on_failure=config.on_failure,
        mkfs=mkfs_options(tree, config.chunk),
        size=config.size,
        disk_size=config.disk_size,
        chunk=config.chunk,
        consistency=config.consistency,
        checksums=bool(config.sums_offset),
        reads=config.reads,
        drive=config.drive,
        state=states[tree.top.name],
        lost=lost.extents(),
        lost_bytes=lost_bytes,
        unverified_bytes=lost_bytes - damage.lost_bytes(trusting=True) if damage.torn else 0,
        tolerates=0 if lost_bytes or damage.torn else _tolerates(damage, whole - defective),
        members=files[: len(tree.disks)],
        groups=[
            GroupStatus(n.name, heads.get(n.name, n.shape.head), states[n.name])
            for n in tree.nodes.values()
            if n.level
        ],
        spares=files[len(tree.disks) :],
    )


def current(members: Members) -> Status:
    """Return the status of open members, with their counters."""
    disks = dict(members.disks)
    paths = {name: str(disk.file.path) for name, disk in disks.items()}
    report = describe(
        members.damage, {name: held.ranges for name, held in dict(members.held).items()}, members.directory, paths
    )
    for member, entry in zip(report.members, members.table, strict=True):
        member.reads, member.bytes_read = entry.reads, entry.bytes_read
        member.writes, member.bytes_written = entry.writes, entry.bytes_written
        member.errors = disks[member.node].errors if member.node in disks else 0
    return report
