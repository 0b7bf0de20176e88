"""The check of recovery: do what a careful operator would, and then collect what the array owes."""

import contextlib

import numpy as np

from nestraid import DataLoss, NestraidError
from nestraid_bench.unbounded.script import SECTOR, Violation
from nestraid_bench.unbounded.subject import Subject


def recover(subject: Subject, overwrite: bool) -> None:
    """If data is rightly lost, leave it so, or `overwrite` the array, which has to cure it."""
    everything = slice(0, subject.code.sectors)
    try:
        _put_disks_back(subject)
        owed = subject.ledger.owed.copy()
        _replace_the_rest(subject)
        _, given = subject.read(everything)
        if subject.excuses.has_crashed and not given.all():
            # What has to be decoded after a crash may be withheld until the operator accepts the guess.
            subject.scrub(trust_data=True)
            subject.array.rebuild()
            _, given = subject.read(everything)
        owed &= ~subject.excuses.in_write_hole()
        if len(missing := np.flatnonzero(owed & ~given)):
            raise Violation(
                "recovery",
                f"{len(missing)} of the flushed sectors cannot be read, first {missing[0]}, and nothing excuses it",
            )
        subject.events["sectors-recovered"] += int(owed.sum())
        if not given.all():
            if not overwrite:
                return
            subject.write(everything)
        _check_whole(subject)
    except (NestraidError, DataLoss) as error:
        raise Violation("refusal", f"with all faults cleared and all files back: {error}") from error


def _put_disks_back(subject: Subject) -> None:
    for disk in list(subject.shelf.away):
        subject.shelf.bring_back(disk, subject.path_of(disk))
    if not subject.is_open:
        (subject.directory / "faults.json").unlink(missing_ok=True)
        _open(subject)
    subject.review()
    subject.array.clear_fault()
    subject.excuses.all_readable()
    if _readd(subject):  # A file that came back while the array ran may be found only by an opening.
        subject.close()
        _open(subject)
        _readd(subject)
    for disk in subject.disks:  # A replaced disk's old file may be wanted for what it alone holds.
        if subject.in_service(disk):
            with contextlib.suppress(NestraidError):
                subject.array.readd(disk)
    subject.array.rebuild()
    subject.look_and_review()


def _open(subject: Subject) -> None:
    try:
        subject.open(insist=False)
    except NestraidError:
        failed = [disk for disk in subject.disks if subject.states[disk] == "failed" and disk not in subject.dead]
        subject.open(insist=True, readd=failed)


def _readd(subject: Subject) -> bool:
    """Offer the array each disk that is not dead, until it takes no more. Return whether it has refused any."""
    refused: list[str] = []
    while True:
        subject.look()
        waiting = [disk for disk in subject.out_of_service() if disk not in subject.dead]
        if waiting == refused:
            return bool(refused)
        for disk in (refused := waiting):
            with contextlib.suppress(NestraidError):
                subject.array.readd(disk)


def _replace_the_rest(subject: Subject) -> None:
    """Force is no excuse here: the array has been offered every disk that still holds anything."""
    for disk in subject.out_of_service():
        subject.look()
        if not subject.in_service(disk):  # Else a spare has stepped in meanwhile.
            try:
                subject.array.replace(disk)
            except NestraidError:
                subject.replace_by_force(disk)
    subject.array.rebuild()
    subject.look()


def _end_changes(subject: Subject) -> None:
    """Let a reshape end. What it has added lies beyond the ledger, and has to be zeros unless it is lost."""
    array, start = subject.array, subject.code.sectors * SECTOR
    for _ in range(2):
        if (status := array.status()).lost or subject.excuses.has_write_hole:
            array.trim(start, array.size - start, keep_space=True)
        if status.reshape:
            array.reshape(status.full_layout or status.layout)
    subject.look()
    _replace_the_rest(subject)
    if array.size > start and any(array.read(start, array.size - start)):
        raise Violation("safety", "the space that a reshape has added does not read as zeros")


def _check_whole(subject: Subject) -> None:
    """All can be read, so all redundancy has to be back: every cell holds what the content says it should."""
    array, excuses = subject.array, subject.excuses
    if subject.setup.is_changing:
        _end_changes(subject)
    array.rebuild()
    if excuses.has_write_hole or excuses.has_unnoticed_damage:
        subject.scrub(repair=True, trust_data=excuses.has_write_hole)
        array.rebuild()
    subject.flush()
    content, given = subject.read(slice(0, subject.code.sectors))
    if not given.all():
        raise Violation("recovery", f"sector {given.argmin()} could be read, and after a scrub cannot")
    if behind := [disk for disk in subject.disks if disk not in subject.optimal()]:
        raise Violation(
            "consistency", f"nothing is lost, yet a rebuild leaves disk {behind[0]} {subject.states[behind[0]]}"
        )
    if subject.setup.is_changing:
        if array.scrub().mismatches:
            raise Violation("consistency", "all disks are optimal, yet a scrub finds checks that do not fit")
    elif (wrong := subject.code.used & ~subject.code.agreeing(subject.samples(), content)).any():
        disk, sector = divmod(int(wrong.argmax()), subject.code.cells // len(subject.disks))
        raise Violation(
            "consistency",
            f"disk {subject.disks[disk]} is optimal, yet its sector {sector} does not fit the content",
        )
    subject.ledger.settle(content)
    subject.dead.clear()
    excuses.start_afresh()
    subject.events["seen-whole"] += 1
