"""An array of our own from its opening to its closing: the engine, its upkeep and its faults, put together."""

import contextlib
import copy
import ctypes
import functools
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np

from nestraid.backend import Backend
from nestraid.devices.device import Bytes
from nestraid.devices.disk import Disk
from nestraid.engine import holes
from nestraid.engine.core import Engine
from nestraid.engine.members import Members
from nestraid.engine.trim import trim
from nestraid.environment import Environment, Progress, no_progress
from nestraid.errors import NestraidError, PowerCut
from nestraid.faults.board import Board, Placed, Side, check_fault
from nestraid.faults.model import Fault
from nestraid.faults.store import Store
from nestraid.meta import heldfile
from nestraid.meta.assemble import Assembly
from nestraid.state.damagemap import DamageMap
from nestraid.state.gate import opening_state
from nestraid.upkeep import files, image, status
from nestraid.upkeep.image import ImageReport
from nestraid.upkeep.keeper import Keeper
from nestraid.upkeep.media import Media
from nestraid.upkeep.pace import policy_of
from nestraid.upkeep.rebuild import Rebuilder, RebuildReport
from nestraid.upkeep.recoding import RecodingRebuilder
from nestraid.upkeep.reconcile import Reconciler
from nestraid.upkeep.resync import Resync
from nestraid.upkeep.returns import Returns
from nestraid.upkeep.scrub import Scrubber, ScrubReport
from nestraid.upkeep.status import Status

P = ParamSpec("P")
T = TypeVar("T")

# A bytes object that is not yet filled, as C extensions make them: it spares `read` a copy.
_new_bytes = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.c_ssize_t)(
    ("PyBytes_FromStringAndSize", ctypes.pythonapi)
)
_BYTES_HEADER = np.frombuffer(_sample := b"sample", np.uint8).ctypes.data - id(_sample)


def _interruptible(method: Callable[Concatenate["Session", P], T]) -> Callable[Concatenate["Session", P], T]:
    """Have an exception, wherever it strikes, leave no stripe held."""

    @functools.wraps(method)
    def guarded(session: "Session", /, *args: P.args, **kwargs: P.kwargs) -> T:
        held = session.engine.locks.own()
        call = object()
        try:
            session.calls.add(call)
            return method(session, *args, **kwargs)
        except BaseException:
            session.engine.locks.release_own(held)
            raise
        finally:
            session.calls.discard(call)

    return guarded


class Session(Backend):
    read_only = False
    engine: Engine

    def __init__(
        self,
        path: Path,
        assembly: Assembly,
        board: Board,
        environment: Environment,
        beside: "Session | None" = None,
    ) -> None:
        """Open the files. The caller holds the directory, joins `side` to the board, and then calls `recover`.

        The new half of a reshape is made `beside` the old, with which it shares the mutex and the drives.
        """
        super().__init__(path)
        self.board, self._assembly, self._serving = board, assembly, False
        self.calls: set[object] = set()
        """An entry for each call of upkeep that is under way."""
        config, record = assembly.config, assembly.record
        with contextlib.ExitStack() as stack:
            disks = stack.enter_context(files.open_members(path, assembly))
            if wrap := environment.wrap_member:
                for name, disk in disks.items():
                    disk.file = disk.cache = disk.device = wrap(name, disk.file)
            held = heldfile.load(path, record.held_id)
            state = opening_state(assembly, board.dropouts(), record.held.keys() - held.keys())
            members = Members(path, config, state, disks, environment, record, assembly.newest_generation)
            if beside:
                members.mutex = beside.engine.members.mutex
            for name, extents in held.items():
                for offset, data in extents.items():
                    members.held[name].put(offset, data)
            members.rewire(held)
            members.scar_files({name: (disks[name], file) for name, file in assembly.files.items()})
            self.engine = engine = Engine(members)
            self.size, self.layout, self.pacer = config.size, config.layout, engine.pacer
            if self.pacer and beside and beside.pacer and record.reshape:
                self.pacer.share_drives(beside.pacer, record.reshape.kept)
            self._media, self._returns = Media(engine), Returns(engine)
            self._rebuilder = (
                RecodingRebuilder(engine, self._media.takes_steps) if config.on_failure else Rebuilder(engine)
            )
            self.side = Side(engine, self._returns)
            self._keeper = Keeper(engine, self._media, self._returns, self._rebuilder, board.tick)
            self._files = stack.pop_all()

    def recover(self, force: bool, readd: Sequence[str]) -> None:
        engine, members, assembly, record = self.engine, self.engine.members, self._assembly, self._assembly.record
        resync = Resync(engine, self.board.dropouts(), force, bool(readd)) if record.dirty else None
        for name in members.in_service():
            members.attempt(name, Disk.mend_logged_sums)
        if readd:
            self._returns.let_in(self._media.slots(readd), insist=True)
        if resync:
            resync.run()
        else:
            confirmed = (
                len(file.copies) == 2 and file.ids == {record.id}
                for name, file in assembly.files.items()
                if members.slot(name).present
            )
            changed = any(members.slot(name) != record.slot(name) for name in assembly.files)
            if assembly.chosen or changed or not all(confirmed):
                members.commit()
            Reconciler(engine, accept=force, thorough=force or changed).run()
        if force:
            members.trust_torn_stripes()
        self._returns.deliver_held()
        self._serving = True

    def start(self) -> None:
        if self.engine.environment.background:
            self._keeper.start()

    def halt(self) -> None:
        """Refuse all further work, and wait for what is under way."""
        engine = self.engine
        engine.closing.set()
        engine.locks.release_own()
        with engine.members.mutex:
            engine.locks.refusal = engine.locks.refusal or self._closed
        self._keeper.join()
        engine.locks.drain()

    def abandon(self) -> None:
        """Close the files as they are, and leave the faults and the drives to the other half of a reshape."""
        self._serving = False
        self.halt()
        self.engine.members.closed = True
        self._files.close()

    def close(self) -> None:
        engine, members = self.engine, self.engine.members
        with self._files:
            if not self._serving:
                return
            engine.closing.set()
            self.end_waits()
            self.halt()
            with members.mutex:
                try:
                    with contextlib.suppress(PowerCut):
                        if not self.power_off and (members.record.dirty or members.lag):
                            engine.marks.clear_all()
                            members.commit(dirty=False)
                finally:
                    members.closed, self._serving = True, False
                    self.board.save(always=bool(self.board.faults()))

    @property
    def power_off(self) -> bool:
        return self.engine.locks.refusal is PowerCut

    @property
    def running(self) -> bool:
        return not self.engine.locks.refusal

    @property
    def may_stall(self) -> bool:
        return self.board.may_stall or self.engine.members.stalls or bool(self.pacer)

    def read(self, offset: int, length: int) -> bytes:
        data: bytes = _new_bytes(None, length)
        self.engine.transfer(False, offset, length, id(data) + _BYTES_HEADER)
        return data

    def read_into(self, offset: int, buffer: Bytes) -> None:
        self.engine.transfer(False, offset, len(buffer), self.engine.address_of(buffer))

    def write(self, offset: int, data: Bytes) -> None:
        engine = self.engine
        engine.transfer(True, offset, len(data), engine.address_of(data))

    @_interruptible
    def trim(self, offset: int, length: int, keep_space: bool) -> None:
        trim(self.engine, offset, length, keep_space)

    def bypass(self) -> Callable[[int, int, object], bool] | None:
        return self.engine.compiled.bypass if self.engine.members.compiled else None

    @_interruptible
    def next_data(self, offset: int) -> int:
        found = holes.next_data(self.engine, offset)
        return offset if self.engine.members.state.reshape else found  # One has begun, and punches what it moves.

    @_interruptible
    def next_hole(self, offset: int, end: int) -> int:
        found = holes.next_hole(self.engine, offset, end)
        return end if self.engine.members.state.reshape else found

    @_interruptible
    def reserve(self, offset: int, length: int) -> None:
        """Have the host allocate a range, so that no write there fails for want of space."""
        holes.reserve(self.engine, offset, length)

    def flush(self) -> None:
        with self.engine.changing():
            self.engine.members.flush()
            self.board.save()

    @_interruptible
    def fail(self, nodes: Iterable[str], spares: bool = True) -> None:
        self._media.fail(self._media.slots(nodes))
        if spares:
            self._media.use_spares()

    @_interruptible
    def replace(self, nodes: Iterable[str], remote: str | None, force: bool, progress: Progress) -> None:
        self._media.replace(nodes, progress, remote, force)

    def renew(self, *nodes: str) -> None:
        """Swap nodes for blank media, with no spare stepping in between."""
        with self._media.holding_spares():
            self.fail(nodes)
            self.replace(nodes, None, False, no_progress)

    @_interruptible
    def readd(self, nodes: Iterable[str]) -> None:
        self._returns.readd(self._media.slots(nodes))

    @_interruptible
    def add_spares(self, count: int, group: str | None) -> list[str]:
        names = self._media.add_spares(count, group)
        self.use_spares()
        return names

    @_interruptible
    def remove_spares(self, count: int, group: str | None) -> list[str]:
        return self._media.remove_spares(count, group)

    @_interruptible
    def use_spares(self) -> None:
        if not self.power_off:
            self._media.use_spares()

    @_interruptible
    def rebuild(self, priority: float, policy: dict[str, Any], progress: Progress) -> RebuildReport:
        with self._rebuilder.in_foreground():
            before = self._rebuilder.last
            self.start_rebuild(priority, policy)
            last = self.finish_rebuild(progress)
        return last if last and last is not before else RebuildReport()

    @_interruptible
    def start_rebuild(self, priority: float, policy: dict[str, Any]) -> None:
        checked = policy_of(priority, **policy)
        self._returns.catch_up()
        self._media.use_spares()
        self._rebuilder.start(checked)

    @_interruptible
    def finish_rebuild(self, progress: Progress) -> RebuildReport | None:
        with self._rebuilder.in_foreground():
            self._rebuilder.finish(progress)
            last = self._rebuilder.last
            # A spare may have waited for this, and a distributed one that is free again has to be cleared.
            self._media.use_spares()
            while self._rebuilder.step():
                self._rebuilder.finish(no_progress)
                self._media.use_spares()
        return last

    @_interruptible
    def tick(self, wait: bool = True) -> bool:
        return self._keeper.tick(wait)

    @_interruptible
    def scrub(self, repair: bool, trust_data: bool, progress: Progress) -> ScrubReport:
        if repair or trust_data:
            Reconciler(self.engine, accept=trust_data).run()
        if trust_data:
            self.engine.members.trust_torn_stripes()
        return Scrubber(self.engine, repair, trust_data).run(progress)

    def content(self) -> image.Content:
        config, fds = self.engine.config, [disk.file.fd for disk in list(self.engine.members.disks.values())]
        return image.Content(
            self.size, config.chunk * config.tree.cells, self.read_into, self.write, self.flush, fds
        )

    def import_image(self, fd: int, progress: Progress) -> ImageReport:
        return image.import_image(self.content(), fd, progress)

    def export_image(self, fd: int, skip_lost: bool, progress: Progress) -> ImageReport:
        if not skip_lost and self.engine.members.damage.lost_bytes(with_defects=False):
            raise NestraidError(image.HAS_LOST_DATA)
        return image.export_image(self.content(), fd, skip_lost, progress)

    @_interruptible
    def inject(self, node: str, kind: str, options: dict[str, Any]) -> Fault:
        members = self.engine.members

        def place(domains: dict[str, list[str]]) -> Placed:
            checked, slots = check_fault(members.config, domains, node, kind, options, members.state.slots)
            return checked, {members: slots}

        fault = self.board.inject(node, kind, place)
        self.use_spares()
        return fault

    def faults(self) -> list[Fault]:
        return self.board.faults()

    @_interruptible
    def clear_fault(self, fault_id: int | None) -> None:
        self.board.clear(fault_id)

    def define_domain(self, name: str, nodes: Sequence[str]) -> None:
        self.board.define_domain(name, nodes)

    def domains(self) -> dict[str, list[str]]:
        return self.board.domains()

    def end_waits(self) -> None:
        self.board.end_waits()
        if self.pacer:
            self.pacer.events.stop()

    def traffic(self) -> list[tuple[int, int]]:
        """Return the bytes read and written for users since the first call: at the top, then below each level."""
        levels = [[0, 0] for _ in range(1 + max(disk.depth for disk in self.engine.tree.disks))]
        for traffic, width in self.engine.traffic().items():
            for side, counts in enumerate((traffic.up, traffic.down)):
                for node, count in counts.items():
                    levels[node.depth][side] += count * width
        return [(read, written) for read, written in levels]

    def status(self) -> Status:
        self.engine.members.take_logged_misses()
        report = status.current(self.engine.members)
        for number, member in enumerate(report.members):
            if self.pacer and (sums := self.pacer.service(number)):
                member.service, member.rebuild_service = copy.deepcopy(sums)
        done, total = self._rebuilder.progress()
        report.running, report.unclean, report.power_off = self.running, self.power_off, self.power_off
        report.rebuild_progress = done / total if total else None
        report.events = list(self.engine.environment.latest)
        if done and (current := self._rebuilder.current):
            report.rebuild_seconds_left = current.seconds * (total - done) / done
        report.last_rebuild = self._rebuilder.last
        return report


def assembled_status(path: Path, assembly: Assembly, faults: Store) -> Status:
    """Return the status that the superblocks give."""
    damage = DamageMap.of(assembly.config, opening_state(assembly, faults.away()))
    paths = {name: str(path / file.name) for name, file in assembly.files.items()}
    report = status.describe(damage, assembly.record.held, path, paths)
    report.unclean = assembly.record.dirty
    report.power_off = faults.power_off
    return report
