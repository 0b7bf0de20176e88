"""Rounds in which the array reshapes, restripes or adapts, so that its code is not the one that was learned.

The tester then cannot work out what the member files determine. So it draws no fault that destroys anything, and
everything stays owed. Where an event has an excuse all the same, it lets off the whole of the stripes concerned.
"""

import random
from collections.abc import Iterable, Sequence
from typing import Any

import msgspec
import numpy as np

from nestraid.layout.codefile import read_layout
from nestraid.layout.tree import Layout
from nestraid.meta.config import suits
from nestraid_bench.unbounded.code import Bytes, Code, Flags
from nestraid_bench.unbounded.excuses import Excuses
from nestraid_bench.unbounded.ledger import Ledger
from nestraid_bench.unbounded.script import BLOCK, SECTOR, Setup, Step

_FROM_WEAKEST = ("none", "bitmap", "journal")
_LONGER = 3
"""How many times the stripes of other rounds, so that the work takes several windows."""


def changing_setup(rng: random.Random, setup: Setup) -> Setup:
    tree = Layout(read_layout(setup.layout))
    ways = [way for way in ("restripe", "adapt") if suits(tree, way) and rng.random() < 0.6]
    return msgspec.structs.replace(
        setup, disk_size=setup.disk_size * _LONGER, changing=True, on_failure=ways[0] if ways else None
    )


def draw_reshape(rng: random.Random, layouts: Sequence[str], sectors: int) -> Step:
    """The new array is about as large as the part that the tester writes."""
    layout, checksums = rng.choice(layouts), rng.random() < 0.4
    tree, chunk = Layout(read_layout(layout)), BLOCK if checksums else rng.choice((2 * SECTOR, BLOCK))
    stripes = -(-sectors * SECTOR // (tree.cells * chunk)) + rng.randrange(2)
    options = {"layout": layout, "disk_size": stripes * chunk * tree.rows, "chunk": chunk, "checksums": checksums}
    return Step(
        "reshape", options=options | ({"consistency": rng.choice(_FROM_WEAKEST)} if rng.random() < 0.3 else {})
    )


class BlindExcuses(Excuses):
    def __init__(self, setup: Setup, code: Code, ledger: Ledger, disks: list[str]) -> None:
        super().__init__(setup, code, ledger, disks)
        self._reach = Layout(read_layout(setup.layout)).cells * setup.chunk // SECTOR
        """The sectors of the longest stripe that the array has had."""
        self._files_set_aside = 0

    def may_reshape(self, options: dict[str, Any]) -> bool:
        """Take note of a reshape, unless it would cut off sectors that the tester counts on."""
        if not {"layout", "disk_size", "chunk"} <= options.keys():
            return False
        tree, chunk = Layout(read_layout(options["layout"])), options["chunk"]
        if options["disk_size"] // (chunk * tree.rows) * chunk * tree.cells < self._code.sectors * SECTOR:
            return False
        self._reach = max(self._reach, tree.cells * chunk // SECTOR)
        modes = self._setup.consistency, options.get("consistency", _FROM_WEAKEST[-1])
        layouts = f"{self._setup.layout} {tree}"  # An excuse for some kind holds from now on.
        self._setup = msgspec.structs.replace(
            self._setup, layout=layouts, consistency=min(modes, key=_FROM_WEAKEST.index)
        )
        return True

    def _stripes_of(self, sectors: Flags) -> Flags:
        sums, places = np.concatenate([[0], np.cumsum(sectors)]), np.arange(len(sectors))
        return np.asarray(
            sums[np.minimum(places + self._reach, len(sectors))] > sums[np.maximum(places - self._reach, 0)]
        )

    def cells_of(self, disks: Iterable[str], start: int = 0, end: int | None = None) -> Flags:
        """Any disk may hold anything."""
        return np.full(self._code.cells, bool(list(disks)))

    def exchanged(self, disk: str) -> None:
        self._under_review |= self._near_unnoticed

    def see_files_set_aside(self, count: int) -> None:
        """A new one means that a disk was replaced while it may have been needed."""
        self._set_aside |= count > self._files_set_aside
        self._files_set_aside = count

    def review(self, samples: Bytes, optimal: Iterable[str]) -> int:
        lost = self._stripes_of(self._under_review) & self._ledger.promised()
        self._ledger.release(lost)
        self._under_review[:] = self._just_crashed = False
        return int(lost.sum())

    def in_write_hole(self) -> Flags:
        return self._stripes_of(self._hole) & bool(self._troubled)
