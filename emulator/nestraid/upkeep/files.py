"""An array's directory: making, opening and renaming its member files."""

import contextlib
import itertools
import os
import re
import resource
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from nestraid.devices.device import DiskError, read_bytes, write_bytes
from nestraid.devices.disk import Disk
from nestraid.devices.file import PAGE, MemberFile, hold, release
from nestraid.devices.remote import LINK_SUFFIX, Remote, keeping_connections, read_link, write_link
from nestraid.errors import NestraidError, UsageError
from nestraid.meta import superblock
from nestraid.meta.assemble import Assembly
from nestraid.meta.bitmap import write_bitmap
from nestraid.meta.config import ADOPTED_FILE, NEXT, STAMP_OFFSET, Config, file_name
from nestraid.meta.found import scan
from nestraid.meta.superblock import Record
from nestraid.stored import sync_directory

_OTHER_FILES = 256
_PIECE = 8 << 20


@contextlib.contextmanager
def held_directory(directory: Path) -> Iterator[int]:
    """Hold the array in a directory against all other processes, and yield the directory's descriptor."""
    if not directory.is_dir():
        scan(directory)  # Raises with the cause.
    fd = os.open(directory, os.O_RDONLY | os.O_DIRECTORY)
    try:
        hold(fd, directory)
        yield fd
    finally:
        release(fd)


def allow_open_files(count: int) -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    needed = count + _OTHER_FILES
    if hard != resource.RLIM_INFINITY and needed > hard:
        raise NestraidError(f"{count} disks need {needed} open files, but the limit is {hard}; raise `ulimit -Hn`")
    wanted = needed + count + len(os.listdir("/proc/self/fd"))  # A replacement opens before the old closes.
    if soft != resource.RLIM_INFINITY and soft < wanted:
        resource.setrlimit(resource.RLIMIT_NOFILE, (wanted if hard < 0 else min(wanted, hard), hard))


def open_disk(path: Path, config: Config, create: bool = False) -> Disk:
    file = (
        Remote(path, read_link(path)) if path.suffix == LINK_SUFFIX else MemberFile(path, config.file_size, create)
    )
    return Disk(file, config.data_offset, config.sums_offset, config.consistency == "journal")


@contextlib.contextmanager
def _connected(uri: str) -> Iterator[Remote]:
    try:
        with contextlib.closing(Remote(Path(), uri)) as remote:
            yield remote
    except DiskError as error:
        raise NestraidError(str(error) if uri in str(error) else f"{uri} cannot be read") from None


def room_of(uris: Iterable[str]) -> int:
    """Return the size of the smallest export."""
    sizes = []
    for uri in uris:
        with _connected(uri) as remote:
            sizes.append(remote.size)
    if not sizes:
        raise UsageError("give the size of a disk, as in --disk-size 64M")
    return min(sizes)


def _check_blank(uri: str, size: int) -> None:
    with _connected(uri) as remote:
        if remote.size < size:
            raise UsageError(f"{uri} has {remote.size} bytes, and a member needs {size}")
        if any(read_bytes(remote, at, min(_PIECE, size - at)).any() for at in range(0, size, _PIECE)):
            raise NestraidError(f"{uri} holds data; a new member must be all zeros")


@keeping_connections()
def blank_disk(path: Path, config: Config, uri: str | None = None) -> Disk:
    """Make a member file or a link, with the pages allocated that a full host must not keep us from writing."""
    try:
        if uri:
            _check_blank(uri, config.file_size)
            write_link(path := path.with_suffix(LINK_SUFFIX), uri)
        disk = open_disk(path, config, create=True)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    except DiskError as error:
        path.unlink()
        raise NestraidError(str(error)) from None
    try:
        write_bitmap(disk.file, [], durable=False)
        for offset in (*superblock.COPIES, STAMP_OFFSET):
            disk.file.reserve(offset, PAGE)
    except BaseException as error:
        discard(disk)
        if isinstance(error, DiskError):
            raise NestraidError(f"{path}: {error}") from error
        raise
    return disk


def discard(disk: Disk) -> None:
    if disk.file.is_at(disk.file.path):
        disk.file.path.unlink()
    disk.file.close()


def create_members(directory: Path, config: Config, record_id: str, uris: Mapping[str, str]) -> None:
    """Make all member files, or none."""
    names = config.slot_names()
    allow_open_files(len(names))
    if directory.exists() and not directory.is_dir():
        raise UsageError(f"{directory} is not a directory; an array needs one of its own")
    made = [path for path in (directory, *directory.parents) if not path.exists()]
    disks: list[Disk] = []
    try:
        directory.mkdir(parents=True, exist_ok=True)
        with held_directory(directory):
            taken = [file.name for file in scan(directory) if file.copies or file.name.endswith(LINK_SUFFIX)]
            taken += [name for name in (*map(file_name, names), ADOPTED_FILE) if os.path.lexists(directory / name)]
            if taken:
                raise NestraidError(
                    f"{directory} already holds an array member, {taken[0]}; choose another directory"
                )
            for uri in uris.values():  # All of them, before one is written.
                _check_blank(uri, config.file_size)
            record = Record(1, record_id, (), False, record_id, {}, exact=True)
            home, packed = directory.stat().st_ino, superblock.pack_record(record)
            for name in names:
                disks.append(blank_disk(directory / file_name(name), config, uris.get(name)))
                for offset in superblock.COPIES:
                    write_bytes(disks[-1].file, offset, superblock.encode(config, name, name, home, packed))
            for disk in disks:
                disk.file.flush()
            sync_directory(directory)
    except BaseException as error:
        for disk in disks:
            for offset in superblock.COPIES if isinstance(disk.file, Remote) else ():
                with contextlib.suppress(DiskError, OSError):  # Leave it blank, for the next attempt.
                    write_bytes(disk.file, offset, bytes(superblock.COPIES[1]))
            discard(disk)
        for path in made:
            with contextlib.suppress(OSError):
                path.rmdir()
        if isinstance(error, DiskError):
            raise NestraidError(f"cannot write in {directory}: {error}") from error
        raise
    for disk in disks:
        disk.file.close()


def create_beside(directory: Path, config: Config, record: Record) -> set[Path]:
    """Make all files of a reshape's new half, or none. The caller holds the directory."""
    names, made = config.slot_names(), set[Path]()
    allow_open_files(len(names))
    home, packed = directory.stat().st_ino, superblock.pack_record(record)
    try:
        for name in names:
            if os.path.lexists(path := directory / (NEXT + file_name(name))):
                set_aside(path)
            with contextlib.closing(blank_disk(path, config).file) as file:
                made.add(path)
                if not file.punch(config.data_offset, config.disk_size):
                    raise NestraidError(f"a reshape punches holes in files, and that does not work in {directory}")
                data = superblock.encode(config, name, record.slot(name).media, home, packed)
                for offset in superblock.COPIES:
                    write_bytes(file, offset, data)
                file.flush()
        sync_directory(directory)
    except BaseException as error:
        remove_all(made)
        if isinstance(error, DiskError):
            raise NestraidError(f"cannot write in {directory}: {error}") from error
        raise
    return made


def remove_all(paths: Iterable[Path]) -> None:
    for path in paths:
        path.unlink(missing_ok=True)


@contextlib.contextmanager
def open_members(directory: Path, assembly: Assembly) -> Iterator[dict[str, Disk]]:
    """Yield each slot's disk. Whatever the dictionary holds in the end is closed."""
    allow_open_files(len(names := assembly.config.slot_names(assembly.record.slots)))
    disks: dict[str, Disk] = {}
    try:
        for name in names:
            if file := assembly.files.get(name):
                disks[name] = open_disk(directory / file.name, assembly.config)
                disks[name].stamp = file.stamp
        yield disks
    except DiskError as error:
        raise NestraidError(f"{error}; try again") from None
    finally:
        for disk in disks.values():
            disk.file.close()


def set_aside(path: Path) -> None:
    names = (path.with_name(f"{path.name}.aside-{number}") for number in itertools.count(1))
    path.rename(next(name for name in names if not os.path.lexists(name)))


def is_named_by_us(name: str) -> bool:
    """Return whether a member's file has a name that we give, and is not a copy or set aside."""
    return bool(re.fullmatch(rf"({NEXT})?(disk|spare)-[\d.sg]+\.img|new-[\d.sg]+-\w+\.img", name))


def name_all(members: dict[str, Disk]) -> None:
    """Rename the files that an earlier reshape could not, since they were away."""
    for slot, disk in members.items():
        if disk.file.path.name.startswith(NEXT):
            give_name(disk, slot, members)


def give_name(disk: Disk, slot: str, members: dict[str, Disk], prefix: str = "") -> None:
    """Rename a file after its slot. A stranger there is moved aside; another member is left alone."""
    path = disk.file.path.with_name(prefix + file_name(slot))
    path = path.with_suffix(LINK_SUFFIX) if isinstance(disk.file, Remote) else path
    if os.path.lexists(path):
        if any(other.file.is_at(path) for other in members.values()):
            return
        set_aside(path)
    if disk.file.is_at(disk.file.path):
        disk.file.path = disk.file.path.rename(path)
