import itertools
import os
import random
import subprocess
import sys

import numpy as np
import pytest

import nestraid_kernels as kernels
from nestraid_kernels import Combiner, field
from nestraid_kernels.crc import crc32c_blocks
from nestraid_kernels.kernel import STREAMING_BYTES


def slow_product(a, b):
    total = 0
    for _ in range(8):
        total ^= a if b & 1 else 0
        a, b = (a << 1) ^ (0x11D if a & 0x80 else 0), b >> 1
    return total


SLOW = np.array([[slow_product(a, b) for b in range(256)] for a in range(256)], np.uint8)


def slow_combine(matrix, sources, length):
    outputs = np.zeros((len(matrix), length), np.uint8)
    for output, row in zip(outputs, matrix, strict=True):
        for coefficient, source in zip(row, sources, strict=True):
            output ^= SLOW[coefficient][source]
    return outputs


@pytest.fixture(params=kernels.available_isas())
def isa(request, monkeypatch):
    monkeypatch.setenv("NESTRAID_ISA", request.param)
    assert kernels.active_isa() == request.param


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def test_every_product(isa):
    outputs = np.zeros((256, 256), np.uint8)
    Combiner(np.arange(256)[:, None])([np.arange(256, dtype=np.uint8)], outputs)
    assert (outputs == SLOW).all()


@pytest.mark.parametrize("length", [0, 1, 15, 16, 63, 64, 65, 255, 256, 321, 4096, 66003])
def test_any_shape_length_and_alignment_stays_inside_its_buffers(isa, rng, length):
    for rows, columns, coded in itertools.product(range(1, 10), [0, 1, 2, 3, 4, 5, 6, 7, 8, 19], [False, True]):
        matrix = rng.integers(0, 256, (rows, columns))
        if coded and columns:
            matrix = field.check_matrix(columns, rows)
        sources = [rng.integers(0, 256, length + at, np.uint8)[at:] for at in rng.integers(0, 64, columns)]
        padded = np.full((rows, length + 67), 0xAA, np.uint8)
        Combiner(matrix)(sources, [row[3 : 3 + length] for row in padded])
        assert (padded[:, 3 : 3 + length] == slow_combine(matrix, sources, length)).all()
        assert (padded[:, :3] == 0xAA).all()
        assert (padded[:, 3 + length :] == 0xAA).all()


def test_buffers_large_enough_to_stream_give_what_their_pieces_give(isa, rng):
    """A misaligned output cannot be streamed to, and the attempt would crash."""
    length, piece = STREAMING_BYTES // 10 // 64 * 64 + 640 + 7, 1 << 18
    noise, pitch = rng.integers(0, 256, length + 99, np.uint8), length + 121
    memory = np.empty(6 * pitch + 64, np.uint8)
    padded = memory[-memory.ctypes.data % 64 :][: 6 * pitch].reshape(6, pitch)
    cases = [(field.check_matrix(9, rows), 0, False) for rows in (1, 2, 3, 6)]
    cases += [(rng.integers(2, 256, (rows, 10)), 0, False) for rows in (1, 2, 3, 4)]
    cases += [(field.check_matrix(9, 2), shift, add) for shift, add in ((16, False), (0, True))]
    for matrix, shift, add in cases:
        combine, starts = Combiner(matrix, add=add), [0] * (len(matrix) - 1) + [shift]
        sources = [noise[7 * column :][:length] for column in range(matrix.shape[1])]
        outputs = [row[start:][:length] for row, start in zip(padded, starts, strict=False)]
        padded[: len(matrix)] = 0xAA
        for at in range(0, length, piece):
            combine(*([buffer[at : at + piece] for buffer in side] for side in (sources, outputs)))
        expected, padded[: len(matrix)] = padded[: len(matrix)].copy(), 0xAA
        combine(sources, outputs)
        assert np.array_equal(padded[: len(matrix)], expected)


def test_p_and_q_are_those_of_raid6(isa, rng):
    data = rng.integers(0, 256, (9, 777), np.uint8)
    powers = list(itertools.accumulate([1] + [2] * 8, slow_product))
    expected = slow_combine([[1] * 9, powers], data, 777)
    p, q, parity = bytearray(777), bytearray(777), bytearray(777)
    kernels.pq(data, p, q)
    kernels.xor([row.tobytes() for row in data], parity)
    assert [p, q, parity] == [expected[row].tobytes() for row in (0, 1, 0)]


@pytest.mark.parametrize(("data", "checks"), [(1, 2), (3, 1), (4, 2), (5, 3), (10, 4), (3, 6)])
def test_every_erasure_pattern(isa, rng, data, checks):
    word = rng.integers(0, 256, (data + checks, 331), np.uint8)
    kernels.encode(word[:data], word[data:])
    assert (word[data:] == slow_combine(field.check_matrix(data, checks), word[:data], 331)).all()
    for count in range(checks + 1):
        for erased in itertools.combinations(range(data + checks), count):
            damaged = word.copy()
            damaged[list(erased)] = 0x55
            kernels.decode(damaged[:data], damaged[data:], erased)
            assert (damaged == word).all(), erased


@pytest.mark.parametrize(("data", "checks"), [(255, 2), (251, 6), (200, 57)])
def test_the_widest_codes_are_mds(data, checks):
    system = field.equations(field.check_matrix(data, checks))
    draw = random.Random(1)
    for _ in range(40):
        erased = draw.sample(range(data + checks), checks)
        assert sorted(field.solve(system, erased)) == sorted(erased)


@pytest.mark.parametrize("checks", [1, 2, 6])
def test_update_equals_encoding_anew(isa, rng, checks):
    word = rng.integers(0, 256, (5 + checks, 999), np.uint8)
    kernels.encode(word[:5], word[5:])
    for index in range(5):
        new = rng.integers(0, 256, 999, np.uint8)
        kernels.update(index, word[index], new, word[5:])
        word[index] = new
        assert (word[5:] == slow_combine(field.check_matrix(5, checks), word[:5], 999)).all()


def test_crc32c(isa, rng):
    def slow(block):
        crc = 0xFFFFFFFF
        for byte in block.tolist():
            crc ^= byte
            for _ in range(8):
                crc = crc >> 1 ^ (0x82F63B78 if crc & 1 else 0)
        return crc ^ 0xFFFFFFFF

    assert crc32c_blocks(b"123456789", 9)[0] == 0xE3069283
    assert crc32c_blocks(bytes(32), 32)[0] == 0x8A9136AA  # RFC 3720, B.4
    for count in range(10):
        blocks = rng.integers(0, 256, (count, 64), np.uint8)
        assert crc32c_blocks(blocks, 64).tolist() == [slow(block) for block in blocks]


def test_bad_buffers_are_refused():
    shared = np.zeros(64, np.uint8)
    for cause, data, parity in [
        ("differ in length", [b"ab", b"c"], bytearray(2)),
        ("read-only", [b"ab"], b"cd"),
        ("contiguous", [shared[::2]], bytearray(32)),
        ("overlaps", [shared[:32]], shared[1:33]),
    ]:
        with pytest.raises(ValueError, match=cause):
            kernels.xor(data, parity)
    with pytest.raises(ValueError, match="cannot restore 2"):
        kernels.decode([bytearray(1)] * 2, [bytearray(1)], [0, 1])


def test_an_unknown_instruction_set_is_refused(monkeypatch):
    monkeypatch.setenv("NESTRAID_ISA", "mmx")
    with pytest.raises(kernels.IsaError, match=r"'mmx' is unknown.*portable"):
        kernels.xor([b"a"], bytearray(1))


PROBE = """
import nestraid_kernels as k
from nestraid_kernels.kernel import kernel
out = bytearray(300)
k.xor([b"\\1" * 300, b"\\3" * 300], out)
assert out == b"\\2" * 300
print(k.active_isa(), kernel(k.active_isa()).cache_hits)
"""


def probe(prelude="", **settings):
    environment = {**os.environ, "NESTRAID_ISA": "", **settings}
    command = [sys.executable, "-c", prelude + PROBE]
    return subprocess.run(command, env=environment, check=True, capture_output=True, text=True).stdout.split()


def test_the_cache_serves_the_second_process_and_tells_instruction_sets_apart(tmp_path):
    best = kernels.available_isas()[0]
    assert probe(NUMBA_CACHE_DIR=str(tmp_path)) == [best, "0"]
    assert probe(NUMBA_CACHE_DIR=str(tmp_path)) == [best, "1"]
    hits = str(int(best == "portable"))
    assert probe(NUMBA_CACHE_DIR=str(tmp_path), NESTRAID_ISA="portable") == ["portable", hits]


def test_a_plain_cpu_without_a_writable_cache_still_works():
    no_cache = "import numba.core.caching as c; c.CacheImpl._locator_classes = []"
    assert probe(no_cache, NUMBA_CPU_NAME="generic") == ["portable", "0"]
