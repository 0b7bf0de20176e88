"""The one compiled kernel: outputs = matrix × sources, over any length and alignment."""

import functools
from collections.abc import Callable
from typing import Any

import numba
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from nestraid_kernels import codegen, field, tables
from nestraid_kernels.codegen import CACHE_LINE_BYTES, SOURCES_PER_SWEEP, Sweep
from nestraid_kernels.field import PRODUCT
from nestraid_kernels.jit import bytes_at, compiled, words_at
from nestraid_kernels.tables import HEADER_WORDS, PASS_WORDS, ROWS_PER_PASS

# The outputs of one tile stay in the CPU's cache from one sweep to the next.
_TILE_BYTES = 64 << 10
STREAMING_BYTES = 32 << 20
"""Buffers that are together this large push their own outputs out of the cache, so nothing is lost by streaming."""
_MOST_STREAMED_SOURCES = 16
"""A CPU follows only so many runs through memory at once."""


def _intrinsic_of(emit_code: Callable[[Any, str, Sweep], None]) -> Any:
    """Return a function for compiled code, of an instruction set's name and the fields of a `Sweep`."""

    def typer(_context: Any, isa: Any, fields: Any) -> Any:
        def emit(_context: Any, builder: Any, _signature: Any, values: Any) -> None:
            emit_code(builder, isa.literal_value, Sweep(*cgutils.unpack_tuple(builder, values[1])))

        return types.void(isa, types.UniTuple(types.int64, len(Sweep._fields))), emit

    return intrinsic(prefer_literal=True)(typer)


sweep = _intrinsic_of(codegen.emit_sweeps)
streaming_sweep = _intrinsic_of(codegen.emit_streaming_sweeps)


@functools.cache
def kernel(isa: str) -> Any:
    """Return the C function (table, sources, outputs, length) for `isa`.

    The first three arguments are addresses: of a `tables.prepare` result and of two arrays of addresses.
    """

    step, can_stream = codegen.STEP_BYTES[isa], isa in codegen.STREAMING_ISAS

    def combine(table: int, sources: int, outputs: int, length: int) -> None:
        words = words_at(table)
        count, passes, adding = words[0], words[1], words[2]
        done = length - length % step if count else 0
        for index in range(passes):
            at, targets = HEADER_WORDS + PASS_WORDS * index, outputs + 8 * ROWS_PER_PASS * index
            shape, rows, constants = words[at], words[at + 1], table + 8 * words[at + 3]
            if can_stream and done * (count + rows) >= STREAMING_BYTES and count <= _MOST_STREAMED_SOURCES:
                address_bits = 0
                for row in range(ROWS_PER_PASS):
                    address_bits |= words_at(targets)[min(row, rows - 1)]
                if not adding and address_bits % CACHE_LINE_BYTES == 0:
                    streaming_sweep(isa, (shape, constants, sources, 0, count, targets, 0, 0, done))
                    continue
            start, most = 0, SOURCES_PER_SWEEP[rows]
            while start < done:
                left, stop = count, min(done, start + _TILE_BYTES)
                while left:
                    taken, again = left if left <= most else left // -(-left // most), adding | (count - left)
                    left -= taken
                    sweep(isa, (shape, constants, sources, left, taken, targets, again, start, stop))
                start = stop
        for index in range(passes if done < length else 0):  # The bytes after the last whole step.
            at = HEADER_WORDS + PASS_WORDS * index
            rows, plain = words[at + 1], words[at + 2]
            for row in range(rows):
                output = bytes_at(words_at(outputs)[ROWS_PER_PASS * index + row])
                for offset in range(done, length):
                    total = output[offset] if adding else 0
                    for source in range(count):
                        total ^= PRODUCT[
                            words[plain + source * rows + row], bytes_at(words_at(sources)[source])[offset]
                        ]
                    output[offset] = total

    uses = [codegen.__file__, field.__file__, tables.__file__]
    return compiled(numba.cfunc, types.void(*[types.int64] * 4), combine, isa, uses)
