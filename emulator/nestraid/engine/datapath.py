"""The one path by which bytes reach disks and leave them: for users, rebuild, scrub and repair alike.

A job covers a range of band offsets. It is cut where the damage changes, and each piece is planned,
loaded and stored. A read that fails adds to the damage, and its piece is planned again. The caller
holds the job's stripes.
"""

import errno
from collections import Counter

from nestraid.devices.device import DiskError, Gone, Unreadable
from nestraid.devices.held import MOST_HELD_BYTES
from nestraid.engine.deliveries import Piece
from nestraid.engine.executor import SCRATCH_BYTES, CountingExecutor, Executor, Failure
from nestraid.engine.intent import Marks
from nestraid.engine.journaling import Journal, Write
from nestraid.engine.members import Members
from nestraid.engine.probe import probe
from nestraid.errors import NestraidError, PowerCut, despite_interrupt
from nestraid.plan.damage import Damage
from nestraid.plan.planner import Plan, Planner
from nestraid.plan.program import Place, Transfer
from nestraid.plan.traffic import Traffic
from nestraid.ranges import Ranges
from nestraid.state.damagemap import DamageMap, merged
from nestraid.timing.pacer import Pacer

BATCH_BYTES = 4 << 20
"""What one plan moves, so that its checks are still in the CPU's cache when they are written."""
_MOST_CELLS = 512


class Job:
    """What to do, and on return what came of it."""

    for_user = punching = False
    trusting: bool | None = None
    """Whether it decodes from torn stripes. By default, as the user has chosen."""
    destroyed: dict[int, Ranges] | None = None
    """Once a write has had to ask: the unreadable ranges that will stay so."""
    unserved = Ranges()
    """The offsets of the array that could not be read back after one of its writes had failed."""
    probed: tuple[tuple[int, int], ...] = ()

    def __init__(self, batch: int, unreadable: dict[int, Ranges] | None = None) -> None:
        self.batch = batch
        """The most stripes in one plan."""
        self.unreadable = unreadable or {}
        """Where reads have failed, or are not to be believed."""

    def plan(self, planner: Planner, start: int, stripes: int, damage: Damage) -> tuple[Plan, int]:
        """Return the plan for some stripes from band offset `start`, and the address of its buffer 0."""
        raise NotImplementedError

    def done(self, plan: Plan, start: int, width: int) -> None:
        """Take note of a piece that has run."""

    def not_written(self, band: int, ranges: Ranges) -> None:
        """Take note of a write that has failed, and was only to restore what should be there."""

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
        self.planner = Planner(members.config.tree, self.executor.isa)
        if pacer:
            self.planner.work_out_traffic()
        self.journal = Journal(members) if members.config.consistency == "journal" else None

    def start_metering(self) -> None:
        self.planner.work_out_traffic()
        self.metered = Counter()

    def batch(self, cells: int) -> int:
        """Return how many stripes to take at once where each moves `cells` chunks."""
        return max(1, min(BATCH_BYTES // self._chunk, _MOST_CELLS) // max(cells, self._members.config.tree.rows))

    def run(self, job: Job, start: int, end: int) -> None:
        chunk, members, batch = self._chunk, self._members, job.batch
        while start < end:
            damage, stop = members.damage.damage_at(start, job.unreadable, job.destroyed, job.trusting)
            length = (stop if stop < end else end) - start
            if length < chunk or start % chunk:
                stripes, width = 1, min(length, chunk - start % chunk)
            else:
                stripes, width = min(length // chunk, batch), chunk
            plan, user = job.plan(self.planner, start, stripes, damage)
            program = plan.program
            if program.scratch_buffers * width > SCRATCH_BYTES:
                if stripes > 1:
                    batch = stripes // 2
                    continue
                width = min(width, max(4096, SCRATCH_BYTES // program.scratch_buffers & -4096))
            stop = start + (stripes - 1) * chunk + width
            if not plan.routine and self._learns_more(job, plan, damage, start, stop):
                continue
            if failures := self.executor.load(program, user, start, width):
                self._after_failed_reads(job, failures)
            elif not program.writes or self._store(job, plan, start, width, stop):
                job.done(plan, start, width)
                if job.punching:
                    self.executor.punch_zeros(program)
                if plan.traffic:
                    self._observe(job.for_user, plan, start, width)
                start = stop

    def _learns_more(self, job: Job, plan: Plan, damage: Damage, start: int, end: int) -> bool:
        """Look closer at the damage where a write's cost depends on it. Return whether to plan anew.

        A first plan takes every disk that is out or unreadable for one that may come back, and every
        other for sound. So it may refuse for the sake of bytes that are gone anyway. And it may leave
        a check behind that a known defect still needs, or an absent disk that has missed a write.
        """
        suspects = set(damage.unreadable if plan.refused else ())
        if plan.changes and plan.missed:
            defects = self._members.damage.defects
            suspects.update(band for band, ranges in defects.items() if ranges.within(start, end))
        suspects = {band for band in suspects if (band, start) not in job.probed}
        if not suspects and (not plan.weighed or job.destroyed is not None):
            return False
        job.destroyed = job.destroyed or {}
        for band in sorted(suspects):
            job.probed += ((band, start),)
            unreadable, destroyed = probe(self._members, band, start, end)
            if unreadable := job.unreadable.pop(band, Ranges()).minus(start, end) | unreadable:
                job.unreadable[band] = unreadable
            job.destroyed = merged(job.destroyed, {band: destroyed})
        return True

    def stream(self, job: Job, start: int, end: int) -> int:
        """Do the beginning of a job that changes no codeword by one compiled call, and return how far it got.

        It stops before the first stripe with anything to report, and leaves that to `run`.
        """
        members, chunk, layered = self._members, self._chunk, self._members.damage.layered
        damage, stop = members.damage.damage_at(start, job.unreadable, None, job.trusting)
        stripes, plans = max(1, job.batch // 2), list[Plan]()
        step = stripes * chunk
        for at in range(start, min(stop, end) - step + 1, step) if not (self._pacer or start % chunk) else ():
            plan = job.plan(self.planner, at, stripes, damage)[0]
            if plan.lost or plan.program.mask & layered or plan.program.scratch_buffers * chunk > SCRATCH_BYTES:
                break
            plans.append(plan)
        done = self.executor.stream([plan.program for plan in plans], start, step) if plans else 0
        if done:  # Where nothing is lost, each stripe heals the same bands.
            if healed := {band for band, _ in plans[0].healed}:
                members.catch_up(dict.fromkeys(healed, Ranges((start, start + done * step))))
            job.count(plans[:done], chunk)
        return start + done * step

    def write_loaded(self, job: Job, plan: Plan, start: int, width: int, stripes: int) -> None:
        """Do again the writes of a plan that compiled code has loaded, and account for those that fail."""
        self._write(job, plan, start, width, start + (stripes - 1) * self._chunk + width)

    def _observe(self, for_user: bool, plan: Plan, start: int, width: int) -> None:
        if self._pacer:
            self._pacer.note(plan, start, width)
        if self.metered is not None and for_user and plan.traffic:
            self.metered[plan.traffic] += width

    def _after_failed_reads(self, job: Job, failures: list[Failure]) -> None:
        members = self._members
        for (band, _, _), start, end, error in failures:
            if not isinstance(error, DiskError):
                raise error
            if self._retired(band, error):
                members.save()
            else:
                bad = error.ranges if isinstance(error, Unreadable) else Ranges((start, end))
                bad &= members.config.whole_band  # A bad sector may reach into the disk's next band.
                job.unreadable[band] = job.unreadable.get(band, Ranges()) | bad
                cause = error.cause if isinstance(error, Unreadable) else "transient"
                members.report("read-error", band, bad, cause=cause)

    def _retired(self, band: int, error: Exception) -> bool:
        """Count an error. If it ends the service of the band's disk, retire it and return True."""
        members = self._members
        if isinstance(error, Gone | Unreadable):
            members.disk(band).errors += 1
        with members.mutex:
            if isinstance(error, Gone):
                members.retire([members.names[band]], error)
            elif members.is_flaky(band):
                members.retire([members.names[band]], Gone("too many transient errors"))
            return band in members.damage.absent

    def _store(self, job: Job, plan: Plan, start: int, width: int, end: int) -> bool:
        """Write a loaded plan. Return False if nothing was written, and it must be planned anew."""
        if plan.changes and not self._announce(plan, start, width, end):
            return False
        if not (plan.changes and (journal := self.journal)):
            self._write(job, plan, start, width, end)
            return True
        extents: dict[str, list[tuple[int, bytes]]] = {}
        for transfer in plan.program.writes:
            runs = [(offset, data.tobytes()) for offset, data in self.executor.on_disk(transfer)]
            extents.setdefault(self._members.names[transfer.band], []).extend(runs)
        written = [(t.band, t.nth + n) for t in plan.program.writes for n in range(len(t.buffers))]
        changed = self._ranges(written + plan.missed, start, width)
        write = Write(job, start, end, plan.program.written_mask, extents, changed)
        try:
            if logged := journal.log(write):
                self._write(job, plan, start, width, end)
                journal.placed(write)
        except BaseException:
            journal.abandon(write)
            raise
        return logged

    def _announce(self, plan: Plan, start: int, width: int, end: int) -> bool:
        """Do what must be durable before a write. Return False if a disk has left, so that the plan is void."""
        members = self._members
        if not plan.routine and not members.make_room():
            raise NestraidError("too many scattered ranges are lost; overwrite them in large pieces")
        if plan.program.written_mask & members.damage.layered:
            self._refuse_if_too_much_is_held(plan)
        if not members.writable:
            members.ready_to_write()
        if not self._marks.mark(plan.program.written_mask, start, end) or self._left(plan):
            return False
        if plan.voided:
            members.void(self._ranges(plan.voided, start, width))
            members.ready_to_write()
        return True

    def _refuse_if_too_much_is_held(self, plan: Plan) -> None:
        for transfer in plan.program.writes:
            if self._members.disk(transfer.band).held.ranges.total > MOST_HELD_BYTES:
                name = self._members.names[transfer.band]
                raise OSError(errno.EIO, f"disk {name} takes no writes; mend it and rebuild, or replace it")

    def _left(self, plan: Plan) -> list[Transfer]:
        """Return the plan's writes to disks that have left since it was made."""
        absent = self._members.damage.absent
        return [transfer for transfer in plan.program.writes if transfer.band in absent] if absent else []

    def _write(self, job: Job, plan: Plan, start: int, width: int, end: int) -> None:
        despite_interrupt(lambda: self._deliver(job, plan, start, width, end))  # No stripe is left half written.

    def _deliver(self, job: Job, plan: Plan, start: int, width: int, end: int) -> None:
        members = self._members
        # A write that cures a lost range gives up the absent disk's copy only once there is another.
        cures = plan.changes and bool(plan.healed)
        if plan.missed and not cures:
            members.miss(self._ranges(plan.missed, start, width))
        failures = self.executor.store(plan.program)
        if plan.healed and not cures:
            failed = {failure.transfer.band for failure in failures}
            members.catch_up(self._ranges([place for place in plan.healed if place[0] not in failed], start, width))
        if failures or cures or self._left(plan):
            self._after_writes(job, plan, failures, start, width, end)

    def _ranges(self, places: list[Place], start: int, width: int) -> dict[int, Ranges]:
        pairs: dict[int, list[tuple[int, int]]] = {}
        for band, nth in places:
            pairs.setdefault(band, []).append((start + nth * self._chunk, start + nth * self._chunk + width))
        return {band: Ranges.of(each) for band, each in pairs.items()}

    def _after_writes(
        self, job: Job, plan: Plan, failures: list[Failure], start: int, width: int, end: int
    ) -> None:
        """Account for what a write has cured, and for each part that failed or went to a disk that has left."""
        members = self._members
        if any(isinstance(failure.error, PowerCut) for failure in failures):
            raise PowerCut
        hosts = [failure.error for failure in failures if not isinstance(failure.error, DiskError)]
        with members.mutex:
            for (band, _, _), first, last, error in failures:
                if not self._retired(band, error):
                    members.report("write-error", band, Ranges((first, last)))
                    job.not_written(band, Ranges((first, last)))
            if plan.changes and plan.healed:
                members.supersede(*(self._ranges(places, start, width) for places in (plan.missed, plan.healed)))
            transfers = [failure.transfer for failure in failures]
            transfers += [transfer for transfer in self._left(plan) if transfer not in transfers]
            if not transfers:
                return
            # A rebuild or a repair changes no codeword, so where it fails all is as it was.
            pieces = [Piece(members.names[t.band], *run) for t in transfers for run in self.executor.on_disk(t)]
            averted = members.undelivered(pieces, job.unreadable, hold=bool(hosts)) if plan.changes else None
            members.epoch_pins.pop(job, None)  # The commit says all that the journal would.
            members.save()
        if hosts:
            raise hosts[0]
        if plan.changes:
            damage = DamageMap.of(members.config, averted) if averted else members.damage
            job.unserved |= Ranges.of(damage.lost(Ranges((start, end))))
