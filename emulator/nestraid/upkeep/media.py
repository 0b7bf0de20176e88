"""Disks come and go: fail, replace, re-add, and hot spares."""

import contextlib
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

from nestraid.devices.device import DiskError, Gone
from nestraid.devices.disk import Disk
from nestraid.engine.core import Engine
from nestraid.engine.jobs import Fetch
from nestraid.environment import Progress
from nestraid.errors import NestraidError, PowerCut, UsageError
from nestraid.layout.recovery import recover
from nestraid.layout.tree import Node
from nestraid.meta.superblock import Slot
from nestraid.ranges import Ranges
from nestraid.upkeep import files


class Media:
    def __init__(self, engine: Engine) -> None:
        self._engine, self._members, self._config = engine, engine.members, engine.config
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
        self.use_spares()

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

    def replace(self, nodes: Iterable[str | int], progress: Progress) -> None:
        """Give blank media to each node's disks that are out of service; copy them if none is."""
        blank: list[str] = []
        working: list[str] = []
        for names in [self.slots([node]) for node in nodes] or [self.slots([])]:
            out = [name for name in names if not self._holds_data(name)]
            failed = [name for name in out if not self._members.slot(name).present]
            blank += failed or out
            working += [] if failed else [name for name in names if name not in out]
        new: dict[str, tuple[str, Disk]] = {}
        try:
            for name in dict.fromkeys(blank):
                new[name] = self._blank(name)
            with self._engine.quiet():
                self._install(
                    {name: (Slot(media, stale=self._all_of(name)), disk) for name, (media, disk) in new.items()}
                )
        finally:
            for name, (_, disk) in new.items():
                if self._members.disks.get(name) is not disk:
                    files.discard(disk)
        for name in dict.fromkeys(working):
            self._copy(name, progress)

    def _holds_data(self, name: str) -> bool:
        slot = self._members.slot(name)
        return slot.present and slot.stale != self._config.whole_disk and name in self._members.numbers

    def _all_of(self, name: str) -> Ranges:
        return self._config.whole_disk if name in self._members.numbers else Ranges()

    def _blank(self, name: str) -> tuple[str, Disk]:
        media = self._engine.environment.new_id()
        return media, files.blank_disk(self._members.directory / f"new-{name}-{media}.img", self._config)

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
        members.update({name: Slot("", "empty") for name in vacated} | {n: slot for n, (slot, _) in new.items()})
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

    def _copy(self, name: str, progress: Progress) -> None:
        """Copy a disk that stays in service, and swap the copy in. A crash on the way changes nothing."""
        engine, members, size = self._engine, self._members, self._config.disk_size
        number, rows = members.numbers[name], engine.path.batch(4)
        buffer = np.empty(rows * self._config.chunk, np.uint8)
        media, twin = self._blank(name)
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
            start, missing = 0, Ranges()
            while start < size:
                progress(start, size)
                with engine.holding(start, end := min(size, start + len(buffer))):
                    check_still_copying()
                    if number not in members.view.absent and (data := engine.next_data([number], start)) > start:
                        start = data  # Whatever is written there from now on reaches the twin too.
                        continue
                    job = Fetch(self._config, rows, number, start, buffer.ctypes.data)
                    engine.path.run(job, start, end)
                    twin.write(start, buffer[: end - start])
                missing, start = missing | job.lost.get(number, Ranges()), end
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

    def use_spares(self) -> None:
        if self._spare_moves():
            with self._engine.quiet():
                members, moves = self._members, self._spare_moves()
                new = {}
                for name, spare in moves.items():
                    stale = self._all_of(name)
                    new[name] = (
                        Slot(members.slot(spare).media, stale=stale, rebuilding=bool(stale)),
                        members.disks[spare],
                    )
                    self._engine.environment.emit("spare-used", node=name, spare=spare)
                self._install(new, list(moves.values()))

    def _spare_moves(self) -> dict[str, str]:
        """Return the spare for each slot that needs one and can be rebuilt."""
        config, members, view = self._config, self._members, self._members.view
        if not (config.spares or config.spare_groups) or not view.absent:
            return {}
        lost: set[int] = set()
        if not view.covers(view.absent):
            lost.update(
                *(recover(config.tree.stripe(s), view.absent).lost for s in view.phases(0, config.disk_size))
            )
        needy: dict[Node, list[Node]] = {}
        for disk in (config.tree.disks[number] for number in sorted(view.absent - lost)):
            # A disk that has only dropped out is waited for.
            if disk.parent and not (members.slot(disk.name).state == "missing" and disk.name in members.disks):
                needy.setdefault(disk.parent, []).append(disk)
        moves: dict[str, str] = {}

        def ready(spare: str) -> bool:
            return spare in members.disks and members.slot(spare).present and spare not in moves.values()

        for group, disks in needy.items():
            own = config.spare_disks_of(group)
            chosen = dict(zip((disk.name for disk in disks), filter(ready, own), strict=False))
            if group.parent and len(disks) > max(len(chosen), group.checks):
                for name, model in config.spare_groups_of(group.parent).items():
                    offer = {disk.name: f"{name}.{disk.index}" for disk in disks}
                    if all(map(ready, offer.values())):
                        stock = zip(own, config.spare_disks_of(model, name), strict=False)
                        chosen = offer | {to: spare for to, spare in stock if ready(spare) and not ready(to)}
                        break
            moves |= chosen
        return moves
