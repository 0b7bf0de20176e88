"""A file system of one file, `disk`, that behaves like a block device: programs can neither grow nor shrink it.

The file's content never passes here; see `channel`.
"""

import errno
import os
import stat
import time
from typing import Any

import pyfuse3
from pyfuse3 import EntryAttributes, FileHandleT, FileInfo, FileNameT, FUSEError, InodeT

from nestraid.front.blocks import Blocks

DISK = InodeT(pyfuse3.ROOT_INODE + 1)
DISK_NAME = FileNameT(b"disk")


class DiskFileSystem(pyfuse3.Operations):
    enable_writeback_cache = False

    def __init__(self, array: Blocks, page_cache: bool) -> None:
        super().__init__()
        self._array, self._page_cache, self._born_ns = array, page_cache, time.time_ns()

    async def getattr(self, inode: InodeT, ctx: Any = None) -> EntryAttributes:
        entry = EntryAttributes()
        entry.st_ino, entry.st_uid, entry.st_gid = inode, os.geteuid(), os.getegid()
        entry.st_atime_ns = entry.st_mtime_ns = entry.st_ctime_ns = self._born_ns
        entry.st_blksize = 4096
        entry.attr_timeout = 1 if self._page_cache else 0  # The array may grow. A cache asks at each read.
        if inode == DISK:
            entry.st_mode, entry.st_nlink = pyfuse3.ModeT(stat.S_IFREG | 0o600), 1
            entry.st_size, entry.st_blocks = self._array.size, self._array.size // 512
        else:
            entry.st_mode, entry.st_nlink = pyfuse3.ModeT(stat.S_IFDIR | 0o755), 2
        return entry

    async def setattr(self, inode: InodeT, attr: Any, fields: Any, fh: Any, ctx: Any) -> EntryAttributes:
        """Truncation, which dd asks for, succeeds and changes nothing."""
        if fields.update_mode or fields.update_uid or fields.update_gid:
            raise FUSEError(errno.EPERM)
        if fields.update_size and attr.st_size > self._array.size:
            raise FUSEError(errno.EFBIG)
        return await self.getattr(inode)

    async def lookup(self, parent_inode: InodeT, name: FileNameT, ctx: Any) -> EntryAttributes:
        if name != DISK_NAME:
            raise FUSEError(errno.ENOENT)
        return await self.getattr(DISK)

    async def opendir(self, inode: InodeT, ctx: Any) -> FileHandleT:
        return FileHandleT(inode)

    async def readdir(self, fh: FileHandleT, start_id: int, token: Any) -> None:
        if not start_id:
            pyfuse3.readdir_reply(token, DISK_NAME, await self.getattr(DISK), 1)

    async def releasedir(self, fh: FileHandleT) -> None:
        """There is nothing to release."""

    async def statfs(self, ctx: Any) -> pyfuse3.StatvfsData:
        data = pyfuse3.StatvfsData()
        data.f_bsize = data.f_frsize = 512
        data.f_blocks, data.f_files, data.f_namemax = self._array.size // 512, 2, 255
        return data

    async def open(self, inode: InodeT, flags: Any, ctx: Any) -> FileInfo:
        # A cache would hide faults and flatter benchmarks.
        return FileInfo(fh=FileHandleT(inode), direct_io=not self._page_cache, keep_cache=False)

    async def release(self, fh: FileHandleT) -> None:
        """There is nothing to release."""

    async def create(self, *_: Any, **__: Any) -> Any:
        raise FUSEError(errno.EPERM)

    mkdir = mknod = unlink = rename = link = symlink = create
