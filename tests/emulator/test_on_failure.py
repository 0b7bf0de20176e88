"""Arrays that restripe or adapt when a disk fails and there is no spare."""

import errno
import itertools
import os
import random
import shutil

import pytest

from nestraid import Array, PowerCut, UsageError
from nestraid.array import stopped_status
from nestraid.meta import heldfile
from reshaping import allocated, grown, versions
from support import CHUNK, assert_sound, data_area, fill, lost_of, noise, put, reopened, states, stepped, whole

THOROUGH = bool(os.environ.get("NESTRAID_TEST_EVERY_WRITE"))
SEEDS = int(os.environ.get("NESTRAID_TEST_CHAINS", "1"))


def calls(array):
    return sum(disk.reads for disk in array.status().members)


def lose(array, *nodes):
    array.fail(*nodes)
    return array.rebuild()


def test_raid7_becomes_raid6_then_5_then_0_and_new_disks_bring_it_back(make):
    array = make("7:8", stripes=32, on_failure="restripe")
    content, disk_size = fill(array), 32 * CHUNK
    for node, layout, tolerates in (("2", "raid6:7", 2), ("7", "raid5:6", 1), ("0", "raid0:5", 0)):
        report = lose(array, node)
        assert report.nodes == [node] and 0.7 * disk_size < report.bytes_written < disk_size
        assert report.bytes_read == 5 * report.bytes_written
        status = array.status()
        assert (status.layout, status.tolerates, status.full_layout) == (layout, tolerates, "raid7:8")
        before = calls(array)
        for offset in range(0, array.size, CHUNK):
            assert array.read(offset, CHUNK) == content[offset : offset + CHUNK]
        assert calls(array) - before == array.size // CHUNK
        put(array, content, 5000, 30 * CHUNK, tolerates)
        array = reopened(array)
        assert_sound(array, content)
        assert stopped_status(array.path).layout == layout
    assert set(states(array).values()) == {"retired"} and versions(array.path) == {2}
    for node, layout in (("7", "raid5:6"), ("2", "raid6:7"), ("0", "raid7:8")):
        array.replace(node)
        array.rebuild()
        assert array.status().layout == layout
    lose(array, "1", "3", "7")
    assert array.status().layout == "raid0:5"
    assert_sound(array, content)
    array.close()


def test_the_papers_four_pairs_survive_b1_d1_d2_and_b2(make):
    array = make("1/0:2x4", stripes=8, on_failure="adapt")
    content, nodes = fill(array), dict(zip(["A1", "A2", "B1", "B2", "C1", "C2", "D1", "D2"], range(8), strict=True))

    def holds(disk, parts):
        chunks = [int.from_bytes(content[CHUNK * "ABCD".index(part) :][:CHUNK]) for part in parts]
        first = int.from_bytes(data_area(array.status().members[nodes[disk]])[:CHUNK])
        return first == list(itertools.accumulate(chunks, int.__xor__))[-1]

    for node, roles, layout, tolerates in [
        ("1.0", {"A1": "AB"}, "raid0(raid4:3 raid1:2 raid1:2)", 1),
        ("3.0", {"A1": "AB", "C2": "CD"}, "raid0:2(raid4:3)", 1),
        ("3.1", {"A1": "ABCD", "C2": "D"}, "raid4:5", 1),
        ("1.1", {"A1": "B", "C2": "D"}, "raid0:4", 0),
    ]:
        lose(array, node)
        put(array, content, 100, 9 * CHUNK, tolerates)
        assert all(holds(disk, parts) for disk, parts in roles.items())
        assert (array.status().layout, array.status().tolerates) == (layout, tolerates)
        array = reopened(array)
        assert_sound(array, content)
    array.replace("1", "3")
    array.rebuild()
    assert all(holds(disk, disk[0]) for disk in nodes) and array.status().layout == "raid0:4(raid1:2)"
    assert_sound(array, content)
    array.close()


@pytest.mark.parametrize(
    ("layout", "how", "earlier", "last", "options", "every"),
    [
        ("5:4", "restripe", [], "1", {}, 1),
        ("6:5", "restripe", ["0"], "3", {"checksums": True, "consistency": "journal"}, 5),
        ("1/0:2x4", "adapt", ["1.0", "3.0"], "3.1", {}, 3),
    ],
)
def test_a_power_cut_at_each_member_write_loses_nothing(make, layout, how, earlier, last, options, every):
    array = make(layout, stripes=8, on_failure=how, **options)
    content = fill(array)
    for node in earlier:
        lose(array, node)
    array.fail(last)
    array.close()
    for number in itertools.count(1, 1 if THOROUGH else every):
        path = shutil.copytree(array.path, array.path.with_name("cut"))
        with Array.open(path, environment=stepped()) as cut:
            cut.inject("array", "power-cut", at_write=number, seed=number)
            try:
                cut.rebuild()
                break
            except PowerCut:
                pass
        with Array.open(path, environment=stepped()) as after:
            assert whole(after) == content, number
            after.rebuild()
            assert_sound(after, content)
        shutil.rmtree(path)
    assert number > 30


@pytest.mark.parametrize("seed", range(SEEDS))
@pytest.mark.parametrize(
    ("layout", "how"),
    [
        ("7:7", "restripe"),
        ("5x5:3x3", "restripe"),
        ("raid0(rs:3+2 raid4:3 chained:3)", "restripe"),
        ("1/0:2x3", "adapt"),
    ],
)
def test_random_failures_and_repairs_in_mid_course_never_give_a_wrong_byte(make, layout, how, seed):
    rng = random.Random(seed)
    array = make(layout, stripes=12, on_failure=how, checksums=bool(seed % 2))
    content = fill(array)
    for _ in range(80):
        status, dice = array.status(), rng.random()
        out = [disk.node for disk in status.members if disk.state in ("failed", "retired")]
        if dice < 0.2 and status.tolerates:
            array.fail(rng.choice(status.members).node)
        elif dice < 0.28 and out:
            rng.choice([array.replace, array.readd])(rng.choice(out))
            array.start_rebuild()
        elif dice < 0.32:
            array = reopened(array)
        array.tick()
        put(array, content, rng.randrange(array.size - 9 * CHUNK), rng.randrange(9 * CHUNK), rng.getrandbits(32))
        assert whole(array) == content and not array.scrub().mismatches
    array.close()


def test_a_spare_goes_first_and_a_dropout_is_waited_for(make):
    array = make("6:5", on_failure="restripe", spares=1)
    content = fill(array)
    lose(array, "0")
    array.inject("1", "dropout")
    array.rebuild()
    assert (array.status().layout, states(array)) == ("raid6:5", {"1": "missing"})
    array.clear_fault()
    lose(array, "2")
    assert array.status().layout == "raid5:4"
    array.add_spares(1)
    array.finish_rebuild()
    assert array.status().layout == "raid6:5"
    assert_sound(array, content)


def test_the_last_check_is_not_given_up_where_a_chunk_cannot_be_decoded(make):
    array = make("5:4", on_failure="restripe")
    content = fill(array)
    array.inject("0", "latent", offset=14 * CHUNK)
    lose(array, "2")
    assert (array.status().layout, states(array)) == ("raid5:4", {"2": "failed"})
    assert lost_of(array, content) == array.status().lost != []
    array.readd("2")
    assert whole(array) == content
    array.rebuild()
    assert_sound(array, content)


def test_a_full_host_leaves_the_window_as_it_was(make, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    array = make("5:4", on_failure="restripe")
    content = fill(array)
    monkeypatch.setattr(heldfile, "save", full)
    with pytest.raises(OSError, match=r"No space.*paused.*goes on") as caught:
        lose(array, "1")
    assert (caught.value.errno, caught.value.filename) == (errno.ENOSPC, str(array.path))
    put(array, content, 0, CHUNK)
    with reopened(array) as array:
        assert whole(array) == content
        monkeypatch.undo()
        array.rebuild()
        assert_sound(array, content)


@pytest.mark.parametrize(("layout", "how", "node"), [("6:6", "restripe", "1"), ("1/0:2x2", "adapt", "0.1")])
def test_holes_are_passed_over(make, layout, how, node):
    array = make(layout, stripes=1 << 26, on_failure=how)
    array.write(array.size // 2, noise(8 * CHUNK))
    assert lose(array, node).bytes_written <= 1 << 20 and allocated(array.path) < 4 << 20
    assert (states(array), array.read(array.size // 2, 8 * CHUNK)) == ({node: "retired"}, noise(8 * CHUNK))


def test_a_reshape_leaves_the_retired_disks_behind_and_restores_the_rotation(make):
    array, twin = make("6:6", on_failure="restripe"), make("6:6")
    content = fill(array)
    fill(twin)
    lose(array, "2")
    assert array.reshape("6:6").before.layout == "raid5:5"
    assert list(map(data_area, array.status().members)) == list(map(data_area, twin.status().members))
    assert array.status().on_failure == "restripe"
    array.reshape("1/0:2x4")
    assert array.status().on_failure is None and versions(array.path) == {1}
    assert_sound(array, grown(array, content))


@pytest.mark.parametrize(
    ("layout", "how", "message"),
    [
        ("1/0", "restripe", "RAID 4 to 8"),
        ("raid1:2", "adapt", "two or more"),
        ("5:4", "adapt", "pairs"),
        ("5:4", "x", "no way"),
    ],
)
def test_a_layout_that_cannot_is_refused(make, layout, how, message):
    with pytest.raises(UsageError, match=message):
        make(layout, on_failure=how)
