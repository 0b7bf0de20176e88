"""XOR, P+Q and Reed-Solomon on buffers of one length. Results go into the buffers given."""

import functools
from collections.abc import Iterable, Sequence

import numpy as np

from nestraid_kernels import field
from nestraid_kernels.combiner import Buffer, Combiner
from nestraid_kernels.isa import active_isa


@functools.lru_cache(256)
def _encoder(data: int, checks: int, isa: str) -> Combiner:
    return Combiner(field.check_matrix(data, checks), isa)


@functools.lru_cache(1024)
def _decoder(data: int, checks: int, erased: tuple[int, ...], isa: str) -> tuple[Combiner, list[int]]:
    solved = field.solve(field.equations(field.check_matrix(data, checks)), erased)
    matrix = np.array([solved[index] for index in erased])
    used = np.flatnonzero(matrix.any(axis=0))
    return Combiner(matrix[:, used], isa), used.tolist()


@functools.lru_cache(1024)
def _updater(index: int, checks: int, isa: str) -> Combiner:
    column = field.check_matrix(index + 1, checks)[:, index:]
    return Combiner(np.hstack([column, column]), isa, add=True)


def encode(data: Sequence[Buffer], checks: Sequence[Buffer]) -> None:
    """Compute the Reed-Solomon checks of `data`. The first is P, the second Linux md's Q."""
    _encoder(len(data), len(checks), active_isa())(data, checks)


def xor(data: Sequence[Buffer], parity: Buffer) -> None:
    """Compute the XOR of `data`."""
    encode(data, [parity])


def pq(data: Sequence[Buffer], p: Buffer, q: Buffer) -> None:
    """Compute RAID 6's P and Q."""
    encode(data, [p, q])


def decode(data: Sequence[Buffer], checks: Sequence[Buffer], erased: Iterable[int]) -> None:
    """Restore the buffers whose indices, counted through `data` and on through `checks`, are `erased`."""
    buffers = [*data, *checks]
    lost = tuple(sorted(set(erased)))
    if any(not 0 <= index < len(buffers) for index in lost):
        raise ValueError(f"erased indices must lie between 0 and {len(buffers) - 1}, not {list(lost)}")
    if len(lost) > len(checks):
        raise ValueError(f"{len(checks)} checks cannot restore {len(lost)} erasures")
    if lost:
        combiner, used = _decoder(len(data), len(checks), lost, active_isa())
        combiner([buffers[index] for index in used], [buffers[index] for index in lost])


def update(index: int, old: Buffer, new: Buffer, checks: Sequence[Buffer]) -> None:
    """Bring `checks` up to date after data buffer `index` changed from `old` to `new`."""
    if index < 0:
        raise ValueError(f"the index must not be negative, not {index}")
    _updater(index, len(checks), active_isa())([old, new], checks)
