"""CRC32C (Castagnoli) of equal blocks: by the instruction of SSE4.2 or of ARMv8, or by a table."""

import functools
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from nestraid_kernels.combiner import Buffer, as_bytes
from nestraid_kernels.isa import active_isa, cpu_features
from nestraid_kernels.jit import bytes_at, compiled, halves_at, words_at

_ONES = 0xFFFFFFFF
_INSTRUCTIONS = {"crc32": ("llvm.x86.sse42.crc32.64.64", 64), "crc": ("llvm.aarch64.crc32cx", 32)}
"""By the CPU's feature: the instruction that adds a word to a CRC, and the bits in which it holds the CRC."""


def _byte_table() -> NDArray[np.int64]:
    table = np.arange(256, dtype=np.int64)
    for _ in range(8):
        table = (table >> 1) ^ (table & 1) * 0x82F63B78
    return table


_TABLE = _byte_table()


def _crc_word(_context: Any, crc: Any, word: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        (crc, word), (name, crc_bits) = arguments, _INSTRUCTIONS[min(_INSTRUCTIONS.keys() & cpu_features())]
        state = ir.IntType(crc_bits)
        function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(state, [state, word.type]), name)
        return builder.zext(builder.call(function, [builder.trunc(crc, state), word]), word.type)

    return types.int64(types.int64, types.int64), emit


crc_word = intrinsic(_crc_word)


def _by_table(data: int, blocks: int, size: int, sums: int) -> None:
    for block in range(blocks):
        crc = _ONES
        for offset in range(block * size, (block + 1) * size):
            crc = _TABLE[(crc ^ bytes_at(data)[offset]) & 0xFF] ^ (crc >> 8)
        halves_at(sums)[block] = crc ^ _ONES


def _by_instruction(data: int, blocks: int, size: int, sums: int) -> None:
    # The instruction takes three cycles but starts one a cycle, so four blocks run side by side.
    words, count, last, out = words_at(data), size // 8, blocks - 1, halves_at(sums)
    for i in range(0, blocks, 4):
        j, k, m = min(i + 1, last), min(i + 2, last), min(i + 3, last)
        a = b = c = d = _ONES
        for word in range(count):
            a = crc_word(a, words[i * count + word])
            b = crc_word(b, words[j * count + word])
            c = crc_word(c, words[k * count + word])
            d = crc_word(d, words[m * count + word])
        out[i], out[j], out[k], out[m] = a ^ _ONES, b ^ _ONES, c ^ _ONES, d ^ _ONES


@functools.cache
def _kernel(hardware: bool) -> Any:
    function = _by_instruction if hardware else _by_table
    return compiled(numba.cfunc, types.void(*[types.int64] * 4), function)


def crc_kernel(block_bytes: int) -> Any:
    """Return the C function (data, blocks, block_bytes, sums)."""
    has_instruction = not cpu_features().isdisjoint(_INSTRUCTIONS) and active_isa() != "portable"
    return _kernel(has_instruction and block_bytes % 8 == 0)


def crc32c_blocks(data: Buffer, block_bytes: int) -> NDArray[np.uint32]:
    """Return the CRC32C of each block of `data`."""
    view = as_bytes(data)
    if block_bytes < 1 or len(view) % block_bytes:
        raise ValueError(f"{len(view)} bytes are not whole blocks of {block_bytes}")
    sums = np.empty(len(view) // block_bytes, np.uint32)
    crc_kernel(block_bytes).ctypes(view.ctypes.data, len(sums), block_bytes, sums.ctypes.data)
    return sums
