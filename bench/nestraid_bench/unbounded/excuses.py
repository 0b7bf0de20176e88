"""Every reason for which wrong or lost data is not the engine's fault. There is no excuse outside this file.

The engine's own steps excuse nothing: no write, trim, spare, replacement or resync, and no fault that passes.
Only an event that destroys something does. It puts the sectors of the words that it touches *under review*,
and a review releases just those that the media no longer determine.

For a review the model looks into the member files, also those of absent disks. A cell counts if it holds
the latest version and the engine can know so: its disk is optimal, or the cell is *vouched for*, which means
that the disk was optimal at a flush, and that nothing has been written to the cell or done to the disk since.

Two things are never drawn, since no engine could answer them: silent corruption without checksums, and
an opening with all the disks absent that have seen the array's latest state (see `may_do_without`).
"""

from collections.abc import Iterable

import numpy as np

from nestraid_bench.unbounded.code import Bytes, Code, Flags
from nestraid_bench.unbounded.ledger import Ledger
from nestraid_bench.unbounded.script import BLOCK, SECTOR, Setup


class Excuses:
    def __init__(self, setup: Setup, code: Code, ledger: Ledger, disks: list[str]) -> None:
        self._setup, self._code, self._ledger, self._disks = setup, code, ledger, disks
        self._disk_cells = code.cells // len(disks)
        self._witnesses = set(disks)
        self.start_afresh()

    def start_afresh(self) -> None:
        """The array has been seen to be whole, so nothing that happened before excuses anything."""
        sectors, cells = self._code.sectors, self._code.cells
        self._vouched: Flags = np.ones(cells, np.bool_)
        self._written: Flags = np.zeros(sectors, np.bool_)
        """The sectors written since the last vouching, whose cells are still to be taken out of `_vouched`."""
        self._unnoticed: Flags = np.zeros(cells, np.bool_)
        """Destroyed cells on which the engine may still count."""
        self._maybe_unnoticed = False
        """Whether one of those was found to fit a write that may not have happened."""
        self._unreadable: Flags = np.zeros(cells, np.bool_)
        self._near_unnoticed: Flags = np.zeros(sectors, np.bool_)
        self._set_aside: Flags = np.zeros(sectors, np.bool_)
        """The sectors that only a file which was replaced could still give."""
        self._just_exchanged = self._just_crashed = False
        self._under_review: Flags = np.zeros(sectors, np.bool_)
        self._torn_checks: Flags = np.zeros(cells, np.bool_)
        self._torn: Flags = np.zeros(sectors, np.bool_)
        """The sectors in words that were being written at a crash."""
        self._hole: Flags = np.zeros(sectors, np.bool_)
        self._crashed = False
        self._troubled: set[str] = set()
        """The disks whose data may have been decoded from the others."""

    def cells_of(self, disks: Iterable[str], start: int = 0, end: int | None = None) -> Flags:
        """Return the cells of these disks, or of a range of bytes on each."""
        cells = np.zeros((len(self._disks), self._disk_cells), np.bool_)
        rows = [self._disks.index(disk) for disk in disks if disk in self._disks]
        cells[rows, start // SECTOR : None if end is None else -(-end // SECTOR)] = True
        return cells.reshape(-1)

    def _whole_blocks(self, cells: Flags) -> Flags:
        """With checksums, a disk takes, misses or spoils a whole block."""
        if not self._setup.checksums:
            return cells
        return np.repeat(cells.reshape(-1, BLOCK // SECTOR).any(axis=1), BLOCK // SECTOR)

    def _cells_written_for(self, sectors: Flags) -> Flags:
        return self._whole_blocks(self._code.cells_changed_by(sectors))

    def _words_being_written(self) -> Flags:
        return self._code.sectors_in_words_of(self._cells_written_for(self._ledger.unflushed))

    def _set_unnoticed(self, cells: Flags) -> None:
        self._unnoticed, self._near_unnoticed = cells, self._code.sectors_in_words_of(cells | self._unreadable)

    # What the engine can know

    def writing(self, span: slice) -> None:
        self._written[span] = True
        if self._near_unnoticed.any():
            self._writing_near(self._near_unnoticed, span)
        if self._set_aside.any():  # Whoever replaces a disk that was needed, and then writes there, has moved on.
            self._writing_near(self._set_aside, span)

    def vouch(self, optimal: Iterable[str]) -> None:
        """All is flushed, and these disks are optimal."""
        self._vouched &= ~self._cells_written_for(self._written)
        self._vouched |= self.cells_of(optimal)
        self._written[:] = False

    def troubled(self, disks: Iterable[str]) -> None:
        self._troubled.update(disks)

    def witnessed(self, disks: Iterable[str]) -> None:
        """These disks surely hold the array's latest record."""
        self._witnesses = set(disks)

    def still_witnesses(self, disks: Iterable[str]) -> None:
        """A power cut may have kept the record from a disk that has just entered service."""
        self._witnesses &= set(disks)

    def no_witnesses(self, disks: Iterable[str]) -> None:
        self._witnesses -= set(disks)

    def may_do_without(self, disks: Iterable[str]) -> bool:
        """With every witness of a newer state absent, the older disks are all that an engine can go by."""
        absent = set(disks)
        return not absent or bool(self._witnesses - absent)

    # Excuses for lost data

    def destroyed(self, cells: Flags) -> None:
        """What has died, rotted, been wiped or been replaced by force is gone.

        So is all of a disk that an old copy has overwritten: nothing says which parts of that are still good.
        """
        self._vouched &= ~cells
        self._under_review |= self._code.sectors_in_words_of(cells)
        if "spares=" in self._setup.layout and (cells & ~self._code.used).any():
            self._under_review[:] = True  # A distributed spare may have had the only copy of any sector.
        self._set_unnoticed(self._unnoticed | cells)

    def unreadable(self, cells: Flags) -> None:
        """Latent sectors are damage like rot, until they are cleared. By themselves they excuse nothing."""
        self._unreadable |= self._whole_blocks(cells)
        self._set_unnoticed(self._unnoticed)

    def all_readable(self) -> None:
        self._unreadable[:] = False
        self._set_unnoticed(self._unnoticed)

    def exchanged(self, disk: str) -> None:
        """Another medium has taken a disk's place.

        The engine cannot know of rot that it has not read, nor what has become of a disk that is out of
        service. In the words with such damage, it may give up a medium that was needed after all.
        """
        cells = self.cells_of([disk])
        self._vouched &= ~cells
        self._under_review |= self._near_unnoticed
        self._just_exchanged = True
        self._unreadable &= ~cells
        self._set_unnoticed(self._unnoticed & ~cells)

    def _writing_near(self, endangered: Flags, span: slice) -> None:
        """For the same reason it may let a disk miss a write in such a word."""
        sectors = np.zeros_like(self._written)
        sectors[span] = True
        self._under_review |= endangered & self._code.sectors_in_words_of(self._cells_written_for(sectors))

    def left_unflushed(self, disk: str) -> None:
        """A disk that leaves before it can be flushed may or may not hold the writes since the last flush."""
        cells = self._cells_written_for(self._ledger.unflushed) & self.cells_of([disk])
        self._under_review |= self._code.sectors_in_words_of(cells)

    def crashed(self) -> None:
        """Without a journal, nothing says whether the checks that were being written fit their data."""
        self._crashed = self._just_crashed = True
        self._torn |= self._words_being_written()
        if self._setup.consistency != "journal":
            self._torn_checks |= self._cells_written_for(self._ledger.unflushed) & ~self._code.plain
            self._under_review |= self._words_being_written()
        if self._setup.consistency == "none":
            self._hole |= self._torn
            if "raid3" in self._setup.layout:  # It deals a sector out over several disks.
                self._ledger.splinter(self._ledger.unflushed)

    def closed_unrecorded(self) -> None:
        """With no disk in service, nothing can record a clean stop. The next opening has to fear a crash."""
        self._crashed = True

    def review_is_due(self) -> bool:
        return self._just_exchanged or self._just_crashed or bool(self._under_review.any())

    def review(self, samples: Bytes, optimal: Iterable[str]) -> int:
        """Release what the media, of which these are the samples, do not determine. Return how many sectors."""
        code, ledger, in_service = self._code, self._ledger, self.cells_of(optimal)
        known = (self._vouched & ~self._cells_written_for(self._written) | in_service) & ~self._torn_checks
        counting = known & code.agreeing(samples, ledger.latest, ledger.unsure, known & ~self._unnoticed)
        counting &= ~self._whole_blocks(self._unnoticed & code.used & ~counting) & ~self._unreadable
        lost = code.undetermined(self._under_review & ledger.promised(), counting)
        ledger.release(lost)
        if self._just_exchanged or self._set_aside.any():
            self._set_aside = code.undetermined(
                ledger.promised() & (self._set_aside | self._just_exchanged), counting
            )
            self._just_exchanged = False
        self._under_review[:] = self._torn_checks[:] = False
        if self._just_crashed:
            # A disk that is out cannot be compared, so the engine gives it up where that costs nothing yet.
            self._vouched, self._just_crashed = self._vouched & in_service, False
        self._maybe_unnoticed |= bool(ledger.unsure.any() and (self._unnoticed & counting & in_service).any())
        self._set_unnoticed(self._unnoticed & ~(counting & in_service) & code.used)
        return int(lost.sum())

    # Excuses for wrong data

    def guess_accepted(self) -> None:
        """Whoever forces an opening, or has a scrub trust the data, accepts the write hole."""
        self._hole |= self._torn

    def resynced(self) -> None:
        """The array has opened with all its disks and no fault, so a later guess has no hole to fall into."""
        self._torn &= self._near_unnoticed

    def in_write_hole(self) -> Flags:
        """Return the sectors that may have been decoded from a word that a crash left half written.

        docs/durability.md allows that under `none`, and after a forced opening.
        """
        return self._hole & self._code.sectors_held_by(self.cells_of(self._troubled))

    @property
    def has_crashed(self) -> bool:
        return self._crashed

    @property
    def has_write_hole(self) -> bool:
        return bool(self._hole.any())

    @property
    def has_unnoticed_damage(self) -> bool:
        return self._maybe_unnoticed or bool(self._unnoticed.any())
