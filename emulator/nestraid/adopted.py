"""An adopted Linux md array: a directory that names the member images, opened read-only."""

import contextlib
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NoReturn

import msgspec

from nestraid import stored
from nestraid.array import Array
from nestraid.environment import Environment, Progress, no_progress
from nestraid.errors import NestraidError, UsageError
from nestraid.faults.model import Fault
from nestraid.layout.notation import DISK, Shape
from nestraid.layout.tree import TOP
from nestraid.md.media import Image
from nestraid.md.stack import MdArray, assemble
from nestraid.meta.config import ADOPTED_FILE
from nestraid.ranges import Ranges
from nestraid.upkeep import files
from nestraid.upkeep.scrub import Scrubber, ScrubReport
from nestraid.upkeep.status import Status, current

VERSION = 1


class _Record(msgspec.Struct):
    version: int
    uuid: str
    images: list[str]


@contextlib.contextmanager
def _assembled(
    directory: Path, images: Iterable[str], environment: Environment, top: str | None
) -> Iterator[MdArray]:
    with contextlib.ExitStack() as stack:
        opened = [stack.enter_context(contextlib.closing(Image(Path(image)))) for image in images]
        yield assemble(opened, directory, environment, top)


def _opened(directory: Path, environment: Environment) -> contextlib.AbstractContextManager[MdArray]:
    record = stored.load(directory / ADOPTED_FILE, _Record, VERSION, "adopt the images again")
    if not (images := [image for image in record.images if os.path.exists(image)]):
        raise NestraidError(f"the images that {directory} names are gone; adopt them again where they are now")
    return _assembled(directory, images, environment, record.uuid)


def adopt(directory: Path, images: Iterable[str | os.PathLike[str]]) -> Status:
    """Make `directory` stand for the md array of these member images or devices."""
    directory, paths = directory.absolute(), list(dict.fromkeys(os.path.abspath(image) for image in images))
    if directory.exists() and (not directory.is_dir() or any(directory.iterdir())):
        raise UsageError(
            f"{directory} exists and is no empty directory; the images come after a new directory's name"
        )
    with _assembled(Path("/"), paths, Environment(), None) as array:
        report = _status(array, directory)
    directory.mkdir(parents=True, exist_ok=True)
    stored.save(directory / ADOPTED_FILE, _Record(VERSION, array.uuid, paths))
    return report


def adopted_status(directory: Path) -> Status:
    with _opened(directory, Environment()) as array:
        return _status(array, directory)


def _shape(array: MdArray) -> Shape:
    below = {role: _shape(member.array) for role, member in array.members.items() if member.array}
    children = [below.get(role, DISK) for role in range(len(array.engine.tree.disks))]
    return Shape(array.engine.tree.top.level, tuple(children[:1] if len(set(children)) == 1 else children))


def _levels(array: MdArray, name: str = TOP) -> Iterator[tuple[str, MdArray]]:
    yield name, array
    for role, member in sorted(array.members.items()):
        if member.array:
            yield from _levels(member.array, _under(name, str(role)))


def _under(group: str, node: str) -> str:
    return node if group == TOP else group if node == TOP else f"{group}.{node}"


def _status(array: MdArray, directory: Path) -> Status:
    report, members = current(array.engine.members), []
    for role, disk in enumerate(report.members):
        member = array.members.get(role)
        if member and member.array:
            below = _status(member.array, directory)
            for part in below.members:
                part.node = _under(disk.node, part.node)
            for group in below.groups:
                group.node = _under(disk.node, group.node)
            below.groups[0].state = below.state if disk.state == "optimal" else disk.state
            members += below.members
            report.groups += below.groups
        else:
            disk.path, disk.data_offset = (
                (str(member.source.path), member.superblock.data_offset) if member else ("", 0)
            )
            members.append(disk)
    lost = Ranges.of((start, start + length) for start, length in report.lost)
    report.lost, report.lost_bytes = (
        lost.within(0, report.size).extents(),
        report.lost_bytes - lost.minus(0, report.size).total,
    )
    whole = all(group.state == "optimal" for group in report.groups)
    report.state = report.groups[0].state = "failed" if report.lost_bytes else "optimal" if whole else "degraded"
    report.tolerates *= whole or len(report.groups) == 1
    report.layout, report.members, report.read_only = str(_shape(array)), members, True
    return report


class AdoptedArray(Array):
    read_only = True

    def _assemble(
        self, stack: contextlib.ExitStack, force: bool, keep: str | None, environment: Environment
    ) -> None:
        stack.enter_context(files.held_directory(self.path))
        self._md = stack.enter_context(_opened(self.path, environment))
        if not force and any(array.risky for _, array in _levels(self._md)):
            raise NestraidError(
                "the md array stopped uncleanly and is degraded, so any stripe may read back wrong.\n"
                "Adopt it with all its members, or accept that with --force (force=True in Python)."
            )
        self._engine = self._md.engine
        self.size, self.layout = self._engine.config.size, str(_shape(self._md))
        stack.callback(self._stop)

    def _stop(self) -> None:
        for _, array in _levels(self._md):
            array.engine.locks.refusal = self._closed
            array.engine.locks.drain()

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise UsageError(f"{self.path} is an adopted md array, which is read-only; export it, and import the image")

    write = trim = fail = replace = readd = renew = rebuild = start_rebuild = import_image = _refuse
    inject = clear_fault = define_domain = _refuse

    def scrub(
        self, repair: bool = False, *, trust_data: bool = False, progress: Progress = no_progress
    ) -> ScrubReport:
        if repair or trust_data:
            self._refuse()
        total = ScrubReport(lost_bytes=self.status().lost_bytes)
        for name, array in _levels(self._md):
            report = Scrubber(array.engine, False, False).run(progress)
            for key in ("mismatches", "unlocated", "bytes_read", "seconds"):
                setattr(total, key, getattr(total, key) + getattr(report, key))
            total.findings += [msgspec.structs.replace(f, node=_under(name, f.node)) for f in report.findings]
        return total

    def status(self) -> Status:
        return msgspec.structs.replace(_status(self._md, self.path), running=self.running)

    def faults(self) -> list[Fault]:
        return []

    def domains(self) -> dict[str, list[str]]:
        return {}

    @property
    def may_stall(self) -> bool:
        return False

    def flush(self) -> None:
        """Nothing is written."""

    def end_waits(self) -> None:
        """Nothing waits."""
