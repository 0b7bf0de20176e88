"""The one compiled kernel: outputs = matrix × sources, over any length and alignment."""

import functools
from typing import Any

import numba
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from nestraid_kernels import codegen, field, tables
from nestraid_kernels.codegen import SOURCES_PER_SWEEP
from nestraid_kernels.field import PRODUCT
from nestraid_kernels.jit import bytes_at, compiled, words_at
from nestraid_kernels.tables import HEADER_WORDS, PASS_WORDS

# The outputs of one tile stay in the CPU's cache from one sweep to the next.
_TILE_BYTES = 64 << 10


def _sweep(_context: Any, isa: Any, arguments: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, values: Any) -> None:
        shape, count, *rest = cgutils.unpack_tuple(builder, values[1])
        codegen.emit_sweeps(builder, isa.literal_value, shape, count, rest)

    return types.void(isa, types.UniTuple(types.int64, 9)), emit


sweep = intrinsic(prefer_literal=True)(_sweep)


@functools.cache
def kernel(isa: str) -> Any:
    """Return the C function (table, sources, outputs, length) for `isa`.

    The first three arguments are addresses: of a `tables.prepare` result and of two arrays of addresses.
    """

    step = codegen.STEP_BYTES[isa]

    def combine(table: int, sources: int, outputs: int, length: int) -> None:
        words = words_at(table)
        count, adding = words[0], words[2]
        done = length - length % step if count else 0
        for index in range(words[1]):
            at = HEADER_WORDS + PASS_WORDS * index
            shape, rows, plain, constants = words[at], words[at + 1], words[at + 2], table + 8 * words[at + 3]
            for start in range(0, done, _TILE_BYTES):
                left, stop = count, min(done, start + _TILE_BYTES)
                while left:
                    taken, again = left // -(-left // SOURCES_PER_SWEEP[rows]), adding | (count - left)
                    left -= taken
                    sweep(isa, (shape, taken, constants, sources, left, outputs, again, start, stop))
            for row in range(rows):
                output = bytes_at(words_at(outputs)[row])
                for offset in range(done, length):
                    total = output[offset] if adding else 0
                    for source in range(count):
                        total ^= PRODUCT[
                            words[plain + source * rows + row], bytes_at(words_at(sources)[source])[offset]
                        ]
                    output[offset] = total
            outputs += 8 * rows

    uses = [codegen.__file__, field.__file__, tables.__file__]
    return compiled(numba.cfunc, types.void(*[types.int64] * 4), combine, isa, uses)
