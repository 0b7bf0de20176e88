"""A matrix in the form that the compiled kernel reads.

All words are int64: the count of sources, the count of passes, whether to add to the outputs, then
for each pass its shape, its rows, and the word offsets of its plain coefficients and of its vector
constants. A pass computes up to four rows.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nestraid_kernels.field import POWER, PRODUCT, Matrix

ROWS_PER_PASS = 4
HEADER_WORDS = 3
PASS_WORDS = 4


class Shape(NamedTuple):
    """The rows of one pass: an optional plain XOR, then products or md's Q by Horner's rule."""

    xor: bool
    products: int
    horner: bool = False

    @property
    def rows(self) -> int:
        return self.xor + self.horner + self.products


SHAPES = (
    *(Shape(True, products) for products in range(ROWS_PER_PASS)),
    *(Shape(False, products) for products in range(1, ROWS_PER_PASS + 1)),
    Shape(True, 0, horner=True),
)


@functools.cache
def constants(isa: str) -> Matrix:
    """Return, for each of the 256 coefficients, the bytes by which `isa` multiplies with it."""
    by_bit = PRODUCT[:, 1 << np.arange(8)]
    if isa.startswith("gfni"):
        # An 8×8 bit matrix: byte 7-i selects the input bits whose parity is output bit i.
        bits = (by_bit[:, None, :] >> np.arange(7, -1, -1, dtype=np.uint8)[None, :, None]) & 1
        return np.packbits(bits, axis=2, bitorder="little")[:, :, 0]
    if isa == "portable":
        return by_bit
    return np.hstack([PRODUCT[:, :16], PRODUCT[:, ::16]])


def _shape(rows: Matrix, horner: bool) -> Shape:
    if not (rows[0] == 1).all():
        return Shape(False, len(rows))
    if horner and len(rows) == 2 and np.array_equal(rows[1], POWER[: rows.shape[1]]):
        return Shape(True, 0, horner=True)
    return Shape(True, len(rows) - 1)


def prepare(matrix: Matrix, isa: str, add: bool = False) -> NDArray[np.int64]:
    """Return the table for `matrix`. It holds no addresses, so it may be copied."""
    passes = [matrix[row : row + ROWS_PER_PASS] for row in range(0, len(matrix), ROWS_PER_PASS)]
    header = [matrix.shape[1], len(passes), add]
    at = HEADER_WORDS + PASS_WORDS * len(passes)
    parts = []
    for rows in passes:
        # Horner's rule would double what the output holds, and one GFNI instruction beats its three.
        shape = _shape(rows, horner=not add and not isa.startswith("gfni"))
        plain = np.ascontiguousarray(rows.T, np.int64).ravel()
        multiplied = rows[len(rows) - shape.products :].T
        vector = np.frombuffer(constants(isa)[multiplied].tobytes(), np.int64)
        header += [SHAPES.index(shape), len(rows), at, at + len(plain)]
        at += len(plain) + len(vector)
        parts += [plain, vector]
    return np.concatenate([np.array(header, np.int64), *parts])
