"""Reach the array in a directory, whether another process runs it or not."""

import contextlib
import os
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Self, TypeVar

import msgspec

from nestraid.array import Array, stopped_status
from nestraid.control import client
from nestraid.devices.overlap import overwrites
from nestraid.environment import Progress
from nestraid.errors import UsageError
from nestraid.faults import store
from nestraid.faults.model import Fault
from nestraid.layout.notation import parse
from nestraid.layout.tree import Layout
from nestraid.meta.config import ADOPTED_FILE
from nestraid.meta.found import examine
from nestraid.stored import sync_directory
from nestraid.upkeep.image import ImageReport
from nestraid.upkeep.status import Status

T = TypeVar("T")
_STANDARD = Path("-")


class Access:
    """Calls `Array`'s methods through the control socket, or else on the array opened here."""

    def __init__(self, directory: Path, opener: Callable[[Path], Array] = Array.open) -> None:
        self.directory, self._opener = directory.absolute(), opener
        self.local: Array | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self.local:
            self.local.close()

    def call(
        self,
        result: type[T],
        method: str,
        *args: Any,
        progress: Progress | None = None,
        fd: int | None = None,
        **kwargs: Any,
    ) -> T:
        if not self.local:
            with contextlib.suppress(client.NotRunning):
                return msgspec.convert(
                    client.call(self.directory, method, list(args), kwargs, progress, fd), result
                )
            self.local = self._opener(self.directory)
        if progress:
            kwargs["progress"] = progress
        value: T = getattr(self.local, method)(*(() if fd is None else (fd,)), *args, **kwargs)
        return value

    @property
    def _adopted(self) -> bool:
        return os.path.isfile(self.directory / ADOPTED_FILE)

    def power_on(self, force: bool, keep: str | None, readd: list[str]) -> None:
        """Recover from a power cut: in the process that has kept the array, or else by opening it here."""
        try:
            client.call(self.directory, "power_on", [], {"force": force, "keep": keep, "readd": readd})
        except client.NotRunning:
            self.local = Array.open(self.directory, force=force, keep=keep, readd=readd)

    def status(self) -> Status:
        """Return the status without opening a stopped array."""
        if self.local:
            return self.local.status()
        try:
            reply = client.ask(self.directory, "status")
        except client.NotRunning:
            return stopped_status(self.directory)
        if self._adopted:
            from nestraid.md.adoption import AdoptedStatus

            return msgspec.convert(reply, AdoptedStatus)
        return msgspec.convert(reply, Status)

    def planted(self) -> list[Fault]:
        """Return the faults, without opening a stopped array."""
        if self.local:
            return self.local.faults()
        try:
            return msgspec.convert(client.ask(self.directory, "faults"), list[Fault])
        except client.NotRunning:
            return [] if self._adopted else [fault.public() for fault in store.load(self.directory).faults]

    def faults(self) -> tuple[list[Fault], dict[str, list[str]]]:
        """Return the faults and the failure domains, without opening a stopped array."""
        try:
            domains = self.local.domains() if self.local else client.ask(self.directory, "domains")
        except client.NotRunning:
            if self._adopted:
                return [], {}
            domains = Layout(parse(self.status().layout)).strings | store.load(self.directory).domains
        return self.planted(), domains

    def import_file(self, path: Path, progress: Progress) -> ImageReport:
        """Copy a raw image, or for `-` standard input, to the start of the array."""
        if path == _STANDARD:
            return self.call(ImageReport, "import_image", fd=0, progress=progress)
        if not path.exists() or path.is_dir():
            raise UsageError(f"{path} {'is a directory' if path.exists() else 'does not exist'}; give a raw image")
        with path.open("rb") as file:
            return self.call(ImageReport, "import_image", fd=file.fileno(), progress=progress)

    def export_file(self, path: Path, skip_lost: bool, progress: Progress) -> ImageReport:
        """Write the array to a file, or for `-` to standard output."""
        status = self.status()
        if path != _STANDARD:
            self._refuse_member(path, status)
        with contextlib.nullcontext(1) if path == _STANDARD else replacing(path) as fd:
            return self.call(ImageReport, "export_image", fd=fd, skip_lost=skip_lost, progress=progress)

    def _refuse_member(self, target: Path, status: Status) -> None:
        disks = (disk.path for disk in (*status.members, *status.spares) if os.path.exists(disk.path))
        for disk in disks if target.exists() else ():
            if target.samefile(disk):
                raise UsageError(f"{target} is a member of an array; name another file")
            if overwrites(target.stat(), os.stat(disk)):
                raise UsageError(
                    f"writing to {target} would overwrite {disk}, a disk of the array; name another file"
                )
        if self._adopted:
            from nestraid.md.adoption import refuse_target

            refuse_target(self.directory, target)


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[int]:
    """Yield a descriptor for the new content. A regular file changes only if the block succeeds."""
    if path.is_dir() or not path.parent.is_dir():
        raise UsageError(
            f"{path} is a directory; name a file" if path.is_dir() else f"{path.parent} does not exist"
        )
    if path.exists() and not path.is_file():
        with path.open("wb") as device:
            yield device.fileno()
        return
    path = path.resolve()
    if path.exists() and examine(str(path), path.name).copies:
        raise UsageError(f"{path} is a member of an array; name another file")
    draft = path.with_name(f".nestraid-export-{os.urandom(4).hex()}")
    try:
        with draft.open("xb") as file:
            if path.exists():
                shutil.copymode(path, draft)
            yield file.fileno()
            os.fsync(file.fileno())
        draft.replace(path)
        with contextlib.suppress(PermissionError):  # A directory may let us write, and not read.
            sync_directory(path.parent)
    except PermissionError as error:
        raise OSError(error.errno, error.strerror, str(path.parent)) from None
    finally:
        draft.unlink(missing_ok=True)
