"""A state as the image that a check gets, and plain files of it."""

import contextlib
import fcntl
import os
import stat
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from nestraid import mountinfo
from nestraid.ranges import Ranges

IMAGE_NAME = "image"
_PIECE = 1 << 20


class Image(NamedTuple):
    size: int
    read: Callable[[int, int], bytes]
    """From an offset and a length to the bytes."""
    written: Callable[[], Iterator[tuple[int, int]]]
    """Yields the starts and ends of ranges outside which there are only zeros."""
    lost_bytes: int = 0
    """Of an array that has recovered from a crash: what it can no longer give."""
    forced: bool = False
    """Of such an array: whether it would open only with `force`."""


Present = Callable[[Image], contextlib.AbstractContextManager[Path]]
"""Makes an image a file for as long as a block lasts. What the block does to that file touches no other state."""


def write_image(image: Image, fd: int) -> None:
    """An empty regular file is written sparse; anything else gets the zeros too."""
    info = os.fstat(fd)
    sparse = stat.S_ISREG(info.st_mode) and not info.st_size and not fcntl.fcntl(fd, fcntl.F_GETFL) & os.O_APPEND
    with open(fd, "wb", closefd=False) as file:
        if sparse:
            file.truncate(image.size)
        for start, end in Ranges.of(image.written() if sparse else [(0, image.size)]):
            if sparse:
                file.seek(start)
            for offset in range(start, end, _PIECE):
                file.write(image.read(offset, min(_PIECE, end - offset)))


@contextlib.contextmanager
def copied(scratch: Path, image: Image) -> Iterator[Path]:
    """Present an image as a plain file, in a directory of its own."""
    directory = Path(tempfile.mkdtemp(prefix="state-", dir=scratch))
    try:
        with (directory / IMAGE_NAME).open("xb") as file:
            write_image(image, file.fileno())
        yield directory / IMAGE_NAME
    finally:
        remove_tree(directory)


def remove_tree(directory: Path) -> None:
    """Delete what can be, but stay out of anything that a check has left mounted there."""
    with contextlib.suppress(OSError):
        for path in directory.iterdir():
            with contextlib.suppress(OSError):
                if path.is_symlink() or not path.is_dir():
                    path.unlink()
                elif path not in {mount.mountpoint for mount in mountinfo.mounts()}:
                    remove_tree(path)
        directory.rmdir()
