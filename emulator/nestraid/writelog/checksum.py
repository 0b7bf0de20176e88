"""The CRC32C of any run of bytes. Importing this loads numba.

The kernel is fast because it sums several blocks side by side. So a run is cut into blocks, whose CRCs
are then joined:

    crc(A + B) = shift(crc(A)) ^ crc(B)

`shift` is what as many zero bytes as B has do to the CRC's register. It is linear, so for blocks of one size it is
the XOR of a table's entry for each of the register's four bytes.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from nestraid.engine.compiled.memory import LONG, Entry, jitable
from nestraid_kernels.crc import crc_kernel
from nestraid_kernels.jit import bytes_at, call_kernel, halves_at

_BLOCK, _BLOCKS_A_TURN = 1024, 64
_SCRATCH_WORDS = _BLOCKS_A_TURN // 2
_ONES, _POLYNOMIAL = 0xFFFFFFFF, 0x82F63B78


def _tables() -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Return what one byte adds to the register, and the four tables of `shift`, end to end."""
    step = np.arange(256, dtype=np.int64)
    for _ in range(8):
        step = (step >> 1) ^ (step & 1) * _POLYNOMIAL
    shift = np.concatenate([np.arange(256, dtype=np.int64) << bits for bits in (0, 8, 16, 24)])
    for _ in range(_BLOCK):
        shift = step[shift & 0xFF] ^ (shift >> 8)
    return step, shift


_STEP, _SHIFT = _tables()


def _scratch(_context: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, _arguments: Any) -> Any:
        word = ir.IntType(64)
        return builder.ptrtoint(cgutils.alloca_once(builder, ir.ArrayType(word, _SCRATCH_WORDS)), word)

    return LONG(), emit


scratch: Callable[[], int] = intrinsic(_scratch)
"""In compiled code: the address of 256 bytes on the stack, which last until the calling function returns."""


@jitable
def extend(kernel: int, crc: int, data: int, length: int) -> int:
    """Return the CRC of what has `crc`, followed by the bytes at `data`."""
    sums = scratch()
    while length >= _BLOCK:
        blocks = min(length // _BLOCK, _BLOCKS_A_TURN)
        call_kernel(kernel, data, blocks, _BLOCK, sums)
        for block in range(blocks):
            shifted = 0
            for byte in range(4):
                shifted ^= _SHIFT[256 * byte + (crc >> 8 * byte & 0xFF)]
            crc = shifted ^ halves_at(sums)[block]
        data, length = data + blocks * _BLOCK, length - blocks * _BLOCK
    crc ^= _ONES
    for offset in range(length):
        crc = _STEP[(crc ^ bytes_at(data)[offset]) & 0xFF] ^ (crc >> 8)
    return crc ^ _ONES


def _extend(kernel: int, crc: int, data: int, length: int) -> int:
    return extend(kernel, crc, data, length)


KERNEL: int = crc_kernel(_BLOCK).address
_compiled = Entry(_extend)


def crc32c(data: memoryview | bytes, crc: int = 0) -> int:
    """Like `zlib.crc32`, it goes on from the `crc` of the bytes before these."""
    memory = np.frombuffer(data, np.uint8)
    return _compiled.call(KERNEL, crc, memory.ctypes.data, len(memory))
