import threading
import time

import pytest

from nestraid import NestraidError, UsageError
from nestraid.array import session_of
from nestraid.environment import Environment
from support import CHUNK, assert_sound, fill, flip, lost_of, member, put, reopened, states, stepped, whole

SILENT = ["lost-write", "torn-write", "misdirected-write"]


def test_a_dead_group_a_pattern_and_a_domain(make):
    array = make("5x5:3x4")
    content = fill(array)
    array.define_domain("psu", "0.1", "1.1", "2.1")
    for node, disks in (("1", "1.0 1.1 1.2 1.3"), ("*.2", "0.2 1.2 2.2"), ("psu", "0.1 1.1 2.1")):
        array.inject(node, "dead")
        assert states(array) == dict.fromkeys(disks.split(), "failed")
        assert whole(array) == content
        with pytest.raises(NestraidError, match="does not work"):
            array.readd(*disks.split())
        array.replace(*disks.split())
        array.rebuild()
        assert array.faults() == []
    assert_sound(array, content)


def test_a_dropout_returns_and_catches_up_on_the_changes_only(make):
    environment = stepped()
    array = make("5:3", spares=1, environment=environment)
    content = fill(array)
    array.inject("0", "dropout", duration="2s")
    put(array, content, 0, 10)
    array.tick()
    assert states(array) == {"0": "missing"}
    environment.clock.seconds += 2
    while array.tick():
        pass
    assert array.status().last_rebuild.bytes_written == 512  # The one sector that it missed.
    assert_sound(array, content)


def test_a_latent_error_outlasts_a_restart_and_a_read_repairs_it(make):
    array, events = make("5:3"), []
    content = fill(array)
    array.inject("0", "latent", offset=512, length=512)
    with reopened(array, environment=stepped(events)) as array:
        assert whole(array) == content
        assert [(e["event"], e["ranges"]) for e in events if "ranges" in e] == [
            ("read-error", [(512, 512)]),
            ("repaired", [(512, 512)]),
        ]
        array.fail("1")
        assert whole(array) == content


def test_a_parent_repairs_only_the_range_that_its_child_cannot(make):
    array = make("5x5")
    content = fill(array)
    for node in ("0.0", "0.1"):
        array.inject(node, "latent", offset=0, length=512)
    before = sum(m.bytes_written for m in array.status().members)
    assert whole(array) == content
    assert sum(m.bytes_written for m in array.status().members) - before == 1024
    assert_sound(array, content)


def test_a_bit_error_rate_draws_the_same_sectors_from_a_seed(make):
    def drawn(seed):
        array = make("0:2", stripes=500)
        array.inject("array", "latent", ber=1e-6, seed=seed)
        return lost_of(array, bytes(array.size))

    assert drawn(1) == drawn(1) != drawn(2)
    assert 15 < len(drawn(1)) < 55  # 33 are expected.


def test_transient_errors_are_retried_until_the_threshold(make):
    array = make("5:3")
    content = fill(array)
    array.inject("0", "transient", every=2)
    for _ in range(5):
        assert array.read(0, 10) == content[:10]
    assert (states(array), member(array, "0").errors) == ({}, 4)
    for _ in range(40):
        assert array.read(0, 10) == content[:10]
    assert states(array) == {"0": "failed"}


def test_a_flaky_disk_stays_where_the_array_cannot_spare_it(make):
    array = make("0:2")
    content = fill(array)
    array.inject("0", "transient", every=2)
    for _ in range(80):
        assert array.read(0, 10) == content[:10]
    assert states(array) == {}


def test_direction_range_and_seed_limit_a_fault(make):
    def pattern(**options):
        array = make("0:2")
        fault = array.inject("0", "slow", **options)
        fired = []
        for _ in range(10):
            array.write(0, b"x")
            array.read(2 * CHUNK, 1)
            fired.append(array.faults()[0].fired)
        array.clear_fault(fault.id)
        assert array.faults() == []
        return fired

    assert pattern()[-1] == 20
    assert pattern(on="write")[-1] == pattern(offset=CHUNK)[-1] == 10
    assert pattern(on="write", offset=CHUNK)[-1] == 0
    assert pattern(every=4)[-1] == 5
    assert pattern(count=3)[-1] == 3
    assert pattern(probability=0.5, seed=1) == pattern(probability=0.5, seed=1) != pattern(probability=0.5, seed=2)


@pytest.mark.parametrize("kind", ["corrupt", *SILENT])
@pytest.mark.parametrize("checksums", [False, True])
def test_silent_faults_give_wrong_bytes_unless_there_are_checksums(make, kind, checksums):
    array = make("6:5", checksums=checksums)
    content = fill(array)
    array.inject("1", kind, **({} if kind == "corrupt" else {"count": 1}))
    if kind != "corrupt":
        put(array, content, 0, 3 * CHUNK)
    assert (whole(array) == content) == checksums
    report = array.scrub(repair=True)
    assert report.repaired == report.mismatches >= (not checksums)
    assert_sound(array, content)


def test_a_checksum_error_without_redundancy_is_loss(make):
    array = make("0:2", checksums=True)
    content = fill(array)
    flip(member(array, "1").path, member(array, "1").data_offset + 9)
    assert lost_of(array, content) == [(CHUNK, CHUNK)]


@pytest.mark.parametrize(("layout", "count"), [("6:6", 6), ("5x5", 9), ("1:3", 3), ("rs:3+3", 6)])
def test_scrub_locates_the_bad_chunk_on_any_disk(make, layout, count):
    array = make(layout)
    content = fill(array)
    members = array.status().members
    assert len(members) == count
    for each in members:
        flip(each.path, each.data_offset + 5 * CHUNK + 17)
        assert array.scrub().repaired == 0
        report = array.scrub(repair=True)
        assert [(f.node, f.offset, f.repaired) for f in report.findings] == [(each.node, 5 * CHUNK, True)]
        assert_sound(array, content)


@pytest.mark.parametrize("layout", ["5:4", "1:2"])
def test_scrub_does_not_guess(make, layout):
    array = make(layout)
    fill(array)
    flip(member(array, "0").path, member(array, "0").data_offset)
    before = whole(array)
    report = array.scrub(repair=True)
    assert (report.mismatches, report.unlocated, report.repaired) == (1, 1, 0)
    assert array.scrub(trust_data=True).repaired == 1
    assert_sound(array, before)


def test_scrub_checks_the_upper_level_too(make):
    array = make("5x1")
    fill(array)
    for node in ("1.0", "1.1"):  # The mirror agrees with itself.
        flip(member(array, node).path, member(array, node).data_offset)
    assert array.scrub().mismatches == 1


def test_a_slow_disk_delays_and_a_hung_one_times_out(make):
    environment = stepped()
    array = make("5:3", environment=environment)
    content = fill(array)
    array.inject("0", "slow", latency="50ms")
    array.read(0, 1)
    assert environment.clock.seconds == pytest.approx(0.05)
    array.inject("1", "hang", timeout="30s")
    assert array.read(CHUNK, 1) == content[CHUNK : CHUNK + 1]
    assert environment.clock.seconds == pytest.approx(30.1)
    assert states(array) == {"1": "failed"}


def test_clearing_a_hang_lets_the_request_go_on(make):
    array, results = make("5:3", environment=Environment()), []
    content = fill(array)
    array.inject("0", "hang", timeout="1h")
    reader = threading.Thread(target=lambda: results.append(array.read(0, 9)))
    reader.start()
    while not array.faults()[0].fired:
        time.sleep(0.01)
    assert array.read(5 * CHUNK, 9) == content[5 * CHUNK :][:9]
    array.clear_fault()
    reader.join()
    assert (results, states(array)) == ([content[:9]], {})


def test_without_faults_no_disk_has_a_layer(make):
    array = make("5:3")
    for fault in (array.inject("1", "slow"), array.inject("array", "volatile-cache")):
        assert session_of(array).engine.members.damage.layered
        array.clear_fault(fault.id)
    assert not session_of(array).engine.members.damage.layered


@pytest.mark.parametrize(
    ("node", "kind", "options", "cause"),
    [
        ("7", "dead", {}, "has no node"),
        ("0", "ded", {}, "did you mean 'dead'"),
        ("0", "dead", {"latency": 1}, "no option of dead"),
        ("0", "latent", {"offset": "1G"}, "cannot reach"),
        ("0", "slow", {"probability": 2}, "from 0 to 1"),
        ("0", "slow", {"every": 0}, "from 1 up"),
        ("0", "power-cut", {}, "give `array`"),
    ],
)
def test_a_wrong_fault_is_refused(make, node, kind, options, cause):
    array = make("5:3")
    with pytest.raises(UsageError, match=cause):
        array.inject(node, kind, **options)
    assert array.faults() == []


def test_a_newer_or_damaged_fault_file_is_refused(make):
    array = make("5:3")
    array.close()
    for text, cause in (('{"version": 9}', "format version 9"), ("{", "damaged")):
        (array.path / "faults.json").write_text(text)
        with pytest.raises(NestraidError, match=cause):
            reopened(array)
