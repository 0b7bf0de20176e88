"""The faults of an open array: plant, list and clear them, and keep each disk's layers in step."""

import contextlib
import fnmatch
import re
import threading
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from nestraid.devices.device import Device, DiskError, read_bytes
from nestraid.engine.core import Engine
from nestraid.engine.members import Members
from nestraid.environment import Environment
from nestraid.errors import NestraidError, PowerCut, UsageError
from nestraid.faults import store
from nestraid.faults.layer import FaultLayer, Live, garble
from nestraid.faults.model import Fault, Options, Planted, covered, parse_options
from nestraid.faults.power import Power
from nestraid.faults.store import Store
from nestraid.layout.tree import TOP, Node
from nestraid.meta.config import Config
from nestraid.ranges import Ranges
from nestraid.upkeep.returns import Returns

_POWER_KINDS = ("volatile-cache", "power-cut")
_FATAL_KINDS = ("dead", "dropout")
_PIECE = 1 << 20


def resolve(config: Config, domains: dict[str, list[str]], name: str) -> list[Node]:
    """Return the nodes that a name stands for: a node, a failure domain, or a pattern such as `*.1`."""
    if name in (domains := config.tree.strings | domains):
        return [config.tree.node(member) for member in domains[name]]
    if "*" not in name:
        return [config.tree.node(name)]
    depth = name.count(".") + 1
    nodes = [n for n in config.tree.nodes.values() if n.depth == depth and fnmatch.fnmatchcase(n.name, name)]
    return nodes or [config.tree.node(name)]


def domain_members(config: Config, name: str, nodes: Sequence[str]) -> list[str]:
    if not re.fullmatch(r"[A-Za-z][\w-]{0,63}", name) or name == TOP:
        raise UsageError(f"{name!r} cannot name a failure domain; use a letter, then letters, digits, - and _")
    return list(dict.fromkeys(node.name for given in nodes for node in resolve(config, {}, str(given))))


def check_fault(
    config: Config,
    domains: dict[str, list[str]],
    node: str,
    kind: str,
    given: dict[str, Any],
    added: Container[str] = (),
) -> tuple[Options, dict[str, Ranges]]:
    """Return a fault's options and the ranges of each slot that it covers, or refuse it."""
    options, nodes = parse_options(kind, given), resolve(config, domains, node)
    if kind in _POWER_KINDS:
        if node != TOP:
            raise UsageError(f"{kind} acts on all disks; give `{TOP}` as the node")
        return options, {}
    slots: dict[str, Ranges] = {}
    for each in nodes:
        if kind in _FATAL_KINDS:
            slots |= dict.fromkeys(set(config.slots_under(each.name, added)) - slots.keys(), Ranges())
        for name, ranges in covered(config, each, kind, options).items():
            slots[name] = slots.get(name, Ranges()) | ranges
    return options, dict(sorted(slots.items()))


def _corrupt(members: Members, fault: Planted, slots: dict[str, Ranges]) -> None:
    rng, base = fault.rng(), members.config.data_offset
    for name, ranges in slots.items():
        disk = members.disks[name]
        with contextlib.suppress(DiskError):
            disk.flush(disk.cache)  # A later power cut must not take the damage back.
            for start, end in ranges:
                for offset in range(start, end, _PIECE):
                    data = read_bytes(disk.file, base + offset, min(_PIECE, end - offset))
                    garble(data, rng)
                    disk.file.write(base + offset, data)


Placed = tuple[Options, dict[Members, dict[str, Ranges]]]
"""Like what `check_fault` returns, by side."""


class Side(NamedTuple):
    engine: Engine
    returns: Returns


class Board:
    """Faults sit on media. An array has one side, and during a reshape two, with the same media and one mutex."""

    def __init__(self, directory: Path, environment: Environment, stored: Store) -> None:
        self._directory, self._environment, self._store = directory, environment, stored
        self._sides: list[Side] = []
        """The newest first, which is also the order in which their stripes are taken."""
        self._sides_steady = threading.RLock()
        self._live = {fault.id: Live(fault, self._environment.clock.now()) for fault in self._store.faults}
        self._saving = threading.Lock()
        self._unsaved = False
        self._power: Power | None = None

    def join(self, *sides: Side) -> None:
        """Take on sides, the newest first."""
        with self._sides_steady, sides[0].engine.changing():
            self._sides = [*sides, *self._sides]
            for side in sides:
                side.engine.members.on_new_disks = self.rewire
            self.rewire()

    def leave(self, engine: Engine) -> None:
        with self._sides_steady, engine.members.mutex:
            self._sides = [side for side in self._sides if side.engine is not engine]
            self.rewire()

    def carry_over(self, old: Config, new: Config, kept: Mapping[str, str]) -> None:
        """Have faults and domains speak of a reshape's new layout. `kept` gives the old slot of each new one."""
        if self._store.array_id == new.array_id:
            return
        names, whole = {before: name for name, before in kept.items()}, old.whole_disk | new.whole_disk
        for fault in self._store.faults:
            fault.node = names.get(fault.node, fault.node if fault.node == TOP else f"old.{fault.node}")
            fault.targets |= {media: whole for media, ranges in fault.targets.items() if ranges == old.whole_disk}
        domains = {
            name: [names[disk.name] for node in nodes for disk in old.tree.node(node).walk() if disk.name in names]
            for name, nodes in self._store.domains.items()
        }
        self._store.domains = {name: disks for name, disks in domains.items() if disks}
        self._store.array_id = new.array_id
        self.save(always=bool(self._store.faults or domains))

    @property
    def _engine(self) -> Engine:
        return self._sides[0].engine

    @property
    def _all_members(self) -> list[Members]:
        return [side.engine.members for side in self._sides]

    def faults(self) -> list[Fault]:
        return [live.fault.public() for live in self._live.values()]

    def domains(self) -> dict[str, list[str]]:
        return self._engine.tree.strings | self._store.domains

    def define_domain(self, name: str, nodes: Sequence[str]) -> None:
        members = domain_members(self._engine.config, name, nodes)
        with self._engine.changing():
            self._store.domains = {k: v for k, v in (self._store.domains | {name: members}).items() if v}
            self.save(always=True)

    def inject(self, node: str, kind: str, place: Callable[[dict[str, list[str]]], Placed]) -> Fault:
        """`place` is given the failure domains."""
        options, placed = place(self._store.domains)
        at_once = not options.conditional and (kind == "corrupt" or not options.aimed)
        with self._quiet_if(kind in _POWER_KINDS or (at_once and kind == "corrupt")), self._engine.changing():
            there = {
                members: {name: ranges for name, ranges in placed.get(members, {}).items() if name in members.disks}
                for members in self._all_members
            }
            if any(placed.values()) and not any(there.values()):
                raise NestraidError(f"{node} has no file to put a fault on; replace it first")
            targets: dict[str, Ranges] = {}
            for members, slots in there.items():
                for name, ranges in slots.items():
                    media = members.slot(name).media
                    targets[media] = targets.get(media, Ranges()) | ranges
            fault = Planted(self._store.next_id, kind, node, options, targets=targets)
            live = Live(fault, self._environment.clock.now())
            self._store.next_id += 1
            self._environment.emit("fault-injected", fault=fault.id, kind=kind, node=node)
            if at_once and kind == "corrupt":
                for members, slots in there.items():
                    _corrupt(members, fault, slots)
                fault.fired, fault.targets = 1, {}
            elif at_once and kind in _FATAL_KINDS:
                fault.struck, fault.fired = True, 1
                for members, slots in there.items():
                    members.retire(slots, live.gone())
            self._live = self._live | {fault.id: live}
            self.rewire()
            self.save(always=True)
            if kind == "power-cut" and not options.at_write:
                self._cut(fault)
            elif fault.struck:
                for members in (members for members, slots in there.items() if slots):
                    members.commit()
        return fault.public()

    @contextlib.contextmanager
    def _quiet_if(self, needed: bool) -> Iterator[None]:
        with self._sides_steady if needed else contextlib.nullcontext(), contextlib.ExitStack() as stack:
            for side in self._sides if needed else ():
                stack.enter_context(side.engine.quiet())
            yield

    def clear(self, fault_id: int | None) -> None:
        """Remove one fault, or with None all. What a fault has done to the data stays done."""
        if fault_id is not None and fault_id not in self._live:
            known = ", ".join(map(str, self._live)) or "none"
            raise UsageError(f"there is no fault {fault_id}; the faults are: {known}")
        ending = [live for live in self._live.values() if fault_id in (None, live.fault.id)]
        for live in ending:
            live.over.set()
        quiet = any(live.fault.kind in ("dropout", *_POWER_KINDS) for live in ending)
        with self._quiet_if(quiet), self._engine.changing():
            away = self._store.away()
            self._live = {id: live for id, live in self._live.items() if live not in ending}
            self.rewire()
            self.save(always=True)
            for live in ending:
                self._environment.emit("fault-cleared", fault=live.fault.id)
            any_back = self._bring_back(away)
        if any_back:
            self._catch_up()

    def _catch_up(self) -> None:
        with self._sides_steady:
            for side in self._sides:
                side.returns.catch_up()

    def rewire(self) -> None:
        """Give each disk the layers that its faults need, and the others none. The caller holds the mutex."""
        in_slots = {
            each.slot(name).media for each in self._all_members for name in (*each.disks, *each.state.slots)
        }
        replaced = [
            f.id for live in self._live.values() if (f := live.fault).targets and in_slots.isdisjoint(f.targets)
        ]
        self._unsaved |= bool(replaced)
        self._live = {id: live for id, live in self._live.items() if id not in replaced}
        self._store.faults = [live.fault for live in self._live.values()]
        self.may_stall = any(fault.kind in ("slow", "hang") for fault in self._store.faults)
        if not any(fault.kind in _POWER_KINDS for fault in self._store.faults):
            self._power = None
        elif not self._power:
            self._power = Power(self._count_write)
        for members in self._all_members:
            self._give_layers(members)

    def _give_layers(self, members: Members) -> None:
        for name, disk in members.disks.items():
            media = members.slot(name).media
            disk.cache = self._power.layer(disk.file) if self._power else disk.file
            device: Device = disk.cache
            if faults := [live for live in self._live.values() if media in live.fault.targets]:
                device = FaultLayer(device, members.config, self._environment, name, media, faults, self._changed)
            disk.device = device
        members.rewire(members.disks)

    def dropouts(self) -> set[str]:
        return self._store.away()

    def _changed(self) -> None:
        self._unsaved = True
        for members in self._all_members:
            members.wake.set()

    def _count_write(self) -> None:
        for live in self._live.values():
            if live.fault.kind in _POWER_KINDS:
                live.fault.seen += 1
                if live.fault.seen == live.fault.options.at_write:
                    self._cut(live.fault)

    def _cut(self, fault: Planted) -> None:
        assert self._power
        for side in self._sides:
            side.engine.locks.refusal = PowerCut
        dropped, torn = self._power.cut(fault.options.seed)
        fault.fired, self._store.power_off = 1, True
        self._store.faults = [each for each in self._store.faults if each is not fault]
        self.save(always=True)
        self._environment.emit("power-cut", fault=fault.id, dropped=dropped, torn=torn)
        self.end_waits()

    def note_power_on(self) -> None:
        """The array has been opened, and has recovered."""
        if self._store.power_off:
            self._store.power_off, self._unsaved = False, True
            with contextlib.suppress(OSError):  # A full host must not keep the array from opening.
                self.save()
            self._environment.emit("power-on")

    def tick(self) -> None:
        """Take out the fellows of a disk that a fault has struck, and end the dropouts whose time is up."""
        for live in [
            live for live in self._live.values() if live.fault.kind == "dropout" and live.fault.options.down
        ]:
            self._cycle(live)
        for live in [live for live in self._live.values() if live.fault.struck]:
            duration = live.fault.options.duration
            if duration is not None and self._environment.clock.now() >= live.struck_at + duration:
                with contextlib.suppress(UsageError):  # Someone else has just cleared it.
                    self.clear(live.fault.id)
                continue
            with self._engine.changing():
                for members in self._all_members:
                    names = [n for n in members.in_service() if members.slot(n).media in live.fault.targets]
                    if names and live.fault.id in self._live:
                        members.retire(names, live.gone())
                        members.commit()
        self.save()

    def _cycle(self, live: Live) -> None:
        """Have the disks of a flaky dropout return when it is up, and leave when it is down, also if idle."""
        now, fault = self._environment.clock.now(), live.fault
        if fault.struck and not live.is_down(now):
            with self._quiet_if(True), self._engine.changing():
                away = self._store.away()
                fault.struck, self._unsaved = False, True
                self._bring_back(away)
            self._catch_up()
        elif not fault.struck and live.is_down(now) and fault.options.spares_no_call:
            fault.struck, fault.fired, live.struck_at, self._unsaved = True, fault.fired + 1, now, True

    def _bring_back(self, were_away: set[str]) -> bool:
        """Let in the media that no dropout keeps away any more. Return whether there are any."""
        back, found = were_away - self._store.away(), False
        for engine, returns in self._sides:
            slots = engine.members.state.slots.items()
            names = [name for name, slot in slots if slot.state == "missing" and slot.media in back]
            returns.bring_back(names)
            found |= bool(names)
        return found

    def end_waits(self) -> None:
        for live in self._live.values():
            live.over.set()

    def save(self, always: bool = False) -> None:
        with self._saving:
            if always or self._unsaved:
                self._unsaved = False
                store.save(self._directory, self._store)
