"""The member files as an operator handles them: copied, overwritten, carried off and brought back."""

import errno
import os
from pathlib import Path
from typing import NamedTuple


class Image(NamedTuple):
    """A sparse file's size, and its pieces by their offsets."""

    size: int
    pieces: dict[int, bytes]

    @classmethod
    def of(cls, path: Path) -> "Image":
        pieces, end = {}, 0
        with path.open("rb", buffering=0) as file:
            try:
                while True:
                    start = os.lseek(file.fileno(), end, os.SEEK_DATA)
                    end = os.lseek(file.fileno(), start, os.SEEK_HOLE)
                    pieces[start] = os.pread(file.fileno(), end - start, start)
            except OSError as error:
                if error.errno != errno.ENXIO:  # Which says that no data follows.
                    raise
        return cls(path.stat().st_size, pieces)

    def write_over(self, path: Path) -> None:
        """As `cp` does: the file stays the same one, also for whoever has it open."""
        with path.open("wb", buffering=0) as file:
            file.truncate(self.size)
            for offset, piece in self.pieces.items():
                os.pwrite(file.fileno(), piece, offset)


class Shelf:
    def __init__(self, directory: Path) -> None:
        self._directory, self._moves = directory, 0
        self.copies: dict[str, Image] = {}
        """The latest copy of each disk."""
        self.away: dict[str, Path] = {}
        """Where the file of each disk lies that has been taken away."""

    def take_away(self, disk: str, path: Path) -> None:
        self.away[disk] = path.rename(self._directory / f"away-{disk}")

    def bring_back(self, disk: str, path: Path) -> None:
        """If another file has taken its name meanwhile, it is put beside that."""
        self._moves += 1
        self.away.pop(disk).rename(path.with_name(f"returned-{self._moves}.img") if path.exists() else path)
