"""Python's side of the compiled request path (`compiled.request`): what it is told, and what it hands back.

A request takes one of two ways. The compiled one needs a *snapshot* of the members' state and a table
of plans. The general one (`requests`) needs nothing, and takes whatever the compiled one declines.

Before the state changes, its owner *pauses* the compiled path (see `compiled.claims`). The next request
then comes back as `PAUSED`, and has a new snapshot taken. So no compiled request ever runs under a state
that is not the current one, and a state that changes many times between two requests costs one snapshot.
"""

import ctypes
import functools
import operator
from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nestraid.engine.compiled import entries, records
from nestraid.engine.compiled.records import Miss, PlanEntry, ZoneEntry
from nestraid.engine.datapath import DataPath, Job
from nestraid.engine.intent import Marks
from nestraid.engine.locks import StripeLocks
from nestraid.engine.members import Members
from nestraid.engine.requests import Requests
from nestraid.engine.shared_claims import SharedClaims
from nestraid.plan import planner as steps
from nestraid.plan.damage import Damage
from nestraid.plan.planner import Plan
from nestraid.plan.traffic import Traffic
from nestraid.ranges import EVERYWHERE, Ranges

_MOST_PLAN_WORDS = 1 << 19
_STRETCHES_A_REQUEST = 8
"""A snapshot of many stretches is taken only after this share of as many requests, which repays its cost."""


class _Entered(NamedTuple):
    """A plan in the table, with the memory that its entry points to."""

    entry: PlanEntry
    plan: Plan | None
    missed: NDArray[np.int64] | None = None


class CompiledPath(SharedClaims):
    def __init__(
        self, members: Members, path: DataPath, requests: Requests, locks: StripeLocks, marks: Marks
    ) -> None:
        super().__init__()
        config, top = members.config, members.config.tree.top
        self._members, self._path, self._locks, self._router = members, path, locks, requests.router
        self._frame, self._serve = path.executor.frame, entries.serve.call
        self._serve_object = functools.partial(entries.serve_object.call, entries.serve.address, self.address)
        self.diversions: dict[str, bool] = {}
        """Why the fronts' writes must go through `Array`, and whether their reads must too."""
        self._zones = list(map(top.zone_of, top.zones[:-1]))
        per_cell = config.size // config.tree.cells
        zones = [
            ZoneEntry(first * per_cell, (first + cells) * per_cell, first, cells, *requests.batches(cells))
            for first, cells in self._zones
        ]
        self._zone_entries = (ZoneEntry * len(zones))(*zones)
        self._miss_log, self._slots = (Miss * records.MOST_MISSES)(), np.zeros(records.PLAN_SLOTS, np.int64)
        exchange = self.exchange
        exchange.execute, exchange.geometry = entries.execute.address, path.executor.geometry.address
        exchange.size, exchange.span, exchange.period = config.size, config.span, config.tree.period
        exchange.grain, exchange.zones = requests.grain, ctypes.addressof(self._zone_entries)
        exchange.plans, exchange.miss_log = self._slots.ctypes.data, ctypes.addressof(self._miss_log)
        exchange.region, exchange.recent = config.region, marks.recent.ctypes.data
        exchange.marks, exchange.mark_bytes = marks.published.ctypes.data, marks.published.shape[1]
        if router := self._router:
            exchange.read_policy, exchange.read_seed = router.number, router.seed
            exchange.turns = router.turns.ctypes.data
        self._entered: dict[int, _Entered] = {}
        self._entered_words = 0
        self._retired: list[dict[int, _Entered]] = []
        self._served: Counter[Traffic] = Counter()
        self._damages: dict[Damage, int] = {}
        self._numbered: list[Damage] = []
        self._stretches = np.zeros((0, 2), np.int64)
        self._fences: dict[str, NDArray[np.int64]] = {}
        self._is_current, self._requests_paused = False, 0
        self.possible = self._possible_kinds()

    def _possible_kinds(self) -> int:
        config, reads = self._members.config, records.ENGINE_READ | records.FRONT_READ
        if config.tree.top.ways > 1 or config.drive or config.reads == "shortest-queue":
            return 0
        kinds = 0 if self._router and self._router.policy == "nearest-head" else reads
        return kinds if config.consistency == "journal" else kinds | records.WRITES | records.MISSING_WRITE

    # Requests.

    def transfer(self, kind: int, offset: int, length: int, user: int) -> bool:
        """Try a request. Return False if it has to take the general way."""
        workspace = self._frame.address
        while status := self._serve(self.address, workspace, kind, offset, length, user):
            if not self._help(status):
                return False
        return True

    def bypass(self, kind: int, offset: int, buffer: object) -> bool:
        """Try a request as a front does, on any object with bytes. If that fails, it has to be made again."""
        try:
            status = self._serve_object(self._frame.address, kind, operator.index(offset), id(buffer))
            if status == records.UNFINISHED:
                self.finish_write()
        except OverflowError:
            return False
        except BaseException:
            self.finish_write()
            raise
        return not status

    def addresses(self) -> tuple[int, int]:
        """Return what a compiled loop in this thread has to pass to `serve`."""
        return (self.address, self._frame.address) if self.possible else (0, 0)

    def _help(self, status: int) -> bool:
        """Do what this thread's request has come back for. Return whether it is worth another try."""
        if status == records.NO_PLAN:
            return self._add_plan()
        if status == records.PAUSED:
            return not self._is_current and self._resume()
        self.finish_write()
        return False

    def finish_write(self) -> None:
        """Account for a write that this thread has left half done, if it has. Its buffers are still loaded."""
        frame = self._frame
        if ticket := frame.workspace.ticket:
            try:
                run = frame.runs[frame.workspace.unfinished]
                plan = next(each[run.plan].plan for each in [self._entered, *self._retired] if run.plan in each)
                assert plan
                frame.runs[0] = run
                self._path.write_loaded(
                    Job(1), plan, run.start, run.width, PlanEntry.from_address(run.plan).stripes
                )
            finally:
                self.leave(ticket)
                frame.workspace.ticket = 0

    @property
    def requests(self) -> int:
        """A count that grows with each request."""
        return self.exchange.tickets

    # The snapshot.

    def pause(self) -> None:
        with self._members.switch:
            self._is_current, self._requests_paused = False, 0
            super().pause()

    @property
    def has_misses(self) -> bool:
        return bool(self.exchange.misses_promised)

    def logged_misses(self) -> dict[int, Ranges]:
        """Return what absent disks have missed of compiled writes. It is paused."""
        pairs = defaultdict(list)
        for miss in self._miss_log[: self.exchange.misses_logged]:
            pairs[miss.band].append((miss.start, miss.end))
        return {band: Ranges.of(each) for band, each in pairs.items()}

    def forget_misses(self) -> None:
        self.exchange.misses_logged = self.exchange.misses_promised = 0

    def _resume(self) -> bool:
        members = self._members
        with members.switch:
            if self._is_current:
                return True
            self._requests_paused += 1
            if self._requests_paused * _STRETCHES_A_REQUEST < sum(map(len, members.damage.stale.values())):
                return False
            if allowed := self._allowed_kinds():
                if len(self._numbered) > records.PLAN_SLOTS:
                    self.forget_plans()
                    self._damages, self._numbered = {}, []
                self._publish_damage()
                self._publish_fences()
                self.await_requests()  # Its mutex makes all that visible before the next line is.
            self.exchange.allowed, self._is_current = allowed, True
            return bool(allowed)

    def _allowed_kinds(self) -> int:
        members, kinds = self._members, self.possible
        if self._locks.refusal or members.closed:
            return 0
        if not members.writable:
            kinds &= ~records.WRITES
        if members.shunned:
            kinds &= ~(records.ENGINE_READ | records.FRONT_READ)
        if not members.takes_logged_misses():
            kinds &= ~records.MISSING_WRITE
        for reads_too in self.diversions.values():
            kinds &= ~(records.FRONT_WRITE | (records.FRONT_READ | records.RECORDED_WRITE) * reads_too)
        return kinds

    def _publish_damage(self) -> None:
        stretches, offset = [], 0
        while offset < self._members.config.span:
            damage, offset = self._members.damage.damage_at(offset, {})
            if damage not in self._damages:
                self._numbered.append(damage)
                self._damages[damage] = len(self._numbered) - 1
            stretches.append((offset, self._damages[damage]))
        self._stretches = np.array(stretches, np.int64)
        self.exchange.stretches, self.exchange.stretch_count = self._stretches.ctypes.data, len(stretches)

    def _publish_fences(self) -> None:
        members = self._members
        fenced = dict(members.fences)
        for band, defects in members.damage.defects.items():  # Python has to see them cured.
            on_disk = members.placings[band].disk_ranges(defects) if defects.total < 1 << 24 else EVERYWHERE
            fenced[members.names[band]] = fenced.get(members.names[band], Ranges()) | on_disk
        for name in self._fences:
            members.entry(members.bands[name].start).fence_bounds = 0
        self._fences = {name: np.array(ranges.bounds, np.int64) for name, ranges in fenced.items()}
        for name, bounds in self._fences.items():
            entry = members.entry(members.bands[name].start)
            entry.fences, entry.fence_bounds = bounds.ctypes.data, len(bounds)

    # The table of plans.

    def _add_plan(self) -> bool:
        with self._members.switch:
            if 2 * len(self._entered) >= records.PLAN_SLOTS or self._entered_words > _MOST_PLAN_WORDS:
                self.forget_plans()
            numbered, entry = self._numbered, PlanEntry.from_buffer_copy(self._frame.wanted)
            if entry.damage >= len(numbered):
                return False
        entered = self._plan_for(entry, numbered[entry.damage])  # It may take long, so it holds up no change.
        with self._members.switch:
            if numbered is self._numbered:
                self._entered[entry.address] = entered
                self._entered_words += len(entered.plan.program.words) if entered.plan else 0
                entries.add_plan.call(self.address, entry.address)
        return True

    def _plan_for(self, entry: PlanEntry, damage: Damage) -> _Entered:
        """Fill in an entry whose key is set."""
        zone, route = self._zones[entry.zone], None
        if (router := self._router) and not entry.writing:
            start, cell = entry.phase * self._members.config.chunk, zone[0] + entry.first
            if router.number < 0:
                route = router.route(start, cell, entry.count, damage)
            elif entry.pick >= 0:
                route = router.route_of(entry.pick, start, cell, damage)
            else:
                entry.choices = router.choices(start, cell, damage)
                return _Entered(entry, None)
        step = steps.write if entry.writing else steps.read
        plan = self._path.planner.plan(
            step, entry.phase, entry.stripes, damage, zone, entry.first, entry.count, route
        )
        if plan.lost or plan.weighed or plan.voided or plan.healed:
            return _Entered(entry, None)
        entry.program, entry.scratch_buffers = plan.program.address, plan.program.scratch_buffers
        if not plan.missed:
            return _Entered(entry, plan)
        missed = np.array([place for place in plan.missed if place[0] in damage.absent], np.int64)
        entry.misses, entry.missed, entry.missed_count = True, missed.ctypes.data, len(missed)
        return _Entered(entry, plan, missed)

    def forget_plans(self) -> None:
        with self._members.switch:
            self.pause()
            self._served = self.served()
            # An unfinished write still needs its plan.
            self._retired = [*self._retired, self._entered] if self.await_requests() else []
            self._slots[:] = 0
            self._entered, self._entered_words = {}, 0

    def served(self) -> Counter[Traffic]:
        """Return the bytes of each chunk that compiled requests have moved, by their plans' traffic."""
        with self._members.switch:
            served = self._served.copy()
            for entry, plan, _ in self._entered.values():
                if plan and plan.traffic and entry.bytes_served:
                    served[plan.traffic] += entry.bytes_served
            return served
