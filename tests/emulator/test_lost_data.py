"""Several faults at once never cost flushed data that the disks still hold."""

import contextlib
import errno
import os
import threading

import pytest

from nestraid import Array, DataLoss, NestraidError
from nestraid.array import session_of
from nestraid.devices import held
from nestraid.engine import deliveries
from nestraid.environment import Environment
from serving import until
from support import (
    CHUNK,
    assert_sound,
    fill,
    killed,
    lost_of,
    member,
    nestraid,
    noise,
    put,
    reopened,
    snapshot,
    states,
    stepped,
    whole,
)

MODES = ["bitmap", "journal", "none"]


def old_or_new(array, content, offset, new):
    """Take into `content` what a write that failed has left, which is the one or the other in each sector."""
    for at in range(0, len(new), 512):
        found = array.read(offset + at, 512)
        assert found in (new[at : at + 512], content[offset + at : offset + at + 512])
        content[offset + at : offset + at + 512] = found


@pytest.mark.parametrize("consistency", MODES)
@pytest.mark.parametrize("flushed", [True, False])
def test_two_disks_that_drop_out_return_whole(make, consistency, flushed):
    array = make("5:4", consistency=consistency)
    content = fill(array)
    if not flushed:
        put(array, content, 0, 9 * CHUNK)
    array.define_domain("cable", "0", "1")
    array.inject("cable", "dropout", on="read")
    assert lost_of(array, content)
    array.clear_fault()
    assert array.rebuild().bytes_written == 0
    assert_sound(array, content)


def test_a_disk_is_stale_for_just_the_sectors_that_it_missed(make):
    array = make("5:4")
    content = fill(array)
    array.fail("0")
    put(array, content, 512, 512)
    array.fail("1")
    array.replace("1")
    array.readd("0")
    assert lost_of(array, content) == [(512, 512), (CHUNK + 512, 512)]


def test_a_write_does_not_void_a_check_that_is_unreadable_for_a_moment(make):
    array = make("5:4")
    content = fill(array)
    array.renew("1")
    array.inject("3", "transient", on="read", count=3)
    put(array, content, 0, CHUNK)
    array.inject("3", "transient", on="read")
    with pytest.raises(DataLoss):
        array.write(0, noise(CHUNK, 9))
    array.clear_fault()
    array.rebuild()
    assert_sound(array, content)


def test_a_write_does_not_void_checks_while_a_third_disk_is_away(make):
    array = make("6:5")
    content = fill(array)
    array.fail("1", "2")
    array.replace("1", "2")
    array.inject("3", "dropout")
    with pytest.raises(DataLoss):
        array.write(0, b"x" * CHUNK)
    array.clear_fault()
    array.rebuild()
    assert_sound(array, content)


def test_a_write_does_not_leave_behind_the_check_that_a_known_bad_sector_needs(make):
    array = make("5:4")
    content = fill(array)
    array.inject("3", "dropout")
    latent = array.inject("1", "latent", offset=0)
    assert lost_of(array, content) == [(CHUNK, CHUNK)]
    with pytest.raises(DataLoss):
        array.write(0, b"x" * 512)
    array.clear_fault(latent.id - 1)
    assert whole(array) == content


@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
@pytest.mark.parametrize("kind", ["latent", "corrupt"])
def test_destroyed_sectors_can_be_overwritten_in_any_order(make, order, kind):
    array = make("5:4", checksums=True)
    content = fill(array)
    array.renew("0")
    array.inject("1", kind, offset=0)
    array.rebuild()
    for chunk in order:
        put(array, content, chunk * CHUNK, CHUNK, chunk + 5)
    array.rebuild()
    assert_sound(array, content)


@pytest.mark.parametrize(("kind", "options"), [("transient", {"count": 3}), ("dropout", {})])
def test_a_copy_with_holes_is_not_installed(make, kind, options):
    array = make("5:4")
    content = fill(array)
    array.fail("3")
    array.inject("0", kind, on="read", **options)
    names = set(snapshot(array.path))
    with pytest.raises(NestraidError, match="--force"):
        array.replace("0")
    assert set(snapshot(array.path)) == names
    array.clear_fault()
    assert whole(array) == content


def test_force_installs_such_a_copy_and_readd_undoes_the_loss(make):
    array = make("5:4")
    content = fill(array)
    array.renew("3")
    array.inject("0", "transient", on="read")
    array.replace("0", force=True)
    assert lost_of(array, content)
    array.readd("0")
    array.rebuild()
    assert_sound(array, content)


def test_a_second_spare_waits_for_the_disk_that_the_first_needs(make):
    array = make("5:4", spares=2)
    content = fill(array)
    array.fail("0")
    array.fail("1")
    assert states(array) == {"0": "rebuilding", "1": "failed"}
    array.readd("1")
    array.rebuild()
    assert_sound(array, content)
    assert [spare.state for spare in array.status().spares] == ["used", "spare"]


def test_disks_that_were_replaced_beyond_tolerance_can_be_copied_back(make):
    array = make("5:4")
    content = fill(array)
    array.fail("0", "1")
    array.replace("0", "1")
    put(array, content, 0, 3 * CHUNK)
    with reopened(array) as array:
        assert lost_of(array, content)
        array.readd("1")
        array.rebuild()
        assert_sound(array, content)


@pytest.mark.parametrize("consistency", MODES)
@pytest.mark.parametrize("written_between", [False, True])
def test_a_crash_while_two_disks_are_out_makes_neither_stale(make, consistency, written_between):
    array = make("5:4", consistency=consistency)
    content = fill(array)
    array.fail("0")
    if written_between:
        put(array, content, CHUNK, 512)
        array.flush()
    array.fail("1")
    with killed(array) as array:
        array.readd("0", "1")
        array.rebuild()
        assert_sound(array, content)


def test_all_disks_may_leave_before_a_close(make):
    array = make("5:4")
    content = fill(array)
    array.fail("0")
    put(array, content, 0, 100)
    array.inject("array", "dropout")
    with reopened(array) as array:
        array.clear_fault()
        array.readd("0")
        array.rebuild()
        assert_sound(array, content)


def test_disks_that_are_failed_during_a_write_lose_nothing(make):
    array = make("5:4", environment=Environment())
    content, new = fill(array), b"x" * 3 * CHUNK
    array.inject("0", "hang", on="write")

    def write():
        with contextlib.suppress(DataLoss):
            array.write(2 * CHUNK, new)

    writer = threading.Thread(target=write)
    writer.start()
    until(lambda: array.faults()[0].fired)
    array.fail("0", "2")
    array.clear_fault()
    writer.join()
    array.readd("0", "2")
    array.rebuild()
    content[2 * CHUNK : 5 * CHUNK] = new
    assert_sound(array, content)


@pytest.mark.parametrize("consistency", MODES)
@pytest.mark.parametrize("kind", ["dropout", "transient"])
@pytest.mark.parametrize("victim", ["0", "3"], ids=["data", "parity"])
def test_half_a_write_on_a_degraded_array_does_not_cost_the_neighbour(make, victim, kind, consistency):
    array = make("5:4", consistency=consistency)
    content, new = fill(array), noise(CHUNK, 9)
    array.renew("1")
    array.inject(victim, kind, on="write")
    with contextlib.suppress(DataLoss):
        array.write(0, new)
    with reopened(array) as array:
        assert len(list(array.path.glob("held-*.bin"))) == 1
        array.clear_fault()
        array.rebuild()
        old_or_new(array, content, 0, new)
        assert_sound(array, content)
        assert not list(array.path.glob("held-*.bin"))


@pytest.mark.parametrize("kind", ["dropout", "transient", "dead"])
def test_a_write_that_fails_to_cure_a_lost_range_leaves_it_old_or_new(make, kind):
    array = make("1:2")
    content, new = fill(array), noise(CHUNK, 9)
    array.renew("0")
    away = array.inject("1", "dropout")
    array.inject("0", kind, on="write")
    with contextlib.suppress(DataLoss):
        array.write(0, new)
    array.clear_fault(away.id + 1)
    array.clear_fault()
    if kind == "dead":
        array.readd("0")
    array.rebuild()
    old_or_new(array, content, 0, new)
    assert_sound(array, content)


@pytest.mark.parametrize("running", [True, False])
@pytest.mark.parametrize("restored", [True, False], ids=["restored", "made long again"])
def test_files_that_were_cut_short_count_if_restored_and_not_if_filled_with_zeros(make, running, restored):
    array = make("5:4")
    content = fill(array)
    if not running:
        array.close()
    saved = {path: path.read_bytes() for path in (array.path / "disk-0.img", array.path / "disk-1.img")}
    for path, whole_file in saved.items():
        os.truncate(path, len(whole_file) - 8 * CHUNK)
    with array if running else reopened(array) as array:
        assert lost_of(array, content)
    for path, whole_file in saved.items():
        path.write_bytes(whole_file) if restored else os.truncate(path, len(whole_file))
    with reopened(array) as array:
        array.rebuild()
        if restored:
            assert_sound(array, content)
        else:
            lost = lost_of(array, content)
            assert lost and (running or lost[0][0] == 16 * 3 * CHUNK)


@pytest.mark.parametrize("work", ["trim", "rebuild", "replace"])
def test_a_disk_that_leaves_while_holes_are_sought_is_not_taken_for_one(make, monkeypatch, work):
    array = make("1:2")
    content, engine, calls = fill(array), session_of(array).engine, []
    array.renew("0") if work == "rebuild" else array.fail("0")
    look = engine.next_data

    def after_a_failure(*arguments):
        calls.append(None)
        if len(calls) == (2 if work == "rebuild" else 1):  # A rebuild looks once before it holds the stripes.
            array.fail("1")
        return look(*arguments)

    monkeypatch.setattr(engine, "next_data", after_a_failure)
    with contextlib.suppress(DataLoss, NestraidError):
        {"trim": lambda: array.trim(0, CHUNK), "rebuild": array.rebuild, "replace": lambda: array.replace("1")}[
            work
        ]()
        content[: CHUNK * (work == "trim")] = bytes(CHUNK * (work == "trim"))
    array.readd(*(node for node, state in states(array).items() if state == "failed"))
    array.rebuild()
    assert_sound(array, content)


def test_a_disk_that_refuses_all_writes_keeps_the_earlier_ones(make):
    array = make("5:4")
    array.fail("1")
    content = fill(array)
    put(array, content, 0, 512)
    path = array.path / "disk-0.img"
    with path.open("rb") as read_only:
        os.dup2(read_only.fileno(), session_of(array).engine.members.disks["0"].file.fd)
    with pytest.raises(DataLoss):
        array.write(0, content[:512])
    with reopened(array) as array:
        array.readd("0", "1")
        array.rebuild()
        assert_sound(array, content)


def test_a_commit_does_not_bless_a_file_that_was_overwritten(make):
    array = make("6:5")
    older = (array.path / "disk-0.img").read_bytes()
    content = fill(array)
    (array.path / "disk-0.img").write_bytes(older)
    array.fail("1")
    with reopened(array) as array:
        assert whole(array) == content


def test_without_the_file_of_held_writes_their_ranges_are_lost_and_not_old(make):
    array = make("5:4")
    content = fill(array)
    array.renew("1")
    array.inject("0", "dropout", on="write")
    with pytest.raises(DataLoss):
        array.write(0, noise(CHUNK, 9))
    array.close()
    next(array.path.glob("held-*.bin")).unlink()
    with reopened(array) as array:
        array.clear_fault()
        array.rebuild()
        assert lost_of(array, content) == [(0, 2 * CHUNK)]


def test_a_disk_for_which_too_much_is_held_takes_no_more(make, monkeypatch):
    monkeypatch.setattr("nestraid.engine.datapath.MOST_HELD_BYTES", held.MOST_HELD_BYTES // 16384)
    array = make("0:2")
    array.inject("0", "transient", on="write")
    for chunk in (0, 2):
        with pytest.raises(DataLoss):
            array.write(chunk * CHUNK, b"x" * CHUNK)
    with pytest.raises(OSError, match="takes no writes"):
        array.write(4 * CHUNK, b"x")
    assert array.read(4 * CHUNK, 1) == b"\0"


def test_a_failed_flush_of_the_host_is_reported_and_compared(make, monkeypatch):
    array = make("0:2")
    content = fill(array)
    put(array, content, 0, 10)

    def failing(_fd):
        monkeypatch.undo()
        raise OSError(errno.EIO, os.strerror(errno.EIO))

    monkeypatch.setattr(os, "fdatasync", failing)
    with pytest.raises(DataLoss):
        array.flush()
    array.readd("0")
    assert_sound(array, content)


def test_scattered_misses_are_coarsened_only_where_that_costs_nothing(make, monkeypatch):
    monkeypatch.setattr(deliveries, "_MOST_MISSED_RANGES", 8)
    array = make("1:2")
    content = fill(array)
    array.fail("0")
    for number in range(20):
        put(array, content, number * 1024, 512, number)
        array.flush()
    assert member(array, "0").stale_bytes > 20 * 512
    array.readd("0")
    array.rebuild()
    assert_sound(array, content)


def test_after_a_degraded_crash_the_cure_that_is_named_works(make):
    array = make("5:4")
    content = fill(array)
    array.fail("1")
    put(array, content, 0, 512)
    array.flush()
    array.inject("array", "power-cut")
    array.close()
    assert "nestraid readd DIR 1" in nestraid("rebuild", array.path, status=1).stderr
    assert nestraid("readd", array.path, "1").stdout.endswith("is optimal\n")
    with reopened(array) as array:
        assert_sound(array, content)


def test_what_the_returning_disk_missed_stays_unverified_until_it_is_accepted(make):
    array = make("5:4")
    content = fill(array)
    array.fail("1")
    put(array, content, CHUNK, 512)
    array.flush()
    with killed(array, readd=["1"]) as array:
        assert (lost_of(array, content), array.status().unverified_bytes) == ([(CHUNK, 512)], 512)
        array.scrub(trust_data=True)
        array.rebuild()
        assert_sound(array, content)


def test_a_crash_during_a_dropout_opens_so_that_the_dropout_can_end(make):
    array = make("5:4")
    content = fill(array)
    array.inject("1", "dropout")
    put(array, content, CHUNK, 512)
    array.flush()
    with killed(array) as array:
        array.clear_fault()
        assert (lost_of(array, content), array.status().unverified_bytes) == ([(CHUNK, 512)], 512)


def test_with_every_file_there_the_refusal_asks_for_none(make):
    array = make("5:4")
    content = fill(array)
    array.renew("1")
    array.inject("array", "power-cut")
    array.close()
    with pytest.raises(NestraidError, match=r"No disk is missing, but 1 had yet to be rebuilt.*--force"):
        Array.open(array.path, environment=stepped())
    with reopened(array, force=True) as array:
        array.rebuild()
        assert_sound(array, content)
