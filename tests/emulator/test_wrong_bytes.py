"""Several faults at once never give a wrong byte."""

import contextlib
import os
import shutil

import pytest

from nestraid import Array, DataLoss, NestraidError, PowerCut
from nestraid.array import session_of
from support import (
    CHUNK,
    assert_sound,
    crash,
    fill,
    flip,
    killed,
    lost_of,
    member,
    put,
    reopened,
    states,
    stepped,
    whole,
)

MODES = ["bitmap", "journal", "none"]


@pytest.mark.parametrize(("layout", "rotten", "always"), [("5:4", "1", False), ("6:5", "2", True)])
def test_a_power_cut_beside_a_rotten_block_does_not_bless_it(make, layout, rotten, always):
    outcomes = set()
    for seed in range(16):
        array = make(layout, checksums=True)
        content = fill(array)
        array.inject(rotten, "corrupt", offset=0, length=CHUNK)
        array.inject("array", "volatile-cache")
        array.write(0, b"x" * 512)
        crash(array, seed)
        with reopened(array) as array:
            assert array.read(0, 512) in (b"x" * 512, content[:512])
            content[:512] = array.read(0, 512)
            outcomes.add(tuple(lost_of(array, content)))
    # Where only one of data and parity has landed, RAID 5 has nothing left to decode the neighbour from.
    assert outcomes == ({()} if always else {(), ((CHUNK, CHUNK),)})


@pytest.mark.parametrize("consistency", MODES)
@pytest.mark.parametrize(("layout", "bad"), [("5:4", "01"), ("1:2", "01"), ("0:2", "0")])
@pytest.mark.parametrize("noticed", [False, True])
def test_a_block_that_was_bad_before_a_crash_is_bad_after_it(make, layout, bad, consistency, noticed):
    array = make(layout, checksums=True, consistency=consistency)
    content = fill(array)
    array = reopened(array)  # Else the journal still holds the block, and its replay mends it.
    for node in bad:
        flip(member(array, node).path, member(array, node).data_offset)
    if noticed:
        assert lost_of(array, content)
    put(array, content, array.size - CHUNK, CHUNK)
    array.flush()
    with array, killed(array) as array:
        assert lost_of(array, content) == [(0, 2 * CHUNK if layout == "5:4" else CHUNK)]
        put(array, content, 0, 3 * CHUNK)
        assert whole(array) == content


@pytest.mark.parametrize("layered", [False, True], ids=["compiled", "through the layers"])
def test_a_block_that_a_kill_has_parted_from_its_checksum_is_kept(make, layered):
    array = make("0:2", checksums=True)
    content = fill(array)
    if layered:
        array.inject("0", "slow")
    path, sums_offset = member(array, "0").path, 1 << 20
    with open(path, "r+b") as file:
        old_sum = os.pread(file.fileno(), 4, sums_offset)
        put(array, content, 0, CHUNK)
        os.pwrite(file.fileno(), old_sum, sums_offset)
    with killed(array) as array:
        assert_sound(array, content)


def test_a_rotten_block_whose_overwrite_is_cut_short_is_not_blessed(make):
    outcomes = set()
    for seed in range(12):
        array = make("0:2", checksums=True)
        content = fill(array)
        array.inject("0", "corrupt", offset=0)
        array.inject("array", "volatile-cache")
        put(array, content, 0, CHUNK)
        crash(array, seed)
        with reopened(array) as array:
            outcomes.add(tuple(lost_of(array, content)))
    assert outcomes == {(), ((0, CHUNK),)}


@pytest.mark.parametrize("running", [True, False])
@pytest.mark.parametrize("how", ["wiped", "other member", "older copy"])
def test_readd_reads_the_file(make, how, running):
    array = make("5:4")
    fill(array)
    array = reopened(array)
    path = array.path / "disk-0.img"
    older = path.read_bytes()
    content = fill(array, 2)
    array.fail("0")
    if not running:
        array.close()
    other = (array.path / "disk-1.img").read_bytes()
    path.write_bytes({"wiped": bytes(len(older)), "other member": other, "older copy": older}[how])
    with array if running else reopened(array) as array:
        if how == "older copy":
            array.readd("0")
            assert member(array, "0").stale_bytes == array.status().disk_size
        else:
            with pytest.raises(NestraidError, match="nestraid replace"):
                array.readd("0")
            assert states(array) == {"0": "failed"}
            array.replace("0")
        assert whole(array) == content
        array.rebuild()
        assert_sound(array, content)


@pytest.mark.parametrize("consistency", MODES)
@pytest.mark.parametrize("end", ["fail", "dropout", "close", "kill", "power cut"])
def test_a_copy_taken_while_the_array_ran_is_not_current(make, scratch, end, consistency):
    array = make("5:4", consistency=consistency)
    fill(array)
    shutil.copy(array.path / "disk-0.img", scratch / "copy")
    if end == "power cut":
        array.inject("array", "volatile-cache")
    content = fill(array, 2)
    if end in ("fail", "dropout"):
        array.fail("0") if end == "fail" else array.inject("0", "dropout")
    elif end == "power cut":
        crash(array)

    def restore(path):
        shutil.copy(scratch / "copy", path / "disk-0.img")

    if end != "kill":
        array.close()
        restore(array.path)
    with killed(array, restore, force=True) if end == "kill" else reopened(array, force=True) as array:
        array.readd("0") if end == "fail" else array.clear_fault()
        assert whole(array) == content
        assert array.rebuild().bytes_written == array.status().disk_size
        assert_sound(array, content)


def test_an_earlier_copy_does_not_displace_a_disk_that_is_needed(make, scratch):
    array = make("5:3")
    fill(array)
    path = array.path / "disk-0.img"
    shutil.copy(path, scratch / "copy")
    content = fill(array, 2)
    array.fail("1")
    array.replace("1")
    array.close()
    path.rename(scratch / "true")
    shutil.copy(scratch / "copy", path)
    with reopened(array) as array:
        assert states(array) == {"0": "foreign", "1": "stale"}
        assert lost_of(array, content)
        with pytest.raises(NestraidError, match="earlier copy"):
            array.readd("0")
        shutil.copy(scratch / "true", path)
        array.readd("0")
        array.rebuild()
        assert_sound(array, content)


def test_a_copy_that_lacks_the_last_logged_write_does_not_undo_half_of_it(make, scratch):
    array = make("6:5", consistency="journal")
    content = fill(array)
    array.fail("4")
    put(array, content, 0, 10)
    shutil.copy(array.path / "disk-1.img", scratch / "copy")
    put(array, content, 0, 3 * CHUNK, seed=3)
    with killed(array, lambda path: shutil.copy(scratch / "copy", path / "disk-1.img")) as array:
        assert whole(array) == content
        array.readd("4")
        array.rebuild()
        assert_sound(array, content)


def test_a_file_that_is_overwritten_in_service_is_noticed(make):
    array = make("5:3", environment=(environment := stepped()))
    older = (path := array.path / "disk-1.img").read_bytes()
    content = fill(array)
    path.write_bytes(older)
    environment.clock.seconds += 10
    array.tick()
    assert (states(array), whole(array)) == ({"1": "foreign"}, content)


def test_a_copy_does_not_pass_for_a_disk_that_left_without_its_last_stamp(make):
    array = make("5:3")
    content, file = fill(array), session_of(array).engine.members.disks["1"].file
    older = file.path.read_bytes()
    put(array, content, CHUNK, 512)
    with file.path.open("rb") as read_only:
        os.dup2(read_only.fileno(), file.fd)
    put(array, content, CHUNK + 512, 512)
    array.close()
    file.path.write_bytes(older)
    with reopened(array) as array:
        array.readd("1")
        array.rebuild()
        assert_sound(array, content)


def test_a_spare_whose_file_was_wiped_is_passed_over(make):
    array = make("5:3", spares=2)
    content = fill(array)
    path = array.path / "spare-s0.img"
    path.write_bytes(b"x" * path.stat().st_size)
    array.fail("0")
    array.rebuild()
    assert [spare.state for spare in array.status().spares] == ["foreign", "used"]
    assert_sound(array, content)


def test_a_trim_and_a_rebuild_during_a_copy_reach_the_new_disk(make):
    chunk = 64 << 10
    array, once = make("1:2", stripes=32, chunk=chunk), []
    content = bytearray(array.size)
    put(array, content, 0, chunk)
    array.fail("0")
    array.write(2 * chunk, b"b" * chunk)
    array.readd("0")

    def meanwhile(_done, _total):
        if not once:
            once.append(array.trim(2 * chunk, chunk))
            array.rebuild()

    array.replace("0", progress=meanwhile)
    array.rebuild()
    assert_sound(array, content)
    array.fail("1")
    assert whole(array) == content


@pytest.mark.parametrize("consistency", ["bitmap", "journal"])
@pytest.mark.parametrize("layout", ["raid3:5", "raid3:4"])
def test_raid_3_keeps_a_sector_whole(make, layout, consistency):
    seen = set()
    for at_write in range(1, 40):
        array = make(layout, stripes=2, consistency=consistency)
        array.write(0, b"o" * 2048)
        array.flush()
        array.inject("array", "power-cut", at_write=at_write, seed=at_write)
        with contextlib.suppress(PowerCut):
            array.write(512, b"N" * 512)
        with reopened(array) as array:
            seen.add(array.read(512, 512))
    assert seen == {b"o" * 512, b"N" * 512}


def test_what_a_crash_leaves_in_doubt_is_an_error_until_it_is_accepted(make):
    array = make("5:4")
    content = fill(array)
    array.inject("1", "latent", offset=0, length=512)
    with killed(array) as array:
        assert lost_of(array, content) == [(CHUNK, 512)]
        assert array.status().unverified_bytes == 512
        with reopened(array) as array, pytest.raises(DataLoss):
            array.read(CHUNK, 1)
        with Array.open(array.path, force=True, environment=stepped()) as array:
            assert_sound(array, content)
