"""From a layout to the simulation's model, and from its batches to an answer with an interval."""

import dataclasses
import itertools
import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nestraid.errors import UsageError
from nestraid.layout.adapting import can_adapt
from nestraid.layout.equations import Block, island_blocks, level_blocks, system_of
from nestraid.layout.lines import stripe_of
from nestraid.layout.notation import DISK, Shape, parse
from nestraid.layout.recovery import recover
from nestraid.layout.restriping import can_restripe
from nestraid.layout.tree import Layout
from nestraid_kernels.erasures import Numbers
from nestraid_reliability.assumptions import Answer, Assumptions, islands_of, sources_of
from nestraid_reliability.lifetimes import weibull_scale
from nestraid_reliability.models.counting import exposed_share
from nestraid_reliability.models.strings import strings_of
from nestraid_reliability.parallel import Mapper
from nestraid_reliability.simulation import adapting
from nestraid_reliability.simulation.state import Model
from nestraid_reliability.simulation.walk import Batch, run_batch

_MOST_DISKS = 1024
_MOST_FAILURES = 1e5
_BATCHES = 16
_WORK = 6e8
"""Steps times disks. Being no time, it gives the same result on any machine."""
_LEAST_EFFECTIVE = 100
_LEAST_STEPS = 20_000
_SECTOR = 4096


def _rows(lists: Sequence[Sequence[int]]) -> tuple[Numbers, Numbers]:
    return np.cumsum([0, *map(len, lists)]), np.array(list(itertools.chain(*lists)), np.int64)


def _model(tree: Layout, given: Assumptions) -> Model:
    groups = sorted((node for node in tree.nodes.values() if node.level), key=lambda node: -node.depth)
    number = {node: at for at, node in enumerate([*tree.disks, *groups])}
    members = [[number[member] for member in node.members] for node in number]
    cooperative = given.cooperative and len(groups) > 1
    owned: list[tuple[int, Block]] = [
        (number[group], block.renamed(members[number[group]]))
        for group in groups
        if group.level and not cooperative
        for block in level_blocks(group.level)
    ] or [(number[tree.top], block) for block in island_blocks(tree.top.shape)]
    sources = [([disk], 0.0) for disk in tree.top.disks]
    sources += [(string, 1 / given.string_mttf) for string in strings_of(tree) if given.string_mttf]
    lowest = (group for group in groups if not group.members[0].level)
    sources += [(list(group.disks), 1 / given.group_mttf) for group in lowest if given.group_mttf]
    rebuild = given.disk_hours(tree.top.shape) if sources_of(tree.top.shape) else 1.0
    group_rebuild = [given.group_hours(node.parent.shape, node.shape) if node.parent else 0 for node in number]
    exposed = max(exposed_share(shape) for shape in {disk.parent.shape for disk in tree.disks if disk.parent})
    if given.rebuild_times == "measured" and not given.fit:
        raise UsageError("measured rebuild times need --mttr-from")
    if given.ber and not given.disk_size:
        raise UsageError("--ber needs --disk-size")
    failures = len(tree.disks) / given.mttf + sum(rate for _, rate in sources)
    if failures * given.mission > _MOST_FAILURES:
        raise UsageError(f"a mission would see {failures * given.mission:.3g} failures; shorten --mission")
    usually_down = failures * rebuild
    return Model(
        system_of(owned, len(number)),
        np.array([number[node.parent] if node.parent else -1 for node in number]),
        np.array([node.level.tolerates + 1 if node.level else 0 for node in number]),
        *_rows(members),
        np.array([disk.index for disk in tree.disks]),
        *_rows([disks for disks, _ in sources]),
        domain_rates=np.array([rate for _, rate in sources]),
        scale=weibull_scale(given),
        shape=float(given.weibull),
        correlation=float(given.correlation),
        rebuild=float(rebuild),
        spread={"fixed": 0.0, "exponential": -1.0}.get(
            given.rebuild_times, given.fit.law.error if given.fit else 0.0
        ),
        group_rebuild=np.array([hours or 0 for hours in group_rebuild], float),
        domain_repair=float(given.domain_mttr or rebuild),
        spares=-1 if given.spares is None else given.spares,
        resupply=float(given.wait),
        latent_rate=exposed / (given.latent_mttf or math.inf),
        scrub=float(given.scrub or 2 * given.mission),
        read_errors=exposed * 8.0 * (given.ber or 0) * (given.disk_size or 0),
        mission=float(given.mission),
        floor=0 if usually_down < 0.2 else math.ceil(usually_down + 2 * math.sqrt(usually_down)),
        cooperative=cooperative,
    )


class _Estimate(NamedTuple):
    probability: float
    margin: float
    effective: float
    """The count of equal losses that would give as good an estimate."""
    missions: int


def _estimate(batches: list[Batch]) -> _Estimate:
    missions, total = sum(batch.missions for batch in batches), sum(batch.total for batch in batches)
    if not total:
        return _Estimate(0.0, 0.0, 0.0, missions)
    squares = sum(batch.squares * (batch.total / total) ** 2 for batch in batches)
    relative = math.sqrt(max(0.0, squares - 1 / missions) * missions / (missions - 1))
    return _Estimate(total / missions, 1.96 * relative * total / missions, 1 / squares, missions)


def _sample(
    model: Model | adapting.Pairs, disks: int, given: Assumptions, stream: int, mapper: Mapper
) -> list[Batch]:
    """Run rounds of growing size until the interval is narrow, or the work is spent."""
    batches, seeds, size = list[Batch](), np.random.SeedSequence([given.seed, stream]), 2
    while True:
        tasks = [(model, size, int(seed.generate_state(1)[0])) for seed in seeds.spawn(_BATCHES)]
        batches += mapper(run_batch if isinstance(model, Model) else adapting.run_missions, tasks)
        found, work = _estimate(batches), sum(batch.steps for batch in batches) * (disks + 8)
        narrow = found.effective >= _LEAST_EFFECTIVE and found.margin <= given.precision * found.probability
        if (narrow and sum(batch.steps for batch in batches) >= _LEAST_STEPS) or work >= _WORK / 2:
            return batches
        size = min(found.missions // _BATCHES, 1 << 20)


def _disks_lost(tree: Layout, batches: list[Batch]) -> float:
    """Return the mean data lost to failures, in disks, times its probability."""
    total = 0.0
    for batch in batches[-2 * _BATCHES :]:
        erased = frozenset(band for disk in batch.example for band in tree.disks[disk].bands)
        stripes = [stripe_of(tree, phase) for phase in range(min(tree.period, 24))]
        cells = sum(len(recover(stripe, erased).lost_cells) for stripe in stripes)
        # Where only decoding across levels would save them, the failed disks' data counts as lost.
        cells = cells or sum(stripe.cell_of(band) is not None for stripe in stripes for band in erased)
        total += (batch.total - batch.by_sector) * cells / len(stripes) / tree.rows
    return total / sum(batch.missions for batch in batches[-2 * _BATCHES :])


def _adapting(shape: Shape, given: Assumptions) -> adapting.Pairs:
    if shape.disks > adapting.MOST_DISKS or not can_adapt(Layout(shape)):
        raise UsageError(
            f"--on-failure adapt takes 2 to {adapting.MOST_DISKS // 2} mirrored pairs, such as 1/0:2x4"
        )
    if given.spares != 0:
        raise UsageError("an array adapts only while it waits for a disk; give --spares 0 and --resupply")
    plain = Assumptions(given.mttf)
    for name in ("weibull", "rebuild_times", "latent_mttf", "ber", "correlation", "group_mttf", "string_mttf"):
        if getattr(given, name) != getattr(plain, name):
            raise UsageError(f"--on-failure adapt does not go with --{name.replace('_', '-')}")
    if (failures := shape.disks * given.mission / given.mttf) > _MOST_FAILURES / 100:
        raise UsageError(f"a mission would see {failures:.3g} failures; shorten --mission")
    return adapting.Pairs(str(shape), given.mttf, given.wait, given.disk_hours(shape), given.mission)


def simulate(shape: Shape, given: Assumptions, mapper: Mapper) -> Answer:
    """Parts that share no redundancy are taken as independent, and each kind of them is simulated once."""
    logs, lost, missions, warnings = np.zeros(3), 0.0, 0, []
    pairs, parts = _adapting(shape, given) if given.on_failure == "adapt" else None, islands_of(shape)
    if given.on_failure == "restripe" and not any(map(can_restripe, Layout(shape).nodes.values())):
        raise UsageError(f"{shape} cannot restripe; that needs a group of RAID 4 to 8 or rs")
    if pairs:
        parts = Counter([shape])
    if bare := parts.pop(DISK, 0):
        parts[parse(f"raid0:{max(2, bare)}")] = 1 if bare > 1 else 0.5  # type: ignore[assignment]
    for stream, (part, times) in enumerate(parts.items()):
        if part.disks > _MOST_DISKS:
            raise UsageError(
                f"{part} has {part.disks:,} disks; the simulation takes such parts up to {_MOST_DISKS:,}"
            )
        model = _model(tree := Layout(part), given)
        found = _estimate(batches := _sample(pairs or model, part.disks, given, stream, mapper))
        bounds = [found.probability, found.probability - found.margin, found.probability + found.margin]
        if not found.probability:
            above = (
                simulate(part, dataclasses.replace(given, cooperative=False), mapper) if model.cooperative else None
            )
            most = above.interval[1] if above and above.interval else 3 / found.missions
            bounds = [most, 0.0, most]
            warnings.append(f"no loss of {part} was reached, so the probability is an upper bound")
        elif found.effective < _LEAST_EFFECTIVE:
            warnings.append(f"only about {found.effective:.0f} losses of {part} carry the estimate; trust it less")
        logs += times * np.log1p(-np.clip(bounds, 0, 1 - 1e-16))
        sectors = sum(batch.by_sector for batch in batches) / found.missions
        lost += times * (_disks_lost(tree, batches) * (given.disk_size or 0) + sectors * _SECTOR)
        missions += found.missions
    probability, low, high = (-np.expm1(logs) + 0.0).tolist()
    if probability > 0.99:
        warnings.append(
            "loss within the mission is all but certain, so it says little of the MTTDL; shorten --mission"
        )
    return Answer.of(
        given.mission / -logs[0],
        given.mission,
        probability,
        mttr_hours=given.repair_hours(shape) if sources_of(shape) else None,
        interval=(low, high),
        expected_bytes_lost=lost if given.disk_size and lost else None,
        details={"missions": missions},
        warnings=warnings,
    )
