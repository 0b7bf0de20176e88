"""What follows from a layout's code and placement: its figures, its chunk map, and where a byte lies."""

from typing import NamedTuple

import msgspec

from nestraid.errors import UsageError
from nestraid.layout.lines import Stripe, stripe_of
from nestraid.layout.load import routing
from nestraid.layout.survival import survivors
from nestraid.layout.tree import Layout, Node
from nestraid.meta.config import Config
from nestraid.plan import planner
from nestraid.plan.damage import Damage
from nestraid.plan.program import Builder
from nestraid.plan.stripe import StripeMath

_CHECK_LETTERS = "PQRSTUVWXYZ"
_MOST_WRITES = 200


class Cost(msgspec.Struct):
    reads: float
    writes: float


class Figures(msgspec.Struct):
    layout: str
    disks: int
    capacity: int
    efficiency: float
    tolerates: int
    tolerates_at_best: int
    survivors: list[int]
    sampled_from: int | None
    """The first item of `survivors` that is an estimate."""
    cooperative: bool
    small_write: Cost
    """The chunks moved for a write within one chunk, on average."""
    failed: list[str]
    load: dict[str, float]
    """Each disk's share of uniform reads with `failed` out, where the busiest disk of the whole array has 1."""
    strings: dict[str, list[str]]


class Place(msgspec.Struct):
    node: str
    offset: int
    """In the disk's data area."""
    role: str


class Chunk(NamedTuple):
    label: str
    role: str
    colour: int
    """The same for chunks that belong together."""


def figures(config: Config, cooperative: bool, failed: list[str]) -> Figures:
    tree = config.tree
    found, failed = survivors(tree.top.shape, cooperative), failed or [tree.disks[0].name]
    absent = frozenset(band for name in failed for band in tree.node(name).bands)
    whole: dict[object, list[float]] = {}
    loads: list[float] = []
    for island in tree.islands:
        if island.shape not in whole:
            whole[island.shape] = routing(tree, island, frozenset()).loads
        hit = absent.intersection(island.bands)
        loads += routing(tree, island, hit).loads if hit else whole[island.shape]
    busiest = max(map(max, whole.values()))
    return Figures(
        layout=str(tree),
        disks=len(tree.disks),
        capacity=config.size,
        efficiency=tree.cells / len(tree.top.bands),
        tolerates=found.tolerates,
        tolerates_at_best=len(found.counts) - 1,
        survivors=found.counts,
        sampled_from=found.sampled_from,
        cooperative=cooperative,
        small_write=_small_write(tree),
        failed=failed,
        load={disk.name: round(load / busiest, 4) for disk, load in zip(tree.disks, loads, strict=True)},
        strings=tree.strings,
    )


def _small_write(tree: Layout) -> Cost:
    builders = {cell: Builder() for cell in range(0, tree.cells, tree.top.ways * (1 + tree.cells // _MOST_WRITES))}
    for cell, builder in builders.items():
        math = StripeMath(builder, stripe_of(tree, 0), 0, frozenset())
        planner.write(planner.Plan(), math, Damage(), (0, tree.cells), cell, tree.top.ways, None)
    reads, writes = (sum(len(getattr(b, side)) for b in builders.values()) for side in ("reads", "writes"))
    return Cost(reads / len(builders), writes / len(builders))


def locate(config: Config, offset: int) -> list[Place]:
    """Return the place of a byte, and then of each check that depends on it."""
    if offset >= config.size:
        raise UsageError(f"offset {offset} lies beyond the array's {config.size} bytes; see --disk-size")
    band, at, _ = next(config.addresses(config.tree.top).pieces(offset, offset + 1))
    stripe = stripe_of(config.tree, at // config.chunk)
    _, changed = StripeMath(Builder(), stripe, 0, frozenset()).affected([band])
    copies = stripe.copies_of(band)
    roles = (
        dict.fromkeys(copies, "copy") | dict.fromkeys(sorted(changed.difference(copies)), "check") | {band: "data"}
    )
    return [Place(config.tree.disk_of(b).name, config.placing(b).on_disk(at), role) for b, role in roles.items()]


def chunk_map(tree: Layout, stripes: int, disks: list[Node]) -> list[list[Chunk]]:
    """Return the rows of these disks, were they `stripes` stripes long."""
    rows: list[list[Chunk]] = [[] for _ in range(stripes * tree.rows)]
    for band in (band for disk in disks for band in disk.bands):
        start, stride = tree.placing(band, stripes)
        for number in range(stripes):
            rows[start + number * stride].append(_chunk(stripe_of(tree, number), number, stripes, band))
    return rows


def _chunk(stripe: Stripe, number: int, stripes: int, band: int) -> Chunk:
    if (cell := stripe.cell_of(band)) is not None:
        first, cells = stripe.layout.top.zone_of(cell)
        index, ways = first * stripes + number * cells + cell - first, stripe.layout.top.ways
        return Chunk(f"{index // ways}.{index % ways}" if ways > 1 else str(index), "data", index // ways)
    line = next(line for line in stripe.lines_of(band) if band in line.checks)
    if not line.data:
        return Chunk("-", "unused", 0)
    sources = [_chunk(stripe, number, stripes, source) for source in line.data[:4]]
    if line.code.copies:
        return Chunk(f"{sources[0].label}'", "copy" if sources[0].role != "check" else "check", sources[0].colour)
    group = next(node for node in _ancestors(stripe.layout.disk_of(band)) if node.depth == line.depth)
    if group.level and not group.level.any_will_do and line.code.checks == 1 and len(line.data) <= 4:
        terms = zip(sources, line.code.sums[0].values(), strict=True)
        return Chunk("+".join(s.label if value == 1 else f"{value}*{s.label}" for s, value in terms), "check", 0)
    check = line.checks.index(band)
    letter = _CHECK_LETTERS[check] if check < len(_CHECK_LETTERS) else f"C{check}"
    return Chunk(letter if not group.members[0].level else f"{letter}{line.depth}", "check", 0)


def _ancestors(node: Node) -> list[Node]:
    return [node.parent, *_ancestors(node.parent)] if node.parent else []
