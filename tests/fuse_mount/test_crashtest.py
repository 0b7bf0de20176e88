"""Crash states, their checks, and shrinking."""

import contextlib
import hashlib
import itertools
import os
import random
import shlex
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from typer.testing import CliRunner

from nestraid import NestraidError, UsageError, mountinfo
from nestraid.crash.content import BUCKET, Content
from nestraid.crash.shrinking import shrink
from nestraid.crash.source import named_image
from nestraid.crash.states import State, Tear, parse_state
from nestraid.ranges import Ranges
from nestraid.writelog.logfile import WriteLog
from nestraid_cli.main import app
from nestraid_fuse import crashing, mounts
from nestraid_fuse.crashing import crash_states, crashtest
from serving import until
from support import CHUNK, fill, in_process, nestraid, nestraid_json, noise, whole

PAYLOAD_AT = 8 * CHUNK
POINTER_IS_SOUND = (
    f'[ "$(head -c 1 "$NESTRAID_IMAGE" | tr -d "\\0")" != P ] || '
    f'[ "$(tail -c +{PAYLOAD_AT + 1} "$NESTRAID_IMAGE" | head -c {CHUNK} | tr -d x | wc -c)" = 0 ]'
)


@pytest.fixture
def record(make, scratch):
    """Records a new array, and closes it after the block. `array.log` is the log."""

    @contextlib.contextmanager
    def recording(layout="5:3", filled=False, **options):
        with make(layout, **options) as array:
            array.start = bytes(fill(array)) if filled else bytes(array.size)
            array.log = scratch / f"{array.path.name}.log"
            array.record(array.log)
            yield array

    return recording


def images(log, **options):
    return [(state.image.read_bytes(), state.mark) for state in crash_states(log, **options)]


def image_of(log, name, consistency=None):
    with named_image(log, name, consistency, None) as image:
        return image.read(0, image.size)


@pytest.mark.parametrize("syncs", [False, True])
def test_a_pointer_published_before_its_payload_is_synced_is_caught(nestraid_mount, tmp_path, syncs):
    array = nestraid_mount("5:3", "1M", record=True)
    with array.disk.open("r+b", buffering=0) as disk:
        for number in range(20):
            os.pwrite(disk.fileno(), b"unrelated", (20 + number) * CHUNK)
            if number == 9:
                os.pwrite(disk.fileno(), b"x" * CHUNK, PAYLOAD_AT)
                if syncs:
                    os.fsync(disk.fileno())
        os.pwrite(disk.fileno(), b"P", 0)
        os.fsync(disk.fileno())
    array.close()
    report = nestraid_json(
        "crashtest", array.log, "--check", POINTER_IS_SOUND, "--samples", 48, status=int(not syncs)
    )
    assert report["states"] > 40
    dropped = [[(write["offset"], write["length"]) for write in each["dropped"]] for each in report["failures"]]
    assert dropped == ([] if syncs else [[(PAYLOAD_AT, CHUNK)]])
    for failure in report["failures"]:
        nestraid("replay", array.log, failure["state"], tmp_path / "state.img")
        image = (tmp_path / "state.img").read_bytes()
        assert (len(image), image[:1], image[PAYLOAD_AT], image.count(b"unrelated")) == (2 << 20, b"P", 0, 20)


def test_a_mount_records_overlapping_writes_in_the_order_in_which_they_landed(nestraid_mount):
    def write(seed):
        rng = random.Random(seed)
        with array.disk.open("r+b", buffering=0) as disk:
            for number in range(200):
                os.pwrite(
                    disk.fileno(), rng.randbytes(rng.choice([1, CHUNK, 80 * CHUNK])), rng.randrange(2 * CHUNK)
                )
                if number % 50 == 0:
                    os.fsync(disk.fileno())

    array = nestraid_mount("5:3", "1M")
    array.disk.write_bytes(noise(1 << 20))
    log = array.record()
    with ThreadPoolExecutor() as pool:
        list(pool.map(write, range(3)))
    array.stop_recording()
    assert image_of(log, "end") == array.disk.read_bytes()


def test_few_writes_give_all_their_subsets_and_marks_count_once_durable(record):
    with record() as array:
        array.mark("begun")
        for place in range(3):
            array.write(place, b"\1")
        array.mark("three")
        array.flush()
        array.flush()
        array.write(3, b"\1")
        array.mark("four")
        array.stop_recording()
    subsets = [bytes([*bits, 0]) for bits in itertools.product((0, 1), repeat=3)]
    expected = [(subset, "begun") for subset in subsets[:-1]] + [(b"\1\1\1\0", "three"), (b"\1\1\1\1", "three")]
    assert sorted((image[:4], mark) for image, mark in images(array.log)) == expected


def test_a_flush_does_not_cover_a_write_made_while_it_was_under_way(record):
    with record() as array:
        array.write(0, b"a")
        array._recording.flush(lambda: array.write(1, b"b"))
        array.write(2, b"c")
    seen = {image[:3].replace(b"\0", b".") for image, _ in images(array.log)}
    assert seen == {b"...", b"a..", b".b.", b"ab.", b"a.c", b"abc"}


def test_equal_states_are_checked_once(record):
    with record() as array:
        for value in b"ababab":
            array.write(0, bytes([value]))
            array.write(BUCKET // 2, b"\0")
            array.flush()
        array.trim(0, 1)
    report = crashtest(array.log, lambda image, mark: True)
    assert (report.states, report.failures) == (3, []) and report.skipped_states > 10


def test_each_state_is_one_that_a_crash_allows_and_replays_by_its_name(record):
    rng = random.Random(1)
    with record(filled=True, stripes=2) as array:
        allowed, sectors = {}, range(0, array.size, 512)
        for epoch in range(3):
            array.mark(str(epoch))
            versions = [whole(array)]
            for number in range(9):
                count = rng.randint(1, 8)
                offset, length = 512 * rng.randrange(len(sectors) - count), 512 * count
                array.trim(offset, length) if number == 4 else array.write(offset, rng.randbytes(length))
                versions.append(whole(array))
            array.flush()
            allowed[str(epoch)] = versions
    names = []
    for state in crash_states(array.log, samples=16):
        image = state.image.read_bytes()
        assert all(any(image[at : at + 512] == v[at : at + 512] for v in allowed[state.mark]) for at in sectors)
        assert image_of(array.log, state.name) == image
        names.append(state.name)
    assert len(names) > 40 and any("t" in name for name in names)
    assert names == [state.name for state in crash_states(array.log, samples=16)]
    assert names != [state.name for state in crash_states(array.log, samples=16, seed=1)]
    assert image_of(array.log, "end") == versions[-1] != image_of(array.log, "mark:2") == versions[0]


def test_a_write_that_only_fails_when_torn_is_reported_as_torn(record):
    with record() as array:
        array.write(PAYLOAD_AT, b"other")
        array.write(0, b"x" * CHUNK)
    report = crashtest(array.log, lambda image, _: len(set(image.read_bytes()[:CHUNK])) == 1)
    assert [[(write.number, write.torn) for write in each.dropped] for each in report.failures] == [[(2, True)]]
    for sector, halves in (("2K", 4), ("4K", 2)):
        found = {state.name: state.image.read_bytes() for state in crash_states(array.log, sector=sector)}
        assert len({image[:CHUNK] for image in found.values()}) == halves
        assert all(image_of(array.log, name) == image for name, image in found.items())


def test_content_agrees_with_plain_bytes_and_so_does_its_fingerprint():
    rng, log, size = random.Random(0), bytes(BUCKET) + noise(2 * BUCKET), 3 * BUCKET
    content, plain, prints = Content(lambda at, length: log[at : at + length]), bytearray(size), {}
    edges = [0, 1, BUCKET - 1, BUCKET, BUCKET + 7, 2 * BUCKET, size]
    for _ in range(150):
        before, was = content.copy(), bytes(plain)
        start, end = sorted(rng.sample(edges, 2))
        position = rng.choice([None, start, start, size - (end - start)])
        content.put(start, end, position)
        plain[start:end] = bytes(end - start) if position is None else log[position : position + end - start]
        assert (content.read(0, size), content.read(5, BUCKET), before.read(0, size)) == (
            plain,
            plain[5:][:BUCKET],
            was,
        )
        assert all(plain[a:b] == was[a:b] for a, b in Ranges((0, size)) - content.differences(before))
        assert prints.setdefault(hashlib.md5(plain).digest(), content.fingerprint()) == content.fingerprint()
    assert 20 < len(prints) == len(set(prints.values())) < 150


@pytest.mark.parametrize(
    ("fails", "dropped"),
    [
        (lambda has: has(90) and not has(7), [7]),
        (lambda has: has(90) and not has(7) and not has(41), [7, 41]),
        (lambda has: has(90) and not has(95), [95]),
        (lambda has: has(90), []),
    ],
)
def test_shrinking_leaves_only_the_writes_that_matter(fails, dropped):
    def state_fails(state):
        return fails(lambda place: state.landed.at(place)[0])

    smallest, found = shrink(State(0, Ranges((90, 91)), Tear(7, 1)), 100, state_fails)
    assert (found, state_fails(smallest), smallest.torn) == (dropped, True, None)


def test_names_read_back_and_malformed_ones_are_refused(record):
    for name in ("0", "7:1-3,5t42,9", "m12:2@0.1,2.0", "m3", "2:1t7s4096"):
        assert parse_state(name).name == name
    for name in ("", "1:", "1:0", "1:3-2", "1:1-3,2", "1:1t1,2t1", "1@0", "1:1t1s0", "-1", "1:" + "9" * 5000, "٣"):
        assert parse_state(name) is None
    with record() as array:
        array.mark("ready")
        array.write(0, b"x")
    for name, message in [("9", "0 to 1"), ("0:2", "has 1 writes"), ("redy", "'ready'"), ("m0@7", "no disk")]:
        with pytest.raises(UsageError, match=message):
            image_of(array.log, name)


VANDAL = """
sum=$(cksum < "$NESTRAID_IMAGE") && cd "${NESTRAID_IMAGE%/*}" && [ "$(ls)" = image ] &&
echo "$NESTRAID_STATE $sum" >> "$SEEN" &&
printf fsck | dd of=image bs=1 seek=5 conv=notrunc status=none && [ "$(tail -c +6 image | head -c 4)" = fsck ] &&
truncate -s 7 image && truncate -s 9 image && [ "$(tail -c 4 image | tr '\\0' .)" = fs.. ] &&
mkdir d && cp image d/copy && mv d/copy image && rmdir d &&
echo gone > image && [ "$(cat image)" = gone ] && rm image
"""


@pytest.mark.parametrize("members", [False, True])
def test_a_check_may_do_anything_to_its_image_copied_or_shown_through_fuse(record, scratch, monkeypatch, members):
    if gap := mounts.fuse_gap():
        pytest.skip(gap)
    with record(filled=True) as array:
        array.write(3, b"one")
        array.write(CHUNK, b"two")
    (work := scratch / "work").mkdir()
    seen = []
    for limit, kind in ((1 << 30, "!= fuseblk"), (0, "= fuseblk")):
        monkeypatch.setattr(crashing, "MOST_COPIED_BYTES", limit)
        monkeypatch.setenv("SEEN", str(scratch / f"seen-{limit}"))
        check = f'[ "$(stat -fc %T "$NESTRAID_IMAGE" | sed s/^fuse$/fuseblk/)" {kind} ] && {VANDAL}'
        report = crashtest(array.log, check, members=members, samples=4, jobs=2, directory=work)
        assert report.failures == []
        seen.append(sorted(Path(os.environ["SEEN"]).read_text().splitlines()))
    assert seen[0] == seen[1] and len(seen[0]) == report.states
    assert len({line.split()[1] for line in seen[0]}) >= (2 if members else 4)
    assert not list(work.iterdir()) and not any(m.mountpoint.is_relative_to(work) for m in mountinfo.mounts())


def test_a_state_of_a_large_image_reads_little_of_the_log(record, monkeypatch):
    if gap := mounts.fuse_gap():
        pytest.skip(gap)
    with record(filled=True, stripes=256, chunk=16 * CHUNK) as array:
        for number in range(5):
            array.write(number, b"\1")
    counted, read = [], WriteLog.read
    monkeypatch.setattr(WriteLog, "read", lambda log, at, length: counted.append(length) or read(log, at, length))
    mapping = "import mmap,os; f=open(os.environ['NESTRAID_IMAGE'],'r+b'); mmap.mmap(f.fileno(),4096)[0]=7"
    check = f'[ $NESTRAID_STATE != 0 ] || {shlex.join([sys.executable, "-Sc", mapping])}; echo >> "$NESTRAID_IMAGE"'
    report = crashtest(array.log, check)
    assert (report.states, report.failures) == (32, [])
    assert sum(counted) < 2 * array.size  # Once for the checksums. Copies would make it 33 times.


def test_without_fuse_large_images_are_copied(record, monkeypatch, caplog):
    monkeypatch.setattr(crashing, "MOST_COPIED_BYTES", 0)
    monkeypatch.setattr(mounts, "fuse_gap", lambda: "there is no FUSE")
    with record() as array:
        array.write(0, b"x")
    report = crashtest(array.log, '! grep -q x "$NESTRAID_IMAGE"')
    assert (report.states, report.failed_states, caplog.text.count("there is no FUSE")) == (2, 1, 1)


def is_gone(pid):
    with contextlib.suppress(FileNotFoundError, ProcessLookupError):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] == "Z"
    return True


def test_a_check_that_hangs_fails_and_is_ended_with_its_children(record, scratch):
    with record() as array:
        array.mark("it's $(odd)")
    check = f'sleep 1000 & echo $! > {scratch}/pid; echo "$NESTRAID_MARK"; wait'
    (failure,) = crashtest(array.log, check, timeout="1s").failures
    assert (failure.timed_out, failure.output, failure.dropped) == (True, "it's $(odd)\n", [])
    until(lambda: is_gone(int((scratch / "pid").read_text())))


def test_checks_run_side_by_side_and_an_interrupt_ends_them(record, scratch):
    def interrupt(done, total):
        if next(calls) == 2:
            until(lambda: (scratch / "pids").exists() and (scratch / "pids").read_text().count("\n") == 2)
            raise KeyboardInterrupt

    with record() as array:
        array.write(0, b"x")
        array.write(1, b"y")
    calls, threads = itertools.count(), threading.active_count()
    with pytest.raises(KeyboardInterrupt):
        crashtest(array.log, f"echo $$ >> {scratch}/pids; exec sleep 1000", jobs=2, progress=interrupt)
    assert all(map(is_gone, (scratch / "pids").read_text().split())) and threading.active_count() <= threads


@pytest.mark.parametrize("name", ["HUP", "QUIT"])
def test_a_closed_terminal_leaves_no_check_and_no_file_behind(record, scratch, name):
    with record() as array:
        (scratch / "work").mkdir()
    check = f"echo $$ > {scratch}/pid; kill -{name} $PPID; exec sleep 20"

    def as_in_a_terminal():
        signal.signal(signal.Signals[f"SIG{name}"], signal.SIG_DFL)

    nestraid(
        "crashtest", array.log, "--check", check, "--dir", scratch / "work", status=130, preexec_fn=as_in_a_terminal
    )
    assert is_gone(int((scratch / "pid").read_text())) and not list((scratch / "work").iterdir())


def test_marks_and_a_checks_output_reach_the_terminal_as_text(record, scratch):
    with record() as array:
        for number in range(100):
            array.mark(f"\x1b[2J{number}")
    result = CliRunner().invoke(
        app, ["crashtest", str(array.log), "--check", '! echo "$NESTRAID_MARK"'], color=True
    )
    assert r"> \x1b[2J99" in result.stdout and "\x1b" not in result.stdout
    for name in ("other", "mark:end"):
        with pytest.raises(UsageError, match=r"no state or mark .*2J9', \.\.\., '\\x1b\[2J99', and"):
            in_process("replay", array.log, name, scratch / "image")


def neighbours_are_intact(start):
    """Nothing is ever written to the array's odd chunks, so no crash may change them."""

    def check(image, mark):
        content = image.read_bytes()
        assert all(content[at : at + CHUNK] == start[at : at + CHUNK] for at in range(CHUNK, len(start), 2 * CHUNK))
        assert not mark or content[2 * CHUNK * int(mark) :][:CHUNK] == noise(CHUNK, 1 + int(mark))

    return check


@pytest.mark.parametrize(
    ("consistency", "lose", "hole"),
    [("none", 1, True), ("none", 0, False), ("journal", 1, False), ("bitmap", 1, True)],
)
def test_the_write_hole_shows_below_the_array_and_the_journal_closes_it(record, consistency, lose, hole):
    with record("5:3", filled=True, stripes=3, consistency=consistency) as array:
        for number in range(2):
            array.write(2 * CHUNK * number, noise(CHUNK, 1 + number))
            array.flush()
            array.mark(str(number))
    check = neighbours_are_intact(array.start)
    report = crashtest(array.log, check, members=True, lose=lose, samples=16)
    assert bool(report.failures) == hole and report.states > 10
    for failure in report.failures:
        assert (len(failure.dropped), len(failure.lost_disks), failure.forced) == (1, 1, consistency == "bitmap")
        assert failure.dropped[0].disk not in failure.lost_disks
    if hole:
        image = image_of(array.log, report.failures[0].state)
        assert [image[at : at + CHUNK] == array.start[at : at + CHUNK] for at in (CHUNK, 3 * CHUNK)].count(
            False
        ) == 1
    if (consistency, lose) == ("none", 1):
        assert not crashtest(array.log, check, members=True, lose=1, samples=4, consistency="journal").failures


def test_losing_too_many_disks_fails_without_a_check(record):
    with record(stripes=3) as array:
        pass
    report = crashtest(array.log, "true", members=True, lose=2)
    assert report.failures and all("has lost" in failure.cause for failure in report.failures)
    with pytest.raises(NestraidError, match="has lost"):
        image_of(array.log, report.failures[0].state)


@pytest.mark.parametrize(
    ("check", "options", "message"),
    [
        ("true", {"lose": 1}, "goes with --members"),
        ("true", {"consistency": "none"}, "goes with --members"),
        ("true", {"members": True, "consistency": "jornal"}, "one of none"),
        ("true", {"members": True, "lose": 3}, "from 0 to 2"),
        ("true", {"samples": 0}, "samples must"),
        ("true", {"sector": 500}, "power of two"),
        ("true", {"jobs": 0}, "jobs must"),
        ("true", {"timeout": "0s"}, "timeout must"),
        (" ", {}, "empty"),
        ("./no-such-check", {}, "cannot be run.*not found"),
    ],
)
def test_wrong_options_are_refused(record, check, options, message):
    with record(stripes=3) as array:
        pass
    with pytest.raises(UsageError, match=message):
        crashtest(array.log, check, **options)


def test_the_command_explains_a_failure_and_replay_spares_the_log(record):
    with record() as array:
        array.write(PAYLOAD_AT, b"x" * CHUNK)
        array.write(0, b"P")
    os.truncate(array.log, array.log.stat().st_size - 1)
    result = nestraid("crashtest", array.log, "--check", f"{POINTER_IS_SOUND} || ! echo dangling", status=1)
    for part in (
        "State 0:2: the check exited with 1",
        "Dropped: write 1, 4 KiB at offset 32768",
        "> dangling",
        "FAIL",
    ):
        assert part in result.stdout
    assert "is cut short" in result.stderr
    assert "the log itself" in nestraid("replay", array.log, "end", array.log, status=2).stderr
    assert nestraid("replay", array.log, "0:2", "-", text=False).stdout == b"P".ljust(array.size, b"\0")
