"""What the files in a directory say about themselves."""

import contextlib
import os
from dataclasses import dataclass, field
from pathlib import Path

from nestraid.devices.device import Device, Gone, Medium, read_bytes
from nestraid.devices.remote import LINK_SUFFIX, Remote, read_link
from nestraid.errors import UsageError
from nestraid.meta import superblock
from nestraid.meta.stamp import Read, Testimony, read_stamp, read_testimony
from nestraid.meta.superblock import Superblock


@dataclass(frozen=True)
class Found:
    """A file, with those of its superblock's copies that are intact."""

    name: str
    size: int
    copies: tuple[Superblock, ...]
    stamp: int = 0
    testimony: Testimony = field(default_factory=Testimony)
    intact: int | None = None
    """If it has a scar: the bytes of its data area that were left when it was cut short."""

    @property
    def confirmed(self) -> Superblock:
        """The copy that is written last, so that every disk then in service has its record."""
        return self.copies[-1]

    @property
    def ids(self) -> set[str]:
        return {copy.record.id for copy in self.copies}


def scan(directory: Path, skipping: frozenset[Path] = frozenset()) -> list[Found]:
    """Read the superblocks of all files in a directory."""
    if not directory.is_dir():
        cause = "is not a directory" if directory.exists() else "does not exist"
        raise UsageError(f"{directory} {cause}; give the directory that `nestraid create` made")
    found = []
    for entry in sorted(os.scandir(directory), key=lambda entry: entry.name):
        try:
            if entry.is_file() and not (skipping and Path(entry.path) in skipping):
                found.append(examine(entry.path, entry.name))
        except FileNotFoundError:
            continue
        except PermissionError:
            if entry.name.endswith(".img"):
                raise
    return found


def examine(path: str, name: str) -> Found:
    if not name.endswith(LINK_SUFFIX):
        with open(path, "rb", buffering=0) as file:
            return _found(path, name, os.fstat(file.fileno()).st_size, _file_reader(file.fileno()))
    try:
        with contextlib.closing(Remote(Path(path), read_link(Path(path)))) as remote:
            return examine_open(remote)
    except Gone:
        return Found(name, 0, ())


def examine_open(medium: Medium) -> Found:
    """Like `examine`, for the very file or connection that will serve."""
    if isinstance(medium, Remote):
        return _found(str(medium.path), medium.path.name, medium.size, reader(medium))
    return _found(str(medium.path), medium.path.name, os.fstat(medium.fd).st_size, _file_reader(medium.fd))


def reader(device: Device) -> Read:
    return lambda offset, length: read_bytes(device, offset, length).tobytes()


def _file_reader(fd: int) -> Read:
    def read(offset: int, length: int) -> bytes:
        try:
            return os.pread(fd, length, offset)
        except OSError:
            return b""

    return read


def _found(path: str, name: str, size: int, read: Read) -> Found:
    copies = tuple(filter(None, (superblock.fetch(read, offset, path) for offset in superblock.COPIES)))
    if not copies:
        return Found(name, size, ())
    stamp = read_stamp(read)
    return Found(name, size, copies, stamp.count, read_testimony(read), stamp.intact)
