"""The mount's ceiling: pyfuse3 hands each request to one plain file. Run with FILE MOUNTPOINT."""

import os
import sys
from types import SimpleNamespace
from typing import Any

import pyfuse3
import trio

from nestraid_fuse.filesystem import DiskFileSystem


class PassThrough(DiskFileSystem):
    def __init__(self, fd: int) -> None:
        only_size: Any = SimpleNamespace(size=os.fstat(fd).st_size)
        super().__init__(only_size, page_cache=False)
        self._fd = fd

    async def read(self, fh: Any, off: int, size: int) -> bytes:
        return os.pread(self._fd, size, off)

    async def write(self, fh: Any, off: int, buf: bytes) -> int:
        return os.pwrite(self._fd, buf, off)

    async def fsync(self, fh: Any, datasync: bool) -> None:
        os.fdatasync(self._fd)


if __name__ == "__main__":
    pyfuse3.init(PassThrough(os.open(sys.argv[1], os.O_RDWR)), sys.argv[2], {"default_permissions"})
    try:
        print("mounted", flush=True)
        trio.run(pyfuse3.main)
    finally:
        pyfuse3.close()
