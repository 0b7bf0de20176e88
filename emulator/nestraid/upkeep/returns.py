"""Disks that come back: by `readd`, at the end of a dropout, or when their server answers again."""

import contextlib
from collections.abc import Iterator

from nestraid.devices.device import DiskError
from nestraid.devices.disk import Disk
from nestraid.devices.remote import LINK_SUFFIX, keeping_connections
from nestraid.engine.core import Engine
from nestraid.engine.deliveries import Piece
from nestraid.errors import NestraidError, UsageError
from nestraid.meta.assemble import precedence
from nestraid.meta.found import Found, examine, examine_open, scan
from nestraid.meta.superblock import Slot
from nestraid.state.gate import Verdict, judge
from nestraid.upkeep import files
from nestraid.upkeep.copying import salvage
from nestraid.upkeep.reconcile import Reconciler


class Returns:
    def __init__(self, engine: Engine) -> None:
        self._engine, self._members, self._config = engine, engine.members, engine.config

    def readd(self, names: list[str]) -> None:
        """Put back those of the disks that are out, and take from their former media what only those hold."""
        members = self._members
        out = [name for name in names if members.slot(name).state not in ("present", "empty")]
        if not out and not any(members.slot(name).formers for name in names):
            raise UsageError(f"{names[0]} is in service already")
        try:
            with self._engine.quiet():
                try:
                    self.let_in(out, insist=True)
                finally:
                    self._announce(out)
            for name in names:
                self._salvage(name)
        finally:
            self.catch_up()

    def bring_back(self, names: list[str]) -> None:
        """Put back those of the disks that will do. The caller holds all stripes, and calls `catch_up` after."""
        self._announce(self.let_in(names, insist=False))

    @keeping_connections()
    def reconnect(self) -> None:
        """Look for remote members that were lost, and answer again."""
        members = self._members
        missing = {slot.media: name for name, slot in members.state.slots.items() if slot.state == "missing"}
        if not missing:
            return
        serving = {disk.file.path for disk in list(members.disks.values()) if disk.file.is_open}
        links = (examine(str(p), p.name) for p in sorted(set(members.directory.glob(f"*{LINK_SUFFIX}")) - serving))
        if names := [missing[f.confirmed.media] for f in links if f.copies and f.confirmed.media in missing]:
            with self._engine.quiet():
                self.bring_back([name for name in names if members.slot(name).state == "missing"])
            self.catch_up()

    @keeping_connections()
    def let_in(self, names: list[str], insist: bool) -> list[str]:
        """Offer the slots' files to the gate, and return those that pass. To `insist` makes a refusal an error."""
        members, offered = self._members, {}
        with contextlib.ExitStack() as stack:
            for name in (name for name in names if not members.slot(name).present):
                if offer := stack.enter_context(self._file_of(name, members.slot(name))):
                    offered[name] = offer
                elif insist:
                    raise NestraidError(f"disk {name} is gone or does not work; use `nestraid replace`")
            with self._engine.changing():
                back = members.admit(offered) if offered else []
                for name in back:
                    members.attempt(name, Disk.mend_logged_sums)
            for name, (_, found) in offered.items() if insist else ():
                if not members.slot(name).present:
                    raise NestraidError(self._refusal(name, found))
        return back

    def _refusal(self, name: str, found: Found) -> str:
        verdict = judge(self._config, self._members.record, self._members.slot(name), found)
        if verdict is Verdict.TRUE:
            return f"disk {name} does not work; use `nestraid replace`"
        stake = ", and the true one holds data that no other disk does" * (verdict is Verdict.OUTDATED)
        return f"{found.name} {verdict.value}{stake}. Put the file of disk {name} back, or use `nestraid replace`"

    def _announce(self, names: list[str]) -> None:
        with self._engine.changing():
            for name in (name for name in names if self._members.slot(name).present):
                self._engine.marks.forget(name)
            self._members.save()

    @contextlib.contextmanager
    def _file_of(self, name: str, slot: Slot) -> Iterator[tuple[Disk, Found] | None]:
        """Yield the best file for a slot, opened and read anew, if it answers. It is closed unless it gets in."""
        members, disk, offer = self._members, None, None
        own = members.disks.get(name) if slot.media == members.slot(name).media else None
        try:
            with contextlib.suppress(DiskError):
                if own and own.file.is_open:
                    own.device.flush()  # A fault sits on the medium, whichever file stands for that.
                if own and own.file.is_open and own.file.is_at(own.file.path):
                    offer = own, examine_open(own.file)
                if not offer or judge(self._config, members.record, slot, offer[1]) is not Verdict.TRUE:
                    offer = (disk, examine_open(disk.file)) if (disk := self._search(name, slot, offer)) else offer
            yield offer
        finally:
            if disk and members.disks.get(name) is not disk:
                disk.file.close()

    def _search(self, name: str, slot: Slot, known: tuple[Disk, Found] | None) -> Disk | None:
        """Open the newest file of a medium that lies in the directory, if it is better than the known one."""
        members = self._members
        opened = [disk.file for disk in members.disks.values() if disk.file.is_open]
        found = scan(members.directory, frozenset(file.path for file in opened if file.is_at(file.path)))
        found += [known[1]] if known else []
        ours = [
            f for f in found if f.copies and (f.confirmed.config, f.confirmed.media) == (self._config, slot.media)
        ]
        best = max(ours, key=lambda file: precedence(file, name), default=None)
        if not best or (known and best is known[1]):
            return None
        own, path = members.disks.get(name), members.directory / best.name
        if own and own.file.is_open and own.file.is_at(path):
            own.file.path = path  # It has only been renamed.
            return own
        return files.open_disk(path, self._config)

    @keeping_connections()
    def _salvage(self, name: str) -> None:
        members, missing = self._members, False
        for former in members.slot(name).formers:
            slot = Slot(former.media, "failed", former.left, former.left_generation, stamp=former.stamp)
            with self._file_of(name, slot) as offer:
                if offer and judge(self._config, members.record, slot, offer[1]) is Verdict.TRUE:
                    salvage(self._engine, name, former.media, offer[0])
                else:
                    missing = True
        if missing:
            raise NestraidError(f"a file that disk {name} had before it was replaced is gone or changed")

    def catch_up(self) -> None:
        """Give the disks in service what is held for them, and compare what is torn."""
        self.deliver_held()
        Reconciler(self._engine).run()

    def deliver_held(self) -> None:
        engine, members = self._engine, self._members
        for name in [name for name, disk in list(members.disks.items()) if disk.held.extents]:
            if members.slot(name).present:
                with engine.quiet():
                    disk = members.disks.get(name)
                    for offset, data in disk.held.extents.items() if disk and members.slot(name).present else ():
                        with contextlib.suppress(DiskError):  # It stays held.
                            members.deliver(Piece(name, offset, data))
                    members.save()
