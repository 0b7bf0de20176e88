"""The library and the rebuild beside bare pread and pwrite from Python."""

import functools
import os
import random
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

from nestraid.array import Array, session_of
from nestraid_bench.peers.rounds import Row, Settings, Side, check, compare, timed
from nestraid_bench.peers.subject import Subject, subject
from nestraid_bench.workloads.buffers import aligned_noise

SEQUENTIAL = ("6:8", "5x5", "60", "660", "1/0")
SMALL_WRITES = {"6:8": 3, "5x5:5x5": 4, "660:8x8x2": 9}
"""With the disks that a write reads and writes. At their least widths the nested ones would need fewer reads."""
_BARE = "bare calls"
_BLOCK = 4096
_AGAINST_ITSELF = "6:8, two threads", f"{_BARE}, two threads", "6:8 degraded read", "6:8 write with checksums"
_JOURNAL_ROW, _JOURNAL_WRITERS, _ON_DISK = "6:8 journal, eight writers", 8, "/var/tmp"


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


def _journal_writers(settings: Settings) -> Row:
    """This one runs on a disk, since in memory a durable write costs nothing."""
    count, data = 16 if settings.brief else 400, aligned_noise(_BLOCK)
    with (
        tempfile.TemporaryDirectory(prefix="nestraid-bench-", dir=settings.directory or _ON_DISK) as scratch,
        Array.create(scratch, "6:8", "8M", consistency="journal") as array,
        ThreadPoolExecutor(_JOURNAL_WRITERS) as pool,
    ):
        array.write(0, bytes(array.size))
        offsets = random.Random(0).sample(range(0, array.size, _BLOCK), count)

        def write_all(share: list[int]) -> None:
            for offset in share:
                array.write(offset, data)

        def write(writers: int) -> None:
            list(pool.map(write_all, (offsets[first::writers] for first in range(writers))))

        sides = (timed(functools.partial(write, writers)) for writers in (_JOURNAL_WRITERS, 1))
        row = compare(_JOURNAL_ROW, "one writer", next(sides), next(sides), count / 1e3, "k/s", settings.rounds, 3)
        check(all(array.read(at, _BLOCK) == data.data for at in offsets), "a logged write is missing")
        check(not array.scrub().mismatches, "logged writes have left wrong checks")
        return row


def engine(settings: Settings) -> Iterator[Row]:
    def row(what: str, peer: str, ours: Callable[[], object], theirs: Callable[[], object], size: int) -> Row:
        return compare(what, peer, timed(ours), timed(theirs), size / 1e9, "GB/s", settings.rounds)

    for layout in SEQUENTIAL:
        if any(settings.wants(f"{layout} large {way}") for way in ("read", "write")):
            with subject(layout, settings) as it:
                yield row(f"{layout} large read", _BARE, it.read, it.bare_read, it.size)
                yield row(f"{layout} large write", _BARE, it.write, it.bare_write, it.size)
    for layout, disks in SMALL_WRITES.items():
        if settings.wants(what := f"{layout} 4 KiB write"):
            with subject(layout, settings) as it:
                count = 200 if settings.brief else 5000
                sides = _small_writes(it, disks, count)
                yield compare(what, f"{2 * disks} {_BARE}", *sides, count / 1e3, "k/s", settings.rounds, 1.0)
    if settings.wants(_JOURNAL_ROW):
        yield _journal_writers(settings)
    if not any(map(settings.wants, _AGAINST_ITSELF)):
        return
    with subject("6:8", settings) as it, ThreadPoolExecutor(2) as pool:
        ours, bare, degraded, summing = _AGAINST_ITSELF
        for what, write in ((ours, it.write), (bare, it.bare_write)):
            both = functools.partial(_in_two_threads, pool, write, it.requests)
            yield row(what, "one thread", both, write, it.size)
        sides = functools.partial(_degraded_read, it), timed(it.read)
        yield compare(degraded, "optimal", *sides, it.size / 1e9, "GB/s", settings.rounds)
        with subject("6:8", settings, bare=False, checksums=True) as summed:
            for each in (it, summed):
                each.array.trim(0, each.size)
            it.fill_beside(summed.write)
            yield row(summing, "without", summed.write, it.write, it.size)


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
            written = it.disk_size / 1e9
            yield compare(f"{layout} rebuild", _BARE, ours, theirs, written, "GB/s", settings.rounds, 0.9)
            sides = timed(it.array.scrub), timed(functools.partial(_bare_scrub, it))
            yield compare(f"{layout} scrub", _BARE, *sides, written * it.disks, "GB/s", settings.rounds, 0.85)
