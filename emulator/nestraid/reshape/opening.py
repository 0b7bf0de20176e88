"""Open the array in a directory, or describe it, whether or not it is being reshaped."""

import contextlib
from collections.abc import Sequence
from pathlib import Path

from nestraid.environment import Environment
from nestraid.faults import store
from nestraid.faults.board import Board
from nestraid.meta.found import scan
from nestraid.reshape import view
from nestraid.reshape.course import Reshaping, Swap, conclude
from nestraid.reshape.halves import Halves, choose_halves
from nestraid.reshape.names import Names
from nestraid.session import Session, assembled_status
from nestraid.upkeep import files
from nestraid.upkeep.status import Status


def _halves_in(path: Path, keep: str | None = None) -> tuple[Halves, store.Store]:
    """Return the faults too. Early in a reshape they are still on file under the old half's id."""
    faults, halves = store.load(path), choose_halves(scan(path), str(path), path.stat().st_ino, keep)
    ids = [half.config.array_id for half in (halves.main, halves.old) if half]
    return halves, faults if faults.array_id in ids else store.Store(array_id=ids[0])


def open_backend(
    path: Path, environment: Environment, force: bool, keep: str | None, readd: Sequence[str], swap: Swap
) -> None:
    """Recover the array, and hand its backend to `swap`. The caller holds the directory, and closes the backend."""
    halves, faults = _halves_in(path, keep)
    files.remove_all(path / file.name for file in halves.stillborn)
    board, backend = Board(path, environment, faults), None
    with contextlib.ExitStack() as undo:
        old = Session(path, halves.old, board, environment) if halves.old else None
        if old:
            undo.callback(old.close)
        main = Session(path, halves.main, board, environment, beside=old)
        undo.callback(main.close)
        board.join(*(half.side for half in (main, old) if half))
        if not old:
            main.recover(force, readd)
            if halves.main.record.reshape:
                conclude(main)
        else:
            assert halves.main.record.reshape
            names = Names(old.engine.members, main.engine.members, halves.main.record.reshape.kept)
            pairs = names.pairs(readd) if readd else []
            for index, half in enumerate((old, main)):
                half.recover(force, [name for pair in pairs if (name := pair[index])])
            backend = Reshaping(old, main, swap)
            backend.take_up()
        board.note_power_on()
        undo.pop_all()
    swap(backend or main)
    for each in (old, backend or main):
        if each:
            each.start()


def stopped_status(path: Path) -> Status:
    """Return the status that the superblocks give. Nothing is locked or written."""
    halves, faults = _halves_in(path)
    report = assembled_status(path, halves.main, faults)
    if halves.old and (mark := halves.main.record.reshape):
        return view.joined_status(assembled_status(path, halves.old, faults), report, mark)
    return report
