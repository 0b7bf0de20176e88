"""From a stripe's erased disks to a recipe for each one that the rest determine.

Lines are solved one at a time, always the lowest that can make progress, so a group repairs what
it can from its own disks. What no single line decodes goes to one elimination over the equations
of all levels together.
"""

import functools
from collections.abc import Iterable

import numpy as np

from nestraid.layout.kinds import Sum, nonzero_terms
from nestraid.layout.tree import Line, Stripe
from nestraid_kernels import field


class Recovery:
    def __init__(self, stripe: Stripe, erased: frozenset[int]) -> None:
        self.recipes: dict[int, Sum] = {}
        """Each recoverable disk as a sum of sound disks and of disks earlier in this dictionary."""
        unknown = set(erased)
        lines = sorted(_lines_through(stripe, unknown), key=lambda line: -line.depth)
        while unknown and any(self._solve_line(line, unknown) for line in lines):
            lines = [line for line in lines if not unknown.isdisjoint(line.disks)]
        if len(lines) > 1:
            self._solve_across(lines, unknown)
        self.lost = frozenset(unknown)
        self.lost_cells = sorted(cell for disk in unknown if (cell := stripe.cell_of(disk)) is not None)
        """The array's data cells among the lost disks."""

    def _solve_line(self, line: Line, unknown: set[int]) -> bool:
        solved = line.code.solve(frozenset(at for at, disk in enumerate(line.disks) if disk in unknown))
        for symbol, terms in solved.items():
            self.recipes[line.disks[symbol]] = {line.disks[at]: value for at, value in terms.items()}
            unknown.remove(line.disks[symbol])
        return bool(solved)

    def _solve_across(self, lines: list[Line], unknown: set[int]) -> None:
        disks = sorted({disk for line in lines for disk in line.disks})
        column = {disk: at for at, disk in enumerate(disks)}
        system = np.zeros((sum(line.code.checks for line in lines), len(disks)), np.uint8)
        row = 0
        for line in lines:
            system[row : row + line.code.checks, [column[disk] for disk in line.disks]] = line.code.equations
            row += line.code.checks
        for at, terms in field.solve(system, [column[disk] for disk in unknown if disk in column]).items():
            self.recipes[disks[at]] = {disks[source]: value for source, value in nonzero_terms(terms).items()}
            unknown.remove(disks[at])


def _lines_through(stripe: Stripe, disks: Iterable[int]) -> Iterable[Line]:
    return dict.fromkeys(line for disk in sorted(disks) for line in stripe.lines_of(disk))


recover = functools.lru_cache(1024)(Recovery)
