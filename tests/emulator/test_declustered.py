"""Declustered groups with long runs."""

import hashlib

import pytest

from nestraid.devices.drive import load_drive, scaled
from nestraid.layout.notation import parse
from nestraid.layout.tree import Layout
from support import assert_sound, fill, put, reopened, whole

KIB = 1 << 10


@pytest.mark.parametrize(
    ("layout", "digest"),
    [
        ("declustered:11,data=4,checks=1,spares=1", "88265e4241e1"),
        ("declustered:20,data=4,checks=2,spares=2", "57989bf553ac"),
        ("declustered:100,data=8,checks=1,spares=1", "4abc7155a3b0"),
    ],
)
def test_what_could_be_created_before_long_runs_lies_where_it_did(layout, digest):
    level = parse(layout).level
    placement = [word.spots for word in level.pattern(0).words], sorted(level.stand_ins({3: 0}).items())
    assert (level.areas, hashlib.sha256(repr(placement).encode()).hexdigest()[:12]) == (1, digest)


@pytest.mark.parametrize(("width", "data"), [(90, 8), (90, 14), (128, 8), (255, 16)])
def test_a_wide_group_fits_and_wastes_next_to_nothing(width, data):
    tree = Layout(parse(f"declustered:{width},data={data},checks=1,spares=1"))
    assert tree.cells / len(tree.top.bands) == pytest.approx(data / (data + 1) * (width - 1) / width, rel=0.005)


def test_spares_take_over_and_are_given_back(make):
    array = make("declustered:12,data=2,checks=2,spares=2,runs=long", stripes=3)
    content = fill(array)
    for count, node in enumerate(("3", "7", "0", "9")):
        array.fail(node)
        array.rebuild(unit="8K")
        put(array, content, 5000 * count, 50000, count)
        array = reopened(array)
        assert whole(array) == content
    with array:
        array.replace("3", "7", "0", "9")
        array.rebuild()
        assert_sound(array, content)


def test_a_distributed_spare_is_faster_than_a_new_disk_on_spinning_disks(make):
    drive = scaled(load_drive("sata-2007"), 128)  # So that each area stands for 8 MiB.

    def seconds(lose):
        array = make("declustered:16,data=2,checks=1,spares=1,runs=long", 16, 4 * KIB, drive=drive)
        with array.pacer.untimed():
            array.write(0, b"x" * array.size)
        lose(array)("0")
        return array.rebuild().seconds

    assert 2.5 * seconds(lambda array: array.fail) < seconds(lambda array: array.renew)
