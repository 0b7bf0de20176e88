"""How long full-size disks take to rebuild: the real engine on a small sample, on modelled drives in virtual time.

Two scalings make the sample small.

**Bytes.** The sample has chunks of 512 bytes, each of which stands for a real chunk. Every rate of the drive is
divided by the same factor. So each transfer takes the time that the real one would, and the same seeks and
queues arise, while few bytes move.

**Length.** A modelled member stands for the drive's whole stroke, however short it is. A few hundred steps
therefore cross all its zones, and their time is multiplied up to the disk's size.
"""

import contextlib
import dataclasses
import math
import os
import random
import shutil
import tempfile
from dataclasses import dataclass
from typing import NamedTuple

import msgspec

from nestraid import Array
from nestraid.array import backend_of, session_of
from nestraid.devices.drive import Drive, scaled
from nestraid.environment import Environment, VirtualClock
from nestraid.errors import NestraidError, UsageError
from nestraid.layout.codefile import pinned
from nestraid.layout.kinds.declustered import Declustered
from nestraid.layout.notation import Shape, parse
from nestraid.layout.tree import Layout, Node
from nestraid.meta.config import MAX_DISKS, MIN_CHUNK, configure
from nestraid.timing.pacer import Usage
from nestraid.units import format_rate
from nestraid.upkeep.pace import LONG_RUN_UNIT, MODELLED_UNIT, Policy
from nestraid_bench.rebuilds.stopwatch import hardware_of
from nestraid_bench.workloads.poisson import BLOCK, poisson_load

MOST_SAMPLED_DISKS = 1024
_TRANSFERS = 25_000
"""About so many transfers make a sample, within the next bounds on its steps."""
_FEWEST_STEPS, _MOST_STEPS = 64, 512
_MOST_STEPS_UNDER_LOAD = 4096
"""Users come at random, so it takes longer to see their mean effect."""
_RUNS_AN_AREA = 4
_MOST_REQUESTS = 30_000
_MOST_WAITING_REQUESTS = 3000
_LEAST_MAX_RATE = 1e6
"""The engine waits out a pause in short naps, so a slower sample would take long even in virtual time."""
_PIECE = 4 << 20
_MEMORY, _METADATA = "/dev/shm", 64 << 10


@dataclass(frozen=True)
class Conditions:
    drive: Drive
    disk_size: int
    chunk: int = 64 << 10
    policy: Policy = Policy(discipline="yield")  # noqa: RUF009
    load: float = 0.0
    """Users' random reads of 4 KiB a second, on the whole array."""

    def __post_init__(self) -> None:
        if not 0 <= self.load <= 1e9:
            raise UsageError(f"the load is a count of reads a second from 0 to a billion, not {self.load:g}")
        if (rate := self.policy.max_rate) and rate < _LEAST_MAX_RATE:
            raise UsageError(
                f"a prediction takes a --max-rate from {format_rate(_LEAST_MAX_RATE)} up, not {format_rate(rate)}"
            )

    def __str__(self) -> str:
        load = f"{self.load:,g} reads a second" if self.load else "no load"
        limit = f"; at most {format_rate(self.policy.max_rate)} to each disk" if self.policy.max_rate else ""
        priority = f"priority {100 * self.policy.priority:g}%, discipline {self.policy.discipline}"
        return f"{hardware_of(self.drive)}; {load}; {priority}{limit}"


class Prediction(msgspec.Struct):
    layout: str
    node: str
    onto: str
    """A new disk, new disks, or the distributed spare."""
    seconds: float
    bottleneck: str
    """disk, bus, controller, link or max-rate."""
    bottleneck_node: str | None
    """The disk, or the group that has the limit."""
    utilization: dict[str, float]
    """For the busiest of each kind: the share of the time for which it could not have served the rebuild more."""
    disk_size: int
    conditions: str
    warnings: list[str]


class _Sample(NamedTuple):
    layout: str
    unit: int
    """The real bytes of each band in one step."""
    chunk: int
    """The real bytes for which a chunk of the sample stands."""
    disk_chunks: int


class _Outcome(NamedTuple):
    seconds: float
    done: float
    """The share of the sample that was rebuilt in that time."""
    usage: list[Usage]
    written: float
    """In disks of the sample, onto each disk that was written."""


class _Enough(Exception):
    """The sample has had all the users' requests that it can afford."""


def predict(shape: Shape, given: Conditions, node: str | None = None, new_disk: bool = False) -> Prediction:
    """Time the rebuild of a disk or a group; by default the first disk. `new_disk` passes distributed spares by."""
    if shape.disks > MAX_DISKS:
        raise UsageError(f"{shape} has {shape.disks:,} disks; an array takes at most {MAX_DISKS:,}")
    configure("", pinned(shape), given.disk_size, given.chunk, 0, 0, "none", False)  # Refuses what `create` would.
    tree = Layout(shape)
    lost = tree.node(node) if node else tree.disks[0]
    group = _protector(lost)
    if len(group.disks) > MOST_SAMPLED_DISKS:
        raise UsageError(
            f"rebuilding {lost.name} involves {len(group.disks):,} disks; a prediction takes up to "
            f"{MOST_SAMPLED_DISKS:,}"
        )
    prefix = f"{group.name}." if group.parent else ""
    spared = isinstance(group.level, Declustered) and bool(group.level.spares) and not new_disk
    sample = _sample_of(group, given)
    share = dataclasses.replace(given, load=given.load * len(group.disks) / shape.disks)
    outcome = _run(sample, share, lost.name.removeprefix(prefix), spared)
    shares = {usage: min(1.0, usage.seconds / outcome.seconds) for usage in outcome.usage}
    if rate := given.policy.max_rate:
        seconds = outcome.written * sample.disk_chunks * sample.chunk / rate
        shares[Usage("max-rate", "", seconds)] = min(1.0, seconds / outcome.seconds)
    ranked = sorted(shares, key=lambda usage: usage.seconds)
    busiest = ranked[-1]
    return Prediction(
        layout=str(tree),
        node=lost.name,
        onto="the distributed spare" if spared else "new disks" if lost.level else "a new disk",
        seconds=outcome.seconds / outcome.done * given.disk_size / (sample.disk_chunks * sample.chunk),
        bottleneck=busiest.kind,
        bottleneck_node=(group.name if busiest.node == tree.top.name else prefix + busiest.node) or None,
        utilization={usage.kind: shares[usage] for usage in ranked},
        disk_size=given.disk_size,
        conditions=str(given),
        warnings=_warnings(group, given, outcome, spared),
    )


def first_group(shape: Shape) -> str:
    """Return the name of the group that holds the first disk."""
    path = []
    while (shape := shape.children[0]).level:
        path.append("0")
    if not path:
        raise UsageError("the first disk lies in no group within another; name a node with --node")
    return ".".join(path)


def _protector(lost: Node) -> Node:
    """Return the lowest group that can rebuild a node. Limits hold for each group, so nothing above it counts."""
    group = lost.parent
    while group and not group.redundant:
        group = group.parent
    if not group:
        raise UsageError(f"no group above node {lost.name} has redundancy, so it cannot be rebuilt")
    return group


def _has_areas(tree: Layout) -> bool:
    """Return whether each disk holds several bands that each lie in one piece, and so far apart."""
    return tree.rows > 1 and tree.placing(0, 1)[1] == 1


def _sample_of(group: Node, given: Conditions) -> _Sample:
    if _has_areas(Layout(group.shape)):  # An area is contiguous, so one chunk can stand for a whole run.
        unit = max(given.chunk, given.policy.unit or LONG_RUN_UNIT)
        unit = min(unit, given.disk_size // group.rows) // MIN_CHUNK * MIN_CHUNK
        runs = max(_RUNS_AN_AREA, _MOST_STEPS // 2 // group.rows)
        return _Sample(pinned(group.shape), unit, unit, runs * group.rows)
    stripe = given.chunk * group.rows
    stripes = max(1, (given.policy.unit or MODELLED_UNIT) // stripe)
    most = _MOST_STEPS_UNDER_LOAD if given.load else _MOST_STEPS
    steps = max(1, min(most, max(_FEWEST_STEPS, _TRANSFERS // len(group.disks))) // group.rows)
    # On one row, a step's chunks are neighbours on each disk. A few of them stand for all.
    merged = max(1, stripes // 4) if group.rows == 1 else 1
    chunks = min(steps * (stripes // merged), max(1, given.disk_size // (stripe * merged))) * group.rows
    return _Sample(pinned(group.shape), stripes // merged * merged * stripe, given.chunk * merged, chunks)


def _memory(room: int) -> str | None:
    """Return a directory in memory for the sample, if there is one. On a disk, flushing takes most of the time."""
    usable = "TMPDIR" not in os.environ and os.access(_MEMORY, os.W_OK) and shutil.disk_usage(_MEMORY).free > room
    return _MEMORY if usable else None


def _run(sample: _Sample, given: Conditions, node: str, spared: bool) -> _Outcome:
    factor, clock, rng = sample.chunk // MIN_CHUNK, VirtualClock(), random.Random(0)
    rate, size = given.policy.max_rate, sample.disk_chunks * MIN_CHUNK
    drive, environment = scaled(given.drive, factor), Environment(clock, rng, background=False)
    if rate:  # A policy takes no rate below a byte a second.
        rate = max(1.0, rate / factor)
    policy = given.policy._replace(unit=sample.unit // factor, max_rate=rate)
    room = 2 * (size + _METADATA) * parse(sample.layout).disks
    with contextlib.ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="nestraid-predict-", dir=_memory(room)))
        array = Array.create(
            folder, sample.layout, size, MIN_CHUNK, consistency="none", drive=drive, environment=environment
        )
        stack.enter_context(array)
        pacer, done = backend_of(array).pacer, 1.0
        assert pacer
        with pacer.untimed():  # A rebuild skips what was never written.
            for offset in range(0, array.size, _PIECE):
                array.write(offset, rng.randbytes(min(_PIECE, array.size - offset)))
        array.fail(node) if spared else session_of(array).renew(node)
        times = stack.enter_context(poisson_load(array, given.load, 0, length=max(1, BLOCK // factor)))

        def watch() -> None:
            """A starved rebuild reports no progress, so look from within the modelled time."""
            if given.load * clock.now() - len(times) > _MOST_WAITING_REQUESTS:
                raise NestraidError(f"with {node} out, {sample.layout} cannot keep up with the load; lower --load")
            if len(times) > _MOST_REQUESTS:
                raise _Enough
            pacer.events.after(100 / given.load, watch)

        if given.load:
            watch()
        try:
            report = array.rebuild(**policy._asdict())
        except _Enough:
            lost = [disk for disk in array.status().members if f"{disk.node}.".startswith(f"{node}.")]
            if not (done := pacer.rebuilt_bytes / (len(lost) * size)):
                raise NestraidError("under this load the rebuild gets no turn; raise --priority") from None
            return _Outcome(clock.now(), min(done, 1.0), pacer.usage(), 0.0)
        if report.bytes_unrecovered or not report.bytes_written:
            raise UsageError(f"{sample.layout} cannot rebuild all of node {node}")
        return _Outcome(report.seconds, done, pacer.usage(), report.bytes_written / len(report.nodes) / size)


def _warnings(group: Node, given: Conditions, outcome: _Outcome, spared: bool) -> list[str]:
    found = []
    if not (given.drive.disk or given.drive.ssd):
        found.append("with --drive host the disks take no time here, so this is the least that the limits allow")
    if given.policy.priority < 1 and given.policy.discipline == "yield" and not given.load:
        found.append(
            "with no --load the priority has no effect, since the rebuild yields only to users; "
            "--discipline queued holds it back on an idle array too"
        )
    if spared and isinstance(group.level, Declustered) and not group.level.long_runs and given.drive.disk:
        found.append(
            "this layout has short runs, so the heads pass over most of each disk; "
            "with the option runs=long it rebuilds much faster"
        )
    if given.load and given.drive.disk and given.drive.queue != "fcfs" and not given.drive.rebuild_waits:
        found.append(
            "this drive's queue lets the rebuild starve the users; set rebuild_waits = true in its profile"
        )
    if outcome.done < 1:
        found.append(f"under this load only the first {math.ceil(100 * outcome.done)}% of the sample was timed")
    return found
