"""The kernels beside ISA-L: the same buffers, each side one prepared ctypes call, in alternating rounds."""

import ctypes
import functools
import re
import statistics
import time
from collections.abc import Callable
from pathlib import Path

import msgspec
import numpy as np

from nestraid.errors import NestraidError, UsageError
from nestraid.units import parse_size
from nestraid_kernels import Combiner, active_isa, check_matrix
from nestraid_kernels.field import Matrix

CASES = {"xor": (8, 1), "pq": (8, 2), "rs-10+4": (10, 4)}
_PAGE = 4096
_BYTES_PER_ROUND = 512 << 20


class Case(msgspec.Struct):
    """Rates are GB/s of source data."""

    kernel: str
    chunk: int
    nestraid_gbps: float
    isal_gbps: float
    ratio: float
    """The median over the rounds."""
    quartiles: tuple[float, float]


class KernelReport(msgspec.Struct):
    cpu: str
    isa: str
    isal: str
    cases: list[Case]


def _load_isal(path: str) -> ctypes.CDLL:
    try:
        library = ctypes.CDLL(path)
        number, address = ctypes.c_int, ctypes.c_void_p
        library.xor_gen.argtypes = library.pq_gen.argtypes = [number, number, address]
        library.ec_init_tables.argtypes = [number, number, address, address]
        library.ec_encode_data.argtypes = [number, number, number, address, address, address]
    except (OSError, AttributeError) as error:
        raise NestraidError(f"ISA-L cannot be loaded ({error}); `sudo apt-get install libisal2`") from None
    return library


def _isal_call(isal: ctypes.CDLL, name: str, matrix: Matrix, buffers: Matrix) -> Callable[[], None]:
    checks, data = matrix.shape
    pointers = np.array([buffer.ctypes.data for buffer in buffers], np.int64)
    first, length = pointers.ctypes.data, buffers.shape[1]
    tables = np.zeros(32 * matrix.size, np.uint8)
    if name in ("xor", "pq"):
        call = functools.partial(getattr(isal, f"{name}_gen"), data + checks, length, first)
    else:
        isal.ec_init_tables(data, checks, matrix.ctypes.data, tables.ctypes.data)
        call = functools.partial(
            isal.ec_encode_data, length, data, checks, tables.ctypes.data, first, first + 8 * data
        )
    vars(call)["keeps_alive"] = (pointers, tables)
    return call


def _seconds(call: Callable[[], None], count: int) -> float:
    began = time.perf_counter()
    for _ in range(count):
        call()
    return time.perf_counter() - began


def _measure(isal: ctypes.CDLL, name: str, chunk: int, rounds: int) -> Case:
    data, checks = CASES[name]
    memory = np.random.default_rng(0).integers(0, 256, (data + checks) * chunk + _PAGE, np.uint8)
    buffers = memory[-memory.ctypes.data % _PAGE :][: (data + checks) * chunk].reshape(-1, chunk)
    matrix = check_matrix(data, checks)
    ours = Combiner(matrix).bind(list(buffers[:data]), list(buffers[data:]))
    theirs = _isal_call(isal, name, matrix, buffers)
    theirs()
    expected = buffers[data:].copy()
    buffers[data:] = 0
    ours()
    if not np.array_equal(buffers[data:], expected):
        raise NestraidError(f"{name}: nestraid and ISA-L compute different checks")
    count = max(1, _BYTES_PER_ROUND // (data * chunk))
    times = []
    for number in range(rounds):
        order = (ours, theirs) if number % 2 else (theirs, ours)
        taken = {call: _seconds(call, count) for call in order}
        times.append((taken[ours], taken[theirs]))
    rates = [count * data * chunk / statistics.median(side) / 1e9 for side in zip(*times, strict=True)]
    low, median, high = np.percentile([b / a for a, b in times], [25, 50, 75]).tolist()
    return Case(name, chunk, rates[0], rates[1], median, (low, high))


def bench_kernels(isal_path: str | None = None, chunk: int | str = "64K", rounds: int = 41) -> KernelReport:
    size = parse_size(chunk, "chunk")
    if not 0 < size <= 64 << 20 or size % 64 or rounds < 1:
        raise UsageError(
            "ISA-L takes a chunk that is a multiple of 64 bytes, here up to 64M; and at least one round"
        )
    isal = _load_isal(isal_path or "libisal.so.2")
    loaded = re.search(r"/\S*libisal\S*", Path("/proc/self/maps").read_text())
    cpu = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    cases = [_measure(isal, name, size, rounds) for name in CASES]
    return KernelReport(
        cpu[1] if cpu else "unknown", active_isa(), Path(loaded[0] if loaded else str(isal_path)).name, cases
    )
