"""The library and the rebuild beside bare pread and pwrite from Python."""

import functools
import os
import random
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

from nestraid.array import session_of
from nestraid_bench.peers.rounds import Row, Settings, Side, check, compare, timed
from nestraid_bench.peers.subject import Subject, subject

SEQUENTIAL = ("6:8", "5x5", "60", "660", "1/0")
SMALL_WRITES = {"6:8": 3, "5x5:5x5": 4, "660:8x8x2": 9}
"""With the disks that a write reads and writes. At their least widths the nested ones would need fewer reads."""
_BARE = "bare calls"
_BLOCK = 4096


def _small_writes(it: Subject, disks: int, count: int) -> tuple[Side, Side]:
    """Each block is written with what it holds, which costs the engine as much as any other content."""
    rng, scratch, write = random.Random(0), [it.buffer[:_BLOCK].data], it.array.write
    offsets = [rng.randrange(it.size // _BLOCK) * _BLOCK for _ in range(count)]
    ours = [(offset, it.data[offset % it.request :][:_BLOCK].data) for offset in offsets]
    theirs = [(rng.sample(it.fds, disks), rng.randrange(it.disk_size // _BLOCK) * _BLOCK, data) for _, data in ours]

    def through_the_array() -> None:
        for offset, data in ours:
            write(offset, data)

    def bare() -> None:
        for fds, offset, data in theirs:
            for fd in fds:
                os.preadv(fd, scratch, offset)
            for fd in fds:
                os.pwrite(fd, data, offset)

    return timed(through_the_array), timed(bare)


def _in_two_threads(pool: ThreadPoolExecutor, write: Callable[[slice], None], count: int) -> None:
    list(pool.map(write, (slice(count // 2), slice(count // 2, None))))


def _degraded_read(it: Subject) -> float:
    it.array.fail("0")
    seconds = timed(it.read)()
    check(it.buffer.data == it.data.data, "a degraded read gave wrong bytes")
    it.array.readd("0")
    return seconds


def engine(settings: Settings) -> Iterator[Row]:
    def row(what: str, peer: str, ours: Callable[[], object], theirs: Callable[[], object], size: int) -> Row:
        return compare(what, peer, timed(ours), timed(theirs), size / 1e9, "GB/s", settings.rounds)

    for layout in SEQUENTIAL:
        with subject(layout, settings) as it:
            yield row(f"{layout} large read", _BARE, it.read, it.bare_read, it.size)
            yield row(f"{layout} large write", _BARE, it.write, it.bare_write, it.size)
    for layout, disks in SMALL_WRITES.items():
        with subject(layout, settings) as it:
            count = 200 if settings.brief else 5000
            peer = f"{2 * disks} {_BARE}"
            yield compare(
                f"{layout} 4 KiB write", peer, *_small_writes(it, disks, count), count / 1e3, "k/s", settings.rounds
            )
    with subject("6:8", settings) as it, ThreadPoolExecutor(2) as pool:
        for name, write in (("6:8", it.write), (_BARE, it.bare_write)):
            both = functools.partial(_in_two_threads, pool, write, it.requests)
            yield row(f"{name}, two threads", "one thread", both, write, it.size)
        sides = functools.partial(_degraded_read, it), timed(it.read)
        yield compare("6:8 degraded read", "optimal", *sides, it.size / 1e9, "GB/s", settings.rounds)
        with subject("6:8", settings, bare=False, checksums=True) as summed:
            for each in (it, summed):
                each.array.trim(0, each.size)
            it.fill_beside(summed.write)
            yield row("6:8 write with checksums", "without", summed.write, it.write, it.size)


def _bare_rebuild(it: Subject, sources: int) -> float:
    path, piece = it.directory / "bare-new", [it.buffer[: it.piece].data]
    fd = os.open(path, os.O_RDWR | os.O_CREAT)

    def copy() -> None:
        for offset in range(0, it.disk_size, it.piece):
            for source in it.fds[:sources]:
                os.preadv(source, piece, offset)
            os.pwritev(fd, piece, offset)
        os.fdatasync(fd)

    try:
        return timed(copy)()
    finally:
        os.close(fd)
        path.unlink()


def _rebuild(it: Subject) -> float:
    session_of(it.array).renew(it.array.status().members[0].node)
    seconds = timed(it.array.rebuild)()
    report = it.array.status().last_rebuild
    check(report and report.bytes_written == it.disk_size, "a rebuild left something out")
    return seconds


def _bare_scrub(it: Subject) -> None:
    piece = [it.buffer[: it.piece].data]
    for offset in range(0, it.disk_size, it.piece):
        for fd in it.fds:
            os.preadv(fd, piece, offset)


def rebuild(settings: Settings) -> Iterator[Row]:
    for layout, sources in (("6:8", 6), ("5x5", 2)):
        with subject(layout, settings) as it:
            ours, theirs = functools.partial(_rebuild, it), functools.partial(_bare_rebuild, it, sources)
            yield compare(f"{layout} rebuild", _BARE, ours, theirs, it.disk_size / 1e9, "GB/s", settings.rounds)
            sides = timed(it.array.scrub), timed(functools.partial(_bare_scrub, it))
            yield compare(f"{layout} scrub", _BARE, *sides, it.disk_size * it.disks / 1e9, "GB/s", settings.rounds)
