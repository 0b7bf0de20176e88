"""From a stripe's erased bands to a recipe for each one that the rest determine.

Lines are solved one at a time, always the lowest that can make progress, so a group repairs what
it can from its own bands. What no single line decodes goes to one elimination over the equations
of all levels together.

In a *torn* stripe a crash may have left the checks out of step with the data, so nothing is decoded
from them. There a chunk can come from a plain copy, and a check from its own data, and that is all.
"""

import functools
from collections.abc import Iterable

import numpy as np

from nestraid.layout.code import Sum, nonzero_terms
from nestraid.layout.lines import Line, Stripe
from nestraid_kernels import field


class Recovery:
    def __init__(self, stripe: Stripe, erased: frozenset[int], torn: frozenset[int] = frozenset()) -> None:
        self.recipes: dict[int, Sum] = {}
        """Each recoverable band as a sum of sound bands and of bands earlier in this dictionary."""
        self._sources: dict[int, frozenset[int]] = {}
        self._torn = torn
        unknown = set(erased)
        lines = sorted(_lines_through(stripe, unknown), key=lambda line: (-line.depth, line.code.data))
        while unknown and any(self._solve_line(line, unknown) for line in lines):
            lines = [line for line in lines if not unknown.isdisjoint(line.bands)]
        if len(lines := [line for line in lines if line.bands[0] not in torn]) > 1:
            self._solve_across(lines, unknown)
        self.lost = frozenset(unknown)
        self.lost_cells = sorted(cell for band in unknown if (cell := stripe.cell_of(band)) is not None)
        """The array's data cells among the lost bands."""

    def sources(self, band: int) -> frozenset[int]:
        """Return the sound bands from which an erased one comes; none if it is lost."""
        if band not in self._sources:
            parts = (self.sources(b) if b in self.recipes else {b} for b in self.recipes.get(band, ()))
            self._sources[band] = frozenset().union(*parts)
        return self._sources[band]

    def _solve_line(self, line: Line, unknown: set[int]) -> bool:
        if line.bands[0] in self._torn and not line.code.copies and not unknown.isdisjoint(line.data):
            return False
        solved = line.code.solve(frozenset(at for at, band in enumerate(line.bands) if band in unknown))
        for symbol, terms in solved.items():
            self.recipes[line.bands[symbol]] = {line.bands[at]: value for at, value in terms.items()}
            unknown.remove(line.bands[symbol])
        return bool(solved)

    def _solve_across(self, lines: list[Line], unknown: set[int]) -> None:
        bands = sorted({band for line in lines for band in line.bands})
        column = {band: at for at, band in enumerate(bands)}
        system = np.zeros((sum(line.code.checks for line in lines), len(bands)), np.uint8)
        row = 0
        for line in lines:
            system[row : row + line.code.checks, [column[band] for band in line.bands]] = line.code.equations
            row += line.code.checks
        for at, terms in field.solve(system, [column[band] for band in unknown if band in column]).items():
            self.recipes[bands[at]] = {bands[source]: value for source, value in nonzero_terms(terms).items()}
            unknown.remove(bands[at])


def _lines_through(stripe: Stripe, bands: Iterable[int]) -> Iterable[Line]:
    return dict.fromkeys(line for band in sorted(bands) for line in stripe.lines_of(band))


recover = functools.lru_cache(4096)(Recovery)
