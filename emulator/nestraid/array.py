"""`Array`: the public face of the emulator."""

import contextlib
import operator
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Self, cast

from nestraid.backend import Backend
from nestraid.devices.device import Bytes
from nestraid.devices.drive import Drive
from nestraid.devices.remote import keeping_connections
from nestraid.engine.compiled.records import FRONT_READ, FRONT_WRITE
from nestraid.environment import Environment, Progress, no_progress
from nestraid.errors import NestraidError, UsageError
from nestraid.faults.model import Fault
from nestraid.holder import Holder
from nestraid.layout.codefile import split_remotes
from nestraid.meta.config import ADOPTED_FILE, configure
from nestraid.reshape import command, opening
from nestraid.reshape.course import Reshaping
from nestraid.reshape.target import ReshapeReport, Wish
from nestraid.session import Session
from nestraid.upkeep import files, image
from nestraid.upkeep.image import ImageReport
from nestraid.upkeep.pace import policy_of
from nestraid.upkeep.rebuild import RebuildReport
from nestraid.upkeep.scrub import ScrubReport
from nestraid.upkeep.status import Status
from nestraid.writelog.recording import Recording
from nestraid_kernels.combiner import Buffer, as_bytes


class Array(Holder):
    """An open array. Make one with `create` or `open`. All methods may be called from several threads."""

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
        on_failure: str | None = None,
        environment: Environment | None = None,
    ) -> "Array":
        """Make an array of zeros in the directory `path`, and open it."""
        environment = environment or Environment()
        layout, uris = split_remotes(layout)
        options = chunk, spares, spare_groups, consistency, checksums, reads, drive, on_failure
        with keeping_connections():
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
        readd: Sequence[str] = (),
        environment: Environment | None = None,
    ) -> "Array":
        """Open an array, and resync it if it stopped uncleanly.

        `force` opens one that stopped uncleanly and is degraded, though some stripes may read back
        wrong. `keep` names the disk whose side wins where members have diverged. `readd` puts failed
        nodes back before the resync; then it opens without `force`, and what is still in doubt answers EIO.
        """
        nodes = [readd] if isinstance(readd, str) else readd
        return cls(Path(path).absolute(), force, keep, environment or Environment(), nodes)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Array {self.layout} in {self.path}>"

    def read(self, offset: int, length: int) -> bytes:
        """Return exactly these bytes, or raise `DataLoss`."""
        return self._on_backend(_read, operator.index(offset), operator.index(length))

    def read_into(self, offset: int, buffer: Buffer) -> None:
        """Fill `buffer`. After `DataLoss`, all of it is valid but the ranges that the error names."""
        if self._bypass(FRONT_READ, offset, buffer):
            return
        memory = as_bytes(buffer)
        if not memory.flags.writeable:
            raise UsageError("the buffer is read-only; give a bytearray, or use read()")
        self._on_backend(_read_into, operator.index(offset), memory)

    def write(self, offset: int, data: Buffer) -> None:
        """Write `data`, which must not change during the call. It is durable after `flush`."""
        if not self._recording and self._bypass(FRONT_WRITE, offset, data):
            return
        memory, offset = as_bytes(data), operator.index(offset)
        if recording := self._recording:
            self._session.check_range(offset, len(memory))
            if not recording.try_write(self._session.engine.compiled, offset, memory):
                recording.change(offset, len(memory), memory, lambda: self._session.write(offset, memory))
            return
        self._on_backend(self._write, offset, memory)
        if recording := self._recording:  # It has begun meanwhile, and may have copied the range before this.
            recording.note(offset, offset + len(memory))

    def _write(self, _: Backend, offset: int, memory: Bytes) -> None:
        session = self._session
        session.check_range(offset, len(memory))
        session.write(offset, memory)

    def _trim(self, _: Backend, offset: int, length: int, keep_space: bool) -> None:
        session = self._session
        session.check_range(offset, length)
        session.trim(offset, length, keep_space)

    def trim(self, offset: int, length: int, *, keep_space: bool = False) -> None:
        """Make a range zeros, and give its space in the member files back unless `keep_space` is set."""
        self._backend.check_range(offset := operator.index(offset), length := operator.index(length))
        if recording := self._recording:
            recording.change(offset, length, None, lambda: self._session.trim(offset, length, keep_space))
            return
        self._on_backend(self._trim, offset, length, keep_space)
        if recording := self._recording:
            recording.note(offset, offset + length)

    def flush(self) -> None:
        if recording := self._recording:
            recording.flush(lambda: self._backend.flush())
        else:
            self._on_backend(lambda backend: backend.flush())

    def fail(self, *nodes: str) -> None:
        """Take disks or whole groups out of service. A hot spare steps in and rebuilds by itself."""
        (session := self._session).fail(nodes)
        if (now := self._session) is not session and isinstance(now, Reshaping) and now.old is session:
            now.carry_failures_over()  # It has begun meanwhile.

    def replace(
        self, *nodes: str, remote: str | None = None, force: bool = False, progress: Progress = no_progress
    ) -> None:
        """Put blank media in failed nodes. A node that still works is copied while it stays in service.

        A copy that lacks data which no other disk has is given up, unless `force` is set.
        """
        self._session.replace(nodes, remote, force, progress)

    def readd(self, *nodes: str) -> None:
        """Put failed disks back with the files that they have. They catch up on what they missed.

        For a disk that was replaced while it held the only copy of some data, this copies that data back.
        """
        self._session.readd(nodes)

    def rebuild(self, priority: float = 1.0, *, progress: Progress = no_progress, **policy: Any) -> RebuildReport:
        """Rebuild every replaced or out-of-date disk, and wait until that is done.

        `priority` is its share of the resources. `policy` takes `max_rate`, `unit`, `discipline` and `redirect`.
        """
        return self._session.rebuild(priority, policy, progress)

    def start_rebuild(self, priority: float = 1.0, **policy: Any) -> None:
        """Like `rebuild`, without waiting."""
        self._session.start_rebuild(priority, policy)

    def finish_rebuild(self, *, progress: Progress = no_progress) -> None:
        """Wait for the rebuilds that have started, and start no other."""
        self._session.finish_rebuild(progress)

    def add_spares(self, count: int, group: str | None = None) -> list[str]:
        """Give each group of disks, or those within `group`, `count` more hot spares. Return their names."""
        with self._spares_lock:
            return self._session.add_spares(count, group)

    def remove_spares(self, count: int, group: str | None = None) -> list[str]:
        """The reverse of `add_spares`. It takes only spares that are ready, and deletes their files."""
        with self._spares_lock:
            return self._session.remove_spares(count, group)

    def reshape(
        self,
        layout: str,
        disk_size: int | str | None = None,
        chunk: int | str | None = None,
        *,
        checksums: bool | None = None,
        consistency: str | None = None,
        size: int | str | None = None,
        priority: float = 1.0,
        max_rate: float | str | None = None,
        wait: bool = True,
        dry_run: bool = False,
        drive: str | Drive | None = None,
        progress: Progress = no_progress,
    ) -> ReshapeReport:
        """Give the array another layout while it works, or go on with that. What is None stays as it is.

        It shrinks only where the part cut off is all zeros, or `size` is its new size. Without `wait` the work is
        left to the background. A `dry_run` changes nothing, and predicts the time on `drive`.
        """
        wish, policy = Wish(layout, disk_size, chunk, checksums, consistency, size), policy_of(priority, max_rate)
        if dry_run:
            return command.forecast(self._session, wish, policy, drive)
        if drive:
            raise UsageError("a drive is named only for a dry run; the disks keep their drive model")
        with self._spares_lock, self._close_lock:
            if self._recording or (self._streams and not isinstance(self._session, Reshaping)):
                doing = "recorded" if self._recording else "imported or exported"
                raise NestraidError(f"the array is being {doing}; reshape it when that has ended")
            report, under_way = command.start(self._session, wish, policy, self._swap)
        return under_way.finish(progress) if under_way and wait else report

    @contextlib.contextmanager
    def _streaming(self) -> Iterator[None]:
        """An import or export keeps to one backend, so no reshape may begin meanwhile."""
        with self._close_lock:
            self._streams.append(None)
        try:
            yield
        finally:
            self._streams.pop()

    def scrub(
        self, repair: bool = False, *, trust_data: bool = False, progress: Progress = no_progress
    ) -> ScrubReport:
        """Check every level. `repair` rewrites the chunks known to be bad.

        `trust_data` also computes the checks anew where the bad chunk cannot be told, and accepts what
        a crash has left unverified.
        """
        return self._backend.scrub(repair, trust_data, progress)

    def import_image(self, fd: int, *, progress: Progress = no_progress) -> ImageReport:
        """Copy what the file descriptor gives to the start of the array."""
        if not (recording := self._recording):
            with self._streaming():
                return self._session.import_image(fd, progress)
        noted = 0

        def noting(done: int, total: int) -> None:
            nonlocal noted
            recording.note(noted, done)
            noted = done
            progress(done, total)

        try:
            with self._streaming():
                report = self._session.import_image(fd, noting)
        except BaseException:
            recording.note(noted, noted + image.BLOCK_BYTES)
            raise
        self.flush()
        return report

    def export_image(self, fd: int, *, skip_lost: bool = False, progress: Progress = no_progress) -> ImageReport:
        """Write the array's content to a file descriptor; with `skip_lost`, zeros for what is lost."""
        with self._streaming():
            return self._backend.export_image(fd, skip_lost, progress)

    def inject(self, node: str, kind: str, **options: Any) -> Fault:
        """Plant a fault on a node, a failure domain or a pattern of nodes. docs/faults.md lists the kinds."""
        return self._session.inject(str(node), kind, options)

    def faults(self) -> list[Fault]:
        return self._backend.faults()

    def clear_fault(self, fault_id: int | None = None) -> None:
        """Clear one fault, or all. A disk that had dropped out returns and catches up."""
        self._session.clear_fault(fault_id)

    def define_domain(self, name: str, *nodes: str) -> None:
        """Name a set of nodes that fail together, for `inject`. Without nodes, forget the name."""
        self._session.define_domain(name, nodes)

    def domains(self) -> dict[str, list[str]]:
        return self._backend.domains()

    def status(self) -> Status:
        return self._backend.status()

    @property
    def running(self) -> bool:
        """False once closed, or stopped by a power cut."""
        return self._backend.running

    @property
    def may_stall(self) -> bool:
        """Whether a fault, a remote or a modelled drive may hold a request up for long."""
        return self._backend.may_stall


def _read(backend: Backend, offset: int, length: int) -> bytes:
    backend.check_range(offset, length)
    return backend.read(offset, length)


def _read_into(backend: Backend, offset: int, memory: Bytes) -> None:
    backend.check_range(offset, len(memory))
    backend.read_into(offset, memory)


def backend_of(array: Array) -> Backend:
    """For nestraid's own packages: what stands behind any array."""
    return array._backend


def recording_of(array: Array) -> Recording | None:
    """For nestraid's own packages."""
    return array._recording


def session_of(array: Array) -> Session:
    """For nestraid's own packages: what stands behind an array that can be written.

    During a reshape it has the same calls, and its `engine` is the old layout's.
    """
    return cast(Session, array._session)


def stopped_status(path: Path) -> Status:
    """Return the status of an array that no process has open. Nothing is locked or written."""
    if os.path.isfile(path / ADOPTED_FILE):
        from nestraid.adopted import adopted_status

        return adopted_status(path)
    return opening.stopped_status(path)
