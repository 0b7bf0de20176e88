"""The one compiled kernel: outputs = matrix × sources, over any length and alignment."""

import functools
from typing import Any

import numba
from numba import types
from numba.extending import intrinsic

from nestraid_kernels import codegen, field, tables
from nestraid_kernels.field import PRODUCT
from nestraid_kernels.jit import bytes_at, compiled, words_at
from nestraid_kernels.tables import HEADER_WORDS, PASS_WORDS


def _vector_pass(
    _context: Any, isa: Any, shape: Any, table: Any, sources: Any, count: Any, outputs: Any, length: Any
) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return codegen.emit_pass(builder, isa.literal_value, arguments[1], list(arguments[2:]))

    return types.int64(isa, *[types.int64] * 6), emit


vector_pass = intrinsic(prefer_literal=True)(_vector_pass)


@functools.cache
def kernel(isa: str) -> Any:
    """Return the C function (table, sources, outputs, length) for `isa`.

    The first three arguments are addresses: of a `tables.prepare` result and of two arrays of addresses.
    """

    def combine(table: int, sources: int, outputs: int, length: int) -> None:
        words = words_at(table)
        count = words[0]
        for index in range(words[1]):
            at = HEADER_WORDS + PASS_WORDS * index
            rows, plain = words[at + 1], words[at + 2]
            done = vector_pass(isa, words[at], table + 8 * words[at + 3], sources, count, outputs, length)
            for offset in range(done, length):
                sums = 0  # One byte a row.
                for source in range(count):
                    byte = bytes_at(words_at(sources)[source])[offset]
                    for row in range(rows):
                        sums ^= numba.int64(PRODUCT[words[plain + source * rows + row], byte]) << (8 * row)
                for row in range(rows):
                    bytes_at(words_at(outputs)[row])[offset] = sums >> (8 * row)
            outputs += 8 * rows

    uses = [codegen.__file__, field.__file__, tables.__file__]
    return compiled(numba.cfunc, types.void(*[types.int64] * 4), combine, isa, uses)
