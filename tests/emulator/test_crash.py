"""Power cuts and kill -9."""

import contextlib
import itertools
import os
import random
import select
import shutil
import subprocess
import sys
import time

import numpy as np
import pytest

from nestraid import Array, NestraidError, PowerCut
from nestraid.layout.lines import stripe_of
from nestraid.layout.notation import parse
from nestraid.layout.tree import Layout
from nestraid.meta import superblock
from nestraid_bench.experiments.oracle import Oracle
from support import CHUNK, assert_sound, fill, flip, noise, put, reopened, snapshot, states, stepped, whole

WRITES = [(100, 700), (CHUNK - 9, CHUNK), None, (CHUNK, 2 * CHUNK), (200, 50)]
KILL_ROUNDS = int(os.environ.get("NESTRAID_KILL_ROUNDS", "4"))


def cut_at_every_write(make, layout, failed=(), **options):
    """Yield a stopped array and its oracle for each member write of a short workload."""
    for at_write in itertools.count(1):
        array = make(layout, stripes=3, **options)
        oracle = Oracle(array.size)
        oracle.write(0, fill(array), True)
        oracle.flushed()
        if failed:
            array.fail(*failed)
        array.inject("array", "power-cut", at_write=at_write, seed=at_write)
        try:
            for seed, span in enumerate(WRITES, 1):
                if span:
                    oracle.write(span[0], data := noise(span[1], seed), True)
                    array.write(span[0], data)
                else:
                    array.flush()
                    oracle.flushed()
        except PowerCut:
            oracle.crashed()
            array.close()
            yield array.path, oracle
            shutil.rmtree(array.path)
        else:
            assert at_write > 10
            return


def wrong_bytes(array, oracle):
    return oracle.wrong_bytes(0, np.frombuffer(whole(array), np.uint8))


def wrong_after_cut_and_loss(make, layout, consistency):
    """Lose in turn the disk of the first write, its neighbour, and one of its checks."""
    total, stripe = 0, stripe_of(Layout(parse(layout)), 0)
    for victim in (stripe.band_of(0), stripe.band_of(1), stripe.lines_of(stripe.band_of(0))[0].checks[0]):
        for path, oracle in cut_at_every_write(make, layout, consistency=consistency):
            sorted(path.glob("disk-*"))[victim].unlink()
            with Array.open(path, environment=stepped()) as array:
                total += wrong_bytes(array, oracle)
    return total


@pytest.mark.parametrize("layout", ["5:4", "6:5", "5x5", "660"])
def test_the_journal_closes_the_write_hole(make, layout):
    assert wrong_after_cut_and_loss(make, layout, "journal") == 0


@pytest.mark.parametrize("layout", ["5:4", "6:5", "5x5", "660"])
def test_without_consistency_the_hole_shows(make, layout):
    assert wrong_after_cut_and_loss(make, layout, "none") > 0


@pytest.mark.parametrize("checksums", [False, True])
@pytest.mark.parametrize(("layout", "failed"), [("5:4", ["1"]), ("5x5", ["0.1", "1"])])
def test_the_journal_holds_on_a_degraded_array(make, layout, failed, checksums):
    for path, oracle in cut_at_every_write(make, layout, failed, consistency="journal", checksums=checksums):
        with Array.open(path, environment=stepped()) as array:
            assert wrong_bytes(array, oracle) == 0
            array.readd(*failed)
            array.rebuild()
            assert wrong_bytes(array, oracle) == array.scrub().mismatches == 0


@pytest.mark.parametrize("checksums", [False, True])
@pytest.mark.parametrize("layout", ["1:3", "6:5", "5x5"])
def test_the_bitmap_makes_a_whole_array_consistent(make, layout, checksums):
    for path, oracle in cut_at_every_write(make, layout, checksums=checksums):
        with Array.open(path, environment=stepped()) as array:
            assert wrong_bytes(array, oracle) == array.scrub().mismatches == 0
            array.fail("0")
            assert wrong_bytes(array, oracle) == 0


def test_the_bitmap_bounds_the_resync(make):
    array, events = make("5:3", stripes=256, chunk=64 << 10), []
    content = fill(array)
    array = reopened(array)
    put(array, content, 0, 10)
    array.flush()
    array.inject("array", "power-cut")
    with reopened(array, environment=stepped(events)) as array:
        assert [event["bytes"] for event in events if event["event"] == "resynced"] == [3 * (4 << 20)]
        assert_sound(array, content)


def test_dirty_and_degraded_is_refused_and_the_override_works(make):
    array = make("5:3")
    content = fill(array)
    array.fail("1")
    put(array, content, 0, 10)
    array.flush()
    array.inject("array", "power-cut")
    array.close()
    before = snapshot(array.path)
    with pytest.raises(NestraidError, match=r"(?s)stripes 0-23.*--force"):
        Array.open(array.path)
    assert snapshot(array.path) == before
    with reopened(array, force=True) as array:
        assert whole(array) == content
    with reopened(array) as array:
        array.replace("1")
        array.rebuild()
        assert_sound(array, content)


def _copy_a_working_disk(array):
    array.replace("0")


def _swap_a_failed_disk(array):
    array.fail("0")
    array.replace("0")
    array.rebuild()


def _open_with_a_damaged_second_superblock(array):
    array.close()
    flip(array.path / "disk-0.img", superblock.COPIES[1] + 20)
    Array.open(array.path, environment=stepped()).close()


@pytest.mark.parametrize(
    "change", [_copy_a_working_disk, _swap_a_failed_disk, _open_with_a_damaged_second_superblock]
)
def test_a_cut_at_every_write_of_a_change_of_media_loses_nothing(make, change):
    for turn in itertools.count(4):
        content = fill(array := make("5:4", stripes=3))
        with reopened(array) as array, contextlib.suppress(PowerCut):
            array.inject("array", "power-cut", at_write=turn // 4, seed=turn)
            change(array)
            break
        with Array.open(array.path, environment=stepped()) as array:
            assert whole(array) == content
            assert states(array).keys() <= ({"0"} if change is _swap_a_failed_disk else set())
    assert turn > 4 * 8


def test_a_second_cut_while_the_first_is_made_good_loses_nothing(make):
    for first, later, seed in itertools.product(range(1, 8), range(1, 8), range(6)):
        content = fill(array := make("5:3", stripes=1))
        with reopened(array) as array:
            for at_write in (first, first + later):
                array.inject("array", "power-cut", at_write=at_write, seed=100 * seed + at_write)
            with pytest.raises(PowerCut):
                array.write(0, content)
        with contextlib.suppress(PowerCut):
            Array.open(array.path, environment=stepped()).close()
        (array.path / "faults.json").unlink()
        with Array.open(array.path, environment=stepped()) as array:
            assert_sound(array, content)


WRITER = """
import itertools, os, random, sys
from nestraid import Array
array, seed = Array.open(sys.argv[1]), int(sys.argv[2])
for number in itertools.count(1):
    rng = random.Random(f"{seed}/{number}")
    length = rng.randint(1, 100_000)
    array.write(rng.randint(0, array.size - length), rng.randbytes(length))
    if not number % 5:
        array.flush()
        os.write(1, b"f")
"""


@pytest.mark.timeout(60 + 10 * KILL_ROUNDS)
@pytest.mark.parametrize("consistency", ["bitmap", "journal"])
def test_kill_9_loses_nothing_that_was_flushed(tmp_path, consistency):
    with Array.create(tmp_path, "5x5:3x4", "1M", "16K", consistency=consistency, checksums=True) as array:
        oracle = Oracle(array.size)
    for seed in range(KILL_ROUNDS):
        with subprocess.Popen(
            [sys.executable, "-c", WRITER, tmp_path, str(seed)], stdout=subprocess.PIPE
        ) as writer:
            try:
                select.select([writer.stdout], [], [], 100)
                time.sleep(random.Random(seed).uniform(0, 0.2))
            finally:
                writer.kill()
            flushed = 5 * len(writer.stdout.read())
        assert flushed
        for number in range(1, flushed + 6):
            rng = random.Random(f"{seed}/{number}")
            length = rng.randint(1, 100_000)
            oracle.write(rng.randint(0, array.size - length), rng.randbytes(length), number <= flushed)
        oracle.flushed()
        with Array.open(tmp_path) as array:
            assert wrong_bytes(array, oracle) == array.scrub().mismatches == 0
            assert array.status().state == "optimal"
