"""Whether erasures can be decoded, compiled for counting and simulating millions of them.

Erased symbols can be decoded exactly when their columns of the code's equations are independent.
The equations come in *blocks* that share no symbol. An *element* (a disk, or a group) owns some
columns of some blocks, and each block belongs to an *owner*, the element that fails with it.
"""

import functools
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from nestraid_kernels import field
from nestraid_kernels.field import INVERSE, PRODUCT
from nestraid_kernels.jit import announcing, compiled

Numbers = NDArray[np.int64]

# A row of `blocks`: the owner, the count of equations, and where its columns start in `columns`.
# A block without stored columns, at -1, decodes any set of as many symbols as it has equations.
OWNER, HEIGHT, STORED = range(3)


class System(NamedTuple):
    blocks: Numbers
    columns: field.Matrix
    starts: Numbers
    """Where each element's rows of `holdings` start."""
    holdings: Numbers
    """Rows of a block and a column's number in it, sorted by element and block."""
    work: field.Matrix
    """Room for one square block."""


def _dependent(system: System, block: int, failed: Numbers, count: int) -> bool:
    height, stored, rank = system.blocks[block, HEIGHT], system.blocks[block, STORED], 0
    work, holdings = system.work, system.holdings
    for index in range(count):
        low, end = system.starts[failed[index]], system.starts[failed[index] + 1]
        high = end
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if holdings[middle, 0] < block else (low, middle)
        for at in range(low, end):
            if holdings[at, 0] != block:
                break
            if rank == height:
                return True
            if stored >= 0:
                for row in range(height):
                    work[rank, row] = system.columns[stored + holdings[at, 1] * height + row]
                if not _reduce(work, rank, height):
                    return True
            rank += 1
    return False


def _reduce(work: field.Matrix, rank: int, height: int) -> bool:
    """Clear the earlier vectors out of vector `rank`, and scale its first entry to 1. False if none is left."""
    for earlier in range(rank + 1):
        pivot = 0
        while pivot < height and not work[earlier, pivot]:
            pivot += 1
        if pivot == height:
            return False
        factor = np.int64(work[rank, pivot])
        if earlier == rank:
            times = PRODUCT[np.int64(INVERSE[factor])]
            for row in range(pivot, height):
                work[rank, row] = times[work[rank, row]]
        elif factor:
            times = PRODUCT[factor]
            for row in range(pivot, height):
                work[rank, row] = work[rank, row] ^ times[work[earlier, row]]
    return True


def broken_owner(system: System, failed: Numbers, count: int) -> int:
    """Return the owner that fails with the last of `count` failed elements, or -1. The others did it no harm."""
    element, last = failed[count - 1], -1
    for at in range(system.starts[element], system.starts[element + 1]):
        block = system.holdings[at, 0]
        if block != last and _dependent(system, block, failed, count):
            return int(system.blocks[block, OWNER])
        last = block
    return -1


for _helper in (_dependent, _reduce, broken_owner):
    register_jitable(_nrt=False)(_helper)  # They allocate nothing, and counting references costs most of the time.


def _count(system: System, elements: int, deepest: int) -> Numbers:
    counts, failed = np.zeros(deepest + 1, np.int64), np.full(deepest + 1, -1, np.int64)
    counts[0], depth = 1, 0
    while depth >= 0:
        failed[depth] += 1
        if failed[depth] == elements:
            depth -= 1
        elif broken_owner(system, failed, depth + 1) < 0:
            counts[depth + 1] += 1
            if depth + 1 < deepest:
                depth += 1
                failed[depth] = failed[depth - 1]
    return counts


def _outlasted(system: System, orders: Numbers) -> Numbers:
    lengths, erased = np.zeros(len(orders), np.int64), np.zeros(len(system.blocks), np.int64)
    for index, order in enumerate(orders):
        # No block decodes more symbols than it has equations. That settles those without stored columns.
        most, overfull = 0, False
        erased[:] = 0
        while most < len(order) and not overfull:
            for at in range(system.starts[order[most]], system.starts[order[most] + 1]):
                block = system.holdings[at, 0]
                erased[block] += 1
                overfull |= erased[block] > system.blocks[block, HEIGHT]
            most += not overfull
        for block in range(len(system.blocks)):
            low = 0
            if erased[block] and system.blocks[block, STORED] >= 0 and _dependent(system, block, order, most):
                while low + 1 < most:
                    middle = (low + most) // 2
                    low, most = (low, middle) if _dependent(system, block, order, middle) else (middle, most)
                most = low
        lengths[index] = most
    return lengths


@functools.cache
def _compiled(function: Any) -> Any:
    return compiled(numba.njit, None, function, uses=[field.__file__])


def count_decodable(system: System, elements: int, deepest: int) -> list[int]:
    """Return how many sets of 0 to `deepest` of the first `elements` elements can be decoded."""
    with announcing():
        counts: list[int] = _compiled(_count)(system, elements, deepest).tolist()
    return counts


def outlasted(system: System, orders: Numbers) -> Numbers:
    """Return, for each order in which the elements fail, how many failures can be decoded."""
    with announcing():
        lengths: Numbers = _compiled(_outlasted)(system, orders)
    return lengths
