"""One generator of LLVM vector code for every instruction set and every shape of pass.

A *sweep* runs along the buffers and adds some sources to all outputs of a pass. There are two kinds.

- A cached sweep takes a few sources, whose constants stay in registers. Each source has a load instruction of
  its own, at a constant stride, which is what the CPU's prefetcher follows.
- A streaming sweep is for buffers far larger than the cache, where memory is the limit. An ordinary store first
  reads the cache line that it will overwrite, and a streamed one does not. That pays only if each output is stored
  once, so this sweep loops over all sources within each step, though in the cache that is markedly slower.
"""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from llvmlite import ir
from numba.core import cgutils

from nestraid_kernels.field import POLYNOMIAL, PRODUCT
from nestraid_kernels.tables import SHAPES, Shape, constants

Value = Any

_CARRY = POLYNOMIAL & 0xFF
_BIAS = PRODUCT[3].tolist().index(_CARRY)
"""`doubled` adds the carry each time. As 2 · bias + carry = bias, a sum that starts off by the bias stays so."""
I8, I32, I64 = ir.IntType(8), ir.IntType(32), ir.IntType(64)
# By the rows of a pass: as many sources as leave their constants in registers.
SOURCES_PER_SWEEP = (0, 8, 8, 5, 5)
STEP_BYTES = {"gfni": 256, "gfni-avx2": 256, "avx512": 256, "avx2": 256, "neon": 64, "portable": 16}
_VECTOR_BYTES = {"gfni": 64, "gfni-avx2": 32, "avx512": 64, "avx2": 32, "neon": 16, "portable": 16}
_TABLE_LOOKUP = {
    "avx512": "llvm.x86.avx512.pshuf.b.512",
    "avx2": "llvm.x86.avx2.pshuf.b",
    "neon": "llvm.aarch64.neon.tbl1.v16i8",
}
"""Each picks bytes from a table of 16. They differ only for indices above 15."""
STREAMING_ISAS = ("gfni", "gfni-avx2", "avx512", "avx2")
"""Those that can *stream*: store whole, aligned cache lines to memory without first reading them into the cache."""
CACHE_LINE_BYTES = 64
_PREFETCH_BYTES = 512
"""How far ahead a streaming sweep reads. More helps the slow shapes, and costs those that keep up with memory."""


class Sweep(NamedTuple):
    """What a sweep is told at run time, as 64-bit integers."""

    shape: Value
    """An index into `SHAPES`."""
    constants: Value
    sources: Value
    """The address of an array of addresses, as is `outputs`."""
    first: Value
    count: Value
    """Which of the sources to take."""
    outputs: Value
    adding: Value
    """Whether to add to what the outputs hold."""
    start: Value
    stop: Value
    """Offsets into every buffer, in whole steps."""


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

    def stream(self, vector: Value, address: Value, offset: int) -> None:
        store = self.builder.store(vector, self._pointer(self.type, address, offset), align=self.size)
        store.set_metadata("nontemporal", self.builder.module.add_metadata([I32(1)]))

    def fence(self) -> None:
        """Streamed stores are not ordered with others. After this, a thread that is told of them also sees them."""
        self._call("llvm.x86.sse.sfence", result=ir.VoidType())

    def prefetch(self, address: Value, offset: int) -> None:
        """Fetch a line into the second-level cache. An address beyond the buffer does no harm."""
        for_reading, second_level, as_data = I32(0), I32(2), I32(1)
        pointer = self._pointer(I8, address, offset)
        self._call("llvm.prefetch.p0", pointer, for_reading, second_level, as_data, result=ir.VoidType())

    def _repeated(self, address: Value, offset: int, size: int) -> Value:
        part = self.load(ir.VectorType(I8, size), address, offset)
        lanes = ir.Constant(ir.VectorType(I32, self.size), [lane % size for lane in range(self.size)])
        return self.builder.shuffle_vector(part, part, lanes)

    def _call(self, name: str, *arguments: Value, result: Any = None) -> Value:
        kind = ir.FunctionType(result or self.type, [argument.type for argument in arguments])
        return self.builder.call(cgutils.get_or_insert_function(self.builder.module, kind, name), arguments)

    def _top_bit(self, vector: Value) -> Value:
        return self.builder.sext(self.builder.icmp_signed("<", vector, self.filled(0)), self.type)

    def _looked_up(self, table: Value, indices: Value) -> Value:
        return self._call(_TABLE_LOOKUP[self.isa], table, indices)

    def doubled(self, vector: Value) -> Value:
        """Return 2 · vector + the carry. On x86 a lookup gives zero just where the top bit is set."""
        builder, carry = self.builder, self.filled(_CARRY)
        if self.isa in ("portable", "neon"):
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


class _Source(NamedTuple):
    address: Value
    factors: list[list[Value]]
    """For each row that multiplies, the constant of this source's coefficient."""


class _Steps:
    """The parts of a loop over one shape. A step is a few vectors of each buffer, side by side."""

    def __init__(self, vectors: _Vectors, shape: Shape, sweep: Sweep) -> None:
        self._vectors, self._builder, self._shape, self._sweep = vectors, vectors.builder, shape, sweep
        # XOR and P+Q gain from many vectors a step; more products need the registers.
        side_by_side = 8 if shape == Shape(True, 0) else 4 if shape.products < 2 else 2
        step = min(STEP_BYTES[vectors.isa], vectors.size * side_by_side)
        self.lanes = range(0, step, vectors.size)
        self._outputs = [vectors.load(I64, sweep.outputs, 8 * row) for row in range(shape.rows)]
        self._sums = {
            place: cgutils.alloca_once(self._builder, vectors.type)
            for place in itertools.product(range(shape.rows), self.lanes)
        }
        """By row, and by offset within the step."""

    def source(self, index: Value) -> _Source:
        """Load the address and the constants of one of the sweep's sources."""
        builder, vectors, size = self._builder, self._vectors, self._vectors.constant_bytes
        index = builder.add(self._sweep.first, index)
        table = builder.add(self._sweep.constants, builder.mul(index, I64(self._shape.products * size)))
        origin = vectors.load(I64, builder.add(self._sweep.sources, builder.mul(index, I64(8))))
        return _Source(origin, [vectors.constant(table, row * size) for row in range(self._shape.products)])

    def _biased(self, row: int, vector: Value) -> Value:
        """Add the bias to Q, or take it out again."""
        is_q = self._shape.horner and row == 1
        return self._builder.xor(vector, self._vectors.filled(_BIAS)) if is_q else vector

    @contextlib.contextmanager
    def each(self, put: Callable[[Value, Value, int], None]) -> Iterator[Value]:
        """Emit the loop, and yield the step's offset. The block adds the sources, and `put` stores the sums."""
        builder, vectors, sweep = self._builder, self._vectors, self._sweep
        with cgutils.for_range_slice(builder, sweep.start, sweep.stop, I64(self.lanes.stop)) as (offset, _):
            for (row, _), total in self._sums.items():
                builder.store(self._biased(row, vectors.filled(0)), total)
            with builder.if_then(cgutils.is_true(builder, sweep.adding)):
                for (row, lane), total in self._sums.items():
                    held = vectors.load(vectors.type, builder.add(self._outputs[row], offset), lane)
                    builder.store(self._biased(row, held), total)
                self.advance()
            yield offset
            for (row, lane), total in self._sums.items():
                put(self._biased(row, builder.load(total)), builder.add(self._outputs[row], offset), lane)

    def advance(self) -> None:
        """Horner's rule takes the sources from the last to the first, and doubles Q between any two."""
        for total in (self._sums[1, lane] for lane in self.lanes if self._shape.horner):
            self._builder.store(self._vectors.doubled(self._builder.load(total)), total)

    def add(self, source: _Source, offset: Value) -> None:
        builder, vectors, shape = self._builder, self._vectors, self._shape
        for lane in self.lanes:
            vector = vectors.load(vectors.type, builder.add(source.address, offset), lane)
            terms = [vector] * (shape.xor + shape.horner) + [vectors.product(vector, f) for f in source.factors]
            for row, term in enumerate(terms):
                builder.store(builder.xor(builder.load(self._sums[row, lane]), term), self._sums[row, lane])


def _cached_sweep(shape: Shape, count: int, vectors: _Vectors, sweep: Sweep) -> None:
    steps = _Steps(vectors, shape, sweep)
    sources = [steps.source(I64(index)) for index in range(count)]
    with steps.each(vectors.store) as offset:
        steps.add(sources.pop(), offset)
        for source in reversed(sources):
            steps.advance()
            steps.add(source, offset)


def _streaming_sweep(shape: Shape, vectors: _Vectors, sweep: Sweep) -> None:
    builder, steps = vectors.builder, _Steps(vectors, shape, sweep)
    last = builder.sub(sweep.count, I64(1))
    with steps.each(vectors.stream) as offset, cgutils.for_range(builder, sweep.count) as loop:
        source = steps.source(builder.sub(last, loop.index))
        for line in range(0, steps.lanes.stop, CACHE_LINE_BYTES):
            vectors.prefetch(builder.add(source.address, offset), line + _PREFETCH_BYTES)
        steps.advance()
        steps.add(source, offset)
    vectors.fence()


def _call_apart(builder: Any, isa: str, sweep: Sweep, body: Callable[[_Vectors, Sweep], None]) -> None:
    """Give a sweep a function of its own. In a common one, LLVM sets up all sweeps at each call."""
    kind = ir.FunctionType(ir.VoidType(), [I64] * len(sweep))
    function = ir.Function(builder.module, kind, builder.module.get_unique_name("sweep"))
    function.linkage = "internal"
    function.attributes.add("noinline")
    inside = ir.IRBuilder(function.append_basic_block())
    body(_Vectors(inside, isa), Sweep(*function.args))
    inside.ret_void()
    builder.call(function, sweep)


def _each_shape(builder: Any, isa: str, sweep: Sweep) -> Iterator[Shape]:
    """Yield each shape within the branch that is taken for it."""
    for index, shape in enumerate(SHAPES):
        if not (shape.horner and isa.startswith("gfni")):
            with builder.if_then(builder.icmp_signed("==", sweep.shape, I64(index))):
                yield shape


def emit_sweeps(builder: Any, isa: str, sweep: Sweep) -> None:
    """Emit a sweep for each shape and count of sources, and the choice among them."""
    for shape in _each_shape(builder, isa, sweep):
        for count in range(1, SOURCES_PER_SWEEP[shape.rows] + 1):
            with builder.if_then(builder.icmp_signed("==", sweep.count, I64(count))):
                _call_apart(builder, isa, sweep, functools.partial(_cached_sweep, shape, count))


def emit_streaming_sweeps(builder: Any, isa: str, sweep: Sweep) -> None:
    """Emit a streaming sweep for each shape. Its outputs must start at a cache line."""
    for shape in _each_shape(builder, isa, sweep) if isa in STREAMING_ISAS else ():
        _call_apart(builder, isa, sweep, functools.partial(_streaming_sweep, shape))
