import random
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from nestraid import Array, ArrayBusy, DataLoss, NestraidError, UsageError
from nestraid.environment import Environment
from support import CHUNK, assert_sound, fill, lost_of, noise, put, reopened, whole

MCDONALD = ["50", "55", "56", "60", "65", "66", "550", "560", "650", "660"]
BAEK = ["0x5", "5x0", "1x5", "5x1", "1x5x5"]
OTHERS = ["0:3", "1:3", "4", "5:5", "6:7", "rs:5+4", "raid0(6:4 6:6)", "raid5(disk 1:2 5:4)"]


@pytest.mark.parametrize("layout", MCDONALD + BAEK + OTHERS)
@pytest.mark.parametrize("checksums", [False, True])
def test_any_offset_and_length(make, layout, checksums):
    array, rng = make(layout, checksums=checksums), random.Random(1)
    content = bytearray(array.size)
    for seed in range(60):
        length = rng.randint(0, rng.choice((10, CHUNK * 3, array.size)))
        offset = rng.randint(0, array.size - length)
        assert array.read(offset, length) == content[offset : offset + length]
        put(array, content, offset, length, seed)
    with reopened(array) as array:
        assert_sound(array, content)


def traffic(array, action):
    def totals():
        members = array.status().members
        return np.array([sum(m.bytes_read for m in members), sum(m.bytes_written for m in members)])

    before = totals()
    action()
    return ((totals() - before) // CHUNK).tolist()


@pytest.mark.parametrize(
    ("layout", "chunks", "reads", "writes"),
    [
        ("6:8", 1, 3, 3),  # Read-modify-write.
        ("6:8", 5, 1, 7),  # Reconstruct-write.
        ("6:8", 6, 0, 8),  # A full stripe.
        ("5x5:5x5", 1, 4, 4),
        ("660:8x8x2", 1, 9, 9),
        ("5x5:3x4", 6, 0, 12),
        ("1/0", 1, 0, 2),
    ],
)
def test_a_write_takes_the_cheapest_way(make, layout, chunks, reads, writes):
    array = make(layout)
    assert traffic(array, lambda: array.write(0, noise(chunks * CHUNK))) == [reads, writes]


def test_threads_that_share_stripes_while_a_disk_fails_and_is_rebuilt(make):
    array = make("5x5:3x4", stripes=64, environment=Environment())
    content, stop = fill(array), threading.Event()

    def work(lane):
        rng, rounds = random.Random(lane), 0
        while not stop.is_set() or rounds < 50:
            offset, rounds = (rng.randrange(array.size // 4000) * 4 + lane) * 1000, rounds + 1
            assert array.read(offset, 1000) == content[offset : offset + 1000]
            put(array, content, offset, 1000, rng.getrandbits(32))

    with ThreadPoolExecutor(4) as pool:
        workers = [pool.submit(work, lane) for lane in range(4)]
        try:
            for node in ("0.1", "2", "1.3", "1"):
                array.fail(node)
                array.replace(node)
                array.rebuild()
            array.replace("0.0")
        finally:
            stop.set()
    for worker in workers:
        worker.result()
    assert_sound(array, content)


def test_beyond_its_tolerance_only_the_lost_ranges_fail(make):
    array = make("raid0:2(raid5:3)")
    content = fill(array)
    array.fail("0.0", "0.1")
    lost = lost_of(array, content)
    assert lost == array.status().lost
    assert sum(length for _, length in lost) == array.size // 3
    with pytest.raises(DataLoss) as error:
        array.write(lost[0][0], b"x")
    assert (error.value.errno, array.status().state) == (5, "failed")
    array.readd("0.1")
    assert whole(array) == content


@pytest.mark.parametrize(("offset", "length"), [(-1, 1), (0, -1), (48 * CHUNK, 1), (1, 48 * CHUNK), (2**70, 1)])
def test_a_request_outside_the_array_is_refused(make, offset, length):
    with pytest.raises(UsageError, match="do not lie within"):
        make("5").read(offset, length)


def test_buffers_of_any_type(make):
    array, values = make("5"), np.arange(1000, dtype=np.float64)
    array.write(np.int64(5), values)
    array.read_into(5, back := np.empty(1000))
    assert (back == values).all()
    with pytest.raises(UsageError, match="read-only"):
        array.read_into(0, b"abc")


def test_one_holder_at_a_time_and_none_after_closing(make):
    array = make("5")
    with pytest.raises(ArrayBusy):
        Array.open(array.path)
    array.close()
    for call in (lambda: array.read(0, 1), array.flush, lambda: array.fail("0"), array.scrub, array.rebuild):
        with pytest.raises(NestraidError, match="closed"):
            call()


def test_members_are_sparse(scratch):
    with Array.create(scratch, "660", "500GB") as array:
        array.write(array.size - 3, b"end")
        assert array.read(array.size - 4, 4) == b"\0end"
        array.fail("1.2")
        array.replace("1.2")
        assert array.rebuild().bytes_written < 1 << 24
        assert array.scrub().mismatches == 0
    assert sum(path.stat().st_blocks for path in scratch.iterdir()) * 512 < 1 << 26
