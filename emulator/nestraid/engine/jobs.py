"""The jobs that run on the data path."""

from collections.abc import Hashable

from nestraid.engine.datapath import DataPath, Job
from nestraid.layout.tree import Line, Node
from nestraid.meta.config import Config
from nestraid.plan import planner as steps
from nestraid.plan.planner import Damage, Plan, Planner, Step
from nestraid.ranges import Ranges


class Request(Job):
    """A user's read or write: whole chunks, or a part of one, from array offset `offset`."""

    def __init__(self, step: Step, chunk: int, cells: int, batch: int, offset: int, length: int, address: int):
        self.batch, self.unreadable = batch, {}
        self.lost: list[tuple[int, int]] = []
        self._step, self._chunk, self._cells = step, chunk, cells
        self._origin = address - offset
        self._first, column = divmod(offset, chunk)
        self._stop = self._first + (length // chunk or 1)
        self.start = self._first // cells * chunk + column
        self.end = (self._stop - 1) // cells * chunk + column + (length if length < chunk else chunk)

    def plan(self, planner: Planner, start: int, rows: int, damage: Damage) -> tuple[Plan, int]:
        stripe, column = divmod(start, self._chunk)
        base = stripe * self._cells
        first = base if base > self._first else self._first
        count = min(self._stop, base + rows * self._cells) - first
        self._offset = first * self._chunk + column
        return planner.plan(self._step, stripe, rows, damage, first - base, count), self._origin + self._offset

    def done(self, plan: Plan, start: int, width: int) -> None:
        for slot, _ in plan.lost:
            offset = self._offset + slot * self._chunk
            self.lost.append((offset, offset + width))


class DiskJob(Job):
    """One planner step over a range of disk offsets, with a count of what it moves."""

    def __init__(self, config: Config, batch: int, step: Step, what: Hashable) -> None:
        super().__init__(batch)
        self.bytes_read = self.bytes_written = 0
        self.lost: dict[int, Ranges] = {}
        self._chunk, self._step, self._what = config.chunk, step, what

    def plan(self, planner: Planner, start: int, rows: int, damage: Damage) -> tuple[Plan, int]:
        return planner.plan(self._step, start // self._chunk, rows, damage, self._what), 0

    def done(self, plan: Plan, start: int, width: int) -> None:
        self.bytes_read += plan.program.read_cells * width
        self.bytes_written += plan.program.written_cells * width
        for disk, row in plan.lost:
            first = start + row * self._chunk
            disk = self._lost_disk(disk)
            self.lost[disk] = self.lost.get(disk, Ranges()).plus(first, first + width)

    def _lost_disk(self, named: int) -> int:
        return named


class Fetch(DiskJob):
    """Read what one disk should hold from `start` on into the buffer at `address`."""

    def __init__(self, config: Config, batch: int, disk: int, start: int, address: int) -> None:
        super().__init__(config, batch, steps.fetch, disk)
        self._disk, self._origin = disk, address - start

    def plan(self, planner: Planner, start: int, rows: int, damage: Damage) -> tuple[Plan, int]:
        return super().plan(planner, start, rows, damage)[0], self._origin + start

    def _lost_disk(self, named: int) -> int:
        return self._disk


class Verify(DiskJob):
    """Find the blocks of a domain in which some line does not add up."""

    def __init__(self, config: Config, path: DataPath, domain: Node) -> None:
        super().__init__(config, path.batch(len(domain.disks)), steps.verify, domain)
        self._executor, self.block = path.executor, min(config.chunk, 4096)
        self.mismatches: dict[int, set[Line]] = {}
        """The failing lines, by the disk offset of their block."""

    def done(self, plan: Plan, start: int, width: int) -> None:
        super().done(plan, start, width)
        for row, line, value in plan.syndromes:
            syndrome = self._executor.scratch(plan.program.slot(value))
            if not syndrome.max():
                continue
            first = start + row * self._chunk
            for block in range(first - first % self.block, first + width, self.block):
                if syndrome[max(0, block - first) : block + self.block - first].any():
                    self.mismatches.setdefault(block, set()).add(line)

    @property
    def mismatching(self) -> Ranges:
        return Ranges.of((block, block + self.block) for block in self.mismatches)
