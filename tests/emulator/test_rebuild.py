import itertools
import subprocess
import sys
import time

import pytest

from nestraid.engine import datapath
from nestraid.environment import Environment
from support import CHUNK, assert_sound, crash, data_area, fill, lost_of, member, put, reopened, states, whole


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    """So that the rebuild of a small array has many steps."""
    monkeypatch.setattr(datapath, "BATCH_BYTES", 16 * CHUNK)


def renew(array, *nodes):
    array.fail(*nodes)
    array.replace(*nodes)


def test_all_495_sets_of_four_disks_of_5x5(make):
    names, fatal = [f"{group}.{disk}" for group in range(3) for disk in range(4)], []
    for failed in itertools.combinations(names, 4):
        with make("5x5:3x4", stripes=12) as array:
            content = fill(array)
            array.fail(*failed)
            lost = lost_of(array, content)
            assert lost == array.status().lost
            array.replace(*failed)
            array.rebuild()
            if lost:
                fatal.append(failed)
                assert lost_of(array, content) == lost
            else:
                assert_sound(array, content)
    assert len(fatal) == 18
    assert all(len({name[0] for name in failed}) == len({name[2] for name in failed}) == 2 for failed in fatal)


def test_a_rebuild_uses_the_lowest_level_and_reports_its_bytes(make):
    array = make("5x5:3x4")
    fill(array)
    before = data_area(member(array, "1.2"))
    renew(array, "1.2")
    report = array.rebuild()
    assert (report.nodes, report.bytes_read, report.bytes_written) == (["1.2"], 3 * 24 * CHUNK, 24 * CHUNK)
    assert {m.node for m in array.status().members if m.bytes_read} == {"1.0", "1.1", "1.3"}
    assert data_area(member(array, "1.2")) == before


def test_what_was_never_written_is_skipped(make):
    array = make("6", stripes=1024)
    content = bytearray(array.size)
    put(array, content, array.size // 2, 100)
    renew(array, "0", "1")
    report = array.rebuild()
    assert report.bytes_skipped + report.bytes_written == 2 * 1024 * CHUNK
    assert report.bytes_written <= 2 * 32 * CHUNK
    assert_sound(array, content)


@pytest.mark.parametrize("stop", [lambda array: array.close(), crash], ids=["closed", "crashed"])
def test_a_rebuild_resumes_after_a_restart(make, stop):
    array = make("5x5")
    content = fill(array)
    array = reopened(array)
    renew(array, "1")
    array.start_rebuild()
    for _ in range(12):
        array.tick()
    array.fail("0.0")  # A change of state puts the progress on record.
    array.readd("0.0")
    stop(array)
    with reopened(array) as array:
        assert set(states(array).values()) == {"rebuilding"}
        while array.tick():
            pass
        assert 0 < array.status().last_rebuild.bytes_written < 3 * 24 * CHUNK
        assert_sound(array, content)


@pytest.mark.parametrize(
    ("layout", "first", "second"), [("6:5", "1", "3"), ("6:5", "1", "1"), ("5x5", "0.1", "0.2")]
)
def test_a_second_failure_at_each_transition_is_rebuilt_too(make, layout, first, second):
    for moment in itertools.count():
        array = make(layout, spares=2)
        content = fill(array)
        array.fail(first)
        finished = not all(array.tick() for _ in range(moment))
        array.fail(second)
        put(array, content, moment * 1000, 9000)
        while array.tick():
            pass
        assert_sound(array, content)
        if finished:
            break
    assert moment > 4


def test_writes_at_the_rebuild_cursor_are_kept(make):
    array = make("5:4")
    content = fill(array)
    renew(array, "2")
    array.start_rebuild()
    while array.tick():
        cursor = (24 * CHUNK - member(array, "2").stale_bytes) * 3
        put(array, content, cursor - 3 * CHUNK - 5, min(6 * CHUNK, array.size - cursor), cursor)
    assert_sound(array, content)
    array.fail("0")
    assert whole(array) == content


def test_a_member_that_is_absent_during_a_rebuild_catches_up(make):
    array = make("5x5")
    content = fill(array)
    renew(array, "0.0")
    array.fail("1.0", "0.1")
    array.start_rebuild()
    for step in itertools.count():
        put(array, content, step * 7919 % (array.size - 5000), 5000, step)
        if not array.tick():
            break
    with reopened(array) as array:
        array.readd("1.0", "0.1")
        array.rebuild()
        assert_sound(array, content)


@pytest.mark.parametrize(
    ("layout", "nodes", "lost"), [("5:4", "01", 2), ("6:5", "01", 0), ("5x5", ("0.0", "0.1"), 0)]
)
def test_an_unreadable_sector_in_a_rebuild_costs_that_range_at_most(make, layout, nodes, lost):
    array = make(layout)
    content = fill(array)
    renew(array, nodes[0])
    array.inject(nodes[1], "latent", offset=4 * CHUNK + 512, length=512)
    array.rebuild()
    assert lost_of(array, content) == array.status().lost
    assert array.status().lost_bytes == lost * 512
    assert member(array, nodes[0]).stale_bytes == (512 if lost else 0)


def test_defects_do_not_spread_and_an_overwrite_clears_all(make):
    array = make("5:4")
    content = fill(array)
    renew(array, "0")
    array.inject("1", "latent", offset=0)
    array.rebuild()
    assert [m.unreadable_bytes for m in array.status().members] == [0, CHUNK, 0, 0]
    array.replace("1")
    with reopened(array) as array:
        assert [m.unreadable_bytes for m in array.status().members] == [0, 0, 0, 0]
        assert lost_of(array, content) == array.status().lost == [(0, 2 * CHUNK)]
        put(array, content, 0, 2 * CHUNK)
        assert array.status().lost == []
        array.rebuild()
        assert_sound(array, content)


def test_a_hot_spare_rebuilds_by_itself(make):
    array = make("60", spares=1, environment=Environment())
    content = fill(array)
    array.fail("1.2")
    while array.status().state != "optimal":
        time.sleep(0.01)
    assert {spare.node: spare.state for spare in array.status().spares} == {"0.s0": "spare", "1.s0": "used"}
    array.fail("1.0", "1.1")
    assert whole(array) == content


def test_a_spare_group_takes_the_place_of_a_lost_one(make):
    array = make("660", spares=1, spare_groups=1)
    content = fill(array)
    array.fail("1.2")
    while array.tick():
        pass
    with reopened(array) as array:
        assert_sound(array, content)
        assert {spare.node[:4] for spare in array.status().spares if spare.state == "used"} == {"1.g0"}
        array.replace("1.g0")
        assert {spare.state for spare in array.status().spares} == {"spare"}


def test_a_working_disk_is_copied_while_it_serves(make):
    array = make("5:3")
    content = fill(array)
    array.fail("0")  # Without disk 1 in service, data would now be lost.
    old = (array.path / "disk-1.img").stat().st_ino

    def meanwhile(done, _total):
        assert whole(array) == content
        put(array, content, done // 2, 20000, done)

    array.replace("1", progress=meanwhile)
    assert (array.path / "disk-1.img").stat().st_ino != old
    assert states(array) == {"0": "failed"}
    assert whole(array) == content


def test_a_rebuild_that_is_asked_for_tries_again_what_one_under_way_gave_up(make):
    array = make("5:3")
    content = fill(array)
    array.renew("0")
    array.inject("1", "transient", offset=0, length=CHUNK)
    array.start_rebuild(unit=CHUNK)
    array.tick()
    array.clear_fault()
    assert array.rebuild().bytes_unrecovered == 0
    assert_sound(array, content)


def test_a_repair_whose_write_fails_is_not_called_one(make):
    array = make("6:4", events=(events := []))
    content = fill(array)
    array.inject("1", "transient", offset=0, length=CHUNK)
    assert array.read(0, array.size) == content
    starts = {event["event"]: event["ranges"][0][0] for event in events if "ranges" in event}
    assert starts == {"read-error": 0, "write-error": 0, "repaired": CHUNK}


AFTER_THE_FIRST_READ = """
import sys
from numba.core import event
from nestraid import Array

with Array.create(sys.argv[1], "6:5", "2M", checksums=sys.argv[2] == "True") as array:
    with event.install_recorder("numba:compiler_lock") as first:
        array.read(0, 1)
    with event.install_recorder("numba:compiler_lock") as later:
        array.write(0, bytearray(b"x" * array.size))
        array.fail("1")
        array.replace("1")
        array.rebuild()
        array.scrub()
print(bool(first.buffer), bool(later.buffer))
"""


@pytest.mark.parametrize("checksums", [False, True])
def test_no_compiling_falls_into_a_measured_time(scratch, checksums):
    command = [sys.executable, "-c", AFTER_THE_FIRST_READ, scratch / "array", str(checksums)]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout == "True False\n"
