"""Declustered groups with long runs."""

import hashlib

import msgspec
import pytest

from nestraid.devices.drive import load_drive, scaled
from nestraid.layout.codefile import pinned, read_layout
from nestraid.layout.notation import parse
from nestraid.layout.tree import Layout
from nestraid.meta.config import configure
from support import assert_sound, fill, lost_of, put, reopened, whole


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


def test_a_new_wide_group_gets_long_runs_and_a_stored_one_keeps_its_own():
    wide = "declustered:91,data=8,checks=1,spares=1"
    new = configure("", wide, "1G", "4K", 0, 0, "none", False)
    assert (new.layout, new.tree.top.level.long_runs) == (f"{wide},runs=long", True)
    assert not msgspec.structs.replace(new, layout=wide).tree.top.level.long_runs
    assert str(read_layout(f"raid0({wide} {wide},runs=long)")) == f"raid0:2({wide},runs=long)"
    assert pinned(parse(wide)) == f"{wide},runs=short"
    for kept in (f"{wide},runs=short", wide.replace("91", "63"), wide.removesuffix(",spares=1")):
        assert str(read_layout(kept)) == kept


@pytest.mark.parametrize("drive", [None, "nearline"])
def test_spares_take_over_and_are_given_back(make, drive):
    array = make("declustered:12,data=2,checks=2,spares=2,runs=long", stripes=3, drive=drive)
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
    drive = scaled(load_drive("sata-2007"), 128)  # So that a chunk stands for 64 KiB, and an area for 8 MiB.

    def seconds(lose):
        array = make("declustered:16,data=2,checks=1,spares=1,runs=long", 128, 512, drive=drive)
        with array.pacer.untimed():
            content = fill(array)
        lose(array)("0")
        took = array.rebuild(unit="16K").seconds
        with array.pacer.untimed():
            array.fail("1")
            assert whole(array) == content
        return took

    assert 2.5 * seconds(lambda array: array.fail) < seconds(lambda array: array.renew)


def test_long_runs_rebuild_what_they_can_of_a_group_that_has_lost_data(make):
    def unrecovered(drive):
        array = make("declustered:9,data=2,checks=1,spares=1,runs=long", stripes=3, drive=drive)
        content = fill(array)
        array.renew("0")
        array.renew("4")
        report = array.rebuild(unit="4K")
        return report.bytes_written, report.bytes_unrecovered, lost_of(array, content)

    in_runs = unrecovered("nearline")
    assert (in_runs, all(in_runs)) == (unrecovered(None), True)
