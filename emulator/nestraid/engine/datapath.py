"""The one path by which bytes reach disks and leave them: for users, rebuild, scrub and repair alike.

A job covers a range of band offsets. It is cut where the damage changes, and each piece is planned,
loaded and stored. A read that fails adds to the damage, and its piece is planned again. The caller
holds the job's stripes.
"""

from collections import Counter

from nestraid.devices.device import DiskError, Gone, Unreadable
from nestraid.engine import abi
from nestraid.engine.executor import SCRATCH_BYTES, CountingExecutor, Executor, Failure
from nestraid.engine.intent import Journal, Marks
from nestraid.engine.members import Members
from nestraid.errors import DataLoss, NestraidError, PowerCut
from nestraid.plan.planner import Damage, Plan, Planner, Route, Step, Zone
from nestraid.plan.program import Place
from nestraid.plan.traffic import Traffic
from nestraid.ranges import Ranges
from nestraid.timing.pacer import Pacer

BATCH_BYTES = 4 << 20
"""What one plan moves, so that its checks are still in the CPU's cache when they are written."""
_MOST_CELLS = 512
_ALL_PHASES = abi.READ | abi.SUM | abi.RESERVE | abi.WRITE


class Job:
    """What to do, and on return what came of it."""

    for_user = punching = False

    def __init__(self, batch: int, unreadable: dict[int, Ranges] | None = None) -> None:
        self.batch = batch
        """The most stripes in one plan."""
        self.unreadable = unreadable or {}
        """Where reads have failed, or are not to be believed."""

    def plan(self, planner: Planner, start: int, rows: int, damage: Damage) -> tuple[Plan, int]:
        """Return the plan for `rows` stripes from band offset `start`, and the address of its slot 0."""
        raise NotImplementedError

    def done(self, plan: Plan, start: int, width: int) -> None:
        """Take note of a piece that has run."""

    def count(self, plans: list[Plan], width: int) -> None:
        """Take note of pieces that have run with nothing to report."""


class DataPath:
    def __init__(self, members: Members, marks: Marks, pacer: Pacer | None) -> None:
        self._members, self._marks, self._pacer = members, marks, pacer
        self.metered: Counter[Traffic] | None = None
        """Once metering is on: the bytes of each chunk that users' requests have moved, by their traffic."""
        self._chunk = members.config.chunk
        self.executor = (CountingExecutor if members.config.reads == "shortest-queue" and not pacer else Executor)(
            members
        )
        self._planner = Planner(members.config.tree, self.executor.isa)
        if pacer:
            self._planner.work_out_traffic()
        self._journal = Journal(members, self.executor) if members.config.consistency == "journal" else None

    def start_metering(self) -> Counter[Traffic]:
        if self.metered is None:
            self._planner.work_out_traffic()
            self.metered = Counter()
        return self.metered

    def batch(self, cells: int) -> int:
        """Return how many stripes to take at once where each moves `cells` chunks."""
        return max(1, min(BATCH_BYTES // self._chunk, _MOST_CELLS) // max(cells, self._members.config.tree.rows))

    def run(self, job: Job, start: int, end: int) -> None:
        chunk, members, batch = self._chunk, self._members, job.batch
        while start < end:
            damage, stop = members.view.damage_at(start, job.unreadable)
            length = (stop if stop < end else end) - start
            if length < chunk or start % chunk:
                rows, width = 1, min(length, chunk - start % chunk)
            else:
                rows, width = min(length // chunk, batch), chunk
            plan, user = job.plan(self._planner, start, rows, damage)
            program = plan.program
            if program.scratch_slots * width > SCRATCH_BYTES:
                if rows > 1:
                    batch = rows // 2
                    continue
                width = min(width, max(4096, SCRATCH_BYTES // program.scratch_slots & -4096))
            if failures := self.executor.load(program, user, start, width):
                self._after_failed_reads(job, failures)
            elif not program.writes or self._store(plan, start, width, start + (rows - 1) * chunk + width):
                job.done(plan, start, width)
                if job.punching:
                    self.executor.punch_zeros(program)
                if plan.traffic:
                    self._observe(job.for_user, plan, start, width)
                start += (rows - 1) * chunk + width

    def stream(self, job: Job, start: int, end: int) -> int:
        """Do the beginning of a job that changes no codeword by one compiled call, and return how far it got.

        It stops before the first stripe with anything to report, and leaves that to `run`.
        """
        members, chunk, view = self._members, self._chunk, self._members.view
        damage, stop = view.damage_at(start, job.unreadable)
        rows, plans = max(1, job.batch // 2), list[Plan]()
        step = rows * chunk
        for at in range(start, min(stop, end) - step + 1, step) if not (self._pacer or start % chunk) else ():
            plan = job.plan(self._planner, at, rows, damage)[0]
            if plan.lost or plan.program.mask & view.layered or plan.program.scratch_slots * chunk > SCRATCH_BYTES:
                break
            plans.append(plan)
        done = self.executor.stream([plan.program for plan in plans], start, step) if plans else 0
        if done:  # Where nothing is lost, each stripe heals the same bands.
            if healed := {band for band, _ in plans[0].healed}:
                members.mark_current((band, start, start + done * step) for band in healed)
            job.count(plans[:done], chunk)
        return start + done * step

    def run_at_once(
        self, step: Step, zone: Zone, cell: int, route: Route | None, user: int, start: int, width: int
    ) -> bool:
        """Do a user's request within one chunk by one compiled call, if nothing has to be announced or recorded.

        Return False, with nothing written, if it has to go through `run`.
        """
        members = self._members
        view = members.view
        if view.stale or members.shunned:
            return False
        plan = self._planner.plan(step, start // self._chunk, 1, view.whole_disks, zone, cell, 1, route)
        program = plan.program
        if not plan.routine or program.mask & view.layered:
            return False
        if plan.changes and (
            members.pending or self._journal or not self._marks.covers(program.written_mask, start)
        ):
            return False
        status = self.executor.run(program, _ALL_PHASES, user, start, width)
        if status == abi.READ_FAILED:
            return False
        if status or (plan.changes and members.view is not view):
            self._write(plan, start, width, start + width)  # It finds out what went wrong, and records that.
        if plan.traffic:
            self._observe(True, plan, start, width)
        return True

    def _observe(self, for_user: bool, plan: Plan, start: int, width: int) -> None:
        if self._pacer:
            self._pacer.note(plan, start, width)
        if self.metered is not None and for_user and plan.traffic:
            self.metered[plan.traffic] += width

    def _after_failed_reads(self, job: Job, failures: list[Failure]) -> None:
        members = self._members
        for band, start, end, error in failures:
            if not isinstance(error, DiskError):
                raise error
            if not self._retired(band, error):
                bad = error.ranges if isinstance(error, Unreadable) else Ranges((start, end))
                job.unreadable[band] = job.unreadable.get(band, Ranges()) | bad
                cause = error.cause if isinstance(error, Unreadable) else "transient"
                members.report("read-error", band, bad, cause=cause)

    def _retired(self, band: int, error: Exception) -> bool:
        """Count an error. If it ends the service of the band's disk, record that and return True."""
        members = self._members
        if isinstance(error, Gone | Unreadable):
            members.disk(band).errors += 1
        with members.mutex:
            if band in members.view.absent:
                return True
            if isinstance(error, Gone):
                members.retire([members.names[band]], error)
            elif not members.retire_if_flaky(band):
                return False
            members.commit()
        return True

    def _store(self, plan: Plan, start: int, width: int, end: int) -> bool:
        """Write a loaded plan. Return False if nothing was written, and it must be planned anew."""
        if self._journal and plan.changes:
            with self._members.mutex:
                if not self._announce(plan, start, width, end) or not self._journal.log(plan.program, start, end):
                    return False
                self._write(plan, start, width, end)
                self._members.pending = False
        elif plan.changes and not self._announce(plan, start, width, end):
            return False
        else:
            self._write(plan, start, width, end)
        return True

    def _announce(self, plan: Plan, start: int, width: int, end: int) -> bool:
        members = self._members
        if (plan.voided or plan.healed) and members.too_fragmented():
            raise NestraidError("too many scattered ranges are lost; overwrite them in large pieces")
        if members.pending:
            members.ready_to_write()
        if not self._marks.mark(plan.program.written_mask, start, end):
            return False
        if plan.voided:
            members.mark_stale(self._ranges(plan.voided, start, width))
            members.ready_to_write()
        return True

    def _write(self, plan: Plan, start: int, width: int, end: int) -> None:
        members = self._members
        if plan.missed:
            whole = start - start % self._chunk
            members.mark_stale(self._ranges(plan.missed, whole, self._chunk))
        view = members.view
        try:
            failures = self.executor.store(plan.program)
        except BaseException:
            self.executor.store(plan.program)  # An interrupt must not leave a stripe half written.
            raise
        if plan.healed:
            failed = {failure[0] for failure in failures}
            with members.mutex:
                members.mark_current(self._ranges([p for p in plan.healed if p[0] not in failed], start, width))
                members.cured |= plan.changes
        if failures or view.absent or members.view is not view:
            self._after_writes(plan, failures, start, end)

    def _ranges(self, places: list[Place], start: int, width: int) -> list[tuple[int, int, int]]:
        chunk = self._chunk
        return [(band, start + row * chunk, start + row * chunk + width) for band, row in places]

    def _after_writes(self, plan: Plan, failures: list[Failure], start: int, end: int) -> None:
        """Record each write that failed, or went to a disk that has left meanwhile."""
        members = self._members
        left = [transfer.band for transfer in plan.program.writes if transfer.band in members.view.absent]
        if not failures and not left:
            return
        if any(isinstance(error, PowerCut) for *_, error in failures):
            raise PowerCut
        with members.mutex:
            members.mark_stale([(band, start, end) for band in left] + [failure[:3] for failure in failures])
            for band, first, last, error in failures:
                if not self._retired(band, error):
                    members.change(members.names[band], rebuilding=True)
                    members.wake.set()
                    members.report("write-error", band, Ranges((first, last)))
            members.commit()
        for *_, error in failures:
            if not isinstance(error, DiskError):
                raise error
        if plan.changes and (lost := Ranges.of(members.view.lost(Ranges((start, end))))):
            raise DataLoss(lost.extents())
