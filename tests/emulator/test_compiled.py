"""The compiled request path does what the general one does, and hands over what it cannot."""

import contextlib
import os
import random
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from nestraid import DataLoss, PowerCut, UsageError
from nestraid.array import backend_of, session_of
from nestraid.engine.compiled import records
from nestraid.environment import Environment
from serving import until
from support import (
    CHUNK,
    assert_sound,
    data_area,
    fill,
    general_only,
    killed,
    member,
    noise,
    put,
    reopened,
    states,
    whole,
)


def general_requests(array):
    return session_of(array).engine.general_requests


def first_disk(array):
    return array.status().members[0].node


def half_rebuild(array):
    array.renew(first_disk(array))
    array.start_rebuild(unit=8 * CHUNK)
    array.tick()


def latent_at_the_end(array):
    for each in array.status().members[:1]:
        array.inject(each.node, "latent", offset=array.status().disk_size - CHUNK)


CONDITIONS = {
    "optimal": lambda array: None,
    "degraded": lambda array: array.fail(first_disk(array)),
    "rebuilding": half_rebuild,
    "a fault elsewhere": latent_at_the_end,
}


@pytest.mark.parametrize("condition", CONDITIONS)
@pytest.mark.parametrize(
    ("layout", "options"),
    [
        ("6:8", {}),
        ("5x5", {"checksums": True}),
        ("1/0", {"reads": "round-robin"}),
        ("raid10:5,layout=far", {"reads": "affinity"}),
        ("concat(raid5:3 raid1:2)", {"consistency": "none"}),
        ("declustered:7,data=3,checks=1,spares=1", {}),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_both_ways_leave_the_same_bytes_by_the_same_calls(make, layout, options, condition):
    compiled, general = arrays = [make(layout, **options) for _ in range(2)]
    general_only(general)
    for array in arrays:
        content = fill(array)
        CONDITIONS[condition](array)
    rng, grain, before = random.Random(1), 4096 if options.get("checksums") else 512, general_requests(compiled)
    for number in range(150):
        length = rng.choice([1, 2, 8, 30]) * grain
        offset = rng.randrange(len(content) * 3 // 4 - length) // grain * grain
        if number % 2:
            content[offset : offset + length] = noise(length, number)
        for array in arrays:
            if number % 2:
                array.write(offset, content[offset : offset + length])
            else:
                assert array.read(offset, length) == content[offset : offset + length]
    assert general_requests(compiled) - before < 20 and general_requests(general) > 150
    for ours, theirs in zip(compiled.status().members, general.status().members, strict=True):
        assert data_area(ours) == data_area(theirs), ours.node
        for count in ("stale_bytes", "reads", "writes", "bytes_read", "bytes_written"):
            assert getattr(ours, count) == getattr(theirs, count), (ours.node, count)


def test_a_request_that_touches_a_fault_meets_it(make):
    array = make("5:4")
    content = fill(array)
    array.inject("0", "latent", offset=0)
    assert whole(array)[CHUNK:] == content[CHUNK:] and array.faults()[0].fired == 1


@pytest.mark.parametrize("end", ["flush", "readd", "second failure"])
def test_what_an_absent_disk_misses_of_compiled_writes_is_recorded(make, end):
    array = make("6:5")
    content = fill(array)
    array.fail("0")
    put(array, content, 0, 512)
    before = general_requests(array)
    for number in range(records.MOST_MISSES + 100):
        put(array, content, number * 7 * 512 % array.size, 512, number)
    assert general_requests(array) - before < 3
    if end == "second failure":
        array.fail("1")
    if end == "flush":
        array.flush()
        array = killed(array, force=True)
    with array:
        array.readd(*states(array))
        array.rebuild()
        assert_sound(array, content)


@pytest.mark.parametrize("victim", ["0", "3"], ids=["data", "parity"])
def test_a_write_that_fails_in_its_middle_is_finished_by_python(make, victim):
    array = make("5:4")
    content = fill(array)
    put(array, content, 0, 512)
    with open(member(array, victim).path, "rb") as read_only:
        os.dup2(read_only.fileno(), session_of(array).engine.members.disks[victim].file.fd)
    put(array, content, 0, 512, seed=2)
    assert (states(array), whole(array)) == ({victim: "failed"}, content)
    assert not session_of(array).engine.locks.busy


def test_bad_arguments_are_refused_once_the_compiled_path_is_open(make):
    array = make("5:4")
    content = fill(array)
    put(array, content, 0, 512)
    for offset in (-512, array.size - 256, 1 << 70):
        with pytest.raises(UsageError):
            array.write(offset, bytes(512))
    with pytest.raises(TypeError):
        array.write(512.0, bytes(512))
    with pytest.raises(UsageError, match="read-only"):
        array.read_into(0, bytes(512))
    with pytest.raises(ValueError, match="contiguous"):
        array.write(0, memoryview(bytes(1024))[::2])
    assert whole(array) == content


def test_plans_are_dropped_and_made_again_when_there_are_too_many(make, monkeypatch):
    monkeypatch.setattr("nestraid.engine.compiled_path._MOST_PLAN_WORDS", 200)
    array = make("6:8")
    array.traffic()
    content = fill(array)
    for number in range(48):
        put(array, content, number * CHUNK, CHUNK, number)
    assert array.traffic()[0] == (0, array.size + 48 * CHUNK)
    assert_sound(array, content)


@pytest.mark.parametrize("consistency", ["bitmap", "journal"])
def test_threads_keep_their_bytes_while_disks_come_and_go(make, consistency):
    array, over = make("6:6", consistency=consistency, environment=Environment()), threading.Event()
    content = fill(array)

    def work(number):
        """The threads' sectors alternate, so they share every stripe."""
        rng = random.Random(number)
        while not over.is_set():
            offset = (rng.randrange(array.size // 512 // 4) * 4 + number) * 512
            assert array.read(offset, 512) == content[offset : offset + 512]
            put(array, content, offset, 512, rng.getrandbits(32))

    with ThreadPoolExecutor(4) as pool:
        workers = [pool.submit(work, number) for number in range(4)]
        try:
            for first, second in ("01", "23", "45"):
                array.fail(first)
                array.inject(second, "dropout", on="write")
                until(lambda: len(states(array)) == 2 or any(worker.done() for worker in workers))
                array.clear_fault()
                array.readd(first)
                array.rebuild()
                array.replace(second)
        finally:
            over.set()
        for worker in workers:
            worker.result()
    assert_sound(array, content)


def test_compiled_writes_to_one_stripe_take_turns(make):
    """Each changes the parity by its own difference, and takes long, so any overlap leaves that wrong for good."""
    chunk = 1 << 20
    array, values = make("6:8", stripes=1, chunk=chunk), [noise(chunk, seed) for seed in range(7)]
    fill(array)

    def work(cell):
        for turn in range(40):
            array.write(cell * chunk, values[(cell + turn) % 7])

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(4)))
    assert array.scrub().mismatches == 0


def queued_writes(array, pool, writes):
    """Start writes while nothing can be logged, so that all but the first have to be logged together."""
    engine = session_of(array).engine

    def write(offset, data):
        with contextlib.suppress(PowerCut):
            array.write(offset, data)

    with engine.members.mutex:
        futures = [pool.submit(write, *each) for each in writes]
        until(lambda: len(engine.path.journal.queue) + len(engine.path.journal.batch) == len(writes))
    for future in futures:
        future.result()


def test_the_journal_logs_waiting_writes_together_and_a_cut_anywhere_leaves_each_whole(make):
    writes, cut = [(stripe * 3 * CHUNK, noise(CHUNK, stripe + 1)) for stripe in range(6)], 0
    while True:
        with make("5:4", stripes=6, consistency="journal") as array, ThreadPoolExecutor(len(writes)) as pool:
            content = fill(array)
            array.inject("array", "power-cut", at_write=(cut := cut + 1), seed=cut)
            queued_writes(array, pool, writes)
            if array.running:
                break
            array.close()
            os.unlink(array.path / f"disk-{cut % 4}.img")
            with reopened(array) as again:
                found = whole(again)
        for offset, data in writes:
            assert found[offset : offset + CHUNK] in (data, content[offset : offset + CHUNK])
            content[offset : offset + CHUNK] = found[offset : offset + CHUNK]
        assert found == content
    assert 12 + 4 < cut <= 12 + 2 * 4 + 1  # Twelve in place, and at most two entries a disk, not three.


def test_a_hung_write_under_the_journal_holds_up_no_other(make):
    array = make("5:4", consistency="journal", environment=Environment())
    content = fill(array)
    array.inject("0", "hang", on="write", offset=0, length=CHUNK, timeout="1h")
    with ThreadPoolExecutor(1) as pool:
        try:
            stuck = pool.submit(put, array, content, 0, 512)
            until(lambda: array.faults()[0].fired)
            put(array, content, 9 * CHUNK, 512)
            array.flush()
            assert not stuck.done()
        finally:
            array.clear_fault()
        stuck.result()
    assert_sound(array, content)


def test_a_commit_beside_a_write_in_flight_keeps_no_older_entry_in_doubt(make):
    array = make("5:3", consistency="journal", environment=Environment())
    array.inject("0", "dropout")
    content, last = fill(array), array.size - 2 * CHUNK
    array.inject("1", "hang", on="write", offset=23 * CHUNK, length=CHUNK, timeout="1h")
    put(array, content, 0, 8 * CHUNK)
    with ThreadPoolExecutor(1) as pool:
        try:
            pool.submit(array.write, last, content[last:])
            until(lambda: array.faults()[1].fired)
            array.inject("2", "dropout")
            again = killed(array, lambda path: (path / "faults.json").unlink())
        finally:
            array.clear_fault()
    with again:
        again.rebuild()
        assert again.read(0, last) == content[:last]


def holes(array):
    backend, found, offset = backend_of(array), [], 0
    while (offset := backend.next_hole(offset, array.size)) < array.size:
        found.append((offset, offset := backend.next_data(offset)))
    return found


def test_holes_are_whole_stripes_that_read_as_zeros(make):
    array, stripe = make("5:4"), 3 * CHUNK
    assert holes(array) == [(0, array.size)]
    array.write(2 * stripe + 5, b"x")
    assert holes(array) == [(0, 2 * stripe), (3 * stripe, array.size)]
    content = fill(array)
    assert holes(array) == []
    array.trim(stripe - 1, 3 * stripe)
    content[stripe - 1 : 4 * stripe - 1] = bytes(3 * stripe)
    array.fail("0")
    assert holes(array) == [(stripe, 3 * stripe)] and whole(array) == content
    array.fail("1")
    assert holes(array) == []
    with pytest.raises(DataLoss):
        array.read(stripe, 2 * stripe)
