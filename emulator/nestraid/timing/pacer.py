"""Gives real I/O the time that modelled hardware would take.

The engine moves the bytes at once and notes each program that it runs. With its locks released, the
caller then waits while those notes pass through the stations: all reads in parallel, then the links
and controllers, then all writes. Metadata takes no time.
"""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

from nestraid.devices.band import Placing
from nestraid.devices.drive import Drive
from nestraid.environment import Clock
from nestraid.layout.tree import Node
from nestraid.meta.config import Config
from nestraid.plan.planner import Plan
from nestraid.plan.program import Transfer
from nestraid.timing.cache import CachingSpindle
from nestraid.timing.events import Events
from nestraid.timing.spindle import Spindle
from nestraid.timing.stations import Service, Share, Station, Visit, pipe

Call = Callable[[], None]


class _Trip(NamedTuple):
    stations: Sequence[Station]
    offset: int
    length: int
    writing: bool
    disk: int | None = None
    queues: list[int] = []  # noqa: RUF012
    """Those of the disk's own layout, of which a reshape has two."""


class Usage(NamedTuple):
    kind: str
    """disk, bus, controller or link."""
    node: str
    seconds: float
    """For how long it could have served no further rebuild transfer."""


def _drive_stations(events: Events, drive: Drive, size: int, number: int) -> list[Station]:
    """Return what a transfer passes within one drive."""
    if ssd := drive.ssd:
        lanes = Station(events, lambda visit: ssd.write_latency if visit.writing else ssd.read_latency, ssd.lanes)
        return [lanes, pipe(events, ssd.read_rate, ssd.write_rate, 1 / ssd.write_iops if ssd.write_iops else 0)]
    return [(CachingSpindle if drive.cache else Spindle)(events, drive, size, number)] if drive.disk else []


def _joined(notes: list[list[list[_Trip]]]) -> list[list[_Trip]]:
    """Return the stages of several programs as those of one, with neighbouring transfers made one."""
    stages = []
    for alike in zip(*notes, strict=True):
        runs: dict[tuple[object, ...], _Trip] = {}
        for trip in (trip for stage in alike for trip in stage):
            way = (*trip.stations, trip.writing, trip.disk)
            before = runs.pop((*way, trip.offset), None)
            run = before._replace(length=before.length + trip.length) if before else trip
            runs[*way, 0 if run.disk is None else run.offset + run.length] = run
        stages.append(list(runs.values()))
    return stages


class _Local(threading.local):
    notes: list[list[list[_Trip]]] | None = None
    then: Call | None = None
    untimed = False


def _after_all(count: int, then: Call) -> Call:
    """Return what to call `count` times."""

    def one() -> None:
        nonlocal count
        count -= 1
        if not count:
            then()

    return one


class Pacer:
    def __init__(self, config: Config, drive: Drive, clock: Clock, placings: list[Placing], queues: list[int]):
        self.events, self._config, self._drive = Events(clock), config, drive
        self._placings, self._queues, self._local = placings, queues, _Local()
        self._drives = [_drive_stations(self.events, drive, config.disk_size, n) for n in config.tree.top.disks]
        self._pipes: dict[tuple[str, Node], Station] = {}
        self.rebuilt_bytes = 0
        """What rebuilds have written to the drives by now. The engine's own count runs ahead of this."""

    def share_drives(self, earlier: "Pacer", kept: Mapping[str, str]) -> None:
        """Before any I/O: take over the time of a reshape's old layout, and those of its disks that stay."""
        self.events, self._local = earlier.events, earlier._local
        config, before = self._config, earlier._config
        for number, disk in enumerate(config.tree.disks):
            self._drives[number] = _drive_stations(self.events, self._drive, config.disk_size, number)
            if disk.name in kept:
                there = before.tree.nodes[kept[disk.name]].disks.start
                larger = self._drives[number] if config.disk_size > before.disk_size else earlier._drives[there]
                self._drives[number] = earlier._drives[there] = larger
        for limit in ("bus", "controller"):
            for station in earlier._pipe(limit, before.tree.top):
                self._pipes[limit, config.tree.top] = station

    def service(self, disk: int) -> tuple[Service, Service] | None:
        """Return a drive's sums for users and for rebuilds."""
        return next(((first.user, first.rebuild) for first in self._drives[disk]), None)

    def usage(self) -> list[Usage]:
        """Return how much each disk and each shared limit has been taken up so far."""
        disks = zip(self._config.tree.disks, self._drives, strict=True)
        found = [Usage("disk", node.name, stop.taken_seconds) for node, stops in disks for stop in stops]
        return found + [Usage(kind, node.name, stop.taken_seconds) for (kind, node), stop in self._pipes.items()]

    def _pipe(self, limit: str, group: Node | None) -> list[Station]:
        if not group or not (rate := getattr(self._drive, limit)):
            return []
        return [
            self._pipes.get((limit, group)) or self._pipes.setdefault((limit, group), pipe(self.events, rate, rate))
        ]

    def note(self, plan: Plan, start: int, width: int) -> None:
        if (notes := self._local.notes) is None or self._local.untimed:
            return
        assert plan.traffic
        middle = [
            _Trip(self._pipe("link", node) + self._pipe("bus", node.parent), 0, count * width, writing)
            for writing, counts in ((False, plan.traffic.up), (True, plan.traffic.down))
            for node, count in counts.items()
            if node.level
        ]
        middle += [
            _Trip(self._pipe("controller", n), 0, count * width, False) for n, count in plan.traffic.summed.items()
        ]
        reads, writes = plan.program.reads, plan.program.writes
        notes.append(
            [self._to_disks(reads, start, width, False), middle, self._to_disks(writes, start, width, True)]
        )

    def _to_disks(self, transfers: list[Transfer], start: int, width: int, writing: bool) -> list[_Trip]:
        trips = []
        for band, nth, buffers in transfers:
            node, placing, first = (
                self._config.tree.disk_of(band),
                self._placings[band],
                start + nth * self._config.chunk,
            )
            way = self._drives[node.disks.start] + self._pipe("bus", node.parent)
            for low, high in placing.runs(first, first + len(buffers) * width):
                trips.append(
                    _Trip(
                        way[::-1] if writing else way,
                        placing.on_disk(low),
                        high - low,
                        writing,
                        node.disks.start,
                        self._queues,
                    )
                )
        return sorted(trips, key=lambda trip: trip.offset)

    @contextlib.contextmanager
    def launched(self, then: Call, share: Share | None = None, as_one: bool = False) -> Iterator[None]:
        """Start the block's I/O on its way, and have `then` called when it has arrived.

        With `as_one` it counts as a single program, however many pieces the engine has cut it into.
        """
        notes: list[list[list[_Trip]]] = []
        self._local.notes = notes
        try:
            yield
        finally:
            self._local.notes = None
            with self.events.lock:
                self.events.catch_up()
                notes = [_joined(notes)] if as_one else notes
                one = _after_all(len(notes) + 1, then)
                for stages in notes:
                    self._play(stages, share, one)
                one()

    @contextlib.contextmanager
    def timed(self) -> Iterator[None]:
        """Return from the block only when its I/O has taken its time. Within `launched`, it is a part of that."""
        if self._local.notes is not None:
            yield
            return
        done, then = threading.Event(), self._local.then
        with self.launched(then or done.set):
            yield
        if not then:
            self.events.wait(done)

    @contextlib.contextmanager
    def untimed(self) -> Iterator[None]:
        """Have the block's I/O take no time, and leave the drives as they are. For setting an experiment up."""
        self._local.untimed = True
        try:
            yield
        finally:
            self._local.untimed = False

    @contextlib.contextmanager
    def detached(self, then: Call) -> Iterator[None]:
        """Have the block's one request return at once, and call `then` at its end. An event may do this."""
        self._local.then = then
        try:
            yield
        finally:
            self._local.then = None

    def _play(self, stages: list[list[_Trip]], share: Share | None, then: Call) -> None:
        if not stages:
            return then()
        one = _after_all(len(stages[0]) + 1, functools.partial(self._play, stages[1:], share, then))
        for trip in stages[0]:
            if trip.disk is not None:
                trip.queues[trip.disk] += 1
            self._travel(trip, 0, share, one)
        return one()

    def _travel(self, trip: _Trip, stop: int, share: Share | None, then: Call) -> None:
        if stop < len(trip.stations):
            onward = functools.partial(self._travel, trip, stop + 1, share, then)
            trip.stations[stop].arrive(
                Visit(trip.offset, trip.length, trip.writing, share, self.events.now, onward)
            )
            return
        if trip.disk is not None:
            trip.queues[trip.disk] -= 1
            self.rebuilt_bytes += trip.length if share and trip.writing else 0
        then()
