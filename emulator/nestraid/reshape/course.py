"""A reshape from its beginning to its end: who takes the steps, and when the halves come and go."""

import contextlib
import functools
import threading
from collections.abc import Callable

from nestraid.devices.remote import LINK_SUFFIX
from nestraid.engine.core import Engine
from nestraid.environment import Progress, log
from nestraid.errors import DataLoss, NestraidError, PowerCut, UsageError, describe
from nestraid.meta import heldfile
from nestraid.meta.assemble import assemble
from nestraid.meta.config import Config
from nestraid.meta.found import scan
from nestraid.meta.superblock import Reshape
from nestraid.ranges import FOREVER
from nestraid.reshape.backend import BothHalves, leaving_nothing_held
from nestraid.reshape.mover import holds_only_zeros, mark_of, wipe_unused
from nestraid.reshape.target import Geometry, ReshapeReport, Wish, first_record
from nestraid.session import Session
from nestraid.state.damagemap import DamageMap
from nestraid.stored import sync_directory
from nestraid.units import format_size
from nestraid.upkeep import files
from nestraid.upkeep.pace import Policy
from nestraid.upkeep.status import Status

Swap = Callable[["Session | Reshaping"], None]
"""Puts another backend behind the `Array`."""

_DIVERSION = "reshaping"
_RETRY_SECONDS, _POLL_SECONDS = 2.0, 0.02


class Reshaping(BothHalves):
    def __init__(self, old: Session, new: Session, swap: Swap) -> None:
        super().__init__(old, new, mark_of(new.engine))
        self._swap, self._environment, self._closing = swap, new.engine.environment, new.engine.closing
        self._stepping = threading.Lock()
        self._waiters: list[None] = []
        self._thread = threading.Thread(target=self._loop, name="nestraid-reshape", daemon=True)
        self._began, self._first = self._environment.clock.now(), self._mark.watermark
        self._taken_up = False
        self._paused: str | None = None
        self._report: ReshapeReport | None = None
        old.engine.divert(_DIVERSION, reads=True)

    def take_up(self) -> None:
        """Bring both halves into step with the new one's record, before any step."""
        old, new, mark = self.old.engine, self.new.engine, self._mark
        self.size = mark.size
        with leaving_nothing_held(self.old, self.new), new.quiet(), old.quiet(), old.changing():
            if not old.members.state.reshape:
                old.members.set_reshape(Reshape("old", new.config.array_id, mark.size))
                old.marks.clear_all()  # The copy itself marks nothing, so a crash will find nothing in doubt.
                old.members.commit(dirty=False)
            for engine in (old, new):
                engine.members.on_new_disks = functools.partial(self._welcome, engine)
                wipe_unused(engine)
            self.board.carry_over(old.config, new.config, mark.kept)
        self._taken_up = True

    def carry_failures_over(self) -> None:
        """Fail in the new half the disks that have failed in the old one since the new one was made."""
        old, new, failed = self.old.engine.members, self.new.engine.members, list[str]()
        with old.mutex:
            in_service = {name: new.slot(name).media for name in self._mark.kept if new.slot(name).present}
            for name, media in in_service.items():
                slot = old.slot(self._mark.kept[name])
                spare_stepped_in = slot.present and slot.media != media and slot.media in in_service.values()
                if spare_stepped_in or (slot.state == "failed" and slot.media == media):
                    failed.append(name)
        if failed:
            self.new.fail(failed)

    def _welcome(self, engine: Engine) -> None:
        self.board.rewire()
        wipe_unused(engine)

    def start(self) -> None:
        self.new.start()
        if self._environment.background and self._environment.reshapes_by_itself:
            self._thread.start()

    def close(self) -> None:
        for half in (self.new, self.old):
            half.engine.closing.set()
        self.end_waits()
        if self._thread.is_alive():
            self._thread.join()
        with self._stepping, contextlib.ExitStack() as each_in_any_case:
            for call in (self.new.close, self._vouch_at_close, self.old.close, self.old.halt, self.new.halt):
                each_in_any_case.callback(call)

    def _vouch_at_close(self) -> None:
        with contextlib.suppress(PowerCut):
            self._vouch_for_old()

    def tick(self, wait: bool = True) -> bool:
        with self._halves() as halves:
            due = [half.tick(wait) for half in halves]
        with contextlib.suppress(_Paused):
            due.append(not self._waiters and self._step(wait))
        return any(due)

    def _loop(self) -> None:
        while not (self._report or self._closing.is_set()) and self.running:
            try:
                if self._waiters:
                    self._closing.wait(_POLL_SECONDS)
                else:
                    self._step(True)
            except (NestraidError, OSError):
                self._closing.wait(_RETRY_SECONDS)

    def finish(self, progress: Progress) -> ReshapeReport:
        """Take the steps in this thread. If that is broken off, the background goes on."""
        self._waiters.append(None)
        try:
            while not self._report:
                progress(min(self.watermark, self._mark.size), self._mark.size)
                self._step(True)
        finally:
            self._waiters.pop()
        progress(self._mark.size, self._mark.size)
        return self._report

    def _step(self, wait: bool) -> bool:
        """Return whether there is more to do."""
        with self._stepping:
            if self._report:
                return False
            if self._closing.is_set():
                raise self._closed()
            try:
                with leaving_nothing_held(self.old, self.new):
                    if not self._taken_up:
                        self.take_up()
                    if not self._has_old or not self.mover.step(wait):
                        self._end(wait)
            except BaseException as error:
                self.mover.fence.lift()
                if isinstance(error, NestraidError | OSError) and not isinstance(error, PowerCut):
                    raise self._pause(describe(error)) from error
                raise
            self._paused = None
            return not self._report

    def _pause(self, cause: str) -> NestraidError:
        error = _Paused(f"the reshape has paused, and nothing is lost by that: {cause}")
        if cause != self._paused and not self._closing.is_set():
            self._environment.emit("reshape-paused", cause=cause)
            if not self._waiters:
                log.warning("%s", error)
        self._paused = cause
        return error

    def _end(self, wait: bool) -> None:
        self.old.engine.closing.set()  # A rebuild that is still in the old half is held to its rate no longer.
        if not self._part_with_old():
            self._closing.wait(_POLL_SECONDS * wait)
            return
        self.board.leave(self.old.engine)
        self.old.abandon()
        conclude(self.new)
        report = self.outline()
        report.bytes_moved, report.seconds = self.mover.bytes_moved, self._environment.clock.now() - self._began
        self.size = self.new.size
        self._swap(self.new)
        self._report = report
        self._environment.emit("reshape-finished", layout=self.layout, size=self.size, seconds=report.seconds)

    def outline(self) -> ReshapeReport:
        return ReshapeReport(Geometry.now(self.old.engine.members), Geometry.of(self.new.engine.config))

    def status(self) -> Status:
        report, done = super().status(), self.watermark - self._first
        if report.reshape:
            report.reshape.paused = self._paused
            if done > 0 and not self._paused:
                seconds = self._environment.clock.now() - self._began
                report.reshape.seconds_left = max(0, self._mark.size - self.watermark) * seconds / done
        return report


class _Paused(NestraidError):
    pass


def refuse_unfit(old: Session, new: Config, wish: Wish) -> None:
    """Raise if the array cannot be given this geometry now."""
    members = old.engine.members
    if any(disk.file.path.suffix == LINK_SUFFIX for disk in list(members.disks.values())):
        raise UsageError(
            "an array with remote disks cannot be reshaped; copy them to files with `nestraid replace`"
        )
    if _keeps_lost_data(members.damage, new, wish):
        raise NestraidError("the array has lost data; put back the disks that are out, or overwrite what is lost")
    first_record(members, new, old.board.dropouts())
    _refuse_cutting_data(old, new, wish)


def _keeps_lost_data(damage: DamageMap, new: Config, wish: Wish) -> bool:
    """Bad sectors do not count in a part that the user has agreed to cut off."""
    if wish.size is None or damage.lost_bytes(with_defects=False):
        return bool(damage.lost_bytes())
    return any(start < new.size for start, _ in damage.lost())


def _refuse_cutting_data(old: Session, new: Config, wish: Wish) -> None:
    try:
        may_cut = wish.size is not None or holds_only_zeros(old.engine, new.size)
    except DataLoss as loss:
        raise NestraidError(
            f"{new.layout} would hold only {format_size(new.size)} of the array's {format_size(old.size)}, "
            "and some of the rest cannot be read to see whether it is all zeros.\n"
            f"Overwrite what `nestraid status` lists as lost, or cut it off with --size {new.size}."
        ) from loss
    if not may_cut:
        raise UsageError(
            f"{new.layout} would hold only {format_size(new.size)} of the array's {format_size(old.size)}, "
            f"and the rest is not all zeros.\nGive a larger --disk-size, or cut it off with --size {new.size}."
        )


def begin(old: Session, config: Config, wish: Wish, policy: Policy, swap: Swap) -> Reshaping:
    """Make the new half, and put both behind the array."""
    members, board, path, environment = old.engine.members, old.board, old.path, old.engine.environment
    with leaving_nothing_held(old), contextlib.ExitStack() as undo:
        refuse_unfit(old, config, wish)
        with old.engine.changing():
            files.name_all(members.disks)
            made = files.create_beside(path, config, first_record(members, config, board.dropouts()))
        undo.callback(files.remove_all, made)
        found = [file for file in scan(path) if path / file.name in made]
        new = Session(path, assemble(found, str(path), path.stat().st_ino), board, environment, beside=old)
        undo.callback(new.abandon)
        undo.callback(board.leave, new.engine)
        board.join(new.side)
        new.recover(False, ())
        undo.callback(old.engine.undivert, _DIVERSION)
        reshaping = Reshaping(old, new, swap)
        reshaping.mover.pace.policy = policy
        undo.callback(swap, old)
        undo.callback(reshaping.mover.fence.lift)
        with reshaping.mover.fence.around(config.size, FOREVER):
            swap(reshaping)
            _refuse_cutting_data(old, config, wish)  # Again, now that no write can come between.
            reshaping.size = min(old.size, new.size)
            undo.pop_all()
    try:
        swap(reshaping)  # For the size, which a shrinking array has at once.
        reshaping.carry_failures_over()
        reshaping.take_up()
        environment.emit("reshape-started", from_layout=old.layout, layout=new.layout, size=new.size)
    finally:
        reshaping.mover.fence.lift()
        reshaping.start()
    return reshaping


def conclude(new: Session) -> None:
    """All is moved. Delete the old half, and give the new one its files' names. Any step can be done again."""
    engine, members = new.engine, new.engine.members
    with engine.changing():
        if not (mark := members.state.reshape):
            return members.save()
        ours = frozenset(disk.file.path for disk in members.disks.values())
        for file in scan(new.path, ours):
            if file.copies and file.confirmed.config.array_id == mark.other and files.is_named_by_us(file.name):
                heldfile.remove(new.path, file.confirmed.record.held_id)
                (new.path / file.name).unlink()
        for name, disk in members.disks.items():
            files.give_name(disk, name, members.disks)
        sync_directory(new.path)
        members.set_reshape(None)
        return members.commit()
