"""A code that the user spells out, cell by cell."""

import functools
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from nestraid.layout.code import weighted
from nestraid.layout.level import Level, Pattern, Spot, Word, Wrong, require

MOST_CELLS = 1024


def pattern_of(data: Sequence[str], rows: Sequence[Sequence[str]]) -> Pattern:
    """A name's first cell, in reading order, holds that data. Every other cell is a check."""
    require(max(len(data), sum(map(len, rows))) <= MOST_CELLS, f"a code has at most {MOST_CELLS:,} cells")
    names = dict.fromkeys(data)
    homes: dict[str, Spot] = {}
    sums: dict[Spot, dict[str, int]] = {}
    for row, cells in enumerate(rows):
        require(len(cells) == len(rows[0]), f"row {row + 1} has {len(cells)} cells, and row 1 has {len(rows[0])}")
        for member, cell in enumerate(cells):
            try:
                terms = _terms(cell, names)
            except Wrong as cause:
                raise Wrong(f"row {row + 1}, cell {member + 1}: {cause}") from None
            if list(terms.values()) == [1] and (name := next(iter(terms))) not in homes:
                homes[name] = member, row
            else:
                sums[member, row] = terms
    for name in data:
        require(name in homes, f"no cell holds {name!r} by itself")
    words = [
        Word(weighted(tuple(terms.values())), (*map(homes.__getitem__, terms), at)) for at, terms in sums.items()
    ]
    return Pattern((homes[name] for name in data), words)


def _terms(cell: str, data: Collection[str]) -> dict[str, int]:
    terms: dict[str, int] = {}
    for term in cell.split("+"):
        factor, star, name = (part.strip() for part in term.rpartition("*"))
        if name not in data:
            raise Wrong(f"{name[:20]!r} is not among the data: {', '.join(list(data)[:12])}")
        require(name not in terms, f"{name!r} stands twice in one sum")
        sound = not star or (re.fullmatch(r"[0-9]{1,3}", factor) and 1 <= int(factor) <= 255)
        require(sound, f"a coefficient is a number from 1 to 255, not {factor[:20]!r}")
        terms[name] = int(factor or 1)
    return terms


def spelt(pattern: Pattern) -> str:
    """Return the `cells` option that gives this pattern."""
    cells = {spot: f"d{index}" for spot, index in pattern.chunk_at.items()}
    for code, spots in pattern.words:
        terms = ((value, cells[spots[at]]) for at, value in code.sums[0].items())
        cells[spots[-1]] = "+".join(name if value == 1 else f"{value}*{name}" for value, name in terms)
    last_member, last_row = max(cells)
    return "/".join("|".join(cells[m, row] for m in range(last_member + 1)) for row in range(last_row + 1))


@dataclass(frozen=True)
class Custom(Level):
    name, example = "code", "code:4,cells=d0|d1|d0+d1|d0+2*d1"
    summary = "Your own code, from a TOML file or spelt out"

    cells: str = ""

    def __post_init__(self) -> None:
        require(self.cells, "code takes a file, as in code:mine.toml")
        require(len(self._table[0]) == self.width, f"the code has {len(self._table[0])} members, not {self.width}")
        self.pattern(0)

    @functools.cached_property
    def _table(self) -> list[list[str]]:
        return [row.split("|") for row in self.cells.split("/")]

    @property
    def rows(self) -> int:
        return len(self._table)

    def place(self, phase: int) -> Pattern:
        return pattern_of([f"d{n}" for n in range(len(set(re.findall(r"d\d+", self.cells))))], self._table)
