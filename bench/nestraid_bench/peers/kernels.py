"""The kernels beside ISA-L: the same buffers, and both called from one compiled loop."""

import ctypes
import functools
import re
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
import numpy as np

from nestraid.errors import NestraidError
from nestraid.units import format_size
from nestraid_bench.peers.rounds import Row, Settings, Side, check, compare, timed
from nestraid_bench.workloads.buffers import aligned_buffer, aligned_noise
from nestraid_kernels import Combiner, active_isa, check_matrix, field
from nestraid_kernels.field import Matrix

CHUNKS = (4 << 10, 64 << 10, 16 << 20)
_TARGET = 0.97
_BYTES_PER_TURN = 256 << 20
_AVX2 = {"xor_gen": "xor_gen_avx", "pq_gen": "pq_gen_avx2", "ec_encode_data": "ec_encode_data_avx2"}
_AVX2_TABLES = "ec_init_tables_base"


def _decoding(erased: int) -> Matrix:
    """Return what restores the first data chunks of a 10+4 code from ten survivors."""
    solved = field.solve(field.equations(check_matrix(10, 4)), range(erased))
    matrix = np.array([solved[index] for index in range(erased)])
    return np.ascontiguousarray(matrix[:, erased : erased + 10])


def _cases() -> dict[str, tuple[str, Matrix]]:
    return {
        "XOR of 8": ("xor_gen", check_matrix(8, 1)),
        "P+Q of 8": ("pq_gen", check_matrix(8, 2)),
        "10+4 encode": ("ec_encode_data", check_matrix(10, 4)),
        "10+4 decode 2": ("ec_encode_data", _decoding(2)),
        "10+4 decode 4": ("ec_encode_data", _decoding(4)),
    }


def _isal_call(isal: ctypes.CDLL, name: str, matrix: Matrix, buffers: Matrix) -> Callable[[], None]:
    (checks, data), length, forced = matrix.shape, buffers.shape[1], active_isa() == "avx2"
    pointers, tables = (
        np.array([buffer.ctypes.data for buffer in buffers], np.int64),
        aligned_buffer(32 * matrix.size),
    )
    function, first, number, address = (
        getattr(isal, _AVX2[name] if forced else name),
        pointers.ctypes.data,
        ctypes.c_int,
        ctypes.c_void_p,
    )
    if name == "ec_encode_data":
        prepare = getattr(isal, _AVX2_TABLES if forced and hasattr(isal, _AVX2_TABLES) else "ec_init_tables")
        prepare(data, checks, address(matrix.ctypes.data), address(tables.ctypes.data))
        function.argtypes = [number, number, number, address, address, address]
        call = functools.partial(function, length, data, checks, tables.ctypes.data, first, first + 8 * data)
    else:
        function.argtypes = [number, number, address]
        call = functools.partial(function, data + checks, length, first)
    vars(call)["keeps_alive"] = (pointers, tables)
    return call


def _loop(function: Any, count: int, a: int, b: int, c: int, d: int, e: int, f: int) -> None:
    for _ in range(count):
        function(a, b, c, d, e, f)


_compiled_loop = numba.njit(_loop)


def _repeated(call: Any, count: int) -> Side:
    """Time a prepared call without ctypes, which costs as much as 4 KiB of work. Spare arguments do no harm.

    The clock is the thread's own, since a turn is so short that another process's time slice would swamp it.
    """
    function = ctypes.cast(call.func, ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 6))
    return timed(
        functools.partial(_compiled_loop, function, count, *call.args, *[0] * (6 - len(call.args))),
        time.thread_time,
    )


def kernels(settings: Settings) -> Iterator[Row]:
    try:
        isal = ctypes.CDLL(settings.isal or "libisal.so.2")
        _ = isal.ec_encode_data
    except (OSError, AttributeError) as error:
        raise NestraidError(f"ISA-L cannot be loaded ({error}); `sudo apt-get install libisal2`") from None
    loaded = re.search(r"/\S*libisal\S*", Path("/proc/self/maps").read_text())
    peer = Path(settings.isal or (loaded[0] if loaded else "libisal")).name + ", AVX2" * (active_isa() == "avx2")
    for chunk in CHUNKS[: 2 if settings.brief else None]:
        memory = aligned_noise(14 * chunk)
        for name, (routine, matrix) in _cases().items():
            if not settings.wants(what := f"{name}, {format_size(chunk)}"):
                continue
            checks, data = matrix.shape
            buffers = memory.reshape(14, chunk)[: data + checks]
            ours, theirs = (
                Combiner(matrix).bind(list(buffers[:data]), list(buffers[data:])),
                _isal_call(isal, routine, matrix, buffers),
            )
            theirs()
            expected = buffers[data:].copy()
            buffers[data:] = 0
            ours()
            check(np.array_equal(buffers[data:], expected), f"{name} differs from ISA-L's")
            count = 1 if settings.brief else max(1, _BYTES_PER_TURN // (data * chunk))
            mine, others = (_repeated(call, count) for call in (ours, theirs))
            yield compare(what, peer, mine, others, count * data * chunk / 1e9, "GB/s", settings.rounds, _TARGET)
