"""Recording: the log tells the array's true content, whatever happens."""

import contextlib
import itertools
import json
import os
import random
import resource
import struct
import threading
import tracemalloc

import pytest

from nestraid import DataLoss, NestraidError, PowerCut, UsageError
from nestraid.array import recording_of, session_of
from nestraid.crash.points import content_at, points
from nestraid.crash.states import draw_states
from nestraid.writelog.checksum import crc32c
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


def slow_crc32c(data):
    crc = 0xFFFFFFFF
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ (crc & 1) * 0x82F63B78
    return crc ^ 0xFFFFFFFF


def entry(kind, offset=0, data=b"", length=0):
    rest = struct.pack("<HHQQ", kind, 0, offset, length or len(data)) + data
    return struct.pack("<I", slow_crc32c(rest)) + rest


def heading(size=512, layout="raid1:2", version=1):
    fields = {"disk_size": 512, "chunk": 512, "consistency": "none", "checksums": False}
    header = json.dumps({"size": size, "layout": layout, **fields}).encode()
    return b"NRWRITES" + struct.pack("<III", version, len(header), slow_crc32c(header)) + header


@pytest.mark.parametrize("length", [0, 9, 1023, 1024, 5 * K + 1, 65 * K + 3])
def test_the_checksum_is_crc32c_however_it_is_cut(length):
    data = bytes(noise(length))
    assert crc32c(b"123456789") == 0xE3069283
    assert {crc32c(data[at:], crc32c(data[:at])) for at in (0, 1, length // 2)} == {slow_crc32c(data)}


@pytest.mark.parametrize(
    "odd",
    [entry(6, 0, b"a\0b"), entry(6), entry(2), entry(9, 0, b"x"), entry(5, 1 << 40), entry(3, 512, b"x"), entry(8)],
    ids=["zero in a mark", "empty mark", "second start", "disk's write", "flush ahead", "beyond", "early end"],
)
def test_a_log_ends_at_an_entry_that_no_recording_makes(scratch, odd):
    (scratch / "log").write_bytes(heading() + entry(2) + entry(3, 0, b"a") + odd + entry(3, 1, b"b") + entry(8))
    with contextlib.closing(WriteLog(scratch / "log")) as log:
        assert (log.writes, log.complete, log.bytes_left_out > 0) == (1, False, True)


@pytest.mark.parametrize("odd", [{"size": -1}, {"size": 1 << 63}, {"layout": "\x1b[2J"}, {"version": 0}])
def test_a_header_that_no_recording_makes_is_refused(scratch, odd):
    (scratch / "log").write_bytes(heading(**odd) + entry(2) + entry(8))
    with pytest.raises(NestraidError, match="is damaged"):
        WriteLog(scratch / "log")


@pytest.mark.parametrize("seed", range(40))
def test_with_flushes_side_by_side_the_states_are_just_those_that_a_crash_can_leave(scratch, seed):
    """The oracle tries a crash after each entry. Write n sets byte n, so a state is a set of writes."""
    rng, log = random.Random(seed), heading() + entry(2)
    made, flushed, asked, marks, moments = 0, 0, [], [("", 0)], []
    for step in range(16):
        action = rng.choice(["write", "write", "mark", "ask", "answer"])
        if action == "write" and made < 6:
            log, made = log + entry(3, made, b"\1"), made + 1
        elif action == "mark":
            log += entry(6, 0, b"%d" % step)
            marks.append((str(step), made))
        elif action == "ask":
            asked.append((len(log), made))
        elif action == "answer" and asked:
            length, covered = asked.pop(rng.randrange(len(asked)))
            log, flushed = log + entry(5, length), max(flushed, covered)
        moments.append((flushed, made, [name for name, before in marks if before <= flushed][-1]))
    possible, needed = set(), set()
    for flushed, made, mark in moments:
        for fates in itertools.product((0, 1), repeat=made - flushed):
            possible.add(state := (bytes([1] * flushed + list(fates)).ljust(6, b"\0"), mark))
            needed |= {state} if not all(fates) else set()  # With all its writes, it may get a later mark.
    (scratch / "log").write_bytes(log)
    with contextlib.closing(WriteLog(scratch / "log")) as opened:
        found = {
            (state.content(point).read(0, 6), point.mark)
            for point in points(opened)
            for state in draw_states(point, 64, 512, 0, (), 0)
        }
    assert needed <= found <= possible
    assert {content for content, _ in found} == {content for content, _ in possible}


def test_a_flush_does_not_vouch_for_a_large_write_that_the_array_has_refused(make, scratch, monkeypatch):
    array, flushing = make("5:3", stripes=64), threading.Thread(target=lambda: array.flush())
    array.record(scratch / "log")
    read_into = session_of(array).read_into

    def refuse(offset, data):
        raise NestraidError("refused")

    def read_after_a_flush(offset, buffer):
        flushing.start()
        flushing.join(0.2)
        read_into(offset, buffer)

    monkeypatch.setattr(session_of(array), "write", refuse)
    monkeypatch.setattr(session_of(array), "read_into", read_after_a_flush)
    with pytest.raises(NestraidError, match="refused"):
        array.write(0, b"x" * 256 * K)
    flushing.join()
    with contextlib.closing(WriteLog(scratch / "log")) as log:
        assert {point.durable.read(0, 1) for point in points(log)} == {b"\0"}


def test_no_write_is_left_out_before_the_recording_has_ended(make, scratch, monkeypatch):
    array = make("5:3")
    array.record(scratch / "log")
    end = recording_of(array).end
    monkeypatch.setattr(recording_of(array), "end", lambda: (array.write(0, b"last"), end()))
    array.stop_recording()
    assert replayed(scratch / "log")[:4] == b"last"


def test_a_small_write_from_python_is_logged_by_compiled_code(make, scratch, monkeypatch):
    array = make("5:3")
    array.record(scratch / "log")
    for _ in range(2):  # The first marks the bitmap, and makes the plan.
        array.write(0, noise(CHUNK, 1))
    monkeypatch.setattr(recording_of(array), "change", None)
    array.write(0, noise(CHUNK, 2))
    assert replayed(scratch / "log")[:CHUNK] == noise(CHUNK, 2) == array.read(0, CHUNK)


def test_a_log_of_version_1_made_by_the_manual_is_read(scratch):
    log = heading()
    log += entry(1, 0, b"start") + entry(2) + entry(3, 0, b"S") + entry(6, 0, b"m") + entry(4, 3, length=2)
    (scratch / "log").write_bytes(
        log + entry(5, len(log)) + entry(3, 1, b"XX") + entry(7) + entry(1, 1, b"Xa") + entry(8)
    )
    assert (replayed(scratch / "log", "m")[:5], replayed(scratch / "log")[:5]) == (b"Start", b"SXa\0\0")
    with contextlib.closing(WriteLog(scratch / "log")) as opened:
        found = [(len(point.pending), point.mark) for point in points(opened)]
        assert (opened.complete, found) == (True, [(2, ""), (1, "m"), (0, "m")])


@pytest.mark.parametrize("room", [0, 10])
@pytest.mark.parametrize("consistency", ["none", "journal"])  # Logged by compiled code, and by Python.
def test_a_full_host_ends_the_recording_and_not_the_array(make, scratch, consistency, room):
    array = make("5:3", events=(events := []), consistency=consistency)
    array.record(scratch / "log")
    while (scratch / "log").stat().st_size < (array.path / "disk-0.img").stat().st_size:
        array.write(0, bytes(array.size))  # So that the limit below spares the members.
    array.write(0, b"logged")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, ((scratch / "log").stat().st_size + room, limits[1]))
    try:
        array.write(0, b"missed")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    array.write(6, b" and more")
    assert (array.read(0, 15), events[-1]["event"]) == (b"missed and more", "recording-failed")
    for call in (lambda: array.mark("m"), array.stop_recording):
        with pytest.raises(NestraidError, match=r"stopped early: (No space|File too large)"):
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
    for name in ("", "a\0b", "x" * 5000, "\ud800"):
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
