"""A layout's linear code, learned by writing to a scratch array and looking at its member files.

A *cell* is one sector of one disk. A *symbol* is the 512 bytes of the array that some cell holds as
they are: one sector, or under RAID 3 every nth byte of several. Each cell is a sum of multiples of
symbols over GF(2^8), byte by byte. A *word* is a set of cells and symbols that no sum leaves:

    RAID 5, one word      disk 0   disk 1   disk 2   disk 3
    cells                 a        b        c        a + b + c

Some cells *determine* a symbol if it is a linear combination of them. That is all the theory that the
tester has, so it holds for every kind of layout and every nesting.

Learning takes a few writes of the whole array. Three give each byte its own address, and one gives it
noise: a cell is plain if it holds the noise of the addresses that it held. Then each symbol is given a
single 1, each in another of its 512 bytes, and every cell shows its factor for each symbol.
"""

import functools
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nestraid import Array, UsageError
from nestraid.environment import Environment
from nestraid_bench.unbounded.script import SECTOR, Violation

Bytes = NDArray[np.uint8]
Flags = NDArray[np.bool_]
Numbers = NDArray[np.intp]

MOST_BYTES = 4 << 20
SAMPLE = slice(None, None, 16)
"""The bytes by which a cell is compared. All that is written is noise, so they tell every version apart."""


def _products() -> Bytes:
    """Return the multiplication table of GF(2^8) with the polynomial 0x11d, by shifting and adding."""
    table, shifted = np.zeros((256, 256), np.intp), np.arange(256)
    for bit in range(8):
        table ^= np.outer(shifted, np.arange(256) >> bit & 1)
        shifted = shifted << 1 ^ (shifted >> 7) * 0x11D
    return table.astype(np.uint8)


_TIMES = _products()
_INVERSE = (_TIMES == 1).argmax(axis=1)


@functools.lru_cache(1 << 14)
def solvable(equations: bytes, unknowns: int) -> Flags:
    """Return which unknowns these rows of factors determine: after Gauss-Jordan, those alone in a row."""
    rows, rank = np.frombuffer(equations, np.uint8).reshape(-1, unknowns).copy(), 0
    for column in range(unknowns):
        if len(candidates := np.flatnonzero(rows[rank:, column])):
            chosen = rank + candidates[0]
            pivot = _TIMES[_INVERSE[rows[chosen, column]], rows[chosen]]
            rows[chosen] = rows[rank]
            rows ^= _TIMES[rows[:, column, None], pivot]
            rows[rank] = pivot
            rank += 1
    return np.asarray(rows[np.count_nonzero(rows, axis=1) == 1].any(axis=0))


def read_cells(path: Path, data_offset: int, cells: int) -> Bytes:
    """Return a member file's data area, one cell in each row."""
    with path.open("rb", buffering=0) as file:
        file.seek(data_offset)
        return np.frombuffer(file.read(cells * SECTOR).ljust(cells * SECTOR, b"\0"), np.uint8).reshape(-1, SECTOR)


class Code:
    """Cells count through the first disk, then the second, and so on. A set of them is an array of flags."""

    def __init__(self, size: int, stored_as: Callable[[Bytes], Bytes]) -> None:
        """`stored_as` writes the whole array, and returns all cells."""
        noise = np.random.default_rng(0).integers(0, 256, size, np.uint8)
        noisy = stored_as(noise)
        held = np.zeros(noisy.shape, np.intp)
        for shift in (0, 8, 16):
            held |= stored_as((np.arange(size) >> shift).astype(np.uint8)).astype(np.intp) << shift
        held %= size
        self.plain: Flags = (noise[held] == noisy).all(axis=1) & (held[:, 0] != held[:, 1])
        _, first, self._plain_symbols = np.unique(held[self.plain, 0], return_index=True, return_inverse=True)
        addresses = held[self.plain][first]
        self.cells, self.sectors = len(noisy), size // SECTOR
        self._sampled_addresses = addresses[:, SAMPLE]

        # A *term* is one summand of one cell.
        terms = []
        for start in range(0, len(addresses), SECTOR):
            batch, ones = addresses[start : start + SECTOR], np.zeros(size, np.uint8)
            ones[batch.diagonal()] = 1
            cells, places = np.nonzero(factors := stored_as(ones))
            terms.append(np.stack([cells, start + places, factors[cells, places]]))
        table = np.concatenate(terms, axis=1)
        self._term_cell, self._term_symbol, self._term_factor = table[:, table[0].argsort(kind="stable")]
        self._used_cells, self._first_terms = np.unique(self._term_cell, return_index=True)
        self.used = self._flags(self.cells, self._used_cells)
        """The other cells are padding, or the space of a distributed spare."""

        # A *share* says that a symbol has bytes of a sector.
        shares = np.unique(addresses // SECTOR * self.sectors + np.arange(len(addresses))[:, None])
        self._share_sector, self._share_symbol = np.divmod(shares, self.sectors)
        if len(addresses) != self.sectors or not self.agreeing(noisy[:, SAMPLE], noise)[self.used].all():
            raise Violation("consistency", "the member files of a healthy array are no linear code of its content")
        self._find_words()

    def _find_words(self) -> None:
        """Name each word after its lowest symbol, by passing that number along the terms until nothing changes."""
        symbol_word, cell_word = np.arange(self.sectors), np.full(self.cells, self.sectors)
        while (cell_word[self._term_cell] != symbol_word[self._term_symbol]).any():
            np.minimum.at(cell_word, self._term_cell, symbol_word[self._term_symbol])
            np.minimum.at(symbol_word, self._term_symbol, cell_word[self._term_cell])
        self._symbol_word, self._cell_word = symbol_word, cell_word
        self._words: dict[int, tuple[Numbers, Numbers, Bytes]] = {}

    def _word(self, word: int) -> tuple[Numbers, Numbers, Bytes]:
        """Return a word's cells, its symbols, and a row of factors for each cell."""
        if word not in self._words:
            terms = self._symbol_word[self._term_symbol] == word
            cells, rows = np.unique(self._term_cell[terms], return_inverse=True)
            symbols, columns = np.unique(self._term_symbol[terms], return_inverse=True)
            factors = np.zeros((len(cells), len(symbols)), np.uint8)
            factors[rows, columns] = self._term_factor[terms]
            self._words[word] = cells, symbols, factors
        return self._words[word]

    @staticmethod
    def _flags(count: int, chosen: NDArray[Any]) -> Flags:
        flags = np.zeros(count, np.bool_)
        flags[chosen] = True
        return flags

    def _symbols_of(self, sectors: Flags) -> Flags:
        return self._flags(self.sectors, self._share_symbol[sectors[self._share_sector]])

    def _sectors_of(self, symbols: Flags) -> Flags:
        return self._flags(self.sectors, self._share_sector[symbols[self._share_symbol]])

    def cells_changed_by(self, sectors: Flags) -> Flags:
        return self._flags(self.cells, self._term_cell[self._symbols_of(sectors)[self._term_symbol]])

    def sectors_held_by(self, cells: Flags) -> Flags:
        """Return the sectors of which these cells hold bytes as they are."""
        return self._sectors_of(self._flags(self.sectors, self._plain_symbols[cells[self.plain]]))

    def sectors_in_words_of(self, cells: Flags) -> Flags:
        return self._sectors_of(self._flags(self.sectors + 1, self._cell_word[cells])[self._symbol_word])

    def agreeing(
        self, samples: Bytes, content: Bytes, unsure: Flags | None = None, ask: Flags | None = None
    ) -> Flags:
        """Return the cells that hold what they should if the array holds `content`.

        For the sectors that are `unsure`, a plain cell among `ask` is taken at its word.
        """
        symbols = content.reshape(-1)[self._sampled_addresses]
        if unsure is not None and ask is not None:
            speaking = ask[self.plain] & self._symbols_of(unsure)[self._plain_symbols]
            symbols[self._plain_symbols[speaking]] = samples[self.plain][speaking]
        summands = _TIMES[self._term_factor[:, None], symbols[self._term_symbol]]
        sums = np.bitwise_xor.reduceat(summands, self._first_terms)
        return self._flags(self.cells, self._used_cells[(sums == samples[self._used_cells]).all(axis=1)])

    def undetermined(self, sectors: Flags, cells: Flags) -> Flags:
        """Return those of `sectors` that `cells` do not determine."""
        unknown = self._symbols_of(sectors)
        unknown[self._plain_symbols[cells[self.plain]]] = False
        for word in np.unique(self._symbol_word[unknown]).tolist():
            own_cells, symbols, factors = self._word(word)
            unknown[symbols] &= ~solvable(factors[cells[own_cells]].tobytes(), len(symbols))
        return sectors & self._sectors_of(unknown)


@functools.lru_cache(256)
def learn(layout: str, disk_size: int, chunk: int, directory: Path | None = None) -> Code:
    with (
        tempfile.TemporaryDirectory(prefix="nestraid-torture-", dir=directory) as scratch,
        Array.create(
            scratch, layout, disk_size, chunk, consistency="none", environment=Environment(background=False)
        ) as array,
    ):
        if array.size > MOST_BYTES:
            raise UsageError(
                f"every sector is modelled, and {array.layout} would hold more than {MOST_BYTES >> 20}M"
            )
        status = array.status()

        def stored_as(content: Bytes) -> Bytes:
            array.write(0, content)
            array.flush()
            cells = status.disk_size // SECTOR
            return np.concatenate([read_cells(Path(m.path), m.data_offset, cells) for m in status.members])

        return Code(array.size, stored_as)
