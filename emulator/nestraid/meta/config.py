"""An array's fixed parameters, and where things lie in a member file."""

import functools
import itertools
from collections.abc import Container
from pathlib import Path
from typing import Literal, get_args

import msgspec

from nestraid.devices.band import Placing
from nestraid.devices.drive import Drive, load_drive
from nestraid.devices.sums import BLOCK, SUM_BYTES
from nestraid.errors import UsageError, choose
from nestraid.layout.adapting import can_adapt
from nestraid.layout.addresses import Addresses
from nestraid.layout.codefile import read_layout
from nestraid.layout.kinds.mirrors import DualStripe
from nestraid.layout.notation import parse
from nestraid.layout.restriping import can_restripe
from nestraid.layout.tree import Layout, Node
from nestraid.ranges import Ranges
from nestraid.units import format_size, parse_size

Consistency = Literal["none", "bitmap", "journal"]
ReadPolicy = Literal["round-robin", "random", "shortest-queue", "nearest-head", "affinity", "size"]
OnFailure = Literal["restripe", "adapt"]

ADOPTED_FILE = "adopted.json"
NEXT = "next-"
"""Stands before the names of the new layout's files while a reshape runs."""

MIB = 1 << 20
SUPERBLOCK_BYTES = 256 << 10
BITMAP_OFFSET = 2 * SUPERBLOCK_BYTES
BITMAP_BYTES = 4096
STAMP_OFFSET = BITMAP_OFFSET + BITMAP_BYTES
MAX_REGIONS = 16384
JOURNAL_OFFSET = MIB

MAX_DISKS = 16384
MAX_SPARES = 64
MAX_DISK_SIZE = 1 << 50
MIN_CHUNK, MAX_CHUNK = 512, 64 * MIB


class Config(msgspec.Struct, frozen=True):
    array_id: str
    layout: str
    disk_size: int
    chunk: int
    spares: int
    spare_groups: int
    consistency: Consistency
    region: int
    """The bytes of each band that one bit of the bitmap stands for."""
    journal_bytes: int
    sums_offset: int
    """0 without checksums."""
    data_offset: int
    reads: ReadPolicy = "round-robin"
    drive: Drive | None = None
    on_failure: OnFailure | None = None

    def __post_init__(self) -> None:
        """Refuse what no `create` gives. A superblock that holds such a thing counts as damaged."""
        sound = (
            MIN_CHUNK <= self.chunk <= min(MAX_CHUNK, self.disk_size)
            and self.disk_size <= min(MAX_DISK_SIZE, self.region * MAX_REGIONS)
            and not self.disk_size % self.chunk
            and all(0 <= count <= MAX_SPARES for count in (self.spares, self.spare_groups))
            and all(0 <= at <= self.data_offset <= MAX_DISK_SIZE for at in (self.journal_bytes, self.sums_offset))
        )
        if not sound:
            raise ValueError("the sizes do not fit together")

    @property
    def tree(self) -> Layout:
        return _tree(self.layout, self.on_failure == "adapt")

    @property
    def size(self) -> int:
        return self.span * self.tree.cells

    @property
    def span(self) -> int:
        """The bytes of one band."""
        return self.disk_size // self.tree.rows

    def placing(self, band: int) -> Placing:
        start, stride = self.tree.placing(band, self.span // self.chunk) if self.tree.rows > 1 else (0, 1)
        return Placing(start * self.chunk, stride, self.chunk)

    def in_slot(self, band: int, ranges: Ranges) -> Ranges:
        """Return a band's ranges as its disk's slot counts them: through each of its bands in turn."""
        return ranges.shifted(band % self.tree.rows * self.span)

    def by_band(self, name: str, ranges: Ranges) -> dict[int, Ranges]:
        """The reverse of `in_slot`. A spare has no bands."""
        node, span = self.tree.nodes.get(name), self.span
        found, start = dict[int, Ranges](), 0
        while node and (row := ranges.next_from(start) // span) < len(node.bands):  # Most bands have nothing.
            start = (row + 1) * span
            found[node.bands[row]] = ranges.within(row * span, start).shifted(-row * span)
        return found

    def disk_to_bands(self, name: str, on_disk: Ranges) -> dict[int, Ranges]:
        """Return ranges of a disk's data area by band."""
        bands = self.tree.nodes[name].bands if name in self.tree.nodes else ()
        return {band: part for band in bands if (part := self.placing(band).band_ranges(on_disk) & self.whole_band)}

    def addresses(self, node: Node) -> Addresses:
        return Addresses(node, self.disk_size, self.chunk)

    @property
    def file_size(self) -> int:
        return self.data_offset + self.disk_size

    @property
    def whole_disk(self) -> Ranges:
        return Ranges((0, self.disk_size))

    @property
    def whole_band(self) -> Ranges:
        return Ranges((0, self.span))

    def all_of(self, name: str) -> Ranges:
        """Return what a blank medium in a slot lacks: all of a disk, and nothing of a spare."""
        return self.whole_disk if name in self.tree.nodes else Ranges()

    def spare_disks_of(self, group: Node, stand_in: str | None = None, added: Container[str] = ()) -> list[str]:
        """Return the spare disks of a group, or of the spare group that can stand in for it.

        Here and below, `added` is the slots on record. Among them are the spares that came after `create`.
        """
        if not group.level or not has_disks(group):
            return []
        names = (f"{stand_in}.s{n}" if stand_in else group.member_name(f"s{n}") for n in itertools.count())
        first = list(itertools.islice(names, self.spares + group.level.spare_disks))
        return [*first, *itertools.takewhile(added.__contains__, names)]

    def spare_groups_of(self, group: Node) -> dict[str, Node]:
        """Return the spare groups beside a group's lowest-level members, each with the one it is built like."""
        lowest = [member for member in group.members if member.level and len(member.members) == len(member.disks)]
        model = max(lowest, key=lambda member: len(member.disks), default=None)
        return {group.member_name(f"g{n}"): model for n in range(self.spare_groups) if model}

    def slot_names(self, added: Container[str] = ()) -> list[str]:
        """Return every place that holds a file: the disks in order, then the spares."""
        names = [disk.name for disk in self.tree.disks]
        for group in self.tree.nodes.values():
            names += self.spare_disks_of(group, added=added)
            for name, model in self.spare_groups_of(group).items():
                names += [f"{name}.{disk.index}" for disk in model.members] + self.spare_disks_of(model, name)
        return names

    def slots_under(self, node: str, added: Container[str] = ()) -> list[str]:
        """Return the slots that a user's node name stands for; a group's spares go with it."""
        if node == self.tree.top.name:
            return self.slot_names(added)
        slots = [name for name in self.slot_names(added) if name == node or name.startswith(f"{node}.")]
        if not slots:
            self.tree.node(node)
        return slots


def has_disks(group: Node) -> bool:
    return any(not member.level for member in group.members)


@functools.lru_cache(16)
def _tree(text: str, one_island: bool = False) -> Layout:
    shape = parse(text)
    if shape.disks > MAX_DISKS:
        raise UsageError(f"{shape} has {shape.disks:,} disks; an array takes at most {MAX_DISKS:,}")
    return Layout(shape, one_island)


def file_name(slot: str) -> str:
    return f"disk-{slot}.img" if slot.replace(".", "").isdigit() else f"spare-{slot}.img"


def usual_reads(tree: Layout) -> ReadPolicy:
    return "size" if any(isinstance(node.level, DualStripe) for node in tree.nodes.values()) else "round-robin"


def suits(tree: Layout, on_failure: str) -> bool:
    return can_adapt(tree) if on_failure == "adapt" else any(map(can_restripe, tree.nodes.values()))


def _check_on_failure(tree: Layout, on_failure: str) -> None:
    choose(on_failure, get_args(OnFailure), "way to meet a failure")
    if not suits(tree, on_failure):
        needs = {"adapt": "two or more mirrored pairs, such as 1/0:2x4", "restripe": "a group of RAID 4 to 8 or rs"}
        raise UsageError(f"{tree} cannot {on_failure}; that needs {needs[on_failure]}")


def _rounded_up(size: int, unit: int) -> int:
    return size + -size % unit


def configure(
    array_id: str,
    layout: str,
    disk_size: int | str,
    chunk: int | str,
    spares: int,
    spare_groups: int,
    consistency: str,
    checksums: bool,
    reads: str | None = None,
    drive: str | Path | Drive | None = None,
    on_failure: str | None = None,
) -> Config:
    """Check what a user asked for, and lay out the member files."""
    tree = _tree(str(read_layout(layout)))
    size, chunk = parse_size(disk_size, "disk size"), parse_size(chunk, "chunk")
    least = BLOCK if checksums else MIN_CHUNK
    if not least <= chunk <= MAX_CHUNK or chunk.bit_count() != 1:
        span = f"{format_size(least)} to {format_size(MAX_CHUNK)}"
        raise UsageError(f"the chunk must be a power of two from {span}, not {chunk} bytes")
    most = min(MAX_DISK_SIZE, (1 << 62) // tree.cells)
    stripe = chunk * tree.rows
    if not stripe <= size <= most:
        span = f"one {'stripe' if tree.rows > 1 else 'chunk'} ({format_size(stripe)}) to {format_size(most)}"
        raise UsageError(f"the disk size must be from {span}, not {size} bytes")
    if consistency not in get_args(Consistency):
        raise UsageError(f"consistency is one of {', '.join(get_args(Consistency))}, not {consistency!r}")
    for count in (spares, spare_groups):
        if not isinstance(count, int) or not 0 <= count <= MAX_SPARES:
            raise UsageError(f"the count of spares must be from 0 to {MAX_SPARES}, not {count!r}")
    if spare_groups and len(tree.top.members) == len(tree.disks):
        raise UsageError(f"{tree} is not nested, so it takes no spare groups; use spare disks")
    reads = usual_reads(tree) if reads is None else reads
    choose(reads, get_args(ReadPolicy), "read policy")
    if on_failure is not None:
        _check_on_failure(tree, on_failure)
    size -= size % stripe
    if consistency == "bitmap" and tree.top.ways > 1:
        consistency = "journal"  # RAID 3 deals a sector out over several disks. Only a journal keeps it whole.
    journal_bytes = max(16 * MIB, 2 * stripe) if consistency == "journal" else 0
    sums_offset = JOURNAL_OFFSET + journal_bytes
    config = Config(
        array_id=array_id,
        layout=str(tree),
        disk_size=size,
        chunk=chunk,
        spares=spares,
        spare_groups=spare_groups,
        consistency=msgspec.convert(consistency, Consistency),
        region=_rounded_up(max(4 * MIB, -(-size // MAX_REGIONS)), chunk),
        journal_bytes=journal_bytes,
        sums_offset=sums_offset if checksums else 0,
        data_offset=_rounded_up(sums_offset + (size // BLOCK * SUM_BYTES if checksums else 0), MIB),
        reads=msgspec.convert(reads, ReadPolicy),
        drive=load_drive(drive) if isinstance(drive, str | Path) else drive,
        on_failure=msgspec.convert(on_failure, OnFailure | None),
    )
    if (files := len(config.slot_names())) > MAX_DISKS:
        raise UsageError(f"with its spares {tree} has {files:,} disks; an array takes at most {MAX_DISKS:,}")
    return config
