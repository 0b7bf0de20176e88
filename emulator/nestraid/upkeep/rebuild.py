"""Rebuild: make the stale ranges of disks in service current, a batch of stripes at a time.

The state is the disks' own stale sets, so a rebuild resumes from the last commit, and a disk that
fails or arrives half way needs no special case.
"""

import contextlib
import threading
from collections.abc import Iterator

import msgspec

from nestraid.engine.core import Engine
from nestraid.engine.jobs import DiskJob
from nestraid.environment import Progress
from nestraid.layout.recovery import recover
from nestraid.plan import planner as steps
from nestraid.ranges import Ranges
from nestraid.upkeep.pace import Pace, Policy

CHECKPOINT_SECONDS = 1.0


class RebuildReport(msgspec.Struct):
    """Bytes are counted on the disks, checks included."""

    nodes: list[str] = []
    seconds: float = 0.0
    bytes_read: int = 0
    bytes_written: int = 0
    bytes_skipped: int = 0
    """Never written, so that zeros are right already."""
    bytes_unrecovered: int = 0

    @property
    def bytes_done(self) -> int:
        return self.bytes_written + self.bytes_skipped + self.bytes_unrecovered


class Rebuilder:
    def __init__(self, engine: Engine) -> None:
        self._engine, self._members, self._clock = engine, engine.members, engine.environment.clock
        self._lock = threading.Lock()
        self._given_up: dict[tuple[int, int], Ranges] = {}
        """By band and the serial of its disk: what this run has tried in vain."""
        self._started = self._next_checkpoint = 0.0
        self.current: RebuildReport | None = None
        self.last: RebuildReport | None = None
        self.waiters: list[None] = []
        self._pace = Pace(engine, Policy())

    def progress(self) -> tuple[int, int]:
        done = self.current.bytes_done if self.current else 0
        return done, done + sum(ranges.total for ranges in self._work().values())

    def start(self, policy: Policy) -> None:
        """Have every stale disk in service rebuilt. The policy holds until that is done."""
        members = self._members
        with self._lock, self._engine.changing():
            self._pace.policy, self._given_up = policy, {}  # The cause may be gone.
            if self.current:
                self.current.bytes_unrecovered = 0
            members.set_rebuilding({members.names[band] for band in members.damage.stale}, True)
            members.save()

    @contextlib.contextmanager
    def in_foreground(self) -> Iterator[None]:
        """Have the background leave the work to the caller."""
        self.waiters.append(None)
        try:
            yield
        finally:
            self.waiters.pop()
            self._members.wake.set()

    def finish(self, progress: Progress) -> None:
        """Do the work that has been started."""
        while True:
            progress(*self.progress())
            if not self.step():
                return

    def _work(self) -> dict[int, Ranges]:
        members = self._members
        return {
            band: stale - self._given_up.get((band, members.disk(band).serial), Ranges())
            for band, stale in members.damage.stale.items()
            if members.slot(members.names[band]).rebuilding
        }

    def step(self, wait: bool = True) -> bool:
        """Do one batch, or pass some time until the policy allows one. Return False when nothing is left."""
        with self._lock:
            work = {band: ranges for band, ranges in self._work().items() if ranges}
            if not self._pace.ready(wait, drained=not work):
                return True
            if not work:
                return self._finish()
            _ = self._engine.path  # Loading the kernels is no part of the time.
            if not self.current:
                self.current, self._started = RebuildReport(), self._clock.now()
                self._next_checkpoint = self._started + CHECKPOINT_SECONDS
            report, members = self.current, self._members
            names = dict.fromkeys(members.names[band] for band in sorted(work))
            if fresh := [name for name in names if name not in report.nodes]:
                report.nodes += fresh
                self._engine.environment.emit("rebuild-started", nodes=fresh)
            shunned = () if self._pace.policy.redirect else (band for name in names for band in members.bands[name])
            members.shunned = frozenset(shunned)
            start, first = min((ranges.bounds[0], band) for band, ranges in work.items())
            with self._pace.step(first):
                written = report.bytes_written
                self._batch(work, start, first, report)
                self._pace.count((report.bytes_written - written) / len(names))
                if (began := self._clock.now()) >= self._next_checkpoint or not any(self._work().values()):
                    with self._engine.changing():
                        members.commit()
                    now = self._clock.now()
                    self._next_checkpoint = now + max(CHECKPOINT_SECONDS, 10 * (now - began))
            report.seconds = self._clock.now() - self._started
            return True

    def _finish(self) -> bool:
        members = self._members
        with self._engine.changing():
            if any(self._work().values()):
                return True
            if rebuilding := [name for name, slot in members.state.slots.items() if slot.rebuilding]:
                members.set_rebuilding(rebuilding, False)
            members.shunned, self._pace.policy = frozenset(), Policy()
            if report := self.current:
                report.seconds = self._clock.now() - self._started
                members.commit()
                self.current, self.last, self._given_up = None, report, {}
                details = msgspec.structs.asdict(report)
                self._engine.environment.emit("rebuild-finished", **details)
        return False

    def _batch(self, work: dict[int, Ranges], start: int, first: int, report: RebuildReport) -> None:
        """Rebuild the band `first` from `start` on, and with it those of its island that are stale from there."""
        engine, members, chunk = self._engine, self._members, self._engine.config.chunk
        island = engine.tree.island_of(first)
        targets = frozenset(n for n, ranges in work.items() if n in island.bands and ranges.bounds[0] == start)
        serials = {band: members.disk(band).serial for band in targets}
        stop = min(work[band].bounds[1] for band in targets)
        _, scope, hopeless = self._survey(targets, start, stop)
        stripes = engine.path.batch(len(scope))
        reach = (self._pace.stripes_a_step(first) or stripes) * chunk
        if self.waiters and self._pace.policy == Policy():  # Else keep the steps fine.
            reach *= engine.batches_at_once()
        end = stop if hopeless else min(stop, max(engine.next_data(scope, start), start - start % chunk + reach))
        with engine.holding(start, end):
            # What was seen without the lock may have changed.
            if any(members.disk(n).serial != serials[n] or n in members.damage.absent for n in targets):
                return
            known = members.damage
            same_until, scope, hopeless = self._survey(targets, start, end)
            end = min(end, same_until)
            if hopeless is False and (zeros := min(end, engine.next_data(scope, start, known))) > start:
                end = zeros
                members.catch_up(dict.fromkeys(targets, Ranges((start, end))))
                report.bytes_skipped += (end - start) * len(targets)
            elif not hopeless:
                end = min(end, start - start % chunk + reach)
                if self._pace.long_runs(first):
                    targets, serials = frozenset({first}), {first: serials[first]}
                self._restore(targets, stripes, start, end, report)
            for band, serial in serials.items():
                if left := members.damage.stale.get(band, Ranges()).within(start, end):
                    self._given_up[band, serial] = self._given_up.get((band, serial), Ranges()) | left
                    report.bytes_unrecovered += left.total

    def _survey(self, targets: frozenset[int], start: int, end: int) -> tuple[int, list[int], bool | None]:
        """Return how far the damage at `start` reaches, the bands involved, and whether the targets are lost.

        The last is None where some are, in some stripes.
        """
        known, tree = self._members.damage, self._engine.tree
        damage, stop = known.damage_at(start, {})
        island = tree.island_of(min(targets))
        groups = {group for band in targets if (group := tree.disk_of(band).parent)}
        near = sorted({band for group in groups for band in group.bands})
        erased = damage.erased
        if damage.torn.isdisjoint(near) and known.covers(erased.intersection(near)):
            return stop, near, False
        lost = {
            band in recover(known.stripe(stripe), erased, damage.torn).lost
            for stripe in known.phases(start, min(stop, end))
            for band in targets
        }
        return stop, list(island.bands), lost.pop() if len(lost) == 1 else None

    def _restore(self, targets: frozenset[int], stripes: int, start: int, end: int, report: RebuildReport) -> None:
        job = DiskJob(self._engine.config, stripes, steps.restore, targets)
        self._engine.path.run(job, self._engine.path.stream(job, start, end), end)
        report.bytes_read += job.bytes_read
        report.bytes_written += job.bytes_written
        self._engine.repair(job.unreadable, start, end)
