"""How uniform reads load the disks, and which share of the reads each copy should take to even that out."""

import functools
from collections import Counter
from typing import NamedTuple

import numpy as np

from nestraid.layout.lines import stripe_of
from nestraid.layout.recovery import recover
from nestraid.layout.tree import Layout, Node

_MOST_CHUNKS = 50_000
_ROUNDS = 5000


class Routing(NamedTuple):
    shares: dict[tuple[int, ...], list[float]]
    """For the disks that hold the copies of a chunk, the share of each."""
    loads: list[float]
    """For each disk of the island, its chunk reads when one stripe is read."""


@functools.lru_cache(256)
def routing(layout: Layout, island: Node, absent: frozenset[int], settled: float = 1e-12) -> Routing:
    """The shares minimise the sum of the squared loads, and so the greatest load (Thomasian, section 7.3).

    The search ends when no share moves by more than `settled` in a round.
    """
    phases = min(layout.period, max(1, _MOST_CHUNKS // len(island.bands)))
    demands: Counter[tuple[int, ...]] = Counter()
    for stripe in (stripe_of(layout, phase) for phase in range(phases)):
        for band in (band for band in island.bands if stripe.cell_of(band) is not None):
            if copies := [copy // layout.rows for copy in stripe.copies_of(band) if copy not in absent]:
                demands[tuple(copies)] += 1
            else:
                demands.update((source // layout.rows,) for source in recover(stripe, absent).sources(band))
    if not demands:
        return Routing({}, [0.0] * len(island.disks))
    owner = np.repeat(np.arange(len(demands)), [len(disks) for disks in demands])
    disk = np.concatenate(list(demands)) - island.disks.start
    demand = np.array(list(demands.values()))[owner] / phases
    share = 1 / np.bincount(owner)[owner]
    for turn in range(_ROUNDS):
        loads = np.bincount(disk, share * demand, len(island.disks))
        moved = share / loads[disk]  # A copy on a busier disk than its fellows' gives way.
        moved /= np.bincount(owner, moved)[owner]
        if turn % 8 == 0 and np.abs(moved - share).max() < settled:
            break
        share = moved
    parts = np.split(share, np.flatnonzero(np.diff(owner)) + 1)
    return Routing({disks: part.tolist() for disks, part in zip(demands, parts, strict=True)}, loads.tolist())
