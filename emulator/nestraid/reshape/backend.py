"""What stands behind an `Array` during a reshape: each call of a `Session`, made on one half or on both."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from nestraid.backend import Backend
from nestraid.devices.device import Bytes
from nestraid.engine.core import Engine
from nestraid.environment import Progress, no_progress
from nestraid.errors import DataLoss, NestraidError, UsageError
from nestraid.faults.model import Fault
from nestraid.meta.superblock import Reshape
from nestraid.ranges import Ranges
from nestraid.reshape import view
from nestraid.reshape.mover import Mover, vouch_for_old
from nestraid.reshape.names import Names, Pair
from nestraid.session import Session
from nestraid.upkeep import image
from nestraid.upkeep.image import ImageReport
from nestraid.upkeep.rebuild import RebuildReport
from nestraid.upkeep.scrub import ScrubReport
from nestraid.upkeep.status import Status


@contextlib.contextmanager
def leaving_nothing_held(*halves: Session) -> Iterator[None]:
    """Have an exception, wherever it strikes, leave no stripe held that the block has taken."""
    held = [(half.engine.locks, half.engine.locks.own()) for half in halves]
    try:
        yield
    except BaseException:
        for locks, before in held:
            locks.release_own(before)
        raise


class BothHalves(Backend):
    """It goes on working once the old half is gone, for the calls that were under way then."""

    read_only = False

    def __init__(self, old: Session, new: Session, mark: Reshape) -> None:
        super().__init__(new.path)
        self.old, self.new, self.board = old, new, new.board
        self.engine: Engine = old.engine
        """It is diverted for good, so that the mount and the NBD server come through `Array`."""
        self.size, self.layout, self.pacer = old.size, new.layout, new.pacer
        self.mover = Mover(old.engine, new.engine)
        self._mark, self._names = mark, Names(old.engine.members, new.engine.members, mark.kept)
        self._old_lock, self._has_old = threading.Lock(), True

    @property
    def watermark(self) -> int:
        mark = self.new.engine.members.state.reshape
        return mark.watermark if mark and mark.half == "new" and not mark.complete else self.new.size

    @contextlib.contextmanager
    def _halves(self) -> Iterator[list[Session]]:
        """Yield the old half, if it still serves, and the new. The old one is not closed meanwhile."""
        call = object()
        try:
            with self._old_lock:
                halves = [self.old, self.new] if self._has_old else [self.new]
                self.old.calls.update([call] * self._has_old)
            with leaving_nothing_held(self.old, self.new):
                yield halves
        finally:
            self.old.calls.discard(call)

    def _part_with_old(self) -> bool:
        """Once all is moved, let no more calls into the old half. Return whether the last has left it."""
        with self._old_lock:
            self._has_old = False
        return not self.old.calls

    # Requests.

    def read(self, offset: int, length: int) -> bytes:
        self.read_into(offset, buffer := np.empty(length, np.uint8))
        return buffer.tobytes()

    def read_into(self, offset: int, buffer: Bytes) -> None:
        """No lock is needed: the old half is read first, and counts only for what is still its own afterwards."""
        self.mover.requested, end, lost = True, offset + len(buffer), Ranges()
        if (start := max(offset, self.watermark)) < end:
            try:
                self.old.read_into(start, buffer[start - offset :])
            except DataLoss as loss:
                lost = _ranges(loss)
            except NestraidError:
                if self._has_old:
                    raise
        if (split := min(end, self.watermark)) > offset:
            lost = lost.within(split, end)
            try:
                self.new.read_into(offset, buffer[: split - offset])
            except DataLoss as loss:
                lost |= _ranges(loss)
        if lost:
            raise DataLoss(lost.extents())

    def _change(self, start: int, end: int, change: Callable[[Session, int, int], None]) -> None:
        self.mover.requested, lost = True, list[tuple[int, int]]()
        with self.mover.fence.writing(start, end):
            self.check_range(start, end - start)  # It may have shrunk while this waited.
            split = min(max(start, self.watermark), end)
            for half, low, high in ((self.new, start, split), (self.old, split, end)):
                try:
                    if low < high:
                        change(half, low, high)
                except DataLoss as loss:
                    lost += loss.ranges
        if lost:
            raise DataLoss(lost)

    def write(self, offset: int, data: Bytes) -> None:
        def change(half: Session, low: int, high: int) -> None:
            half.write(low, data[low - offset : high - offset])

        self._change(offset, offset + len(data), change)

    def trim(self, offset: int, length: int, keep_space: bool) -> None:
        self._change(offset, offset + length, lambda half, low, high: half.trim(low, high - low, keep_space))

    def reserve(self, offset: int, length: int) -> None:
        self._change(offset, offset + length, lambda half, low, high: half.reserve(low, high - low))

    def flush(self) -> None:
        with self._halves() as halves, contextlib.ExitStack() as each_in_any_case:
            each_in_any_case.callback(self._vouch_for_old)
            for half in halves:
                each_in_any_case.callback(half.flush)

    def _vouch_for_old(self) -> None:
        with self.new.engine.members.mutex:
            if (
                not self.power_off
                and not self.new.engine.members.closed
                and vouch_for_old(self.old.engine, self.new.engine)
            ):
                self.new.engine.members.commit()

    def _content(self) -> image.Content:
        with self._halves() as halves:
            fds = [fd for half in halves for fd in half.content().member_fds]
        return self.new.content()._replace(
            size=self.size, read_into=self.read_into, write=self.write, flush=self.flush, member_fds=fds
        )

    def import_image(self, fd: int, progress: Progress) -> ImageReport:
        return image.import_image(self._content(), fd, progress)

    def export_image(self, fd: int, skip_lost: bool, progress: Progress) -> ImageReport:
        if not skip_lost and self.status().state == "failed":
            raise NestraidError(image.HAS_LOST_DATA)
        return image.export_image(self._content(), fd, skip_lost, progress)

    # Disks.

    def _in_halves(self, pairs: Sequence[Pair], halves: list[Session]) -> list[tuple[Session, list[str]]]:
        slots = ((half, [name for pair in pairs if (name := pair[half is self.new])]) for half in halves)
        return [(half, names) for half, names in slots if names]

    def fail(self, nodes: Iterable[str], spares: bool = True) -> None:
        with self._halves() as halves:
            for half, names in self._in_halves(self._names.pairs(nodes), halves):
                half.fail(names, spares)

    def replace(self, nodes: Iterable[str], remote: str | None, force: bool, progress: Progress) -> None:
        """A disk of which one file is out gets a blank for that one, and keeps the other."""
        if remote:
            raise UsageError("a remote disk cannot join while the array is being reshaped")
        chosen: dict[Session, list[str]] = {self.old: [], self.new: []}
        with self._halves() as halves:
            for pairs in [self._names.pairs([node]) for node in nodes] or [self._names.pairs([])]:
                named = [(half, name) for half, names in self._in_halves(pairs, halves) for name in names]
                out = [(half, name) for half, name in named if not half.engine.members.slot(name).present]
                for half, name in out or named:
                    chosen[half].append(name)
            for half in (half for half in halves if chosen[half]):
                half.replace(chosen[half], None, force, progress)

    def renew(self, node: str) -> None:
        with self._halves() as halves:
            for half, names in self._in_halves(self._names.pairs([node]), halves):
                half.renew(*names)

    def readd(self, nodes: Iterable[str]) -> None:
        pairs, nothing_to_do = self._names.pairs(nodes), True
        with self._halves() as halves, contextlib.ExitStack() as each_in_any_case:
            for half, names in self._in_halves(pairs, halves):
                slots = map(half.engine.members.slot, names)
                if any(slot.formers or slot.state not in ("present", "empty") for slot in slots):
                    nothing_to_do = False
                    each_in_any_case.callback(half.readd, names)
        if nothing_to_do:
            raise UsageError(f"{pairs[0][1] or pairs[0][0]} is in service already")

    def add_spares(self, count: int, group: str | None) -> list[str]:
        raise NestraidError("the array is being reshaped; change its spares when that has ended")

    remove_spares = add_spares

    def rebuild(self, priority: float, policy: dict[str, Any], progress: Progress) -> RebuildReport:
        with self._halves() as halves:
            *old, new = (half.rebuild(priority, policy, progress) for half in halves)
        return view.joined_rebuilds(old[0], new, self._mark) if old else new

    def start_rebuild(self, priority: float, policy: dict[str, Any]) -> None:
        with self._halves() as halves:
            for half in halves:
                half.start_rebuild(priority, policy)

    def finish_rebuild(self, progress: Progress = no_progress) -> None:
        with self._halves() as halves:
            for half in halves:
                half.finish_rebuild(progress)

    def scrub(self, repair: bool, trust_data: bool, progress: Progress) -> ScrubReport:
        """The old half goes first, so that what moves meanwhile is not left out."""
        with self._halves() as halves:
            *old, new = (half.scrub(repair, trust_data, progress) for half in halves)
        report = view.joined_scrubs(old[0], new, self._mark) if old else new
        report.lost_bytes = self.status().lost_bytes
        return report

    def status(self) -> Status:
        with self._halves() as halves:
            *old, new = (half.status() for half in halves)
            mark = self.new.engine.members.state.reshape
        return view.joined_status(old[0], new, mark) if old and mark else new

    def traffic(self) -> list[tuple[int, int]]:
        return self.new.traffic()

    # Faults.

    def inject(self, node: str, kind: str, options: dict[str, Any]) -> Fault:
        with self._halves() as halves:
            place = functools.partial(self._names.place_fault, self.watermark, node, kind, options)
            fault = self.board.inject(node, kind, place)
            for half in halves:
                half.use_spares()
        return fault

    def faults(self) -> list[Fault]:
        return self.new.faults()

    def clear_fault(self, fault_id: int | None) -> None:
        with self._halves():
            self.new.clear_fault(fault_id)

    def define_domain(self, name: str, nodes: Sequence[str]) -> None:
        self.new.define_domain(name, nodes)

    def domains(self) -> dict[str, list[str]]:
        return self.new.domains()

    def end_waits(self) -> None:
        self.new.end_waits()

    @property
    def running(self) -> bool:
        return self.new.running and not self.old.power_off

    @property
    def power_off(self) -> bool:
        return self.new.power_off or self.old.power_off

    @property
    def may_stall(self) -> bool:
        return True  # A write may have to wait for a window.


def _ranges(loss: DataLoss) -> Ranges:
    return Ranges.of((offset, offset + length) for offset, length in loss.ranges)
