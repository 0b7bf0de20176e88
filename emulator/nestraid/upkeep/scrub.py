"""Scrub: read everything, check every line of every level, and find out which chunk is wrong.

A disk is blamed for a block only if leaving it out makes every line add up, and no other set of as
many disks does that. One check alone never passes this test, and then nothing is guessed.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator

import msgspec

from nestraid.engine.core import Engine
from nestraid.engine.jobs import DiskJob, Verify
from nestraid.environment import Progress
from nestraid.layout.lines import Line
from nestraid.layout.tree import Node
from nestraid.plan import planner as steps
from nestraid.ranges import Ranges
from nestraid.state.damagemap import union

MOST_FINDINGS = 1000
_MOST_CULPRITS = 3
_MOST_TRIALS = 2000


class Finding(msgspec.Struct):
    node: str
    """The bad disk or, where that cannot be told, the group that holds it."""
    offset: int
    """In the data area of the disk, or of each disk of the group."""
    length: int
    located: bool
    repaired: bool


class ScrubReport(msgspec.Struct):
    mismatches: int = 0
    """Stripes in which something does not add up or cannot be read."""
    repaired: int = 0
    unlocated: int = 0
    """Stripes in which the redundancy cannot tell the bad chunk."""
    findings: list[Finding] = []
    lost_bytes: int = 0
    bytes_read: int = 0
    seconds: float = 0.0


def verify(
    engine: Engine, island: Node, area: Ranges, examine: Callable[[Verify, int, int], None]
) -> Iterator[int]:
    """Verify what was ever written of `area`. Examine each batch with its stripes held, then yield its end."""
    for start, stop in area:
        while (start := engine.next_data(island.bands, start)) < stop:
            job = Verify(engine.config, engine.path, island)
            batch = job.batch * engine.config.chunk
            end = min(stop, start + batch * engine.batches_at_once())
            with engine.timed(), engine.holding(start, end):
                reached = engine.path.stream(job, start, end)
                engine.path.run(job, reached, end := min(end, reached + batch))
                examine(job, start, end)
            yield (start := end)


def reseal(
    engine: Engine, island: Node, area: Ranges, unreadable: dict[int, Ranges], trusting: bool | None = None
) -> dict[int, Ranges]:
    """Compute the checks of a held area anew from its data. Return what was unreadable, before or now."""
    job = DiskJob(engine.config, 1, steps.reseal, island)
    job.unreadable, job.trusting = dict(unreadable), trusting
    for start, end in area:
        engine.path.run(job, start, end)
    return job.unreadable


class Scrubber:
    def __init__(self, engine: Engine, repair: bool, trust_data: bool) -> None:
        self._engine, self._repair, self._trust_data = engine, repair or trust_data, trust_data
        self._report = ScrubReport()

    def run(self, progress: Progress) -> ScrubReport:
        engine, report, size = self._engine, self._report, self._engine.config.span
        _ = engine.path
        began, total = engine.environment.clock.now(), size * len(engine.tree.top.bands)
        for island in engine.tree.islands:
            for end in verify(engine, island, engine.config.whole_band, functools.partial(self._examine, island)):
                progress(island.bands.start * size + end * len(island.bands), total)
        with engine.changing():
            engine.members.flush_quietly()
        progress(total, total)
        report.lost_bytes = engine.members.damage.lost_bytes()
        report.seconds = engine.environment.clock.now() - began
        engine.environment.emit("scrub-finished", mismatches=report.mismatches, repaired=report.repaired)
        return report

    def _examine(self, island: Node, job: Verify, start: int, end: int) -> None:
        engine, report = self._engine, self._report
        report.bytes_read += job.bytes_read
        if not job.mismatches and not job.unreadable:
            return
        bad, unlocated = dict(job.unreadable), Ranges()
        for first, last, culprits in self._blame(island, job):
            for band in culprits:
                bad[band] = bad.get(band, Ranges()).plus(first, last)
            if not culprits:
                unlocated = unlocated.plus(first, last)
        left = bad
        if self._trust_data:
            reseal(engine, island, unlocated, job.unreadable)
        if self._repair:
            # Where the checks are in doubt, so is whatever they decode.
            doubt = Ranges() if self._trust_data else unlocated
            left = engine.repair({band: ranges - doubt for band, ranges in bad.items()}, start, end)
            left = {band: left.get(band, Ranges()) | (ranges - (ranges - doubt)) for band, ranges in bad.items()}
            still_wrong = self._recheck(island, union(bad) | unlocated)
        else:
            still_wrong = union(bad) | unlocated
            for band, ranges in job.unreadable.items():
                engine.members.note_defects(band, ranges)
        found = self._stripes(union(bad) | unlocated)
        report.mismatches += found
        report.repaired += found - self._stripes(still_wrong | union(left))
        report.unlocated += self._stripes(unlocated)
        places = [(engine.members.names[band], band, ranges, True) for band, ranges in sorted(bad.items())]
        for node, band, ranges, located in [*places, (island.name, island.bands.start, unlocated, False)]:
            placing = engine.members.placings[band]
            for first, last in (run for pair in ranges for run in placing.runs(*pair)):
                repaired = not still_wrong.within(first, last)
                finding = Finding(node, placing.on_disk(first), last - first, located, repaired)
                engine.environment.emit("mismatch", **msgspec.structs.asdict(finding))
                if len(report.findings) < MOST_FINDINGS:
                    report.findings.append(finding)

    def _stripes(self, ranges: Ranges) -> int:
        return ranges.aligned(self._engine.config.chunk).total // self._engine.config.chunk

    def _recheck(self, island: Node, area: Ranges) -> Ranges:
        """A repair counts only if it reads back right."""
        job = Verify(self._engine.config, self._engine.path, island)
        for start, end in area:
            self._engine.path.run(job, start, end)
        return job.mismatching | union(job.unreadable)

    def _blame(self, island: Node, job: Verify) -> Iterator[tuple[int, int, tuple[int, ...]]]:
        """Yield each mismatching range with its bad bands, or with none where they cannot be told."""
        config, chunk = self._engine.config, self._engine.config.chunk
        # A write hole may spoil any number of chunks, and in ways that look just like rot in two others.
        most_culprits = 1 if self._trust_data and config.consistency == "none" else _MOST_CULPRITS
        for _, run in itertools.groupby(
            enumerate(sorted(job.mismatches)),
            lambda item: (item[1] - item[0] * job.block, item[1] // chunk, job.mismatches[item[1]]),
        ):
            blocks = [block for _, block in run]
            first, last, lines = blocks[0], blocks[-1] + job.block, job.mismatches[blocks[0]]
            explanations = self._explanations(island, job, lines, first, last, 1)
            if explanations:
                yield first, last, explanations[0] if len(explanations) == 1 else ()
                continue
            for block in blocks:
                for count in range(1, most_culprits + 1):
                    if explanations := self._explanations(island, job, lines, block, block + job.block, count):
                        break
                yield block, block + job.block, explanations[0] if len(explanations) == 1 else ()

    def _explanations(
        self, island: Node, job: Verify, lines: set[Line], start: int, end: int, count: int
    ) -> list[tuple[int, ...]]:
        """Return up to two sets of `count` disks without which the range adds up, each as its suspect bands."""
        engine = self._engine
        damage, stop = engine.members.damage.damage_at(start, job.unreadable)
        if stop >= end and damage.erased.isdisjoint(island.bands):
            candidates = sorted({band for line in lines for band in line.bands})
        else:  # Decoding carries an error into lines that its band is not in.
            candidates, lines = [b for b in island.bands if stop < end or b not in damage.erased], set()
        disks = [tuple(bands) for _, bands in itertools.groupby(candidates, engine.tree.disk_of)]
        if count > 1 and math.comb(len(disks), count) > _MOST_TRIALS:
            return [(), ()]
        found: list[tuple[int, ...]] = []
        for chosen in itertools.combinations(disks, count):
            bands = tuple(itertools.chain(*chosen))
            if len(found) < 2 and all(any(band in line.bands for band in bands) for line in lines):
                trial = Verify(engine.config, engine.path, island)
                trial.unreadable = job.unreadable | {band: Ranges((start, end)) for band in bands}
                engine.path.run(trial, start, end)
                if not trial.mismatches:
                    found.append(bands)
        return found
