"""Other media for slots: blank ones, copies and spares. And what becomes of the files."""

import contextlib
from collections.abc import Iterable, Iterator
from pathlib import Path

from nestraid.devices.device import DiskError, Gone
from nestraid.devices.disk import Disk
from nestraid.engine.core import Engine
from nestraid.engine.members import Newcomer
from nestraid.engine.recorder import check_stamp
from nestraid.environment import Progress
from nestraid.errors import NestraidError, UsageError
from nestraid.meta.found import examine_open
from nestraid.ranges import Ranges
from nestraid.state.gate import Verdict, judge
from nestraid.stored import sync_directory
from nestraid.upkeep import files
from nestraid.upkeep.copying import LiveCopy
from nestraid.upkeep.spares import distributed_change, places_for_spares, spare_moves, spares_to_remove


class Media:
    def __init__(self, engine: Engine) -> None:
        self._engine, self._members, self._config = engine, engine.members, engine.config
        self._spares_held = False

    def slots(self, nodes: Iterable[str | int]) -> list[str]:
        added = self._members.state.slots
        names = list(dict.fromkeys(name for node in nodes for name in self._config.slots_under(str(node), added)))
        if not names:
            raise UsageError("name at least one node")
        return names

    def fail(self, names: list[str]) -> None:
        with self._engine.changing():
            self._members.fail(names)
            self._members.save()

    def notice_damaged_files(self) -> None:
        """Retire the disks whose files someone has deleted, cut short or overwritten."""
        members = self._members
        with self._engine.changing():
            if not all([members.attempt(name, _check_intact) for name in members.in_service()]):  # noqa: C419
                members.commit()

    def replace(self, nodes: Iterable[str | int], progress: Progress, uri: str | None, force: bool) -> None:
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
        with contextlib.ExitStack() as stack:
            new = {name: stack.enter_context(self._blank(name, uri)) for name in dict.fromkeys(blank)}
            with self._engine.quiet(), self._engine.changing():
                if new:
                    self._install(new, self._members.eviction_cost(new))
        for name in dict.fromkeys(working):
            self._copy(name, progress, uri, force)

    def _holds_data(self, name: str) -> bool:
        slot = self._members.slot(name)
        return slot.present and slot.stale != self._config.whole_disk and name in self._members.bands

    @contextlib.contextmanager
    def _blank(self, name: str, uri: str | None) -> Iterator[Newcomer]:
        """Yield a new medium, which is deleted again unless it is installed."""
        media = self._engine.environment.new_id()
        disk = files.blank_disk(self._members.directory / f"new-{name}-{media}.img", self._config, uri)
        try:
            yield Newcomer(media, disk, self._config.all_of(name))
        finally:
            if self._members.disks.get(name) is not disk and disk.file.is_open:
                files.discard(disk)

    def _install(self, new: dict[str, Newcomer], at_stake: Ranges, vacated: Iterable[str] = ()) -> None:
        """Put disks in slots, with all held. Old files go, unless data is at stake or lost."""
        members = self._members
        sync_directory(members.directory)
        old_files_wanted = any(slot.formers for slot in members.state.slots.values())
        if not at_stake and old_files_wanted and new.keys() <= members.bands.keys():
            at_stake = self._config.whole_band  # What is lost for now may come back from those, and need this one.
        old = members.install(new, vacated, at_stake)
        try:
            for name in new:
                self._engine.marks.forget(name)
            members.commit()
            keep = at_stake or members.damage.lost_bytes()
            for disk in old:
                if disk.file.is_at(disk.file.path):
                    (files.set_aside if keep else Path.unlink)(disk.file.path)
            for name, newcomer in new.items():
                files.give_name(newcomer.disk, name, members.disks, members.state.file_prefix)
        finally:
            for disk in old:
                disk.file.close()

    def _copy(self, name: str, progress: Progress, uri: str | None, force: bool) -> None:
        """Copy a disk that stays in service, and swap the copy in."""
        engine, members = self._engine, self._members
        with self._blank(name, uri) as twin:
            copy = LiveCopy(engine, name, twin.disk)
            try:
                copy.run(progress)
                with engine.quiet(), engine.changing():
                    copy.check()
                    twin.disk.flush()
                    if copy.at_stake() and not force:
                        raise copy.refusal()
                    stale = members.slot(name).stale | copy.holes  # Even a bad sector may be read one day.
                    self._install({name: twin._replace(stale=stale, rebuilding=True)}, copy.holes)
            except DiskError as error:
                raise NestraidError(f"{twin.disk.file.path}: {error}") from error
            finally:
                if members.disks.get(name) is not twin.disk:
                    copy.abandon()
        progress(self._config.disk_size, self._config.disk_size)

    def add_spares(self, count: int, group: str | None) -> list[str]:
        with self._engine.quiet(), self._engine.changing(), contextlib.ExitStack() as stack:
            names = places_for_spares(self._members, group, count)
            files.allow_open_files(len(self._members.disks) + len(names))
            self._install({name: stack.enter_context(self._blank(name, None)) for name in names}, Ranges())
        return names

    def remove_spares(self, count: int, group: str | None) -> list[str]:
        members = self._members
        with self._engine.quiet(), self._engine.changing():
            old = members.withdraw_spares(names := spares_to_remove(members, group, count))
            try:
                members.commit()
            finally:
                for disk in old:
                    files.discard(disk)
        return names

    @contextlib.contextmanager
    def holding_spares(self) -> Iterator[None]:
        self._spares_held = True
        try:
            yield
        finally:
            self._spares_held = False

    def takes_steps(self) -> bool:
        """Return False while a disk is being swapped by hand, and nothing is to step in."""
        return not self._spares_held

    def use_spares(self) -> None:
        engine, members = self._engine, self._members
        if self._spares_held or not members.state.slots:
            return
        if distributed_change(members):
            with engine.quiet(), engine.changing():
                if after := distributed_change(members):
                    for name, slot in after.slots.items():
                        if slot.spare is not None and members.slot(name).spare is None:
                            engine.environment.emit("spare-used", node=name, spare=f"distributed {slot.spare}")
                    members.move_distributed_spares(after)
                    members.commit()
        while spare_moves(members):
            with engine.quiet(), engine.changing():
                moves = spare_moves(members)
                if all([members.attempt(spare, self._check_spare) for spare in moves.values()]):  # noqa: C419
                    self._move_spares(moves)
                members.save()

    def _check_spare(self, disk: Disk) -> None:
        """A spare has lain idle, so its file is judged again as at the gate."""
        members = self._members
        slot = next(members.slot(name) for name, each in members.disks.items() if each is disk)
        _check_intact(disk)
        if (verdict := judge(self._config, members.record, slot, examine_open(disk.file))) is not Verdict.TRUE:
            raise Gone(f"the file {verdict.value}", "foreign")

    def _move_spares(self, moves: dict[str, str]) -> None:
        members, new = self._members, {}
        for name, spare in moves.items():
            new[name] = Newcomer(members.slot(spare).media, members.disks[spare], self._config.all_of(name), True)
            self._engine.environment.emit("spare-used", node=name, spare=spare)
        if new:
            self._install(new, members.eviction_cost(new), list(moves.values()))


def _check_intact(disk: Disk) -> None:
    disk.file.check_intact()
    check_stamp(disk, disk.file)
