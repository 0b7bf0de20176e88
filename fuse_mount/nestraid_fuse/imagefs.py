"""A FUSE file system in which each crash state is a file that was never written out.

Reads come straight from the write log, or from the recovered array. What a check writes goes to a scratch file that
lies over the image, and is thrown away with the state. So neither costs time in proportion to the image's size.
Each state has a directory of its own, in which a check may also keep other files.
"""

import contextlib
import errno
import itertools
import os
import stat
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyfuse3
import trio
from pyfuse3 import EntryAttributes, FileHandleT, FileInfo, FileNameT, FUSEError, InodeT

from nestraid.crash.images import IMAGE_NAME, Image
from nestraid.errors import NestraidError
from nestraid.ranges import FOREVER, Ranges

_EMPTY = Image(0, lambda _offset, _length: b"", lambda: iter(()))
_one_mount = threading.Lock()
"""pyfuse3 has one mount in a process."""


class _File:
    def __init__(self, image: Image, scratch: Path) -> None:
        self._image, self._scratch, self.size = image, scratch, image.size
        self._own = Ranges((image.size, FOREVER))
        """Where the scratch file counts, and not the image. Beyond its end are zeros."""
        self._fd: int | None = None

    def read(self, start: int, length: int) -> bytes:
        end, pieces = min(self.size, start + length), []
        while start < end:
            own, stop = self._own.at(start)
            length = min(end, stop) - start
            if not own:
                pieces.append(self._image.read(start, length))
            else:
                pieces.append((b"" if self._fd is None else os.pread(self._fd, length, start)).ljust(length, b"\0"))
            start += length
        return b"".join(pieces)

    def write(self, start: int, data: bytes) -> int:
        if self._fd is None:
            with tempfile.TemporaryFile(dir=self._scratch) as file:
                self._fd = os.dup(file.fileno())
        end = start + os.pwrite(self._fd, data, start)
        self._own, self.size = self._own.plus(start, end), max(self.size, end)
        return end - start

    def truncate(self, size: int) -> None:
        if self._fd is not None:
            os.ftruncate(self._fd, size)
        self._own, self.size = self._own.plus(size, FOREVER), size

    def close(self) -> None:
        if self._fd is not None:
            os.close(self._fd)


Directory = dict[bytes, InodeT]


class ImageFileSystem(pyfuse3.Operations):
    """No inode's number is used twice, so a program that outlives its state can touch no other."""

    def __init__(self, scratch: Path) -> None:
        super().__init__()
        self._scratch, self._born_ns = scratch, time.time_ns()
        self._lock = threading.Lock()
        self._numbers = itertools.count(pyfuse3.ROOT_INODE + 1)
        self._states: Directory = {}
        self._nodes: dict[InodeT, _File | Directory] = {pyfuse3.ROOT_INODE: self._states}
        self._families: dict[InodeT, list[InodeT]] = {}
        """For each node of a state, all the nodes of that state."""

    @contextlib.contextmanager
    def showing(self, image: Image) -> Iterator[Path]:
        """Yield the image's path below the mountpoint."""
        with self._lock:
            top = InodeT(next(self._numbers))
            self._nodes[top], self._families[top], self._states[b"%d" % top] = {}, [top], top
            self._add(top, IMAGE_NAME.encode(), _File(image, self._scratch))
        try:
            yield Path(str(top), IMAGE_NAME)
        finally:
            with self._lock:
                del self._states[b"%d" % top]
                for inode in self._families[top]:
                    del self._families[inode]
                    if isinstance(node := self._nodes.pop(inode), _File):
                        node.close()

    @contextlib.contextmanager
    def _request(self) -> Iterator[None]:
        """Any exception but `FUSEError` would end the mount."""
        with self._lock:
            try:
                yield
            except KeyError:
                raise FUSEError(errno.ENOENT) from None
            except FUSEError:
                raise
            except Exception as error:
                raise FUSEError(getattr(error, "errno", None) or errno.EIO) from None

    def _file(self, inode: int) -> _File:
        if not isinstance(node := self._nodes[InodeT(inode)], _File):
            raise FUSEError(errno.EISDIR)
        return node

    def _directory(self, inode: int, changing: bool = False) -> Directory:
        if isinstance(node := self._nodes[InodeT(inode)], _File):
            raise FUSEError(errno.ENOTDIR)
        if changing and node is self._states:
            raise FUSEError(errno.EPERM)
        return node

    def _add(self, parent: InodeT, name: bytes, node: _File | Directory) -> InodeT:
        directory, inode = self._directory(parent, changing=True), InodeT(next(self._numbers))
        directory[name], self._nodes[inode], self._families[inode] = inode, node, self._families[parent]
        self._families[parent].append(inode)
        return inode

    def _attributes(self, inode: InodeT) -> EntryAttributes:
        entry, node = EntryAttributes(), self._nodes[inode]
        entry.st_ino, entry.st_uid, entry.st_gid, entry.st_blksize = inode, os.geteuid(), os.getegid(), 4096
        entry.st_atime_ns = entry.st_mtime_ns = entry.st_ctime_ns = self._born_ns
        if isinstance(node, _File):
            entry.st_mode = pyfuse3.ModeT(stat.S_IFREG | 0o644)
            entry.st_size, entry.st_blocks = node.size, -(-node.size // 512)
        else:
            entry.st_mode = pyfuse3.ModeT(stat.S_IFDIR | 0o755)
        return entry

    async def getattr(self, inode: InodeT, ctx: Any = None) -> EntryAttributes:
        with self._request():
            return self._attributes(inode)

    async def setattr(self, inode: InodeT, attr: Any, fields: Any, fh: Any, ctx: Any) -> EntryAttributes:
        with self._request():
            if fields.update_size:
                self._file(inode).truncate(attr.st_size)
            return self._attributes(inode)

    async def lookup(self, parent_inode: InodeT, name: FileNameT, ctx: Any) -> EntryAttributes:
        with self._request():
            return self._attributes(self._directory(parent_inode)[name])

    async def statfs(self, ctx: Any) -> pyfuse3.StatvfsData:
        with self._request():
            data, host = pyfuse3.StatvfsData(), os.statvfs(self._scratch)
        for name in ("f_bsize", "f_frsize", "f_blocks", "f_bfree", "f_bavail", "f_namemax"):
            setattr(data, name, getattr(host, name))
        return data

    async def opendir(self, inode: InodeT, ctx: Any) -> FileHandleT:
        return FileHandleT(inode)

    async def readdir(self, fh: FileHandleT, start_id: int, token: Any) -> None:
        with self._request():
            for inode, name in sorted((inode, name) for name, inode in self._directory(fh).items()):
                if inode > start_id and not pyfuse3.readdir_reply(
                    token, FileNameT(name), self._attributes(inode), inode
                ):
                    return

    async def mkdir(self, parent_inode: InodeT, name: FileNameT, mode: Any, ctx: Any) -> EntryAttributes:
        with self._request():
            return self._attributes(self._add(parent_inode, name, {}))

    async def create(
        self, parent_inode: InodeT, name: FileNameT, mode: Any, flags: Any, ctx: Any
    ) -> tuple[FileInfo, EntryAttributes]:
        with self._request():
            inode = self._add(parent_inode, name, _File(_EMPTY, self._scratch))
            return FileInfo(fh=FileHandleT(inode)), self._attributes(inode)

    def _remove(self, parent: InodeT, name: FileNameT) -> None:
        directory = self._directory(parent, changing=True)
        if isinstance(node := self._nodes[directory[name]], dict) and node:
            raise FUSEError(errno.ENOTEMPTY)
        del directory[name]

    async def unlink(self, parent_inode: InodeT, name: FileNameT, ctx: Any) -> None:
        with self._request():
            self._remove(parent_inode, name)

    rmdir = unlink

    async def rename(
        self, parent_inode_old: InodeT, name_old: Any, parent_inode_new: InodeT, name_new: Any, flags: Any, ctx: Any
    ) -> None:
        with self._request():
            old, new = (self._directory(parent, changing=True) for parent in (parent_inode_old, parent_inode_new))
            if self._families[parent_inode_old] is not self._families[parent_inode_new]:
                raise FUSEError(errno.EXDEV)
            if flags & pyfuse3.RENAME_EXCHANGE:
                raise FUSEError(errno.EINVAL)
            if name_new in new:
                self._remove(parent_inode_new, name_new)
            new[name_new] = old.pop(name_old)

    async def open(self, inode: InodeT, flags: Any, ctx: Any) -> FileInfo:
        with self._request():
            if flags & os.O_TRUNC:
                self._file(inode).truncate(0)
            return FileInfo(fh=FileHandleT(inode))

    async def read(self, fh: FileHandleT, off: int, size: int) -> bytes:
        with self._request():
            return self._file(fh).read(off, size)

    async def write(self, fh: FileHandleT, off: int, buf: bytes) -> int:
        with self._request():
            return self._file(fh).write(off, buf)

    async def release(self, fh: FileHandleT) -> None:
        """A file lasts as long as its state."""

    releasedir = release

    async def fsync(self, fh: FileHandleT, datasync: bool) -> None:
        """Nothing here is to outlast a crash."""


@contextlib.contextmanager
def mounted(mountpoint: Path, scratch: Path) -> Iterator[ImageFileSystem]:
    """Serve it in a thread. Only other processes may use it: this one could end up waiting for itself."""
    if not _one_mount.acquire(blocking=False):
        raise NestraidError("another crash test of this process has its one FUSE mount")
    with contextlib.ExitStack() as stack:
        stack.callback(_one_mount.release)
        try:
            pyfuse3.init(files := ImageFileSystem(scratch), str(mountpoint), {"subtype=nestraid-states"})
        except RuntimeError:
            raise NestraidError(f"FUSE refused to mount at {mountpoint}") from None
        stack.callback(pyfuse3.close, unmount=True)
        over = os.eventfd(0)
        stack.callback(os.close, over)
        (thread := threading.Thread(target=trio.run, args=(_serve_until, over), daemon=True)).start()
        stack.callback(thread.join)
        stack.callback(os.eventfd_write, over, 1)
        yield files


async def _serve_until(readable: int) -> None:
    async with trio.open_nursery() as nursery:
        nursery.start_soon(pyfuse3.main)
        await trio.lowlevel.wait_readable(readable)
        nursery.cancel_scope.cancel()
