"""Disks come and go: fail, replace, re-add, and their files."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from nestraid.devices.band import Band
from nestraid.devices.device import DiskError, Gone
from nestraid.devices.disk import Disk
from nestraid.engine.core import Engine
from nestraid.engine.jobs import Fetch
from nestraid.environment import Progress
from nestraid.errors import NestraidError, PowerCut, UsageError
from nestraid.meta.superblock import Slot
from nestraid.ranges import Ranges
from nestraid.upkeep import files
from nestraid.upkeep.spares import distributed_changes, spare_moves


class Media:
    def __init__(self, engine: Engine) -> None:
        self._engine, self._members, self._config = engine, engine.members, engine.config
        self._spares_held = False
        self.on_change: Callable[[], None] = lambda: None
        """Called when slots have other files, before these are written."""

    def slots(self, nodes: Iterable[str | int]) -> list[str]:
        names = list(dict.fromkeys(name for node in nodes for name in self._config.slots_under(str(node))))
        if not names:
            raise UsageError("name at least one node")
        return names

    def fail(self, names: list[str]) -> None:
        members = self._members
        with self._engine.changing():
            members.retire(names, Gone("failed by the user"))
            for name in names:
                if members.slot(name).state not in ("failed", "empty"):
                    members.change(name, state="failed")
            if members.unsaved:
                members.commit()

    def readd(self, names: list[str]) -> None:
        members = self._members
        with self._engine.quiet():
            out = [name for name in names if members.slot(name).state not in ("present", "empty")]
            if not out:
                raise UsageError(f"{names[0]} is in service already")
            for name in out:
                if name not in members.disks or not self._answers(members.disks[name]):
                    raise NestraidError(f"disk {name} is gone or does not work; use `nestraid replace`")
            for name in out:
                members.readmit(name)
                self._engine.marks.forget(name)
            members.commit()

    @staticmethod
    def _answers(disk: Disk) -> bool:
        try:
            disk.file.check_size()
            disk.device.flush()
        except DiskError:
            return False
        return disk.file.is_at(disk.file.path)

    def notice_damaged_files(self) -> None:
        """Retire the disks whose files someone has deleted or cut short."""
        members = self._members
        with self._engine.changing():
            for name in members.in_service():
                members.attempt(name, lambda disk: disk.file.check_intact())
            if members.unsaved and members.pending and members.record.dirty:
                members.commit()

    def replace(self, nodes: Iterable[str | int], progress: Progress, uri: str | None = None) -> None:
        """Give blank media to each node's disks that are out of service; copy them if none is."""
        blank: list[str] = []
        working: list[str] = []
        for names in [self.slots([node]) for node in nodes] or [self.slots([])]:
            out = [name for name in names if not self._holds_data(name)]
            failed = [name for name in out if not self._members.slot(name).present]
            blank += failed or out
            working += [] if failed else [name for name in names if name not in out]
        if uri and len({*blank, *working}) > 1:
            raise UsageError("a URI stands for one disk; name that disk")
        new: dict[str, tuple[str, Disk]] = {}
        try:
            for name in dict.fromkeys(blank):
                new[name] = self._blank(name, uri)
            with self._engine.quiet():
                self._install(
                    {name: (Slot(media, stale=self._all_of(name)), disk) for name, (media, disk) in new.items()}
                )
        finally:
            for name, (_, disk) in new.items():
                if self._members.disks.get(name) is not disk:
                    files.discard(disk)
        for name in dict.fromkeys(working):
            self._copy(name, progress, uri)

    def _holds_data(self, name: str) -> bool:
        slot = self._members.slot(name)
        return slot.present and slot.stale != self._config.whole_disk and name in self._members.bands

    def _all_of(self, name: str) -> Ranges:
        return self._config.whole_disk if name in self._members.bands else Ranges()

    def _blank(self, name: str, uri: str | None) -> tuple[str, Disk]:
        media = self._engine.environment.new_id()
        return media, files.blank_disk(self._members.directory / f"new-{name}-{media}.img", self._config, uri)

    def _install(self, new: dict[str, tuple[Slot, Disk]], vacated: Iterable[str] = ()) -> None:
        """Put disks in slots, with the array quiet. Old files go, unless they may hold lost data."""
        members = self._members
        if not new:
            return
        files.sync_directory(members.directory)
        old = [members.disks[name] for name in new if name in members.disks]
        for name in vacated:
            del members.disks[name]
        members.disks.update({name: disk for name, (_, disk) in new.items()})
        slots = {name: replace(slot, spare=members.slot(name).spare) for name, (slot, _) in new.items()}
        members.update({name: Slot("", "empty") for name in vacated} | slots)
        members.rewire(new)
        try:
            self.on_change()
            for name in new:
                self._engine.marks.forget(name)
                self._engine.environment.emit("disk-replaced", node=name)
            members.commit()
            keep = members.view.lost_bytes() > 0
            for disk in old:
                if disk.file.is_at(disk.file.path):
                    (files.set_aside if keep else Path.unlink)(disk.file.path)
            for name, (_, disk) in new.items():
                files.give_name(disk, name, members.disks)
        finally:
            for disk in old:
                disk.file.close()
            members.wake.set()

    def _copy(self, name: str, progress: Progress, uri: str | None) -> None:
        """Copy a disk that stays in service, and swap the copy in. A crash on the way changes nothing."""
        engine, members, size = self._engine, self._members, self._config.disk_size
        media, twin = self._blank(name, uri)
        old = members.disks[name]

        def check_still_copying() -> None:
            if members.disks.get(name) is not old or old.twin is not twin:
                raise NestraidError(f"the copy of disk {name} was given up; see `nestraid status`")

        try:
            with engine.quiet():
                if old.twin:
                    raise NestraidError(f"disk {name} is being copied already")
                old.twin = twin
                members.rewire([name])
            missing = Ranges()
            for row, band in enumerate(members.bands[name]):
                for done, lost in self._copy_band(band, twin, check_still_copying):
                    progress(row * self._config.span + done, size)
                    missing |= members.in_slot(band, lost)
            twin.file.flush()
            with engine.quiet():
                check_still_copying()
                twin.file.flush()
                stale = members.slot(name).stale | missing
                self._install({name: (Slot(media, stale=stale, rebuilding=bool(stale)), twin)})
            progress(size, size)
        except DiskError as error:
            raise NestraidError(f"{twin.file.path}: {error}") from error
        finally:
            if members.disks.get(name) is not twin:
                if old.twin is twin:
                    old.twin = None
                    members.rewire([name])
                with contextlib.suppress(NestraidError, PowerCut), engine.locks.held():
                    pass  # No write to the twin may be under way when its descriptor is closed.
                files.discard(twin)

    def _copy_band(self, band: int, twin: Disk, check: Callable[[], None]) -> Iterator[tuple[int, Ranges]]:
        """After each batch yield the bytes done, and the ranges that could not be had."""
        engine, members, rows = self._engine, self._members, self._engine.path.batch(4)
        buffer, start = np.empty(rows * self._config.chunk, np.uint8), 0
        while start < self._config.span:
            job = Fetch(self._config, rows, band, start, buffer.ctypes.data)
            with engine.timed(), engine.holding(start, end := min(self._config.span, start + len(buffer))):
                check()
                if band not in members.view.absent and (data := engine.next_data([band], start)) > start:
                    end = data  # Whatever is written there from now on reaches the twin too.
                else:
                    engine.path.run(job, start, end)
                    Band(twin, members.placings[band]).write(start, buffer[: end - start])
            yield (start := end), job.lost.get(band, Ranges())

    @contextlib.contextmanager
    def holding_spares(self) -> Iterator[None]:
        self._spares_held = True
        try:
            yield
        finally:
            self._spares_held = False

    def use_spares(self) -> None:
        members = self._members
        if self._spares_held:
            return
        if distributed_changes(members):
            with self._engine.quiet():
                if changes := distributed_changes(members):
                    for name, slot in changes.items():
                        if slot.spare is not None and members.slot(name).spare is None:
                            self._engine.environment.emit(
                                "spare-used", node=name, spare=f"distributed {slot.spare}"
                            )
                    members.update(changes)
                    members.commit()
                    members.wake.set()
        if spare_moves(members):
            with self._engine.quiet():
                moves, new = spare_moves(members), {}
                for name, spare in moves.items():
                    stale = self._all_of(name)
                    slot = Slot(members.slot(spare).media, stale=stale, rebuilding=bool(stale))
                    new[name] = slot, members.disks[spare]
                    self._engine.environment.emit("spare-used", node=name, spare=spare)
                self._install(new, list(moves.values()))
