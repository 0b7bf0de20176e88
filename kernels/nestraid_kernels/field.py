"""Algebra over GF(2^8) with the polynomial 0x11d and the generator 2, as in Linux md.

A systematic code with k data symbols and m checks is an m×k matrix C: check i is the sum of
C[i][j] · data[j]. It survives any m erasures (is MDS) exactly when every square submatrix of C is
invertible. Rows of plain powers lose that property beyond three rows. A Cauchy matrix,
1 / (x_i + y_j) for distinct x and y, always has it, and keeps it under one added row of ones.
With y_j = 2^-j and x_1 = 0 the second row is 2^j, so the first two checks are md's P and Q.
Further rows take x_i = 2^(i-1), which no y_j reaches while k + m <= 257.
"""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

Matrix = NDArray[np.uint8]

POLYNOMIAL = 0x11D
MAX_SYMBOLS = 257


def _tables() -> tuple[Matrix, Matrix, Matrix]:
    powers = [1]
    for _ in range(254):
        doubled = powers[-1] << 1
        powers.append(doubled ^ POLYNOMIAL if doubled & 0x100 else doubled)
    power = np.array(powers, np.uint8)
    log = np.zeros(256, np.int64)
    log[power] = np.arange(255)
    product = power[(log[:, None] + log[None, :]) % 255]
    product[0, :] = product[:, 0] = 0
    inverse = power[-log % 255]
    inverse[0] = 0
    return power, product, inverse


POWER, PRODUCT, INVERSE = _tables()


def check_matrix(data: int, checks: int) -> Matrix:
    """Return the `checks`×`data` matrix of an MDS code whose first two rows are P and Q."""
    if data < 1 or checks < 0:
        raise ValueError(f"a code needs data and no negative count of checks, not {data}+{checks}")
    if checks > 1 and data + checks > MAX_SYMBOLS:
        raise ValueError(f"GF(2^8) has room for {MAX_SYMBOLS} symbols, not {data}+{checks}")
    matrix = np.ones((checks, data), np.uint8)
    y = POWER[-np.arange(data) % 255]
    for row in range(1, checks):
        matrix[row] = INVERSE[y if row == 1 else y ^ POWER[row - 1]]
    return matrix


def equations(checks: Matrix) -> Matrix:
    """Return the rows that sum to zero over a codeword: its data symbols, then its checks."""
    return np.hstack([checks, np.eye(len(checks), dtype=np.uint8)])


def solve(system: Matrix, unknown: Iterable[int]) -> dict[int, Matrix]:
    """Express unknown symbols by known ones, given rows that each sum to zero.

    Returns, for each unknown that the system determines, its coefficients over all symbols; they
    are zero at every unknown. Earlier rows are preferred, so P serves before Q.
    """
    rows = system.copy()
    columns = sorted(unknown)
    unused = np.ones(len(rows), bool)
    pivots: dict[int, int] = {}
    for column in columns:
        involved = rows[:, column] != 0
        candidates = np.flatnonzero(involved & unused)
        if not len(candidates):
            continue
        pivot = pivots[column] = int(candidates[0])
        unused[pivot] = involved[pivot] = False
        rows[pivot] = PRODUCT[INVERSE[rows[pivot, column]], rows[pivot]]
        rows[involved] ^= PRODUCT[rows[involved, column][:, None], rows[pivot]]
    solved = {}
    for column, pivot in pivots.items():
        rows[pivot, column] = 0
        if not rows[pivot, columns].any():
            solved[column] = rows[pivot]
    return solved
