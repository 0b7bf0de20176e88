"""One generator of LLVM vector code for every instruction set and every shape of pass.

A sweep adds a few sources to all outputs of a pass. Each source has a load instruction of its
own, at a constant stride, which is what the CPU's prefetcher follows: a loop over the sources
inside the sweep is markedly slower.
"""

import functools
import itertools
import operator
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from nestraid_kernels.field import POLYNOMIAL, POWER, PRODUCT
from nestraid_kernels.tables import SHAPES, Shape, constants

Value = Any

_CARRY = POLYNOMIAL & 0xFF
I8, I32, I64 = ir.IntType(8), ir.IntType(32), ir.IntType(64)
# By the rows of a pass: as many sources as leave their constants in registers.
SOURCES_PER_SWEEP = (0, 8, 8, 5, 5)
STEP_BYTES = {"gfni": 256, "gfni-avx2": 64, "avx512": 128, "avx2": 64, "portable": 16}
_VECTOR_BYTES = {"gfni": 64, "gfni-avx2": 32, "avx512": 64, "avx2": 32, "portable": 16}


class _Vectors:
    """Byte vectors of one instruction set. Addresses are plain 64-bit integers."""

    def __init__(self, builder: Any, isa: str) -> None:
        self.builder = builder
        self.isa = isa
        self.size = _VECTOR_BYTES[isa]
        self.constant_bytes = constants(isa).shape[1]
        self.type = ir.VectorType(I8, self.size)

    def filled(self, byte: int) -> Value:
        return ir.Constant(self.type, [byte] * self.size)

    def _pointer(self, kind: Any, address: Value, offset: int) -> Value:
        return self.builder.inttoptr(self.builder.add(address, I64(offset)), kind.as_pointer())

    def load(self, kind: Any, address: Value, offset: int = 0) -> Value:
        return self.builder.load(self._pointer(kind, address, offset), align=1)

    def store(self, vector: Value, address: Value, offset: int) -> None:
        self.builder.store(vector, self._pointer(self.type, address, offset), align=1)

    def _repeated(self, address: Value, offset: int, size: int) -> Value:
        part = self.load(ir.VectorType(I8, size), address, offset)
        lanes = ir.Constant(ir.VectorType(I32, self.size), [lane % size for lane in range(self.size)])
        return self.builder.shuffle_vector(part, part, lanes)

    def _call(self, name: str, *arguments: Value) -> Value:
        kind = ir.FunctionType(self.type, [argument.type for argument in arguments])
        return self.builder.call(cgutils.get_or_insert_function(self.builder.module, kind, name), arguments)

    def _top_bit(self, vector: Value) -> Value:
        return self.builder.sext(self.builder.icmp_signed("<", vector, self.filled(0)), self.type)

    def _looked_up(self, table: Value, indices: Value) -> Value:
        name = "llvm.x86.avx512.pshuf.b.512" if self.isa == "avx512" else "llvm.x86.avx2.pshuf.b"
        return self._call(name, table, indices)

    def doubled(self, vector: Value) -> Value:
        """Return 2 · vector + the carry: a shuffle gives zero where the top bit is set, in one instruction."""
        builder, carry = self.builder, self.filled(_CARRY)
        if self.isa == "portable":
            unless_top = builder.and_(builder.not_(self._top_bit(vector)), carry)
        else:
            unless_top = self._looked_up(carry, vector)
        return builder.xor(builder.add(vector, vector), unless_top)

    def constant(self, address: Value, offset: int) -> list[Value]:
        """Load the vectors by which `product` multiplies with one coefficient."""
        size = 8 if self.isa.startswith("gfni") else 1 if self.isa == "portable" else 16
        return [self._repeated(address, offset + at, size) for at in range(0, self.constant_bytes, size)]

    def product(self, vector: Value, constant: list[Value]) -> Value:
        """LLVM merges the shifts and masks that the products of one vector share."""
        builder = self.builder
        if self.isa.startswith("gfni"):
            return self._call(f"llvm.x86.vgf2p8affineqb.{self.size * 8}", vector, constant[0], I8(0))
        if self.isa == "portable":
            total = self.filled(0)
            for times_bit in reversed(constant):
                term = builder.and_(self._top_bit(vector), times_bit)
                total, vector = builder.xor(total, term), builder.add(vector, vector)
            return total
        low, high = builder.and_(vector, self.filled(15)), builder.lshr(vector, self.filled(4))
        return builder.xor(self._looked_up(constant[0], low), self._looked_up(constant[1], high))


def _sweep(vectors: _Vectors, shape: Shape, count: int, arguments: list[Value]) -> None:
    builder = vectors.builder
    table, sources, first, outputs, adding, start, stop = arguments
    per_source = shape.products * vectors.constant_bytes
    table = builder.add(table, builder.mul(first, I64(per_source)))
    sources = builder.add(sources, builder.mul(first, I64(8)))
    origins = [vectors.load(I64, sources, 8 * index) for index in range(count)]
    targets = [vectors.load(I64, outputs, 8 * row) for row in range(shape.rows)]
    factors = [
        [
            vectors.constant(table, index * per_source + row * vectors.constant_bytes)
            for row in range(shape.products)
        ]
        for index in range(count)
    ]
    # XOR and P+Q gain from four vectors a step; more products need the registers.
    lanes = range(0, min(STEP_BYTES[vectors.isa], vectors.size * (4 if shape.products < 2 else 2)), vectors.size)
    slots = {
        (row, lane): cgutils.alloca_once(builder, vectors.type) for row in range(len(targets)) for lane in lanes
    }
    with cgutils.for_range_slice(builder, start, stop, I64(lanes.stop)) as (offset, _):
        for slot in slots.values():
            builder.store(vectors.filled(0), slot)
        with builder.if_then(cgutils.is_true(builder, adding)):
            for (row, lane), slot in slots.items():
                builder.store(vectors.load(vectors.type, builder.add(targets[row], offset), lane), slot)
        sums = {key: builder.load(slot) for key, slot in slots.items()}
        for index, lane in itertools.product(reversed(range(count)), lanes):  # Horner starts at the highest power.
            vector = vectors.load(vectors.type, builder.add(origins[index], offset), lane)
            terms = [vector] * (shape.xor + shape.horner) + [vectors.product(vector, f) for f in factors[index]]
            if shape.horner:
                sums[1, lane] = vectors.doubled(sums[1, lane])
            for row, term in enumerate(terms):
                sums[row, lane] = builder.xor(sums[row, lane], term)
        for lane in lanes if shape.horner else ():  # Take out the carry that each doubling has added.
            carries = functools.reduce(operator.xor, PRODUCT[_CARRY, POWER[:count]].tolist())
            sums[1, lane] = builder.xor(sums[1, lane], vectors.filled(carries))
        for (row, lane), total in sums.items():
            vectors.store(total, builder.add(targets[row], offset), lane)


def emit_sweeps(builder: Any, isa: str, shape_index: Value, count: Value, arguments: list[Value]) -> None:
    """Emit a sweep for each shape and count of sources, and the choice among them.

    The arguments are the constants, the sources, the first source to take, the outputs, whether to
    add to what they hold, and the offsets to start and stop at, which are whole steps.
    """
    vectors = _Vectors(builder, isa)
    for index, shape in enumerate(SHAPES):
        if shape.horner and isa.startswith("gfni"):
            continue
        with builder.if_then(builder.icmp_signed("==", shape_index, I64(index))):
            for sources in range(1, SOURCES_PER_SWEEP[shape.rows] + 1):
                with builder.if_then(builder.icmp_signed("==", count, I64(sources))):
                    _sweep(vectors, shape, sources, arguments)
