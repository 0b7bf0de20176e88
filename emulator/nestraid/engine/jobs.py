"""The jobs that run on the data path."""

from collections.abc import Hashable

from nestraid.engine.datapath import DataPath, Job
from nestraid.engine.routing import Router
from nestraid.layout.lines import Line
from nestraid.layout.tree import Node
from nestraid.meta.config import Config
from nestraid.plan import planner as steps
from nestraid.plan.damage import Damage
from nestraid.plan.planner import Plan, Planner, Step, Zone
from nestraid.ranges import Ranges


class Request(Job):
    """A user's read or write: `width` bytes from `column` on, of `count` chunks from a zone's chunk `first` on.

    Where there are several stripes, `width` is the chunk. The chunks lie a chunk apart from `address` on.
    """

    for_user = True
    shunned: frozenset[int] = frozenset()

    def __init__(
        self,
        step: Step,
        router: Router | None,
        zone: Zone,
        chunk: int,
        first: int,
        count: int,
        column: int,
        address: int,
    ) -> None:
        self.lost: list[tuple[int, int, int, int]] = []
        """Each piece's stripe, cell, and first and last column."""
        self._step, self._router, self._zone, self._chunk = step, router, zone, chunk
        self._first, self._stop = first, first + count
        self._origin = address - first * chunk - column

    def plan(self, planner: Planner, start: int, stripes: int, damage: Damage) -> tuple[Plan, int]:
        stripe, column = divmod(start, self._chunk)
        zone_start, cells = zone = self._zone
        base = stripe * cells
        first = self._planned = base if base > self._first else self._first
        count = min(self._stop, base + stripes * cells) - first
        if self.shunned:
            without = damage._replace(stale=damage.stale | self.shunned - damage.absent)
            damage = (
                damage
                if planner.plan(self._step, stripe, stripes, without, zone, first - base, count, None).lost
                else without
            )
        route = self._router and self._router.route(start, zone_start + first - base, count, damage)
        plan = planner.plan(self._step, stripe, stripes, damage, zone, first - base, count, route)
        return plan, self._origin + first * self._chunk + column

    def done(self, plan: Plan, start: int, width: int) -> None:
        for buffer, _ in plan.lost:
            stripe, cell = divmod(self._planned + buffer, self._zone[1])
            self.lost.append((stripe, self._zone[0] + cell, start % self._chunk, start % self._chunk + width))


class DiskJob(Job):
    """One planner step over a range of band offsets, with a count of what it moves."""

    def __init__(self, config: Config, batch: int, step: Step, what: Hashable) -> None:
        super().__init__(batch)
        self.bytes_read = self.bytes_written = 0
        self.lost: dict[int, Ranges] = {}
        self._chunk, self._step, self._what = config.chunk, step, what

    def plan(self, planner: Planner, start: int, stripes: int, damage: Damage) -> tuple[Plan, int]:
        return planner.plan(self._step, start // self._chunk, stripes, damage, self._what), 0

    def count(self, plans: list[Plan], width: int) -> None:
        self.bytes_read += width * sum(plan.program.read_cells for plan in plans)
        self.bytes_written += width * sum(plan.program.written_cells for plan in plans)

    def done(self, plan: Plan, start: int, width: int) -> None:
        self.count([plan], width)
        for band, nth in plan.lost:
            first = start + nth * self._chunk
            band = self._lost_band(band)
            self.lost[band] = self.lost.get(band, Ranges()).plus(first, first + width)

    def not_written(self, band: int, ranges: Ranges) -> None:
        self.lost[band] = self.lost.get(band, Ranges()) | ranges

    def _lost_band(self, named: int) -> int:
        return named


class Fetch(DiskJob):
    """Read what one band should hold from `start` on into the buffer at `address`."""

    def __init__(self, config: Config, batch: int, band: int, start: int, address: int) -> None:
        super().__init__(config, batch, steps.fetch, band)
        self._band, self._origin = band, address - start

    def plan(self, planner: Planner, start: int, stripes: int, damage: Damage) -> tuple[Plan, int]:
        return super().plan(planner, start, stripes, damage)[0], self._origin + start

    def _lost_band(self, named: int) -> int:
        return self._band


class Verify(DiskJob):
    """Find the blocks of an island in which some line does not add up."""

    def __init__(self, config: Config, path: DataPath, island: Node) -> None:
        super().__init__(config, path.batch(len(island.bands)), steps.verify, island)
        self._executor, self.block = path.executor, min(config.chunk, 4096)
        self.mismatches: dict[int, set[Line]] = {}
        """The failing lines, by the band offset of their block."""

    def done(self, plan: Plan, start: int, width: int) -> None:
        super().done(plan, start, width)
        for nth, line, value in plan.syndromes:
            syndrome = self._executor.scratch(plan.program.buffer(value))
            if not syndrome.max():
                continue
            first = start + nth * self._chunk
            for block in range(first - first % self.block, first + width, self.block):
                if syndrome[max(0, block - first) : block + self.block - first].any():
                    self.mismatches.setdefault(block, set()).add(line)

    @property
    def mismatching(self) -> Ranges:
        return Ranges.of((block, block + self.block) for block in self.mismatches)
