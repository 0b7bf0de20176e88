import random
import threading
import time

import pytest

from nestraid.environment import Environment
from support import CHUNK, fill


def reads_of(array, offsets, length=512):
    before = [member.bytes_read for member in array.status().members]
    for offset in offsets:
        array.read(offset, length)
    return [(m.bytes_read - old) // length for m, old in zip(array.status().members, before, strict=True)]


@pytest.mark.parametrize("policy", ["round-robin", "random", "affinity"])
@pytest.mark.parametrize(
    ("layout", "rise"),
    [("1/0:2x4", 2), ("interleaved:8,clusters=2", 4 / 3), ("chained:8", 8 / 7), ("group-rotate:8", 8 / 7)],
)
def test_the_busiest_disks_load_after_a_failure(make, layout, rise, policy):
    array = make(layout, stripes=1200, reads=policy)
    offsets = random.Random(1).choices(range(0, array.size, CHUNK), k=16000)
    before = max(reads_of(array, offsets))
    array.fail(array.status().members[1].node)
    assert before == pytest.approx(2000, rel=0.08)
    assert max(reads_of(array, offsets)) / 2000 == pytest.approx(rise, rel=0.08)


def test_round_robin_takes_turns_and_affinity_goes_by_address(make):
    assert reads_of(make("1:3"), [0] * 9) == [3, 3, 3]
    array = make("1:2", reads="affinity")
    assert (reads_of(array, [0] * 4), reads_of(array, [array.size - 512] * 4)) == ([4, 0], [0, 4])


def test_the_nearest_head_keeps_two_streams_apart(make):
    array = make("1:2", reads="nearest-head")
    low, high = (reads_of(array, [offset]) for offset in (20 * CHUNK, 0))
    assert low != high
    for step in range(1, 4):
        assert (reads_of(array, [(20 + step) * CHUNK]), reads_of(array, [step * CHUNK])) == (low, high)


def test_dual_stripe_takes_long_reads_from_the_large_chunks(make):
    array = make("dual-stripe:4")
    assert reads_of(array, [0, CHUNK]) == [1, 1, 0, 0]
    assert reads_of(array, [0], 4 * CHUNK) == [0, 0, 1, 0]


def test_the_shortest_queue_avoids_a_busy_disk(make):
    array = make("1:2", reads="shortest-queue", environment=Environment())
    fill(array)
    array.inject("0", "hang", timeout="1h")
    stuck = threading.Thread(target=array.read, args=(0, 1))
    stuck.start()
    while not array.faults()[0].fired:
        time.sleep(0.01)
    try:
        assert reads_of(array, [0] * 6) == [0, 6]
    finally:
        array.clear_fault()
        stuck.join()
