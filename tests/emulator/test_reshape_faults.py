"""Reshaping while disks fail, the power goes, the host fills up, and files are swapped."""

import errno
import itertools
import os
import random
import shutil

import pytest

from nestraid import Array, DataLoss, NestraidError, PowerCut
from nestraid.array import stopped_status
from nestraid.reshape import course, mover
from nestraid.upkeep import files
from reshaping import allocated, begun, grown, names_in, versions
from serving import need
from support import (
    CHUNK,
    assert_sound,
    fill,
    kernel_mount,
    lost_of,
    member,
    noise,
    put,
    reopened,
    states,
    stepped,
    whole,
)

THOROUGH = bool(os.environ.get("NESTRAID_TEST_EVERY_WRITE"))
SECTOR = 512


def cut_at(make, number, old, new, lost, writing, **options):
    """Cut the power at one member write of a reshape, and check what is left. Return whether it got that far."""
    array = make(old, stripes=8, **options)
    flushed, rng = fill(array), random.Random(number)
    if lost == "before":
        array.fail("1")
    array = reopened(array)
    latest = flushed.copy()
    array.inject("array", "power-cut", at_write=number, seed=number)
    try:
        array.reshape(new, wait=False)
        while array.tick():
            if writing:
                put(array, latest, rng.randrange(len(latest) // CHUNK - 2) * CHUNK, 2 * CHUNK, rng.getrandbits(32))
                array.flush()
                flushed = latest.copy()
    except PowerCut:
        pass
    was_cut = not array.running
    array.close()
    if not was_cut:
        return False
    for path in array.path.glob("*disk-1.img") if lost == "after" else ():
        path.unlink()
    with Array.open(array.path, environment=stepped()) as array:
        found = array.read(0, len(flushed))
        for at in range(0, len(flushed), SECTOR) if found != flushed else ():
            assert found[at : at + SECTOR] in (flushed[at : at + SECTOR], latest[at : at + SECTOR]), (number, at)
        assert not array.scrub().mismatches, number
        array.reshape(new)
        if lost:
            array.replace("1")
            array.rebuild()
        assert_sound(array, grown(array, found))
    assert all(name.startswith("disk-") for name in names_in(array.path))
    shutil.rmtree(array.path)
    return True


@pytest.mark.parametrize(
    ("lost", "writing", "options", "every"),
    [
        (None, False, {}, 1),
        ("before", False, {}, 1),
        ("after", False, {}, 5),
        ("after", False, {"consistency": "none", "checksums": True}, 17),
        (None, True, {"checksums": True}, 17),
        ("before", True, {"consistency": "journal"}, 7),
        ("after", True, {"consistency": "journal"}, 7),
    ],
)
def test_a_power_cut_at_each_member_write_loses_nothing(make, lost, writing, options, every):
    numbers = itertools.count(1, 1 if THOROUGH else every)
    cuts = itertools.takewhile(lambda n: cut_at(make, n, "5:3", "5:4", lost, writing, **options), numbers)
    assert max(cuts) > 50


@pytest.mark.parametrize("step", ["made", "deleted", "renamed"])
def test_a_kill_between_the_steps_that_write_no_member(make, monkeypatch, step):
    array = make("5:4")
    content = fill(array)
    owner, name, calls = {
        "made": (course.Reshaping, "take_up", 0),
        "deleted": (course.heldfile, "remove", 2),
        "renamed": (files, "give_name", 2),
    }[step]
    original, seen = getattr(owner, name), []

    def killing(*arguments):
        if step != "deleted" or not arguments[1] or len(names_in(array.path)) < 11:
            seen.append(None)
        if len(seen) > calls and (step == "made" or array.status().reshape is None):
            shutil.copytree(array.path, array.path.with_name("killed"))
            raise KeyboardInterrupt
        return original(*arguments)

    monkeypatch.setattr(owner, name, killing)
    with pytest.raises(KeyboardInterrupt):
        array.reshape("6:7")
    monkeypatch.undo()
    with Array.open(array.path.with_name("killed"), environment=stepped()) as after:
        assert after.layout == ("raid5:4" if step == "made" else "raid6:7")
        assert_sound(after, grown(after, content))
        assert names_in(after.path) == [f"disk-{n}.img" for n in range(len(after.status().members))]
    assert versions(after.path) == {1}
    array.reshape("6:7")  # An interrupt is no kill, and the array itself goes on too.
    assert_sound(array, grown(array, content))


@pytest.mark.parametrize("cure", ["readd", "replace", "spare", "dropout", "copy"])
@pytest.mark.parametrize("windows_later", [1, 9])
def test_a_disk_leaves_and_is_made_good_meanwhile_or_afterwards(make, cure, windows_later):
    array, content = begun(make, "6:5", "5x5:3x3", spares=int(cure == "spare"))
    if cure == "dropout":
        array.inject("0.1", "dropout")
    elif cure != "copy":
        array.fail("0.1")
    if cure in ("readd", "replace", "dropout"):
        assert (array.status().state, array.status().tolerates, list(states(array))) == ("degraded", 1, ["0.1"])
    put(array, content, CHUNK, len(content) - 2 * CHUNK)
    for _ in range(windows_later):
        array.tick()
    array = reopened(array)
    assert whole(array)[: len(content)] == content
    {"readd": array.readd, "dropout": lambda _: array.clear_fault(), "spare": str}.get(cure, array.replace)("0.1")
    array.rebuild()
    assert_sound(array, grown(array, content))
    array.reshape("5x5:3x3")
    array.fail("0.0", "1.0", "1.1")
    assert whole(array) == grown(array, content)
    array.close()


def test_it_survives_what_both_layouts_survive(make):
    for pair in itertools.combinations(["0", "2", "4", "6"], 2):
        array, content = begun(make, "6:5", "6:7")
        array.fail(*pair)
        put(array, content, 0, len(content) // 2)
        array.reshape("6:7")
        assert whole(array) == grown(array, content) and tuple(states(array)) == pair


@pytest.mark.parametrize(("old", "new", "out"), [("5:4", "6:7", ("0", "1")), ("6:5", "5:6", ("0", "5"))])
def test_beyond_that_it_pauses_until_the_disks_are_back(make, old, new, out):
    array, content = begun(make, old, new)
    array.fail(*out)
    with pytest.raises(NestraidError, match="has paused"):
        array.reshape(new)
    status = array.status()
    assert status.reshape.paused and status.state == "failed"
    assert status.lost == lost_of(array, content) != []
    array = reopened(array)
    array.readd(*out)
    array.reshape(new)
    array.rebuild()
    assert_sound(array, grown(array, content))
    array.close()


def test_data_on_a_lost_disk_is_not_taken_for_a_hole(make):
    array = make("raid0:3")
    array.write(40 * CHUNK, noise(CHUNK))  # On disk 1, and all others are holes.
    array.reshape("6:6", wait=False)
    array.fail("1")
    with pytest.raises(NestraidError, match="cannot be read"):
        array.reshape("6:6")
    array.readd("1")
    array.reshape("6:6")
    assert array.read(40 * CHUNK, CHUNK) == noise(CHUNK)


def test_an_unreadable_sector_with_no_redundancy_holds_it_up_until_it_is_overwritten(make):
    array, content = begun(make, "raid0:3", "5:5")
    array.inject("array", "latent", offset=60 * CHUNK)
    with pytest.raises(NestraidError, match=f"4096 bytes at offset {60 * CHUNK} cannot be read"):
        array.reshape("5:5")
    with pytest.raises(DataLoss):
        array.read(60 * CHUNK, CHUNK)
    put(array, content, 60 * CHUNK, CHUNK)
    array.reshape("5:5")
    assert whole(array) == grown(array, content)


@pytest.mark.parametrize(
    ("kind", "options"),
    [("dead", {"on": "write", "every": 3}), ("transient", {"on": "write", "count": 3}), ("dropout", {"every": 4})],
)
def test_a_fault_that_the_copy_itself_meets(make, kind, options):
    array = make("5:4")
    content = fill(array)
    array.inject("2", kind, **options)
    array.reshape("5:5")
    assert array.faults()[0].fired
    assert whole(array) == grown(array, content) and not array.scrub().mismatches
    array.clear_fault()
    if kind == "dead":
        array.replace("2")
    array.rebuild()
    assert_sound(array, grown(array, content))


def test_a_disk_that_stays_keeps_its_faults_and_domains_under_its_new_name(make):
    array = make("6:7")
    fill(array)
    array.inject("5", "slow", latency=1)
    array.inject("2", "dead")
    array.define_domain("shelf", "0", "6")
    array.reshape("5x5:3x4", 48 * CHUNK)
    with reopened(array) as array:
        assert [fault.node for fault in array.faults()] == ["1.1", "0.2"]
        assert (states(array), array.domains()) == ({"0.2": "failed"}, {"shelf": ["0.0", "1.2"]})
        fired = array.faults()[0].fired
        array.write(array.size - 6 * CHUNK, noise(6 * CHUNK))  # Beyond the disk's old end.
        assert array.faults()[0].fired > fired


def test_scrub_finds_and_repairs_damage_in_either_half(make):
    array, content = begun(make, "6:5", "6:6")
    for offset in (0, len(content) - CHUNK):
        array.inject("array", "corrupt", offset=offset)
    report = array.scrub(repair=True)
    assert report.repaired == report.mismatches >= 2
    assert_sound(array, content)


@pytest.mark.parametrize("which", ["path", "old_path"])
def test_a_disk_that_loses_one_of_its_files_is_replaced_in_that_one(make, which):
    array, content = begun(make, "5:4", "5:5")
    os.unlink(getattr(member(array, "2"), which))
    with reopened(array) as array:
        assert states(array) == {"2": "missing"}
        array.replace("2")
        array.rebuild()
        assert_sound(array, content)


def test_a_half_that_is_gone_or_an_earlier_copy_is_refused(make, scratch):
    array, content = begun(make, "5:4", "6:7")
    array = reopened(array)
    shutil.copytree(array.path, early := scratch / "early")
    array.tick()
    array.close()
    shutil.copytree(array.path, true := scratch / "true")
    for pattern, source, message in [
        ("next-*", early, "earlier copies"),
        ("disk-*", early, "old layout are earlier copies"),
        ("next-*", None, "new layout .* are gone"),
        ("disk-*", None, "old layout are gone"),
    ]:
        for path in array.path.glob(pattern):
            shutil.copy(source / path.name, path) if source else path.unlink()
        for look in (Array.open, stopped_status):
            with pytest.raises(NestraidError, match=message):
                look(array.path)
        shutil.copytree(true, array.path, dirs_exist_ok=True)
    with Array.open(array.path, environment=stepped()) as array:
        assert_sound(array, content)


def test_copies_of_an_earlier_layouts_files_never_outvote_the_array(make):
    array = reopened(make("6:7"))
    for path in list(array.path.glob("*.img")):
        shutil.copy(path, path.with_suffix(".bak"))
    content = fill(array)
    for layout, disk_size in (("5:3", 60 * CHUNK), ("raid1:2", 120 * CHUNK)):
        array.reshape(layout, disk_size, wait=False)
        array.tick()
        array = reopened(array)
        array.reshape(layout)
        array = reopened(array)
        assert_sound(array, content)
    array.close()
    assert len(list(array.path.glob("*.bak"))) == 7


def test_a_window_that_fails_half_way_leaves_nothing_behind(make, monkeypatch):
    array, content = begun(make, "5:4", "6:7")

    def full(*arguments):
        mover_fill(*arguments)
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    mover_fill = mover.fill
    monkeypatch.setattr(mover, "fill", full)
    with pytest.raises(NestraidError, match=r"paused.*No space"):
        array.reshape("6:7")
    monkeypatch.undo()
    array.trim(0, len(content))
    array.reshape("6:7")
    assert_sound(array, bytes(array.size))


def test_a_full_host_pauses_it(scratch):
    need("mount")
    with kernel_mount("-t", "tmpfs", "-o", "size=6M", "tmpfs", scratch):
        array = Array.create(scratch / "a", "5:4", "512K", environment=stepped())
        with array:
            content = fill(array)
            (scratch / "ballast").write_bytes(bytes((6 << 20) - allocated(array.path) - (600 << 10)))
            with pytest.raises(NestraidError, match=r"paused.*No space"):
                array.reshape("raid1:3", "2M")
            assert 0 < array.status().reshape.progress < 1 and whole(array) == content
            (scratch / "ballast").unlink()
            array.reshape("raid1:3", "2M")
            assert_sound(array, grown(array, content))


def test_a_slow_rebuild_of_the_old_half_does_not_hold_up_the_end(make):
    array = make("5:4", environment=(environment := stepped()))
    content = fill(array)
    array.fail("1")
    array.replace("1")

    def reshape_meanwhile(done, _total):
        if done and array.layout == "raid5:4":
            array.reshape("6:6", wait=False)
            while array.status().reshape:
                array.tick(False)

    array.rebuild(max_rate="1KB/s", progress=reshape_meanwhile)
    assert array.layout == "raid6:6" and environment.clock.now() < 1  # At that rate it would take 98 s.
    array.reshape("6:6")
    array.rebuild()
    assert_sound(array, grown(array, content))
