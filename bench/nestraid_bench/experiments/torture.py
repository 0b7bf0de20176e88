"""Random operations and faults from a seed. Only survivable faults are drawn, so any loss is a bug.

A disk counts as impaired from its first fault to the next healing, and a fault is drawn only if the
layout could lose all impaired disks whole. A run is a series of rounds, each on a new array with
its own chunk size, consistency, checksums and spares. In every second round the array also changes:
it is reshaped to other chunks, gains and loses spares, and may restripe or adapt.
"""

import contextlib
import random
import shlex
import tempfile
import threading
from collections import Counter
from pathlib import Path
from typing import Any, get_args

import msgspec

from nestraid import UsageError
from nestraid.array import backend_of
from nestraid.environment import Progress, VirtualClock, no_progress
from nestraid.errors import describe
from nestraid.layout.codefile import read_layout
from nestraid.layout.lines import stripe_of
from nestraid.layout.recovery import recover
from nestraid.layout.tree import Layout
from nestraid.meta.config import ReadPolicy, configure, suits
from nestraid.units import format_size
from nestraid_bench.experiments.oracle import MOST_BYTES
from nestraid_bench.experiments.subject import Subject

ROUND_OPERATIONS = 2000
_STRIPES = 24
_CHUNKS = (4096, 8192, 16384)


class TortureReport(msgspec.Struct):
    layout: str
    seed: int
    operations: int = 0
    passed: bool = True
    failure: str | None = None
    replay: str = ""
    events: dict[str, int] = {}


class _Violation(Exception):
    pass


def _rows(layout: str) -> int:
    """Return the chunks of each disk: about `_STRIPES`, and at least two stripes."""
    rows = Layout(read_layout(layout)).rows
    return rows * max(2, _STRIPES // rows)


class _Round:
    def __init__(self, directory: Path, layout: str, seed: str, changing: bool) -> None:
        rng = self._rng = random.Random(seed)
        self._chunk = rng.choice(_CHUNKS)
        self._geometry: dict[str, Any] = {
            "layout": layout,
            "disk_size": self._chunk * _rows(layout),
            "chunk": self._chunk,
            "spares": rng.choice((0, 0, 1)),
            "spare_groups": 0,
            "consistency": rng.choice(("none", "bitmap", "bitmap", "journal", "journal")),
            "checksums": rng.random() < 0.5,
            "reads": rng.choice(get_args(ReadPolicy)),
        }
        self._changing = changing
        ways = [way for way in ("restripe", "adapt") if changing and suits(Layout(read_layout(layout)), way)]
        self._geometry["on_failure"] = rng.choice((*ways, *ways, None)) if ways else None
        self._config = configure("", **self._geometry)
        self._tree = self._config.tree
        self.subject = Subject(directory, seed, VirtualClock(), lambda _: None, **self._geometry)
        self._impaired: set[int] = set()
        self._bad_media = False
        """Whether a scrub may rightly find something."""

    def operate(self) -> None:
        subject = self.subject
        subject.operations += 1
        subject.clock.wait(0.05, threading.Event())
        actions = {
            self._write: 46,
            self._read: 38,
            subject.flush: 3,
            self._tick: 6,
            self._fault: 3,
            self._service: 1.5,
            self._heal: 0.8,
            self._power: 0.5,
            subject.reopen: 0.3,
        }
        if self._changing:
            actions |= {self._reshape: 0.7, self._spare: 0.3}
        with subject.surviving():
            self._rng.choices(list(actions), list(actions.values()))[0]()
        if subject.wrong_bytes:
            raise _Violation(f"a read gave {subject.wrong_bytes} wrong bytes")

    def finish(self) -> None:
        self._heal()
        self.subject.reopen()
        self.subject.read_all()
        if self.subject.wrong_bytes or self.subject.failed_requests:
            raise _Violation("the final read gave wrong bytes or an error")

    def _span(self) -> tuple[int, int]:
        rng, size = self._rng, self.subject.size
        unit = rng.choice((1, 512, 4096, self._chunk, self._chunk * self._tree.cells))
        length = min(size, rng.choice((rng.randint(1, 3) * unit, rng.randint(1, 3 * self._chunk))))
        return rng.randint(0, size - length) // unit * unit, length

    def _write(self) -> None:
        self.subject.write_noise(*self._span())

    def _read(self) -> None:
        self.subject.read(*self._span())

    def _tick(self) -> None:
        backend_of(self.subject.array).tick()

    def _reshape(self) -> None:
        """The disks keep their size and their names, so what is impaired stays the same."""
        array, rows = self.subject.array, self._tree.rows
        chunks = [chunk for chunk in _CHUNKS if not self._config.disk_size % (chunk * rows)]
        if not (self._impaired and self._geometry["on_failure"]) and not array.status().reshape:
            array.reshape(self._config.layout, chunk=self._rng.choice(chunks), wait=False)

    def _spare(self) -> None:
        array = self.subject.array
        if not array.status().reshape:
            with contextlib.suppress(UsageError):  # There are none to remove.
                self._rng.choice((array.add_spares, array.remove_spares, array.remove_spares))(1)

    def _survives(self, erased: frozenset[int]) -> bool:
        tree = self._tree
        if not self._geometry["on_failure"]:
            return not any(
                recover(stripe_of(tree, stripe), erased).lost for stripe in range(min(tree.period, _STRIPES))
            )
        status = self.subject.array.status()  # The code changes, so go by what the array says that it survives.
        retired = {member.node for member in status.members if member.state == "retired"}
        return len({tree.disk_of(band).name for band in erased} - retired) <= status.tolerates

    def _power_is_at_risk(self) -> bool:
        return any(fault.kind == "power-cut" for fault in self.subject.array.faults())

    def _power(self) -> None:
        """The bitmap promises nothing for a degraded array, and `none` nothing at all."""
        consistency = self._geometry["consistency"]
        if consistency == "journal" or (consistency == "bitmap" and not self._impaired):
            rng, at_write = self._rng, self._rng.randint(1, 120)
            for _ in range(rng.choice((1, 1, 2, 3))):  # The later ones strike while the first is made good.
                self.subject.array.inject("array", "power-cut", at_write=at_write, seed=rng.getrandbits(32))
                at_write += rng.randint(1, 3 * len(self._tree.disks))

    def _fault(self) -> None:
        rng, tree, array = self._rng, self._tree, self.subject.array
        node = rng.choice(tree.disks) if rng.random() < 0.85 else rng.choice(list(tree.nodes.values()))
        erased = frozenset(self._impaired.union(node.bands))
        if self._geometry["consistency"] != "journal" and self._power_is_at_risk():
            return
        if not self._survives(erased):
            return
        self._impaired |= erased
        size = self._config.addresses(node).size
        offset = rng.randrange(size)
        spot = {"offset": offset, "length": rng.randint(1, min(size - offset, 4 * self._chunk))}
        when = {
            **rng.choice(({"every": rng.randint(1, 9)}, {"probability": rng.random()})),
            "seed": rng.getrandbits(32),
        }
        faults: list[tuple[str, dict[str, Any]]] = [
            ("fail", {}),
            ("dead", rng.choice(({}, when))),
            ("dropout", {**rng.choice(({}, when)), "duration": rng.uniform(0.1, 5)}),
            ("latent", spot),
            ("latent", {"ber": 1 / size, "seed": when["seed"]}),
            ("transient", when),
            ("slow", when),
            ("hang", when),
        ]
        if self._geometry["checksums"]:
            faults += [("corrupt", rng.choice((spot, when)))]
            faults += [(kind, when) for kind in ("lost-write", "torn-write", "misdirected-write")]
        kind, options = rng.choice(faults)
        self._bad_media |= kind not in ("fail", "dead", "dropout", "slow", "hang", "transient")
        if kind == "fail":
            array.fail(node.name)
        else:
            array.inject(node.name, kind, **options)

    def _service(self) -> None:
        """Replace a disk, failed or working, and let the rebuild run between the requests."""
        array = self.subject.array
        array.replace(self._tree.disk_of(self._rng.choice(sorted(self._impaired) or self._tree.top.bands)).name)
        array.start_rebuild()

    def _heal(self) -> None:
        array = self.subject.array
        array.clear_fault()
        for member in array.status().members:
            if member.state in ("failed", "retired"):
                self._rng.choice((array.replace, array.readd))(member.node)
        array.rebuild()
        if self._bad_media:
            array.scrub(repair=True)
        if mismatches := array.scrub().mismatches:
            raise _Violation(f"a scrub found {mismatches} mismatches that no fault explains")
        if (state := array.status().state) != "optimal":
            raise _Violation(f"the array is {state} after a rebuild")
        self._impaired, self._bad_media = set(), False
        if self._changing and self._rng.random() < 0.3:
            self._reshape()


def torture(
    layout: str, seed: int, operations: int, directory: Path | None = None, progress: Progress = no_progress
) -> TortureReport:
    config = configure("", layout, 16384 * _rows(layout), 16384, 1, 0, "bitmap", False)
    if operations < 1:
        raise UsageError(f"the operations must be at least 1, not {operations}")
    if config.size > MOST_BYTES:
        raise UsageError(
            f"every read is checked, and {config.layout} would hold more than {format_size(MOST_BYTES)}"
        )
    if directory and not directory.is_dir():
        raise UsageError(f"{directory} is not a directory")
    report, events = TortureReport(config.layout, seed), Counter[str]()
    while report.passed and report.operations < operations:
        with tempfile.TemporaryDirectory(prefix="nestraid-torture-", dir=directory) as scratch:
            changing = report.operations // ROUND_OPERATIONS % 2 == 1
            this = _Round(Path(scratch), config.layout, f"{seed}/{report.operations}", changing)
            try:
                with contextlib.closing(this.subject):
                    for _ in range(min(ROUND_OPERATIONS, operations - report.operations)):
                        report.operations += 1
                        this.operate()
                    this.finish()
            except Exception as error:  # No fault that is drawn may cause any.
                report.passed, report.failure = (
                    False,
                    f"operation {report.operations}: {describe(error) or repr(error)}",
                )
            events += this.subject.events
        progress(report.operations, operations)
    report.events = dict(sorted(events.items()))
    report.replay = f"nestraid torture {shlex.quote(config.layout)} --seed {seed} --operations {report.operations}"
    return report
