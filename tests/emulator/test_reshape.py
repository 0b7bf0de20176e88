"""Reshaping a healthy array: its bytes, its space, its size, and what is refused."""

import os
import random
import threading

import pytest

from nestraid import Array, NestraidError, UsageError
from nestraid.array import stopped_status
from nestraid.environment import Environment
from nestraid.layout.codefile import read_layout
from nestraid.layout.kinds import KINDS
from nestraid.layout.tree import Layout
from nestraid.meta import superblock
from reshaping import allocated, begun, names_in, versions
from support import CHUNK, ROOT, assert_sound, fill, noise, put, reopened, snapshot, stepped, whole

NESTED = ["5x5:3x3", "raid1(raid0:2 raid5:3)", "concat(raid5:3 raid1:2)", "raid5:3(concat:2)", "raid1:2(raid3:3)"]
EXAMPLES = [kind.example for name, kind in KINDS.items() if name != "code"]
LAYOUTS = [*dict.fromkeys(EXAMPLES), *NESTED, f"code:{ROOT}/examples/codes/weaver.toml"]
CHAINS = int(os.environ.get("NESTRAID_TEST_CHAINS", "1"))


def disturb(array, content, rng):
    """Write, trim and read, most of it near the watermark."""
    status = array.status()
    near = int(status.reshape.progress * status.size) if status.reshape else 0
    for _ in range(3):
        length = min(array.size, rng.choice([1, 512, CHUNK, 5 * CHUNK + 7, 40 * CHUNK]))
        offset = rng.choice([near - rng.randrange(length + 1), rng.randrange(array.size)])
        offset = max(0, min(offset, array.size - length))
        if rng.random() < 0.2:
            array.trim(offset, length)
            content[offset : offset + length] = bytes(length)
        else:
            put(array, content, offset, length, rng.getrandbits(32))
    assert whole(array) == content


@pytest.mark.parametrize("seed", range(CHAINS))
def test_every_byte_lasts_through_a_chain_of_all_kinds_of_layout_under_writes(make, seed):
    rng = random.Random(seed)
    array = make("5:4", stripes=32)
    content = fill(array)
    for layout in rng.sample(LAYOUTS, len(LAYOUTS)):
        tree, chunk, checksums = Layout(read_layout(layout)), rng.choice([1, 2, 8]) * 2048, rng.random() < 0.3
        chunk = max(chunk, 4096) if checksums else chunk
        stripes = max(2, rng.randrange(200_000, 500_000) // (tree.cells * chunk))
        size = stripes * chunk * tree.cells
        options = {"checksums": checksums, "consistency": rng.choice(["none", "bitmap", "journal"]), "size": size}
        array.reshape(layout, stripes * chunk * tree.rows, chunk, **options, wait=False)
        del content[size:]
        while array.status().reshape:
            disturb(array, content, rng)
            if rng.random() < 0.1:
                assert not array.scrub().mismatches
                array = reopened(array)
            array.tick()
        content += bytes(size - len(content))
        assert (array.layout, array.size, array.status().checksums) == (str(tree), size, checksums)
        assert_sound(array, content)
    array.close()


def test_threads_write_and_read_throughout_several_reshapes(make):
    array = make("5:4", stripes=256, environment=Environment())
    content, stop, errors = fill(array), threading.Event(), []

    def work(number):
        rng = random.Random(number)
        try:
            while not stop.is_set():
                offset = (rng.randrange(len(content) // (15 * CHUNK)) * 3 + number) * 5 * CHUNK
                assert array.read(offset, 5 * CHUNK) == content[offset : offset + 5 * CHUNK]
                put(array, content, offset + rng.randrange(CHUNK), rng.randrange(4 * CHUNK), rng.getrandbits(32))
                if rng.random() < 0.05:
                    array.flush()
        except BaseException as error:
            errors.append(error)

    threads = [threading.Thread(target=work, args=[number]) for number in range(3)]
    for thread in threads:
        thread.start()
    try:
        for layout in ("6:7", "5x5:3x4", "5:7"):
            array.reshape(layout)
    finally:
        stop.set()
        for thread in threads:
            thread.join()
    assert not errors
    assert_sound(array, content + bytes(array.size - len(content)))


@pytest.mark.parametrize("call", ["write", "read", "trim"])
def test_a_request_that_a_reshape_overtakes_is_made_again(make, monkeypatch, call):
    array = make("5:4")
    content, session = fill(array), array._session
    original = getattr(session, call)

    def late(*arguments):
        monkeypatch.undo()
        array.reshape("6:7", wait=False)
        array.tick()
        return original(*arguments)

    monkeypatch.setattr(session, call, late)
    if call == "write":
        put(array, content, 0, CHUNK)
    elif call == "trim":
        array.trim(0, CHUNK)
        content[:CHUNK] = bytes(CHUNK)
    assert whole(array) == content


def test_it_ends_as_a_plain_array_of_format_1_and_is_format_2_meanwhile(make):
    array, content = begun(make, "6:7", "5x5:3x4", spares=1)
    assert versions(array.path) == {superblock.VERSION}
    array.close()
    status = stopped_status(array.path)
    assert (status.layout, status.size, status.reshape.from_layout) == ("raid5:3(raid5:4)", len(content), "raid6:7")
    assert 0 < status.reshape.progress < 1
    with Array.open(array.path, environment=stepped()) as array:
        report = array.reshape("5x5:3x4")
        assert (report.before.tolerates, report.after.tolerates, report.after.size) == (2, 3, array.size)
    disks = [f"disk-{group}.{disk}.img" for group in range(3) for disk in range(4)]
    assert names_in(array.path) == [*disks, "spare-0.s0.img", "spare-1.s0.img", "spare-2.s0.img"]
    assert versions(array.path) == {1}


def test_it_takes_no_more_room_than_the_larger_array_and_one_window(make):
    array = make("6:6", stripes=64, chunk=16 * CHUNK)
    fill(array)
    before, taken = allocated(array.path), []
    array.reshape("5:5", max_rate="1MiB/s", progress=lambda *_: taken.append(allocated(array.path)))
    assert max(taken) < before * 1.02
    assert allocated(array.path) < before * 0.85


def test_holes_stay_holes_and_are_passed_over(make):
    array = make("5:4", stripes=1 << 24, chunk=16 * CHUNK)
    spots = [0, 12345 * CHUNK, array.size // 2, array.size - CHUNK]
    for offset in spots:
        array.write(offset, noise(CHUNK, offset))
    steps, before = [], allocated(array.path)
    report = array.reshape("6:7", progress=lambda *_: steps.append(None))
    assert report.bytes_moved == len(spots) * CHUNK and len(steps) < 10
    assert allocated(array.path) < 2 * before
    assert all(array.read(offset, CHUNK) == noise(CHUNK, offset) for offset in spots)
    assert array.read(array.size - CHUNK, CHUNK) == bytes(CHUNK)


def test_shrinking_needs_zeros_or_the_new_size(make):
    array = make("5:5")
    content, smaller = fill(array), array.size * 3 // 4
    before = snapshot(array.path)
    with pytest.raises(UsageError, match=f"not all zeros.*\n.*--size {smaller}"):
        array.reshape("5:4")
    with pytest.raises(UsageError, match=f"would hold {smaller} bytes"):
        array.reshape("5:4", size=smaller - 512)
    assert snapshot(array.path) == before
    array.write(smaller, bytes(array.size - smaller))
    array.reshape("5:4", wait=False)
    assert array.size == smaller and [disk.node for disk in array.status().reshape.leaving] == ["old.4"]
    with pytest.raises(UsageError, match="do not lie within"):
        array.write(smaller, b"x")
    array.reshape("5:4")
    array.reshape("5:3", size="192K")
    assert_sound(array, content[: 192 << 10])
    assert names_in(array.path) == ["disk-0.img", "disk-1.img", "disk-2.img"]


def test_a_write_to_the_part_cut_off_just_before_the_start_is_not_lost(make, monkeypatch):
    from nestraid.upkeep import files

    array, name_all = make("5:5"), files.name_all
    monkeypatch.setattr(files, "name_all", lambda disks: (name_all(disks), array.write(array.size - 1, b"x")))
    with pytest.raises(UsageError, match="not all zeros"):
        array.reshape("5:4")
    assert names_in(array.path) == [f"disk-{number}.img" for number in range(5)]
    assert_sound(array, bytes(array.size - 1) + b"x")


def test_what_cannot_be_done_is_refused_and_changes_nothing(make):
    array = make("6:5")
    content = fill(array)
    array.fail("1")
    before = snapshot(array.path)
    for arguments, options, message in [
        (["raid0:5"], {}, "does not work without disk 1"),
        (["raid9:5"], {}, "raid9"),
        (["6:6"], {"chunk": 3000}, "power of two"),
        (["6:6"], {"priority": 2}, "priority"),
        (["6:6"], {"consistency": "some"}, "consistency"),
        (["6:6"], {"drive": "nvme"}, "only for a dry run"),
    ]:
        with pytest.raises(NestraidError, match=message):
            array.reshape(*arguments, **options)
    assert array.reshape("6:5").bytes_moved == 0
    assert snapshot(array.path) == before
    array.reshape("6:6", wait=False)
    with pytest.raises(UsageError, match="being reshaped to raid6:6 already"):
        array.reshape("6:7")
    with pytest.raises(NestraidError, match="being reshaped"):
        array.add_spares(1)
    assert whole(array) == content


def test_an_image_goes_in_and_out_meanwhile(make, scratch):
    array, content = begun(make, "5:4", "6:7")
    (scratch / "in").write_bytes(content := noise(len(content), 5))
    with open(scratch / "in", "rb") as source, open(scratch / "out", "wb") as target:
        array.import_image(source.fileno())
        array.export_image(target.fileno())
    assert (scratch / "out").read_bytes() == content
    array.reshape("6:7")
    with open(scratch / "out", "wb") as target, pytest.raises(NestraidError, match="imported or exported"):
        array.export_image(target.fileno(), progress=lambda *_: array.reshape("6:8"))


def test_the_rate_limit_holds_for_each_disk(make):
    array = make("5:4", stripes=160)
    fill(array)
    assert array.reshape("5:5", max_rate=48 * 1024).seconds == pytest.approx(120 * CHUNK / (48 * 1024), rel=0.02)


@pytest.mark.parametrize("priority", [1, 0.25])
def test_a_dry_run_changes_nothing_and_predicts_the_time_on_the_disks_own_drives(make, priority):
    array = make("5:4", stripes=512, chunk=16 * CHUNK, drive="sata-2007")
    fill(array)
    served, before = array.status().members[0].service.requests, allocated(array.path)
    plan = array.reshape("5:5", priority=priority, dry_run=True)
    assert (allocated(array.path), array.layout, plan.bytes_moved) == (before, "raid5:4", array.size)
    assert array.reshape("5:5", priority=priority).seconds == pytest.approx(plan.seconds, rel=0.2)
    kept, added = (array.status().members[number] for number in (0, 4))
    assert (kept.service.requests, added.service.requests) == (served, 0)
    assert kept.rebuild_service.served > added.rebuild_service.served > 0


def test_a_shrink_on_modelled_drives_gives_back_the_part_cut_off_at_once_and_a_limit_can_be_lifted(make):
    array = make("raid0:4", stripes=256, drive="nvme")
    content, before = fill(array), allocated(array.path)
    assert array.reshape("raid1:2", size=256 * CHUNK, dry_run=True).seconds
    array.reshape("raid1:2", size=256 * CHUNK, max_rate=1, wait=False)
    assert allocated(array.path) < before / 3
    array.tick()
    assert array.reshape("raid1:2").seconds < 1
    assert_sound(array, content[: 256 * CHUNK])
