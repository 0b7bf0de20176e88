"""Apply a matrix to buffers."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nestraid_kernels import tables
from nestraid_kernels.isa import active_isa

Buffer = bytes | bytearray | memoryview | NDArray[Any]


def as_bytes(buffer: Buffer) -> NDArray[np.uint8]:
    """Return a flat view of a contiguous buffer's bytes."""
    try:
        return np.frombuffer(buffer, np.uint8)
    except BufferError as error:
        raise ValueError("the buffer is not contiguous") from error


class Combiner:
    """Computes outputs[i] = sum of matrix[i][j] · sources[j], bytewise over GF(2^8), without the GIL."""

    def __init__(self, matrix: ArrayLike, isa: str | None = None, add: bool = False) -> None:
        """With `add`, the sums are added to what the outputs hold."""
        from nestraid_kernels.kernel import kernel

        values = np.asarray(matrix)
        if values.ndim != 2 or values.dtype.kind not in "iu" or ((values < 0) | (values > 255)).any():
            raise ValueError("the matrix must have two dimensions and whole numbers from 0 to 255")
        self.isa = active_isa(isa)
        self._matrix = values.astype(np.uint8)
        self._table = tables.prepare(self._matrix, self.isa, add)
        self._kernel = kernel(self.isa).ctypes

    def __call__(self, sources: Sequence[Buffer], outputs: Sequence[Buffer]) -> None:
        self.bind(sources, outputs)()

    def bind(self, sources: Sequence[Buffer], outputs: Sequence[Buffer]) -> Callable[[], None]:
        """Check the buffers once, and return a call that combines whatever they then hold."""
        rows, columns = self._matrix.shape
        if (len(outputs), len(sources)) != (rows, columns):
            raise ValueError(
                f"expected {columns} sources and {rows} outputs, got {len(sources)} and {len(outputs)}"
            )
        views = [as_bytes(buffer) for buffer in (*sources, *outputs)]
        if len({len(view) for view in views}) > 1:
            raise ValueError(f"the buffers differ in length: {sorted({len(view) for view in views})}")
        if not all(view.flags.writeable for view in views[columns:]):
            raise ValueError("an output is read-only")
        length = len(views[0]) if views else 0
        addresses = np.array([view.ctypes.data for view in views], np.int64)
        if length and (abs(addresses[columns:, None] - addresses) < length).sum() > rows:
            raise ValueError("an output overlaps another buffer")
        first = addresses.ctypes.data
        call = functools.partial(self._kernel, self._table.ctypes.data, first, first + 8 * columns, length)
        vars(call)["keeps_alive"] = (self, views, addresses)
        return call
