"""How many sets of failed disks lose nothing.

The counts are the coefficients of a polynomial, and those of independent parts multiply. A group
counts the sets of failed *members* that it survives: by formula, by enumeration, or from a sample.
"""

import functools
import itertools
import math
from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from nestraid.errors import UsageError
from nestraid.layout import effort
from nestraid.layout.level import Level
from nestraid.layout.notation import DISK, Shape
from nestraid.layout.tree import Layout

if TYPE_CHECKING:
    from nestraid.layout.equations import Block

MOST_DISKS = 16384
_WORK = 3_000_000_000
"""The steps that an enumeration may take, roughly. A sample takes up to as many."""
_MOST_SAMPLES = 100_000
_BATCHES = 200

Counts = list[int]


class Survivors(NamedTuple):
    counts: Counts
    """Item i: the sets of i failed disks that lose nothing. It ends with the last that is not zero."""
    tolerates: int
    """Any this many may fail."""
    sampled_from: int | None = None
    """The first item that is an estimate."""


def _times(a: Sequence[int], b: Sequence[int]) -> Counts:
    product: Counts = np.convolve(np.array(a, object), np.array(b, object)).tolist()
    return product


def _plus(a: Sequence[int], b: Sequence[int]) -> Counts:
    return [x + y for x, y in itertools.zip_longest(a, b, fillvalue=0)]


def _power(base: Counts, exponent: int) -> Counts:
    """J. C. P. Miller's recurrence, for a polynomial that starts with 1."""
    terms = np.array(base[1:], object)
    weights = np.array([(exponent + 1) * j for j in range(1, len(base))], object) * terms
    result = np.ones((len(base) - 1) * exponent + 1, object)
    for k in range(1, len(result)):
        earlier = result[max(0, k - len(terms)) : k][::-1]
        result[k] = (weights[: len(earlier)] - k * terms[: len(earlier)]).dot(earlier) // k
    counts: Counts = result.tolist()
    return counts


def _trimmed(counts: Counts) -> Counts:
    return counts[: max(at for at, count in enumerate(counts) if count) + 1]


def _fatal(disks: int, alive: Counts) -> Counts:
    return _plus(_power([1, 1], disks), [-count for count in alive])


def _earliest(starts: Sequence[int | None]) -> int | None:
    return min((start for start in starts if start is not None), default=None)


def _side_by_side(parts: Counter[tuple[tuple[int, ...], int, int | None]]) -> Survivors:
    counts = functools.reduce(_times, (_power(list(part[0]), times) for part, times in parts.items()))
    return Survivors(counts, min(part[1] for part in parts), _earliest([part[2] for part in parts]))


def _key(part: Survivors) -> tuple[tuple[int, ...], int, int | None]:
    return tuple(part.counts), part.tolerates, part.sampled_from


def _counted(shape: Shape, blocks: Sequence["Block"], elements: int, floor: Survivors) -> Survivors:
    """Enumerate as deep as the work allows, and sample the rest. `floor` is known to be survived."""
    from nestraid.layout.equations import system_of
    from nestraid_kernels.erasures import count_decodable, outlasted

    touched = sum(len(set(block.elements)) for block in blocks) / elements
    height = max(block.height * (block.columns is not None) for block in blocks)
    per_block = max(len(block.elements) / len(set(block.elements)) for block in blocks)

    def steps(depth: int) -> float:
        return 30 * depth + min(depth * per_block, height) ** 2 * height / 2

    effort.check_equations(shape, height)
    system = system_of(((0, block) for block in blocks), elements)
    counts, spent = [1], 0.0
    while counts[-1] and len(counts) <= elements:
        depth = len(counts) if elements > 16 else elements
        spent += (sum(counts) + counts[-1] * (elements - depth + 1) // depth) * touched * steps(depth) * 2
        if spent > _WORK and depth > 1 and elements > 16:
            break
        counts = count_decodable(system, elements, depth)
    whole = [at for at, count in enumerate(counts) if count == math.comb(elements, at)]
    tolerates = max(floor.tolerates, whole[-1])
    if not counts[-1] or len(counts) > elements:
        return Survivors(_trimmed(counts), tolerates)
    counts += [math.comb(elements, at) for at in range(len(counts), tolerates + 1)]
    exact, reach = len(counts), max(len(counts), min(elements, height))
    samples = int(min(_MOST_SAMPLES, 20_000_000 // elements, max(1000, _WORK / len(blocks) / steps(reach))))
    effort.check_steps(shape, samples * sum(block.columns is not None for block in blocks) * steps(reach))
    # In batches, since compiled code sees no Ctrl-C and lets no progress be drawn.
    rng, batches = np.random.default_rng(0), np.array_split(np.arange(samples), _BATCHES)
    orders = (rng.permuted(np.tile(np.arange(elements), (len(batch), 1)), axis=1) for batch in batches)
    lengths = np.concatenate([outlasted(system, batch) for batch in orders])
    for at in range(exact, max(int(lengths.max()) + 1, len(floor.counts))):
        estimate = math.comb(elements, at) * int((lengths >= at).sum()) // samples
        least = floor.counts[at] if at < len(floor.counts) else 0
        counts.append(min(max(estimate, least), counts[-1] * (elements - at + 1) // at))
    return Survivors(_trimmed(counts), tolerates, exact)


@functools.lru_cache(64)
def _of_members(level: Level) -> Survivors:
    sure = Survivors([math.comb(level.width, at) for at in range(level.tolerates + 1)], level.tolerates)
    if level.any_will_do:
        return sure
    from nestraid.layout.equations import level_blocks

    effort.check_period(Shape(level, (DISK,)), level.period * level.rows * level.width)
    blocks, clusters = level_blocks(level), list(range(level.width))
    for block in blocks:
        if len(merged := {clusters[member] for member in block.elements}) > 1:
            clusters = [min(merged) if cluster in merged else cluster for cluster in clusters]
    parts: Counter[tuple[tuple[Block, ...], int]] = Counter()
    for cluster, size in Counter(clusters).items():
        ranks = list(itertools.accumulate((other == cluster for other in clusters), initial=0))
        parts[tuple(sorted(b.renamed(ranks) for b in blocks if clusters[b.elements[0]] == cluster)), size] += 1
    floor = Survivors([1], level.tolerates)
    found: Counter[tuple[tuple[int, ...], int, int | None]] = Counter()
    for (part, size), times in parts.items():
        found[_key(_counted(Shape(level, (DISK,)), part, size, floor))] += times
    return _side_by_side(found)


@functools.lru_cache(64)
def _by_levels(shape: Shape) -> Survivors:
    if not shape.level:
        return Survivors([1], 0)
    own, members = _of_members(shape.level), Counter(shape.members)
    if list(members) == [DISK]:
        return own
    below = {member: _by_levels(member) for member in members}
    if len(own.counts) == 1:
        parts: Counter[tuple[tuple[int, ...], int, int | None]] = Counter()
        for member, times in members.items():
            parts[_key(below[member])] += times
        return _side_by_side(parts)
    if len(members) > 1 and not shape.level.any_will_do:
        return _of_unequal(shape)
    # by_dead[j] counts the sets that kill exactly j of the members so far.
    most, by_dead = len(own.counts) - 1, [[1]]
    for member, times in members.items():
        alive, dead, rest = below[member].counts, _fatal(member.disks, below[member].counts), min(most, times)
        terms, killed = [], [1]
        for j in range(rest + 1):
            ways = own.counts[j] if len(members) == 1 else math.comb(times, j)
            terms.append([ways * count for count in _times(killed, _power(alive, times - j))])
            killed = _times(killed, dead) if j < rest else killed
        merged: list[Counts] = [[0] for _ in range(most + 1)]
        for (i, old), (j, new) in itertools.product(enumerate(by_dead), enumerate(terms)):
            if i + j <= most:
                merged[i + j] = _plus(merged[i + j], _times(old, new))
        by_dead = merged
    weakest = sorted(below[member].tolerates + 1 for member in shape.members)
    unsure = own.sampled_from and sum(weakest[: own.sampled_from])
    sampled = _earliest([unsure, *(part.sampled_from for part in below.values())])
    return Survivors(_trimmed(functools.reduce(_plus, by_dead)), sum(weakest[: own.tolerates + 1]) - 1, sampled)


def _of_unequal(shape: Shape) -> Survivors:
    """Here it matters which members fail, so go through the sets of them."""
    from nestraid.layout.equations import level_blocks, system_of
    from nestraid_kernels.erasures import outlasted

    assert shape.level
    width, below = shape.level.width, [_by_levels(member) for member in shape.members]
    if width > 16:
        raise UsageError(f"survivors of a {shape.head} with unequal members are counted up to width 16")
    system = system_of(((0, block) for block in level_blocks(shape.level)), width)
    dead = [_fatal(member.disks, part.counts) for member, part in zip(shape.members, below, strict=True)]

    def total(member: int, failed: list[int]) -> Counts:
        if member == width:
            return [1]
        counts = _times(below[member].counts, total(member + 1, failed))
        if outlasted(system, np.array([[*failed, member]]))[0] > len(failed):
            counts = _plus(counts, _times(dead[member], total(member + 1, [*failed, member])))
        return counts

    counts, sampled = _trimmed(total(0, [])), _earliest([part.sampled_from for part in below])
    whole = [at for at, count in enumerate(counts[:sampled]) if count == math.comb(shape.disks, at)]
    return Survivors(counts, whole[-1], sampled)


@functools.lru_cache(64)
def _across_levels(shape: Shape) -> Survivors:
    if not shape.level or set(shape.members) == {DISK}:
        return _by_levels(shape)
    if not Layout(shape).top.redundant:
        return _side_by_side(Counter(_key(_across_levels(member)) for member in shape.members))
    from nestraid.layout.equations import island_blocks

    if (layout := Layout(shape)).rows == 1 and all(node.redundant for node in layout.top.walk() if node.level):
        effort.check_equations(shape, shape.disks - layout.cells)  # Sooner than writing them all down.
    return _counted(shape, island_blocks(shape), shape.disks, _by_levels(shape))


def survivors(shape: Shape, cooperative: bool = False) -> Survivors:
    """Take each level on its own, as the papers do; with `cooperative`, decode across them like the engine."""
    if shape.disks > MOST_DISKS:
        raise UsageError(f"{shape} has {shape.disks:,} disks; survivors are counted for up to {MOST_DISKS:,}")
    effort.check_steps(shape, effort.nesting_steps(shape)[0])
    return _across_levels(shape) if cooperative else _by_levels(shape)
