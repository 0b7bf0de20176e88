"""Small systematic codes over GF(2^8), of which every layout is built."""

import functools

import numpy as np

from nestraid_kernels import field

Sum = dict[int, int]
"""A linear combination over GF(2^8): the coefficient of each term."""


def nonzero_terms(row: field.Matrix) -> Sum:
    return {index: value for index, value in enumerate(row.tolist()) if value}


class Code:
    """Its symbols are numbered through the data and on through the checks. Any `checks` of them may be lost."""

    def __init__(self, matrix: field.Matrix) -> None:
        self.checks, self.data = matrix.shape
        self.sums = [nonzero_terms(row) for row in matrix]
        self.equations = field.equations(matrix)
        self.copies = self.data == 1 and bool((matrix == 1).all())
        self.solve = functools.lru_cache(4096)(self._solve)

    def _solve(self, erased: frozenset[int]) -> dict[int, Sum]:
        return {symbol: nonzero_terms(row) for symbol, row in field.solve(self.equations, erased).items()}


@functools.cache
def mds(data: int, checks: int) -> Code:
    """Return the code whose first checks are Linux md's P and Q; for one data symbol, plain copies."""
    return Code(np.ones((checks, 1), np.uint8) if data == 1 else field.check_matrix(data, checks))


@functools.cache
def weighted(coefficients: tuple[int, ...]) -> Code:
    """Return the code with one check of these coefficients, none of them zero."""
    return Code(np.array([coefficients], np.uint8).reshape(1, -1))


ALWAYS_ZERO = weighted(())
