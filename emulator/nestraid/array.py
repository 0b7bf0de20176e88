"""`Array`: the public face of the emulator."""

import atexit
import contextlib
import copy
import ctypes
import operator
import os
import threading
from pathlib import Path
from typing import Any, Self

import numpy as np

from nestraid.control.server import ControlServer
from nestraid.devices.device import Bytes
from nestraid.devices.drive import Drive
from nestraid.engine.core import Engine
from nestraid.engine.members import Members
from nestraid.engine.trim import trim
from nestraid.environment import Environment, Progress, log, no_progress
from nestraid.errors import NestraidError, PowerCut, UsageError, describe
from nestraid.faults import store
from nestraid.faults.board import Board
from nestraid.faults.model import Fault
from nestraid.layout.codefile import split_remotes
from nestraid.meta.assemble import assemble, scan
from nestraid.meta.config import ADOPTED_FILE, configure
from nestraid.timing.pacer import Pacer
from nestraid.upkeep import files, image, status
from nestraid.upkeep.image import ImageReport
from nestraid.upkeep.keeper import Keeper
from nestraid.upkeep.media import Media
from nestraid.upkeep.pace import policy_of
from nestraid.upkeep.rebuild import Rebuilder, RebuildReport
from nestraid.upkeep.resync import Resync
from nestraid.upkeep.scrub import Scrubber, ScrubReport
from nestraid.upkeep.status import Status
from nestraid_kernels.combiner import Buffer, as_bytes

REMOTE_METHODS = (
    *("status", "fail", "replace", "readd", "rebuild", "scrub", "import_image", "export_image"),
    *("inject", "faults", "clear_fault", "define_domain", "domains", "traffic", "renew"),
)

# A bytes object that is not yet filled, as C extensions make them: it spares `read` a copy.
_new_bytes = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.c_ssize_t)(
    ("PyBytes_FromStringAndSize", ctypes.pythonapi)
)
_BYTES_HEADER = np.frombuffer(_sample := b"sample", np.uint8).ctypes.data - id(_sample)


class Array:
    """An open array. Make one with `create` or `open`. All methods may be called from several threads."""

    size: int
    layout: str
    read_only = False

    def __init__(self, path: Path, force: bool, keep: str | None, environment: Environment) -> None:
        self.path = path
        self._close_lock, self._pid = threading.Lock(), os.getpid()
        with contextlib.ExitStack() as stack:
            self._assemble(stack, force, keep, environment)
            if environment.background:
                try:
                    server = ControlServer(path, {name: getattr(self, name) for name in REMOTE_METHODS})
                    stack.callback(server.close)
                except OSError as error:
                    log.warning("other processes cannot reach %s: %s", path, describe(error))
            self._resources = stack.pop_all()
        atexit.register(self.close)

    def _assemble(
        self, stack: contextlib.ExitStack, force: bool, keep: str | None, environment: Environment
    ) -> None:
        path = self.path
        home = os.fstat(stack.enter_context(files.held_directory(path))).st_ino
        faults = store.load(path)
        assembly = assemble(scan(path), str(path), home, keep, faults.away())
        members = Members(path, assembly, stack.enter_context(files.open_members(path, assembly)), environment)
        self.size, self.layout = assembly.config.size, assembly.config.layout
        self._engine = engine = Engine(members)
        self._board = Board(engine, faults)
        self._media, self._rebuilder = Media(engine), Rebuilder(engine)
        self._media.on_change = self._board.rewire
        self._keeper = Keeper(engine, self._media, self._rebuilder, self._board.tick)
        if assembly.record.dirty:
            Resync(engine, force).run()
        elif assembly.must_commit:
            members.commit()
        stack.callback(self._stop)
        if environment.background:
            self._keeper.start()

    @classmethod
    def create(
        cls,
        path: str | os.PathLike[str],
        layout: str,
        disk_size: int | str | None = None,
        chunk: int | str = "64K",
        *,
        spares: int = 0,
        spare_groups: int = 0,
        consistency: str = "bitmap",
        checksums: bool = False,
        reads: str | None = None,
        drive: str | Path | Drive | None = None,
        environment: Environment | None = None,
    ) -> "Array":
        """Make an array of zeros in the directory `path`, and open it."""
        environment = environment or Environment()
        layout, uris = split_remotes(layout)
        options = chunk, spares, spare_groups, consistency, checksums, reads, drive
        if disk_size is None:
            room = files.room_of(uris.values())
            disk_size = room - configure("", layout, room, *options).data_offset
        config = configure(environment.new_id(), layout, disk_size, *options)
        files.create_members(Path(path).absolute(), config, environment.new_id(), uris)
        return cls.open(path, environment=environment)

    @classmethod
    def open(
        cls,
        path: str | os.PathLike[str],
        *,
        force: bool = False,
        keep: str | None = None,
        environment: Environment | None = None,
    ) -> "Array":
        """Open an array, and resync it if it stopped uncleanly.

        `force` opens one that stopped uncleanly and is degraded, though some stripes may read back
        wrong. `keep` names the disk whose side wins where members have diverged.
        """
        kind: type[Array] = cls
        if os.path.isfile(Path(path, ADOPTED_FILE)):
            from nestraid.adopted import AdoptedArray

            kind = AdoptedArray
        return kind(Path(path).absolute(), force, keep, environment or Environment())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Array {self.layout} in {self.path}>"

    def close(self) -> None:
        """Flush, mark the array clean, and release it. A rebuild under way resumes at the next opening."""
        with self._close_lock:
            atexit.unregister(self.close)
            if os.getpid() == self._pid:  # A forked child must not touch its parent's array.
                self._resources.close()

    def _stop(self) -> None:
        engine, members = self._engine, self._engine.members
        engine.closing.set()
        self.end_waits()
        with members.mutex:
            engine.locks.refusal = engine.locks.refusal or self._closed
        self._keeper.join()
        engine.locks.drain()
        try:
            with members.mutex, contextlib.suppress(PowerCut):
                if not self._halted and (members.record.dirty or members.unsaved):
                    engine.marks.clear_all()
                    members.commit(dirty=False)
        finally:
            self._board.save(always=bool(self._board.faults()))

    def _closed(self) -> Exception:
        return NestraidError(f"the array in {self.path} is closed")

    @property
    def _halted(self) -> bool:
        return self._engine.locks.refusal is PowerCut

    def _check_range(self, offset: int, length: int) -> None:
        if offset < 0 or length < 0 or offset + length > self.size:
            raise UsageError(f"{length} bytes at offset {offset} do not lie within the array's {self.size} bytes")

    def _transfer(self, writing: bool, offset: int, view: Bytes) -> None:
        offset, length, engine = operator.index(offset), len(view), self._engine
        if not 0 <= offset <= self.size - length:
            self._check_range(offset, length)
        engine.transfer(writing, offset, length, engine.address_of(view))

    def read(self, offset: int, length: int) -> bytes:
        """Return exactly these bytes, or raise `DataLoss`."""
        offset, length = operator.index(offset), operator.index(length)
        self._check_range(offset, length)
        data: bytes = _new_bytes(None, length)
        self._engine.transfer(False, offset, length, id(data) + _BYTES_HEADER)
        return data

    def read_into(self, offset: int, buffer: Buffer) -> None:
        """Fill `buffer`. After `DataLoss`, all of it is valid but the ranges that the error names."""
        view = as_bytes(buffer)
        if not view.flags.writeable:
            raise UsageError("the buffer is read-only; give a bytearray, or use read()")
        self._transfer(False, offset, view)

    def write(self, offset: int, data: Buffer) -> None:
        """Write `data`, which must not change during the call. It is durable after `flush`."""
        self._transfer(True, offset, as_bytes(data))

    def trim(self, offset: int, length: int, *, keep_space: bool = False) -> None:
        """Make a range zeros, and give its space in the member files back unless `keep_space` is set."""
        self._check_range(offset := operator.index(offset), length := operator.index(length))
        trim(self._engine, offset, length, keep_space)

    def flush(self) -> None:
        with self._engine.changing():
            self._engine.members.flush()
            self._board.save()

    def fail(self, *nodes: str) -> None:
        """Take disks or whole groups out of service. A hot spare steps in and rebuilds by itself."""
        self._media.fail(self._media.slots(nodes))
        self._media.use_spares()

    def replace(self, *nodes: str, remote: str | None = None, progress: Progress = no_progress) -> None:
        """Put blank media in failed nodes. A node that still works is copied while it stays in service."""
        self._media.replace(nodes, progress, remote)

    def readd(self, *nodes: str) -> None:
        """Put failed disks back with the files that they have. They catch up on what they missed."""
        self._media.readd(self._media.slots(nodes))

    def rebuild(self, priority: float = 1.0, *, progress: Progress = no_progress, **policy: Any) -> RebuildReport:
        """Restore every node that has media to rebuild onto, and wait.

        `priority` is its share of the resources. `policy` takes `max_rate`, `unit`, `discipline` and `redirect`.
        """
        with self._rebuilder.in_foreground():
            before = self._rebuilder.last
            self.start_rebuild(priority, **policy)
            self._rebuilder.finish(progress)
            last = self._rebuilder.last
            self.finish_rebuild()
        return last if last and last is not before else RebuildReport()

    def scrub(
        self, repair: bool = False, *, trust_data: bool = False, progress: Progress = no_progress
    ) -> ScrubReport:
        """Check every level. `repair` rewrites the chunks known to be bad.

        `trust_data` also computes the checks anew where the bad chunk cannot be told.
        """
        return Scrubber(self._engine, repair, trust_data).run(progress)

    def import_image(self, fd: int, *, progress: Progress = no_progress) -> ImageReport:
        """Copy what the file descriptor gives to the start of the array."""
        return image.import_image(self._engine, fd, progress)

    def export_image(self, fd: int, *, skip_lost: bool = False, progress: Progress = no_progress) -> ImageReport:
        """Write the array's content to a file descriptor; with `skip_lost`, zeros for what is lost."""
        return image.export_image(self._engine, fd, skip_lost, progress)

    def inject(self, node: str, kind: str, **options: Any) -> Fault:
        """Plant a fault on a node, a failure domain or a pattern of nodes. docs/faults.md lists the kinds."""
        fault = self._board.inject(str(node), kind, options)
        if not self._halted:
            self._media.use_spares()
        return fault

    def faults(self) -> list[Fault]:
        return self._board.faults()

    def clear_fault(self, fault_id: int | None = None) -> None:
        """Clear one fault, or all. A disk that had dropped out returns and catches up."""
        self._board.clear(fault_id)

    def define_domain(self, name: str, *nodes: str) -> None:
        """Name a set of nodes that fail together, for `inject`. Without nodes, forget the name."""
        self._board.define_domain(name, nodes)

    def domains(self) -> dict[str, list[str]]:
        return self._board.domains()

    @property
    def running(self) -> bool:
        """False once closed, or stopped by a power cut."""
        return not self._engine.locks.refusal

    @property
    def may_stall(self) -> bool:
        """Whether a fault, a remote or a modelled drive may hold a request up for long."""
        return self._board.may_stall or self._engine.members.stalls or bool(self._engine.pacer)

    @property
    def pacer(self) -> Pacer | None:
        return self._engine.pacer

    def end_waits(self) -> None:
        """Before closing: let go the requests that slow, hung and modelled disks hold up."""
        self._board.end_waits()
        if self._engine.pacer:
            self._engine.pacer.events.stop()

    def renew(self, node: str) -> None:
        """Swap a node for blank media, with no spare stepping in between."""
        with self._media.holding_spares():
            self._media.fail(self._media.slots([node]))
            self._media.replace([node], no_progress)

    def start_rebuild(self, priority: float = 1.0, **policy: Any) -> None:
        """Like `rebuild`, without waiting."""
        checked = policy_of(priority, **policy)
        self._media.use_spares()
        self._rebuilder.start(checked)

    def finish_rebuild(self, *, progress: Progress = no_progress) -> None:
        """Wait for the rebuilds that have started, and start no other."""
        with self._rebuilder.in_foreground():
            self._rebuilder.finish(progress)
            self._media.use_spares()  # A distributed spare that is free again has to be cleared.
            self._rebuilder.finish(no_progress)

    def tick(self, wait: bool = True) -> bool:
        """Do a piece of the background's work, where the environment has none. Return whether more is due."""
        return self._keeper.tick(wait)

    def traffic(self) -> list[tuple[int, int]]:
        """Return the bytes read and written for users since the first call: at the top, then below each level."""
        levels = [[0, 0] for _ in range(1 + max(disk.depth for disk in self._engine.tree.disks))]
        for traffic, width in list(self._engine.path.start_metering().items()):
            for side, counts in enumerate((traffic.up, traffic.down)):
                for node, count in counts.items():
                    levels[node.depth][side] += count * width
        return [(read, written) for read, written in levels]

    def status(self) -> Status:
        report = status.current(self._engine.members)
        for number, member in enumerate(report.members):
            if self.pacer and (sums := self.pacer.service(number)):
                member.service, member.rebuild_service = copy.deepcopy(sums)
        done, total = self._rebuilder.progress()
        report.running, report.unclean = self.running, self._halted
        report.rebuild_progress = done / total if total else None
        report.events = list(self._engine.environment.latest)
        if done and (current := self._rebuilder.current):
            report.rebuild_seconds_left = current.seconds * (total - done) / done
        report.last_rebuild = self._rebuilder.last
        return report


def stopped_status(path: Path) -> Status:
    """Return the status that the superblocks give. Nothing is locked or written."""
    if os.path.isfile(path / ADOPTED_FILE):
        from nestraid.adopted import adopted_status

        return adopted_status(path)
    found = scan(path)
    assembly = assemble(found, str(path), path.stat().st_ino, away=store.load(path).away())
    paths = {name: str(path / file) for name, file in assembly.files.items()}
    report = status.describe(assembly.config, assembly.slots, path, paths)
    report.unclean = assembly.record.dirty
    return report
