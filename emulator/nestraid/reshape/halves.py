"""Tell the two halves of a reshape apart among the files of a directory. Nothing here does I/O."""

import contextlib
import re
from collections import defaultdict
from typing import NamedTuple

from nestraid.errors import NestraidError
from nestraid.meta.assemble import Assembly, assemble
from nestraid.meta.found import Found
from nestraid.meta.superblock import Reshape


class Halves(NamedTuple):
    main: Assembly
    """The new half, or the array itself where no reshape is under way."""
    old: Assembly | None
    """None also once all is moved."""
    stillborn: list[Found]
    """The files of a new half that was made, and never begun."""


def choose_halves(found: list[Found], where: str, home: int, keep: str | None = None) -> Halves:
    arrays: dict[str, list[Found]] = defaultdict(list)
    for file in (file for file in found if file.copies):
        arrays[file.confirmed.config.array_id].append(file)
    marks = {array_id: _newest_mark(files) for array_id, files in arrays.items()}
    behind, stillborn = _superseded(marks), set[str]()
    for array_id, mark in marks.items():
        if not mark or mark.other not in marks:
            continue
        if mark.half == "old":
            behind.add(array_id)
        elif mark.watermark or ((other := marks[mark.other]) and other.other == array_id):
            behind.add(mark.other)
        else:
            stillborn.add(array_id)

    def assembled(hidden: set[str]) -> Assembly:
        files = [file for file in found if not file.copies or file.confirmed.config.array_id not in hidden]
        with contextlib.suppress(NestraidError):  # Of two halves, the user's choice is for one that has diverged.
            if keep and (assembly := assemble(files, where, home)).record.reshape:
                return assembly
        return assemble(files, where, home, keep)

    main = assembled(behind | stillborn)
    if not (mark := main.record.reshape):
        ours = (each for each in stillborn if (other := marks[each]) and other.other == main.config.array_id)
        return Halves(main, None, [file for array_id in ours for file in arrays[array_id]])
    if mark.half == "new" and mark.complete:
        return Halves(main, None, [])
    if mark.half == "old" or mark.other not in arrays:
        lacking = "new layout (next-*.img)" if mark.half == "old" else "old layout"
        raise NestraidError(f"{where} is being reshaped, and all files of the {lacking} are gone; put them back")
    old = assembled(arrays.keys() - {mark.other})
    if old.record.reshape and old.record.reshape.watermark > mark.watermark:
        raise NestraidError(
            f"{where} is being reshaped, and the files of the new layout (next-*.img) are earlier copies; "
            "put the true ones back"
        )
    if old.record.generation < mark.old_generation and not keep:
        raise NestraidError(
            f"{where} is being reshaped, and the files of the old layout are earlier copies, or behind.\n"
            "Put the true ones back, or accept their content with --keep and the name of one of those disks."
        )
    return Halves(main, old, [])


def _lineage(array_id: str) -> tuple[str, int]:
    """Return the id with which an array was created, and how often it has been reshaped since."""
    match = re.fullmatch(r"(.*)\+([0-9]{1,9})\+\w*", array_id)
    return (match[1], int(match[2])) if match else (array_id, 0)


def successor_id(array_id: str, fresh: str) -> str:
    first, reshapes = _lineage(array_id)
    return f"{first}+{reshapes + 1}+{fresh}"


def _superseded(marks: dict[str, Reshape | None]) -> set[str]:
    """Return the layouts that an array has left behind. However many of their files turn up, they do not count."""
    oldest_in_use: dict[str, int] = defaultdict(int)
    for array_id, mark in marks.items():
        first, reshapes = _lineage(array_id)
        oldest_in_use[first] = max(oldest_in_use[first], reshapes - bool(mark and mark.half == "new"))
    return {array_id for array_id in marks if _lineage(array_id)[1] < oldest_in_use[_lineage(array_id)[0]]}


def _newest_mark(files: list[Found]) -> Reshape | None:
    return max((file.confirmed.record for file in files), key=lambda record: record.generation).reshape
