"""GF(2^8) erasure coding and CRC32C on SIMD kernels. No I/O.

Importing this package does not import numba; the first kernel call does.
"""

from nestraid_kernels.coding import decode, encode, pq, update, xor
from nestraid_kernels.combiner import Combiner
from nestraid_kernels.field import check_matrix
from nestraid_kernels.isa import IsaError, active_isa, available_isas

__all__ = [
    "Combiner",
    "IsaError",
    "active_isa",
    "available_isas",
    "check_matrix",
    "decode",
    "encode",
    "pq",
    "update",
    "xor",
]
