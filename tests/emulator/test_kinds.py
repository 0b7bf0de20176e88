"""The contract of every kind, alone and nested."""

import itertools
import math
import random
import shutil

import pytest

from nestraid import UsageError
from nestraid.array import session_of
from nestraid.layout.codefile import read_layout
from nestraid.layout.kinds import KINDS
from nestraid.layout.notation import parse
from nestraid.layout.survival import survivors
from nestraid.layout.tree import Layout
from nestraid_bench.experiments.torture import torture
from support import (
    CHUNK,
    ROOT,
    assert_sound,
    fill,
    flip,
    lost_of,
    member,
    put,
    reopened,
    snapshot,
    states,
    survivable,
    whole,
)

EXAMPLES = [kind.example for kind in KINDS.values()]
VARIANTS = [
    *("raid10:3,far", "raid10:5,offset,copies=3", "chained:5,copies=3", "group-rotate:6,copies=3", "weaver:4"),
    *("declustered:6,data=2,checks=2", "hraid:3x3,k=1,l=1", "parity2d:2x2,strings=4"),
    *(f"strings:3x2,{scheme},tracks=5" for scheme in ("4a", "4c")),
    *("strings:4x2,4d", "strings:4x2,5a", "strings:4x2,5d", "strings:4x2,5b,tracks=3", "strings:4x2,5c,tracks=3"),
    "strings:4x2,5e,tracks=3",
]
MIXED = [
    *("concat(raid5:3 chained:3)", "raid5(disk chained:2 raid10:3)", "raid3:3(raid3:3)", "raid3:3(concat:2)"),
    *("chained:3(raid10:2,far)", "concat:2(concat:2)", "weaver(raid1:2 disk disk raid0:2)"),
]
NESTED = [f"raid1:2({e})" for e in EXAMPLES] + [
    f"{e}(raid1:2)" for e in (e.replace(",spares=1", "") for e in EXAMPLES)
]
MOST_SETS = 60


def failure_sets(tree, rng):
    """Yield all sets up to one beyond the best case, or for a large layout a sample around the limit."""
    disks = range(len(tree.disks))
    if len(disks) <= 8:
        for size in range(1, min(len(disks), len(survivors(tree.top.shape, True).counts)) + 1):
            yield from itertools.combinations(disks, size)
        return
    for _ in range(MOST_SETS // 2):
        order = rng.sample(disks, len(disks))
        size = next(size for size in itertools.count(1) if not survivable(tree, order[:size]))
        yield from (tuple(order[: size - 1]), tuple(order[:size]))


SOME_OTHERS = [
    pytest.param(layout, marks=[pytest.mark.long] * bool(n % 5))
    for n, layout in enumerate(VARIANTS + MIXED + NESTED)
]


@pytest.mark.parametrize("layout", [*EXAMPLES, *SOME_OTHERS])
def test_contract(make, layout):
    tree, rng, survived = Layout(parse(layout)), random.Random(layout), []
    assert parse(str(tree)) == parse(layout)
    array = make(layout, stripes=max(2, tree.period), chunk=512, consistency="none")
    content = fill(array)

    def random_io():
        length = rng.randint(1, min(array.size, rng.choice((9, 2000, 20000))))
        put(array, content, rng.randint(0, array.size - length), length, rng.getrandbits(32))
        assert whole(array) == content

    for _ in range(20):
        random_io()
    for disks in filter(None, failure_sets(tree, rng)):
        names = [tree.disks[disk].name for disk in disks]
        session_of(array).fail(names, spares=False)
        lost = lost_of(array, content)
        assert (not lost, lost) == (survivable(tree, disks), array.status().lost)
        assert array.status().lost_bytes == sum(length for _, length in lost)
        if lost:
            array.readd(*names)
            continue
        survived.append(len(disks))
        random_io()
        array.replace(*names)
        array.rebuild()
        assert_sound(array, content)
    claimed = itertools.combinations(tree.top.members, tree.top.level.tolerates)
    assert all(survivable(tree, [disk for node in nodes for disk in node.disks]) for nodes in claimed)
    if len(tree.disks) <= 8:
        counted = survivors(tree.top.shape, cooperative=True)
        assert counted.counts[1:] == [survived.count(size) for size in sorted(set(survived))]


@pytest.mark.parametrize(
    "layout",
    [
        *("raid10:5", "chained:4", "raid3:4", "raid5:3(concat:2)", "bcode:6", "raid5:3(raid10:3,offset)"),
        "declustered:7,data=2,checks=2,spares=2",
    ],
)
def test_torture(scratch, layout):
    for seed in range(3):
        assert torture(layout, seed, 500, scratch).failure is None


def test_raid3_deals_out_bytes_and_concat_fills_members_in_turn(make):
    def first_bytes(array):
        with open(member(array, "1").path, "rb") as file:
            return file.read()[member(array, "1").data_offset :][:3]

    array = make("raid3:4")
    array.write(0, b"abcdefghi")
    assert first_bytes(array) == b"beh"
    array = make("concat:2")
    array.write(24 * CHUNK - 3, b"abcdef")
    assert first_bytes(array) == b"def"
    with pytest.raises(UsageError, match="built alike"):
        make("raid0(raid3:3 raid5:3)")


def test_scrub_finds_the_disk_in_a_code_of_several_rows(make):
    array = make("bcode:6")
    content = fill(array)
    flip(member(array, "4").path, member(array, "4").data_offset + 7 * CHUNK)
    assert [(f.node, f.offset) for f in array.scrub(repair=True).findings] == [("4", 7 * CHUNK)]
    assert_sound(array, content)


def test_distributed_spares_restore_the_tolerance_and_are_given_back(make):
    array = make("declustered:8,data=2,checks=1,spares=2", stripes=2)
    content = fill(array)
    for count, node in enumerate("365"):
        array.fail(node)
        report = array.rebuild()
        assert len(report.nodes) >= (6, 5, 0)[count]  # The others share the writes.
        put(array, content, 5000 * count, 50000, count)
        array = reopened(array)
        assert whole(array) == content
    assert [m.node for m in array.status().members if m.spared] == ["3", "6"]
    array.replace("3")
    array.rebuild()
    assert [m.node for m in array.status().members if m.spared] == ["5", "6"]
    array.replace("5", "6")
    array.rebuild()
    assert not any(m.spared for m in array.status().members)
    assert_sound(array, content)
    array.close()


def test_a_declustered_rebuild_reads_evenly(make):
    array = make("declustered:11,data=4,checks=1,spares=1", stripes=2)
    fill(array)
    array.fail("0")
    array.rebuild()
    assert {m.bytes_read for m in array.status().members[1:]} == {2 * 4 * CHUNK}


@pytest.mark.parametrize(
    ("layout", "most"),
    [("parity2d:4x4", 1), ("parity2d:4x4,strings=6", 2), ("strings:5x3,5c,tracks=4", 1), ("strings:5x3,4d", 2)],
)
def test_strings_are_failure_domains(make, layout, most):
    array, losses = make(layout, stripes=5), []
    content = fill(array)
    for strings in itertools.combinations(array.domains(), most):
        for string in strings:
            array.inject(string, "dropout")
        losses += lost_of(array, content)
        array.clear_fault()
    assert (losses, sum(map(len, array.domains().values()))) == ([], len(array.status().members))


def test_a_spare_string_takes_over_a_failed_one(make):
    array = make("strings:4x3,4c,tracks=6,spares=3")
    content = fill(array)
    array.inject("string2", "dead")
    array.rebuild()
    assert states(array) == {}
    assert_sound(array, content)


def test_strings_that_cannot_exist_are_refused():
    with pytest.raises(UsageError, match="it takes 6 or more"):
        parse("parity2d:4x4,strings=5")


@pytest.mark.parametrize(("t", "widths"), [(3, range(6, 16)), (4, range(10, 16)), (5, range(12, 18))])
def test_weaver_tolerates_t(t, widths):
    for width in widths:
        tree = Layout(parse(f"weaver:{width},t={t}"))
        assert all(survivable(tree, (0, *rest)) for rest in itertools.combinations(range(1, width), t - 1))


def test_a_code_from_a_file_is_stored_with_the_array(make, tmp_path):
    path = shutil.copy(ROOT / "examples" / "codes" / "weaver.toml", tmp_path / "My Code.toml")
    array = make(f"raid0:2(code:{path})")
    content = fill(array)
    (tmp_path / "My Code.toml").unlink()
    with reopened(array) as array:
        array.fail("1.0", "1.1")
        assert whole(array) == content
        assert survivors(parse(array.layout)).counts[:3] == [1, 8, math.comb(8, 2)]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('data = ["a"]\ncells = [["a", "b"]]', "row 1, cell 2: 'b' is not among the data"),
        ('data = ["a", "b"]\ncells = [["a", "a + b"]]', "no cell holds 'b'"),
        ('data = ["a"]\ncells = [["a", "0*a"]]', "from 1 to 255"),
        ('data = ["a"]\ncells = [["a", "a + a"]]', "twice"),
        ('data = ["a"]\ncells = [["a", "a"], ["a"]]', "row 2 has 1 cells"),
        ('data = ["a"]\ncells = [["a"]]', "at least 2"),
        ("data = []\ncells = []", "data: "),
        ('data = ["a"]\ncell = []', "did you mean 'cells'"),
        ("version = 2", "code version 2"),
    ],
)
def test_a_wrong_code_is_refused(tmp_path, text, cause):
    (tmp_path / "c.toml").write_text(text)
    before = snapshot(tmp_path)
    with pytest.raises(UsageError, match=cause):
        read_layout("code:c.toml", tmp_path)
    assert snapshot(tmp_path) == before
