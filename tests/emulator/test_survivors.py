import itertools
import math
from xml.etree import ElementTree

import numpy as np
import pytest

from nestraid.layout import survival
from nestraid.layout.equations import array_blocks, system_of
from nestraid.layout.kinds import KINDS
from nestraid.layout.notation import parse
from nestraid.layout.survival import survivors
from nestraid.layout.tree import Layout
from nestraid_kernels.erasures import outlasted
from support import data_area, fill, member, nestraid, nestraid_json, survivable


@pytest.mark.parametrize(
    ("layout", "counts"),
    [
        ("1/0:2x4", [1, 8, 24, 32, 16]),
        ("raid10:8", [1, 8, 24, 32, 16]),
        ("chained:8", [1, 8, 20, 16, 2]),
        ("group-rotate:8", [1, 8, 12, 8, 2]),
        ("0+1:4x2", [1, 8, 12, 8, 2]),
        ("interleaved:8,clusters=2", [1, 8, 16]),
        ("lsi:8", [1, 8, 28, 52, 45]),
        ("sspiral:8", [1, 8, 28, 56, 56]),
        ("raid7:8", [1, 8, 28, 56]),
        ("weaver:4,t=2", [1, 4, 6]),
        ("weaver:8,t=3", [1, 8, 28, 56, 40]),
        ("bcode:6", [1, 6, 15, 20, 15]),
    ],
)
def test_thomasians_counts(layout, counts):
    assert survivors(parse(layout)).counts == counts


def test_baeks_table_2():
    printed = {
        3: [0.800, 0.786, 0.782, 0.780, 0.779],  # The second is printed as 0.768.
        4: [0.914, 0.891, 0.881, 0.876, 0.873],
        5: [0.952, 0.934, 0.926, 0.921, 0.918],
        6: [0.970, 0.956, 0.949, 0.945, 0.943],
        2: [0, 0.400, 0.486, 0.524, 0.545],
    }
    for i, j in itertools.product(printed, range(2, 7)):
        counts = [*survivors(parse(f"rs:{i - 1}+1(rs:{j - 1}+1)")).counts, 0]
        assert counts[4] / math.comb(i * j, 4) == pytest.approx(printed[i][j - 2], abs=6e-4)


def test_decoding_across_levels_survives_more():
    assert [survivors(parse("5x5:3x4"), both).counts[4] for both in (False, True)] == [387, 477]


@pytest.mark.parametrize("layout", ["raid5(disk 1:2 5:3)", "raid6(1:2 1:2 0:2 disk)", "raid0(6:4 1:3)"])
def test_composed_counts_equal_a_plain_enumeration(layout):
    def alive(shape, dead):
        if not shape.level:
            return not next(dead)
        return sum(not alive(each, dead) for each in shape.members) <= shape.level.tolerates

    shape = parse(layout)
    sizes = [sum(dead) for dead in itertools.product((0, 1), repeat=shape.disks) if alive(shape, iter(dead))]
    found = survivors(shape)
    assert found.counts == [sizes.count(size) for size in range(max(sizes) + 1)]
    assert found.tolerates == max(n for n, count in enumerate(found.counts) if count == math.comb(shape.disks, n))


def test_unequal_members_of_a_mirror_count_like_equal_ones_that_fail_alike():
    assert survivors(parse("chained(0:2 concat:2 0:2 0:2)")) == survivors(parse("chained:4(0:2)"))


def test_a_sampled_count_is_labelled_and_near_the_closed_form(monkeypatch):
    monkeypatch.setattr(survival, "_WORK", 10_000_000)
    found = survivors(parse("chained:41"))
    assert 2 < found.sampled_from < 8
    for i in range(1, 9):
        exact = math.comb(40 - i, i - 1) + math.comb(41 - i, i)
        assert found.counts[i] == (exact if i < found.sampled_from else pytest.approx(exact, rel=0.15))


def test_the_layout_command(tmp_path):
    assert [kind["kind"] for kind in nestraid_json("layout")["kinds"]] == list(KINDS)
    figures = nestraid_json("layout", "chained:8", "--failed", 1, "--failed", 3, "--svg", tmp_path / "map.svg")
    assert list(figures["load"].values()) == pytest.approx([1.2, 0, 2, 0, 1.2, 1.2, 1.2, 1.2], abs=1e-3)
    assert (figures["efficiency"], figures["tolerates"], figures["small_write"]) == (
        0.5,
        1,
        {"reads": 0, "writes": 2},
    )
    assert "7'" in ElementTree.parse(tmp_path / "map.svg").getroot().itertext()
    assert "any 8 failed disks" in nestraid("layout", "660:11x19x16").stdout


@pytest.mark.parametrize("layout", ["5x5:3x4", "raid1:2(raid3:3)", "raid5:3(raid10:3,far)", "concat:2(weaver:4)"])
def test_locate_names_the_bytes_that_a_write_changes(make, layout):
    array = make(layout)
    content, offset = fill(array), array.size * 2 // 3 + 5
    members = array.status().members
    before = {m.node: data_area(m) for m in members}
    array.write(offset, bytes([content[offset] ^ 1]))
    changed = {
        (m.node, at)
        for m in members
        for at, (a, b) in enumerate(zip(before[m.node], data_area(m), strict=True))
        if a != b
    }
    size = array.status().disk_size
    places = nestraid_json("layout", layout, "--disk-size", size, "--chunk", "4K", "--locate", offset)["located"]
    assert {(place["node"], place["offset"]) for place in places} == changed
    assert data_area(member(array, places[0]["node"]))[places[0]["offset"]] == content[offset] ^ 1


@pytest.mark.parametrize("layout", ["6:6", "chained:7", "parity2d:3x3", "5x5:3x4", "60", "strings:4x2,4a,tracks=5"])
def test_the_failures_that_a_layout_outlasts_are_those_that_the_engine_decodes(layout):
    tree = Layout(parse(layout))
    disks = len(tree.disks)
    orders = np.random.default_rng(0).permuted(np.tile(np.arange(disks), (40, 1)), axis=1)
    lengths = outlasted(system_of(((0, block) for block in array_blocks(tree)), disks), orders)
    for order, length in zip(orders, lengths, strict=True):
        assert survivable(tree, order[:length]) and not survivable(tree, order[: length + 1])
