"""`--on-failure`: with no spare, give the other disks new content in place, a window of stripes at a time.

`layout.restriping` and `layout.adapting` say what the content is. Below a watermark in the record the stripes have
the new arrangement, and above it the old. A chunk that is overwritten may be the last that a lost one can be
decoded from, so a torn write there would lose data. The window's new chunks are therefore first *held* for their
disks: they go into the file of held writes, and onto the record by the very commit that moves the watermark. Only
then are they written in place, which after a crash is simply done again.
"""

import threading
from collections.abc import Callable, Hashable

import msgspec
import numpy as np

from nestraid.devices.device import Bytes
from nestraid.devices.file import NO_SPACE
from nestraid.engine.core import Engine
from nestraid.engine.deliveries import Piece
from nestraid.engine.jobs import DiskJob
from nestraid.engine.members import Members
from nestraid.layout.adapting import Roles
from nestraid.layout.lines import stripe_of
from nestraid.layout.restriping import Swaps
from nestraid.meta.superblock import Arrangement, Recoding
from nestraid.plan.damage import Damage
from nestraid.plan.planner import Plan, Planner, Step
from nestraid.plan.program import Value
from nestraid.plan.stripe import StripeMath
from nestraid.ranges import Ranges
from nestraid.state.damagemap import DamageMap
from nestraid.upkeep.pace import Pace, Policy
from nestraid.upkeep.rebuild import Rebuilder, RebuildReport
from nestraid.upkeep.spares import ready_spares, spare_moves

_WINDOW_BYTES, _BUSY_WINDOW_BYTES, _MOST_CHUNKS, _FEWEST_WINDOWS = 8 << 20, 1 << 20, 256, 4

Sources = tuple[tuple[int, tuple[int, ...]], ...]
"""For one stripe: each band that changes, with the bands whose XOR it gets."""


def _gather(plan: Plan, math: StripeMath, _: Damage, stripes: tuple[Sources, ...], slots: int) -> None:
    for number, (band, sources) in enumerate(stripes[math.nth], math.nth * slots):
        if all(map(math.known, sources)):
            math.builder.deliver(math.builder.sum([(math.old(b), 1) for b in sources], [band, *sources]), number)
        else:
            plan.lost.append((band, math.nth))


def _scatter(_: Plan, math: StripeMath, damage: Damage, stripes: tuple[Sources, ...], slots: int) -> None:
    for number, (band, _sources) in enumerate(stripes[math.nth], math.nth * slots):
        if band not in damage.absent:
            math.builder.writes[band, math.nth] = Value(number)


class _Window(DiskJob):
    """Moves the new chunks of some stripes between the disks and a buffer, which has a row for each stripe."""

    trusting = False

    def __init__(self, engine: Engine, step: Step, first: int, stripes: list[Sources], buffer: Bytes) -> None:
        super().__init__(engine.config, engine.path.batch(len(engine.tree.top.bands)), step, None)
        self._first, self._stripes, self._buffer = first, stripes, buffer

    def plan(self, planner: Planner, start: int, stripes: int, damage: Damage) -> tuple[Plan, int]:
        stripe, column = divmod(start, self._chunk)
        what: tuple[Hashable, ...] = tuple(self._stripes[stripe - self._first :][:stripes]), self._buffer.shape[1]
        address = self._buffer[stripe - self._first].ctypes.data + column
        return planner.plan(self._step, stripe, stripes, damage, *what), address


def _due(members: Members) -> Recoding | None:
    """Return the change that is under way, or that the disks now call for."""
    config, state = members.config, members.state
    if not config.on_failure or state.reshape:
        return None
    if state.recoding and state.recoding.next:
        return state.recoding
    now = state.recoding.now if state.recoding else None
    if not now and not members.damage.absent:
        return None
    failed, away, spare_waits = set(), set(), bool(spare_moves(members))
    for number, disk in enumerate(config.tree.disks):
        slot = state.slot(disk.name)
        dropped_out = slot.state == "missing" and disk.name in members.disks
        if slot.present and not slot.stale:
            continue
        if slot.present or dropped_out or spare_waits or (disk.parent and ready_spares(members, disk.parent)):
            away.add(number)
        else:
            failed.add(number)
    first = Swaps() if config.on_failure == "restripe" else Roles.created(config.tree)
    following = (now or first).following(config.tree, failed, away)
    return Recoding(now, following) if following else None


class RecodingRebuilder(Rebuilder):
    """Rebuilds what is stale, and then does what `on_failure` says. Both count as a rebuild."""

    def __init__(self, engine: Engine, may_begin: Callable[[], bool]) -> None:
        super().__init__(engine)
        self._may_begin, self._recoding_lock = may_begin, threading.Lock()
        self._recoding_pace = Pace(engine, Policy())
        self._report: RebuildReport | None = None
        self._began = 0.0
        self._stuck_at: DamageMap | None = None
        """The damage under which the last window could not be done."""

    def start(self, policy: Policy) -> None:
        self._recoding_pace.policy, self._stuck_at = policy, None
        super().start(policy)

    def progress(self) -> tuple[int, int]:
        done, total = super().progress()
        if not total and self._stuck_at is not self._members.damage and (due := _due(self._members)):
            return due.watermark * self._engine.tree.rows, self._engine.config.disk_size
        return done, total

    def step(self, wait: bool = True) -> bool:
        if super().step(wait):
            return True
        try:
            return self._recode(wait)
        except OSError as error:
            if error.errno not in NO_SPACE:
                raise
            outlook = "the re-encoding has paused with nothing lost, and goes on when there is room"
            raise OSError(error.errno, f"{error.strerror}; {outlook}", str(self._members.directory)) from error

    def _recode(self, wait: bool) -> bool:
        members, pace = self._members, self._recoding_pace
        with self._recoding_lock:
            due = self._stuck_at is not members.damage and self._may_begin() and _due(members)
            if (due or self._report) and not pace.ready(wait, drained=not due):
                return True
            if not due:
                return self._conclude()
            _ = self._engine.path  # Loading the kernels is no part of the time.
            report = self._report or RebuildReport()
            with pace.step():
                began, written = self._clock.now(), report.bytes_written
                stuck_at, moved = self._stuck_at, self._window(due, report)
                if moved and not self._report:
                    self._report, self._began = report, began
                    self._engine.environment.emit("rebuild-started", nodes=report.nodes)
                pace.count(report.bytes_written - written)
            return moved or self._stuck_at is stuck_at or self._conclude()

    def _conclude(self) -> bool:
        if report := self._report:
            with self._engine.changing():
                self._members.save()
            report.seconds, self._recoding_pace.policy = self._clock.now() - self._began, Policy()
            self._report, self.last = None, report
            self._engine.environment.emit("rebuild-finished", **msgspec.structs.asdict(report))
        return False

    def _stripes_at_once(self, slots: int) -> int:
        engine, policy = self._engine, self._recoding_pace.policy
        usual = _WINDOW_BYTES if engine.batches_at_once() > 1 else _BUSY_WINDOW_BYTES
        chunks = min(policy.unit or usual, _WINDOW_BYTES, (policy.max_rate or usual * 4) / 4) // engine.config.chunk
        stripes = engine.config.span // engine.config.chunk
        return max(1, min(int(min(chunks, _MOST_CHUNKS)) // slots, stripes // _FEWEST_WINDOWS))

    def _window(self, due: Recoding, report: RebuildReport) -> bool:
        """Do the next window, and return whether the watermark has moved."""
        engine, members, chunk, start = self._engine, self._members, self._engine.config.chunk, due.watermark
        assert due.next
        changes = _Changes(members.damage, due.now, due.next)
        reach = min(engine.config.span, start + self._stripes_at_once(changes.slots) * chunk)
        end = max(reach, engine.next_data(engine.tree.top.bands, start))
        with engine.holding(start, end):
            if _due(members) != due:
                return False
            damage = members.damage
            zeros = min(end, engine.next_data(engine.tree.top.bands, start, damage))
            if zeros == start or any(damage.lost(Ranges((start, zeros)), with_defects=False)):
                end, zeros = reach, start
            else:
                end = zeros
            stripes = [changes.in_stripe(n, damage.absent) for n in range(zeros // chunk, end // chunk)]
            buffer = np.empty((len(stripes), changes.slots, chunk), np.uint8)
            gathering = _Window(engine, _gather, start // chunk, stripes, buffer)
            engine.path.run(gathering, zeros, end)
            engine.repair(gathering.unreadable, start, end)
            pieces = [
                Piece(members.names[band], members.placings[band].on_disk(start + nth * chunk), buffer[nth, slot])
                for nth, sources in enumerate(stripes)
                for slot, (band, _) in enumerate(sources)
            ]
            after = changes.up_to(end, engine.config.span)
            touched = dict.fromkeys(changes.bands, Ranges((start, end)))
            with engine.changing():
                if gathering.lost or not members.recode(after, touched, pieces, gathering.unreadable):
                    self._stuck_at = members.damage
                    return False
            scattering = _Window(engine, _scatter, start // chunk, stripes, buffer)
            engine.path.run(scattering, zeros, end)
        report.nodes += [name for name in changes.causes(members) if name not in report.nodes]
        report.bytes_read += gathering.bytes_read
        report.bytes_written += scattering.bytes_written
        report.bytes_skipped += (zeros - start) * engine.tree.rows
        if end == engine.config.span:
            event = "restriped" if isinstance(due.next, Swaps) else "adapted"
            engine.environment.emit(event, layout=str(members.damage.shape()))
        return True


class _Changes:
    """What one arrangement changes in the stripes of another."""

    def __init__(self, damage: DamageMap, now: Arrangement | None, following: Arrangement) -> None:
        self._tree, self._now, self._following = damage.config.tree, now, following
        self._spared = (*damage.spared, now) if now else damage.spared
        if isinstance(following, Swaps):
            group = self._tree.disks[following.steps[-1][0]].parent
            assert group
            self.bands, self.slots = list(group.bands), 2 * self._tree.rows
        else:
            self.bands = [band for band, _ in self.in_stripe(0, frozenset())]
            self.slots = len(self.bands)

    def in_stripe(self, number: int, absent: frozenset[int]) -> Sources:
        sources = self._following.sources(stripe_of(self._tree, number, self._spared))
        return tuple((band, tuple(each)) for band, each in sources.items() if band not in absent)

    def up_to(self, end: int, span: int) -> Recoding | None:
        if end < span:
            return Recoding(self._now, self._following, end)
        as_created = isinstance(self._following, Roles) and self._following == Roles.created(self._tree)
        return None if as_created else Recoding(self._following)

    def causes(self, members: Members) -> list[str]:
        """Return the disks that a report names: the one that is made up for, or those that get another role."""
        if isinstance(self._following, Swaps):
            return [self._tree.disks[self._following.steps[-1][0]].name]
        return [members.names[band] for band in self.bands]
