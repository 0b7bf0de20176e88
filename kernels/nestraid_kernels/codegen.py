"""One generator of LLVM vector code for every instruction set and every shape of pass.

A step loads a few vectors from each source in turn and keeps all outputs in registers, so each
source byte is read once. All loads of a step precede its stores, so an output may be a source.
"""

from typing import Any

from llvmlite import ir
from numba.core import cgutils

from nestraid_kernels.field import POLYNOMIAL
from nestraid_kernels.tables import SHAPES, Shape, constants

Value = Any

I8, I32, I64 = ir.IntType(8), ir.IntType(32), ir.IntType(64)
_VECTOR_BYTES = {"gfni": 64, "gfni-avx2": 32, "avx512": 64, "avx2": 32, "portable": 16}


class _Vectors:
    """Byte vectors of one instruction set. Addresses are plain 64-bit integers."""

    def __init__(self, builder: Any, isa: str) -> None:
        self.builder = builder
        self.isa = isa
        self.size = _VECTOR_BYTES[isa]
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

    def doubled(self, vector: Value) -> Value:
        carry = self.builder.and_(self._top_bit(vector), self.filled(POLYNOMIAL & 0xFF))
        return self.builder.xor(self.builder.add(vector, vector), carry)

    def product(self, vector: Value, constant: Value, offset: int) -> Value:
        """Multiply by the coefficient whose constants lie at `constant + offset`.

        LLVM merges the loads and the nibble splits that neighbouring products share.
        """
        builder = self.builder
        if self.isa.startswith("gfni"):
            name = f"llvm.x86.vgf2p8affineqb.{self.size * 8}"
            return self._call(name, vector, self._repeated(constant, offset, 8), I8(0))
        if self.isa == "portable":
            total = self.filled(0)
            for bit in range(7, -1, -1):
                term = builder.and_(self._top_bit(vector), self._repeated(constant, offset + bit, 1))
                total, vector = builder.xor(total, term), builder.add(vector, vector)
            return total
        name = "llvm.x86.avx512.pshuf.b.512" if self.isa == "avx512" else "llvm.x86.avx2.pshuf.b"
        low, high = builder.and_(vector, self.filled(15)), builder.lshr(vector, self.filled(4))
        return builder.xor(
            self._call(name, self._repeated(constant, offset, 16), low),
            self._call(name, self._repeated(constant, offset + 16, 16), high),
        )


def _sweep(vectors: _Vectors, shape: Shape, unroll: int, start: Value, arguments: list[Value]) -> Value:
    """Emit the loop over whole steps of `unroll` vectors; return the offset at which it stops."""
    builder = vectors.builder
    table, sources, count, outputs, length = arguments
    rows = shape.xor + shape.horner + shape.products
    constant_bytes = constants(vectors.isa).shape[1]
    step = I64(vectors.size * unroll)
    stop = builder.sub(length, builder.urem(builder.sub(length, start), step))
    sums = [[cgutils.alloca_once(builder, vectors.type) for _ in range(unroll)] for _ in range(rows)]
    targets = [vectors.load(I64, outputs, 8 * row) for row in range(rows)]
    with cgutils.for_range_slice(builder, start, stop, step) as (offset, _):
        for row_sums in sums:
            for total in row_sums:
                builder.store(vectors.filled(0), total)
        with cgutils.for_range(builder, count) as loop:
            # Horner's rule starts at the highest power.
            index = builder.sub(builder.sub(count, I64(1)), loop.index) if shape.horner else loop.index
            source = builder.add(vectors.load(I64, builder.add(sources, builder.mul(index, I64(8)))), offset)
            constant = builder.add(table, builder.mul(index, I64(shape.products * constant_bytes)))
            loaded = [vectors.load(vectors.type, source, lane * vectors.size) for lane in range(unroll)]
            for row, row_sums in enumerate(sums):
                for vector, total in zip(loaded, row_sums, strict=True):
                    so_far, term = builder.load(total), vector
                    if shape.horner and row == 1:
                        so_far = vectors.doubled(so_far)
                    elif row >= shape.xor:
                        term = vectors.product(vector, constant, (row - shape.xor) * constant_bytes)
                    builder.store(builder.xor(so_far, term), total)
        for target, row_sums in zip(targets, sums, strict=True):
            for lane, total in enumerate(row_sums):
                vectors.store(builder.load(total), builder.add(target, offset), lane * vectors.size)
    return stop


def emit_pass(builder: Any, isa: str, shape_index: Value, arguments: list[Value]) -> Value:
    """Emit one pass over (constants, sources, source count, outputs, length); return the bytes done."""
    vectors = _Vectors(builder, isa)
    done = cgutils.alloca_once_value(builder, I64(0))
    for index, shape in enumerate(SHAPES):
        # Only AVX-512 has the 32 registers that four vectors of several rows need.
        unroll = 4 if vectors.size == 64 or shape.xor + shape.products == 1 else 2
        with builder.if_then(builder.icmp_signed("==", shape_index, I64(index))):
            bulk = _sweep(vectors, shape, unroll, I64(0), arguments)
            builder.store(_sweep(vectors, shape, 1, bulk, arguments), done)
    return builder.load(done)
