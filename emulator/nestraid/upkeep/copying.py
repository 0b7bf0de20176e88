"""Copying one medium onto another: a working disk onto a new one, or a former medium onto its successor."""

import contextlib
from collections.abc import Iterator

import numpy as np

from nestraid.devices.band import Band
from nestraid.devices.device import DiskError, Unreadable
from nestraid.devices.disk import Disk
from nestraid.engine.core import Engine
from nestraid.engine.jobs import Fetch
from nestraid.engine.probe import probe
from nestraid.environment import Progress
from nestraid.errors import NestraidError, PowerCut
from nestraid.ranges import Ranges
from nestraid.state import machine
from nestraid.state.damagemap import merged
from nestraid.state.stakes import cost
from nestraid.units import format_size


class LiveCopy:
    """Fills a new disk, the *twin*, while the old one serves. From the start, the twin gets every write too.

    Nothing is on record until the twin is installed, so a crash on the way changes nothing.
    """

    def __init__(self, engine: Engine, name: str, twin: Disk) -> None:
        self._engine, self._members, self._config = engine, engine.members, engine.config
        self._name, self._old, self._twin = name, engine.members.disks[name], twin
        self.holes = Ranges()
        """What could not be had, as the slot counts it."""
        self._unreadable: dict[int, Ranges] = {}
        self._destroyed: dict[int, Ranges] = {}

    def run(self, progress: Progress) -> None:
        engine, members = self._engine, self._members
        with engine.quiet():
            if self._old.twin:
                raise NestraidError(f"disk {self._name} is being copied already")
            self._old.twin = self._twin
            members.rewire([self._name])
        for row, band in enumerate(members.bands[self._name]):
            for done in self._copy_band(band):
                progress(row * self._config.span + done, self._config.disk_size)
        self._twin.flush()

    def check(self) -> None:
        if self._members.disks.get(self._name) is not self._old or self._old.twin is not self._twin:
            raise NestraidError(f"the copy of disk {self._name} was given up; see `nestraid status`")

    def _copy_band(self, band: int) -> Iterator[int]:
        """Yield the bytes done after each batch."""
        engine, members, stripes = self._engine, self._members, self._engine.path.batch(4)
        buffer, start = np.zeros(stripes * self._config.chunk, np.uint8), 0
        while start < self._config.span:
            job = Fetch(self._config, stripes, band, start, buffer.ctypes.data)
            with engine.timed(), engine.holding(start, end := min(self._config.span, start + len(buffer))):
                self.check()
                known = members.damage
                if band not in known.absent and (data := engine.next_data([band], start, known)) > start:
                    end = data  # Whatever is written there from now on reaches the twin too.
                else:
                    engine.path.run(job, start, end)
                    Band(self._twin, members.placings[band]).write(start, buffer[: end - start])
                    if lost := job.lost.get(band):
                        self._note_holes(band, lost, job.unreadable)
            yield (start := end)

    def _note_holes(self, band: int, lost: Ranges, unreadable: dict[int, Ranges]) -> None:
        self.holes |= self._config.in_slot(band, lost)
        for other, ranges in unreadable.items():
            self._unreadable = merged(self._unreadable, {other: ranges & lost})
            for start, end in ranges & lost if other not in self._members.damage.absent else ():
                self._destroyed = merged(self._destroyed, {other: probe(self._members, other, start, end)[1]})

    def at_stake(self) -> Ranges:
        """Return the band offsets at which the holes would cost data. The caller holds all stripes."""
        before = self._members.state
        after = before.with_slots({self._name: machine.miss(before.slot(self._name), self.holes)})
        return cost(self._config, before, after, unreadable=self._unreadable, destroyed=self._destroyed)

    def refusal(self) -> NestraidError:
        return NestraidError(
            f"{format_size(self.holes.total)} of disk {self._name} cannot be read for now, and no other disk has "
            "it, so the disk stays.\nTry again when it can be read, or give it up with --force."
        )

    def abandon(self) -> None:
        if self._old.twin is self._twin:
            self._old.twin = None
        self._engine.locks.release_own()  # An interrupt may have left the copy's stripes held.
        with contextlib.suppress(NestraidError, PowerCut), self._engine.quiet():
            self._members.rewire([self._name])  # Also, no write to the twin is under way when it is closed.


def salvage(engine: Engine, name: str, media: str, source: Disk) -> None:
    """Copy what a former medium still holds onto the disk that has replaced it."""
    members, config = engine.members, engine.config
    step = engine.path.batch(4) * config.chunk

    def useful() -> dict[int, Ranges]:
        slot = members.slot(name)
        former = next((former for former in slot.formers if former.media == media and slot.present), None)
        return config.by_band(name, former.useful) if former else {}

    for band, ranges in useful().items():
        reader = Band(source, members.placings[band])
        for start, stop in ranges:
            for at in range(start, stop, step):
                with engine.holding(at, end := min(stop, at + step)):
                    for first, last in useful().get(band, Ranges()).within(at, end):
                        _salvage_range(engine, band, reader, first, last)
    with engine.changing():
        members.save()


def _salvage_range(engine: Engine, band: int, source: Band, start: int, end: int) -> None:
    members, good, buffer = engine.members, Ranges((start, end)), np.empty(end - start, np.uint8)
    try:
        try:
            source.read_into(start, buffer)
        except Unreadable as error:
            good -= error.ranges
        if buffer.any() or engine.next_data([band], start) < end:  # Else the holes are right as they are.
            for first, last in good:
                members.write(band, first, buffer[first - start : last - start])
    except DiskError as error:
        raise NestraidError(f"disk {members.names[band]} cannot be copied back: {error or 'try again'}") from None
    members.catch_up({band: good})
