"""Recording: the log tells the array's true content, whatever happens."""

import contextlib
import errno
import os
import random
import struct
import threading
import tracemalloc
import zlib

import pytest

from nestraid import DataLoss, NestraidError, PowerCut, UsageError
from nestraid.crash.points import content_at, points
from nestraid.writelog.logfile import Kind, WriteLog
from support import CHUNK, K, fill, flip, noise, whole


def replayed(path, mark=None):
    with contextlib.closing(WriteLog(path)) as log:
        return content_at(log, mark).read(0, log.header.size)


def kinds(path):
    with contextlib.closing(WriteLog(path)) as log:
        return [entry.kind for entry in log.entries()]


@pytest.mark.parametrize("layout", ["5:4", "3:3", "concat:3"])
def test_the_log_replays_to_the_arrays_content_at_each_mark(make, scratch, layout):
    array, rng, expected = make(layout, stripes=80), random.Random(0), {}
    array.write(array.size - 5 * CHUNK + 7, noise(2 * CHUNK))
    array.record(scratch / "log")
    for number in range(60):
        array.mark(f"m{number}")
        expected[f"m{number}"] = whole(array)
        length = rng.choice([1, 511, CHUNK, 100 * CHUNK + 1])
        offset = rng.randrange(array.size - length)
        array.trim(offset, length) if number % 5 == 4 else array.write(offset, noise(length, number))
        if number % 7 == 0:
            array.flush()
    (scratch / "image").write_bytes(noise(3 * CHUNK, 99))
    with (scratch / "image").open("rb") as image:
        array.import_image(image.fileno())
    expected[None] = whole(array)
    array.close()
    assert {mark: replayed(scratch / "log", mark) for mark in expected} == expected
    assert kinds(scratch / "log")[-2:] == [Kind.FLUSH, Kind.END]


def test_a_huge_empty_array_makes_a_small_log(make, scratch):
    array = make("5:3", stripes=1 << 26)
    array.write(array.size // 2, b"far out")
    array.record(scratch / "log")
    array.trim(0, 1 << 30)
    array.stop_recording()
    assert (scratch / "log").stat().st_size < 2 * CHUNK
    with contextlib.closing(WriteLog(scratch / "log")) as log:
        assert content_at(log, None).read(array.size // 2, 7) == b"far out"


def test_threads_that_overwrite_each_other_while_the_recording_begins(make, scratch):
    array, recording = make("5:3"), threading.Event()

    def write(seed):
        rng, left = random.Random(seed), 100
        while left := left - recording.is_set():
            array.write(rng.randrange(4 * CHUNK), rng.randbytes(CHUNK))

    threads = [threading.Thread(target=write, args=[seed]) for seed in range(4)]
    for thread in threads:
        thread.start()
    try:
        array.record(scratch / "log")
    finally:
        recording.set()
        for thread in threads:
            thread.join()
    assert replayed(scratch / "log") == whole(array)


def test_a_write_that_fails_is_logged_as_what_it_has_left(make, scratch):
    array = make("0:2")
    content = fill(array)
    array.record(scratch / "log")
    array.fail("1")
    with pytest.raises(DataLoss):
        array.write(0, b"x" * 2 * CHUNK)
    assert replayed(scratch / "log")[: 2 * CHUNK] == array.read(0, CHUNK) + content[CHUNK : 2 * CHUNK]


@pytest.mark.parametrize("length", [CHUNK, 256 * K])
def test_the_recording_goes_on_through_a_power_cut(make, scratch, length):
    array = make("5:3", stripes=64)
    array.record(scratch / "log")
    fill(array)
    array.mark("kept")
    array.inject("array", "power-cut", at_write=30)
    with contextlib.suppress(PowerCut):
        for number in range(40):
            array.write(number * CHUNK, noise(length, number + 1))
            array.mark("in doubt")
    for refused in (lambda: array.write(0, bytes(length)), array.flush, lambda: array.mark("never")):
        with pytest.raises(PowerCut):
            refused()
    assert array.status().power_off
    array.power_on()
    array.write(array.size - 5, b"after")
    array.flush()
    assert (replayed(scratch / "log"), array.status().power_off) == (whole(array), False)
    with contextlib.closing(WriteLog(scratch / "log")) as log:
        assert [point.mark for point in points(log)] == ["", "kept", "kept", "kept"]


def test_a_log_cut_short_anywhere_replays_up_to_its_last_whole_entry(make, scratch):
    array, path = make("1:2", stripes=1, chunk=512), scratch / "log"
    array.write(0, b"start")
    array.record(path)
    versions = {path.stat().st_size: whole(array)}
    for number in range(3):
        array.write(number, noise(20, number))
        versions[path.stat().st_size] = whole(array)
        array.flush()
    array.close()
    for length in reversed(range(path.stat().st_size)):
        os.truncate(path, length)
        if whole_entries := [size for size in versions if size <= length]:
            assert replayed(path) == versions[max(whole_entries)]
        else:
            with pytest.raises(NestraidError, match=r"cut short|no write log"):
                replayed(path)


def test_no_damaged_byte_of_a_log_gives_a_content_that_never_was(make, scratch):
    array, path = make("1:2", stripes=1, chunk=512), scratch / "log"
    array.record(path)
    versions = [whole(array)]
    for number in range(3):
        array.write(number, noise(20, number))
        versions.append(whole(array))
    array.close()
    outcomes = set()
    for offset in range(path.stat().st_size):
        flip(path, offset)
        try:
            outcomes.add(versions.index(replayed(path)))
        except NestraidError as error:
            outcomes.add("newer" if "upgrade nestraid" in str(error) else "refused")
        flip(path, offset)
    assert outcomes == {"newer", "refused", 0, 1, 2, 3}


def test_a_log_of_version_1_made_by_the_manual_is_read(scratch):
    def entry(kind, offset=0, data=b"", length=0):
        rest = struct.pack("<HHQQ", kind, 0, offset, length or len(data)) + data
        return struct.pack("<I", zlib.crc32(rest)) + rest

    header = b'{"size":512,"layout":"raid1:2","disk_size":512,"chunk":512,"consistency":"none","checksums":false}'
    log = b"NRWRITES" + struct.pack("<III", 1, len(header), zlib.crc32(header)) + header
    log += entry(1, 0, b"start") + entry(2) + entry(3, 0, b"S") + entry(6, 0, b"m") + entry(4, 3, length=2)
    (scratch / "log").write_bytes(
        log + entry(5, len(log)) + entry(3, 1, b"XX") + entry(7) + entry(1, 1, b"Xa") + entry(8)
    )
    assert (replayed(scratch / "log", "m")[:5], replayed(scratch / "log")[:5]) == (b"Start", b"SXa\0\0")
    with contextlib.closing(WriteLog(scratch / "log")) as opened:
        found = [(len(point.pending), point.mark) for point in points(opened)]
        assert (opened.complete, found) == (True, [(2, ""), (1, "m"), (0, "m")])


def test_a_full_host_ends_the_recording_and_not_the_array(make, scratch, monkeypatch):
    def full(fd, buffers):
        os.write(fd, buffers[0])
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    array = make("5:3", events=(events := []))
    array.record(scratch / "log")
    array.write(0, b"logged")
    with monkeypatch.context() as patch:
        patch.setattr(os, "writev", full)
        array.write(0, b"missed")
    array.write(6, b" and more")
    assert (array.read(0, 15), events[-1]["event"]) == (b"missed and more", "recording-failed")
    for call in (lambda: array.mark("m"), array.stop_recording):
        with pytest.raises(NestraidError, match="stopped early: No space"):
            call()
    assert (replayed(scratch / "log")[:8], kinds(scratch / "log")[-1]) == (b"logged\0\0", Kind.WRITE)


def test_what_cannot_be_recorded_is_refused_and_leaves_no_log(make, scratch):
    array = make("0:2")
    fill(array)
    (scratch / "precious").write_text("kept")
    with pytest.raises(UsageError, match="not overwritten"):
        array.record(scratch / "precious")
    with pytest.raises(UsageError, match="not being recorded"):
        array.mark("m")
    array.record(scratch / "first")
    with pytest.raises(UsageError, match="already"):
        array.record(scratch / "log")
    for name in ("", "a\0b", "x" * 5000):
        with pytest.raises(UsageError, match="a mark's name"):
            array.mark(name)
    array.stop_recording()
    array.inject("0", "latent")
    for error in (DataLoss, NestraidError):  # The first try finds the bad sector.
        with pytest.raises(error, match="lost"):
            array.record(scratch / "log")
    assert ((scratch / "precious").read_text(), (scratch / "log").exists()) == ("kept", False)


def test_memory_does_not_grow_with_the_log(make, scratch):
    array, block, used = make("5:3"), noise(K), []
    array.record(scratch / "log")
    tracemalloc.start()
    try:
        for _ in range(3):
            for number in range(1000):
                array.write(number % 40 * CHUNK, block)
            used.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    assert used[2] - used[1] < 4000  # A single pointer for each write would be twice that.
