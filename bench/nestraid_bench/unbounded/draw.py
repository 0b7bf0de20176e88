"""Draw arrays and steps. Nothing here asks whether the array can survive a fault.

Each round first draws its own mix: many kinds of step are left out, and others made frequent. A bug
that needs three rare things in a row is then met in the rounds that have little else (swarm testing).
"""

import functools
import itertools
import random
import tempfile
from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from nestraid import Array, UsageError
from nestraid.environment import Environment
from nestraid_bench.unbounded.changing import draw_reshape
from nestraid_bench.unbounded.script import BLOCK, SECTOR, Action, Setup, Step
from nestraid_bench.unbounded.subject import Subject

LAYOUTS = (
    *(
        "raid0:2",
        "concat:2",
        "raid1:2",
        "raid1:3",
        "raid2:7",
        "raid3:5",
        "raid3:4",
        "raid4:4",
        "raid5:3",
        "raid5:4",
    ),
    *("raid6:4", "raid6:5", "raid7:6", "raid8:6", "rs:3+2", "raid10:4", "raid10:3,layout=far", "chained:4"),
    *("declustered:4,data=2,checks=1,spares=1", "declustered:5,data=2,checks=1,spares=2"),
    *("interleaved:6,clusters=2", "group-rotate:4", "raidx:3", "shifted:4", "dual-stripe:4", "lsi:6", "sspiral:8"),
    *("weaver:4,t=2", "bcode:6", "resar:7,group=3", "parity2d:2x2", "strings:4x2,scheme=4b"),
    *("code:4,cells=d0|d1|d0+d1|d0+2*d1", "raid0:2(raid1:2)", "raid1:2(raid0:2)", "raid0:2(raid5:3)"),
    *("raid1:2(raid5:3)", "raid5:3(raid1:2)", "raid5:3(raid5:3)", "raid1(disk raid0:2)", "raid0(raid5:3 raid6:4)"),
    *("raid5:3(raid3:3)", "raid1:2(raid0:2(raid1:2))"),
)
"""Every kind, and some nestings. They are narrow, so that a few faults are already too many."""
_READ_POLICIES = ("round-robin", "random", "shortest-queue", "nearest-head", "affinity", "size")
_MOST_ROWS = 1024


@functools.lru_cache(256)
def measure(layout: str, directory: Path | None) -> tuple[str, int]:
    """Return a layout's canonical form, and the fewest chunks that `create` accepts for a disk."""

    def create(chunks: int) -> str:
        with (
            tempfile.TemporaryDirectory(prefix="nestraid-torture-", dir=directory) as scratch,
            Array.create(
                scratch, layout, chunks * SECTOR, SECTOR, environment=Environment(background=False)
            ) as array,
        ):
            return array.layout

    for chunks in range(1, _MOST_ROWS):
        try:
            return create(chunks), chunks
        except UsageError as error:
            if "disk size" not in str(error):
                raise
    return create(_MOST_ROWS), _MOST_ROWS


def draw_setup(rng: random.Random, layout: str | None, directory: Path | None) -> Setup:
    layout, rows = measure(layout or rng.choice(LAYOUTS), directory)
    checksums = rng.random() < 0.4
    chunk = BLOCK if checksums else rng.choice((2 * SECTOR, 2 * SECTOR, BLOCK))
    spared = rng.random() < 0.35
    return Setup(
        layout,
        disk_size=chunk * rows * max(2, 4 // rows),
        chunk=chunk,
        consistency=rng.choice(("none", "bitmap", "bitmap", "journal", "journal")),
        checksums=checksums,
        spares=rng.choice((1, 2)) if spared else 0,
        spare_groups=int(spared and layout.endswith(")") and "disk" not in layout and rng.random() < 0.3),
        reads=rng.choice(_READ_POLICIES) if rng.random() < 0.3 else None,
    )


class Drawer:
    """Draws steps that suit the state that the array is in."""

    def __init__(self, rng: random.Random, subject: Subject) -> None:
        self._rng, self._subject, self._setup = rng, subject, subject.setup
        self._always: dict[Callable[[], Iterator[Step]], float] = {
            self._read: 16,
            self._write: 22,
            self._flush: rng.choice((2, 6, 20)),
            self._recover: rng.choice((1, 2, 4)),
        }
        usual = {
            self._trim: 4,
            self._tick: 8,
            self._start_rebuild: 2,
            self._rebuild: 2,
            self._scrub: 1,
            self._fail: 4,
            self._readd: 4,
            self._replace: 3,
            self._clear: 3,
            self._close: 1.5,
            self._dead: 1,
            self._dropout: 3,
            self._latent: 2,
            self._transient: 3,
            self._hang: 1,
            self._corrupt: 2,
            self._power_cut: 2,
            self._interrupted: 3,
            self._copy: 2,
            self._handle_file: 2,
            self._old_copy: 1,
            self._absence: 2,
            self._bad_write: 1,
            self._blank: 1,
            self._troubled_step: 2,
        }
        if self._setup.is_changing:
            destroying = (self._dead, self._corrupt, self._bad_write, self._copy, self._handle_file, self._old_copy)
            usual |= dict.fromkeys((*destroying, self._interrupted), 0) | {self._spare: 1}
            self._always |= {self._reshape: rng.choice((0.5, 4)), self._work: 10}
        self._weights = self._always | {
            draw: weight * rng.choice((0, 0, 1, 1, 3)) for draw, weight in usual.items()
        }
        self._kinds = [kind for kind in ("restore", "wipe", "take-away") if rng.random() < 0.6] or ["restore"]
        self._sparse = rng.random() < 0.3
        """Whether the member files are kept mostly holes, which the engine treats specially."""
        self._unaligned = rng.random() < 0.3
        self._recent: deque[tuple[int, int]] = deque(maxlen=3)
        """The latest ranges. Bugs need steps that meet in one place."""

    def steps(self) -> Iterator[Step]:
        """Yield steps for ever. Each has to be done before the next is asked for."""
        rng, draws = self._rng, list(self._weights)
        sums = list(itertools.accumulate(self._weights.values()))
        if not self._sparse:
            yield Step("write", sectors=self._subject.code.sectors)
            yield Step("flush")
        while True:
            yield from rng.choices(draws, cum_weights=sums)[0]() if self._subject.is_open else self._while_stopped()

    def _while_stopped(self) -> Iterator[Step]:
        rng = self._rng
        while self._weights[self._handle_file] and rng.random() < 0.5:
            yield from rng.choice((self._handle_file, self._handle_file, self._copy))()
        if rng.random() < 0.2:
            yield from self._recover()
        else:
            failed = [disk for disk in self._subject.disks if self._subject.states[disk] == "failed"]
            yield Step("open", tuple(failed) if rng.random() < 0.3 else (), force=rng.random() < 0.5)

    def _meanwhile(self) -> tuple[Step, ...]:
        """Draw what other threads do during long work."""
        rng = self._rng
        barred: tuple[object, ...] = (
            self._close,
            self._recover,
            self._old_copy,
            self._replace,
            self._rebuild,
            self._scrub,
        )
        barred += (self._blank, self._troubled_step)
        draws = [draw for draw in self._weights if draw not in barred]
        chosen = rng.choices(draws, [self._weights[draw] for draw in draws], k=rng.choice((0, 0, 1, 2, 4)))
        steps = [step for draw in chosen for step in draw()]
        if rng.random() < 0.3:
            steps += self._trim()
        if steps and rng.random() < 0.4:
            last = rng.choice((Step("rebuild"), Step("rebuild"), Step("replace", self._disks())))
            steps.insert(rng.choice((len(steps), rng.randint(0, len(steps)))), last)
        return tuple(steps)

    def _disks(self, most: int = 1) -> tuple[str, ...]:
        disks = self._subject.disks
        return tuple(sorted(self._rng.sample(disks, min(len(disks), self._rng.randint(1, most)))))

    def _ailing(self) -> tuple[str, ...]:
        """Draw a disk, most often one that is not optimal."""
        subject = self._subject
        ailing = [node for node, state in subject.states.items() if state not in ("optimal", "spare")]
        return (self._rng.choice(ailing),) if ailing and self._rng.random() < 0.75 else self._disks()

    def _transfer(self, action: Action, **more: Any) -> Step:
        rng, sectors, chunk = self._rng, self._subject.code.sectors, self._setup.chunk // SECTOR
        stripe = sectors * self._setup.chunk // self._setup.disk_size
        unit = rng.choice((1, 1, chunk, chunk, stripe))
        length = min(sectors, unit * rng.choice((1, 1, 2, 3)) if rng.random() < 0.8 else rng.randint(1, 2 * stripe))
        start = rng.randint(0, sectors - length) // unit * unit
        if self._recent and rng.random() < 0.3:
            start, length = rng.choice(self._recent)
        self._recent.append((start, length))
        if self._unaligned and action != "read" and rng.random() < 0.3:
            more["margins"] = rng.randrange(SECTOR // 2), rng.randrange(SECTOR // 2)
        return Step(action, sector=start, sectors=length, **more)

    def _place(self, unit: int = SECTOR) -> dict[str, Any]:
        rng, units = self._rng, self._setup.disk_size // unit
        start = rng.randrange(units)
        return {"offset": start * unit, "length": min(units - start, rng.choice((1, 1, 2, 8, units))) * unit}

    def _condition(self) -> dict[str, Any]:
        """Draw when a fault strikes, so that it does so in the middle of some request."""
        rng, options = self._rng, dict[str, Any]()
        if rng.random() < 0.7:
            options["on"] = rng.choice(("read", "write"))
        if not options or rng.random() < 0.3:
            options["every"] = rng.randint(1, 6)
        return options | (self._place() if rng.random() < 0.25 else {})

    def _read(self) -> Iterator[Step]:
        whole = self._rng.random() < 0.3
        yield Step("read", sectors=self._subject.code.sectors) if whole else self._transfer("read")

    def _write(self) -> Iterator[Step]:
        yield self._transfer("write")

    def _trim(self) -> Iterator[Step]:
        if self._rng.random() < (0.5 if self._sparse else 0.1):
            yield Step("trim", sectors=self._subject.code.sectors)
        else:
            yield self._transfer("trim", options={"keep_space": True} if self._rng.random() < 0.2 else {})

    def _flush(self) -> Iterator[Step]:
        yield Step("flush")

    def _tick(self) -> Iterator[Step]:
        yield Step("tick", seconds=self._rng.choice((0.0, 0.0, 1.5, 6.0)))

    def _work(self) -> Iterator[Step]:
        yield Step("tick")

    def _reshape(self) -> Iterator[Step]:
        yield draw_reshape(self._rng, LAYOUTS, self._subject.code.sectors)

    def _spare(self) -> Iterator[Step]:
        yield Step("add-spare" if self._rng.random() < 0.6 else "remove-spare")

    def _start_rebuild(self) -> Iterator[Step]:
        yield Step("start-rebuild", options={"unit": self._setup.chunk})
        for _ in range(self._rng.randint(0, 3)):
            yield from self._tick()

    def _rebuild(self) -> Iterator[Step]:
        options = {"unit": self._setup.chunk} if self._rng.random() < 0.6 else {}
        yield Step("rebuild", options=options, after=self._rng.randint(0, 2), meanwhile=self._meanwhile())

    def _scrub(self) -> Iterator[Step]:
        options = self._rng.choice(({}, {"repair": True}, {"repair": True}, {"trust_data": True}))
        yield Step("scrub", options=options, meanwhile=self._meanwhile())

    def _fail(self) -> Iterator[Step]:
        rng, subject = self._rng, self._subject
        other = (rng.choice(subject.spares + subject.groups),)
        yield Step("fail", other if rng.random() < 0.1 else self._disks(rng.choice((1, 2))))

    def _readd(self) -> Iterator[Step]:
        out = tuple(self._subject.out_of_service())
        yield Step("readd", out if out and self._rng.random() < 0.3 else self._ailing())

    def _replace(self) -> Iterator[Step]:
        rng = self._rng
        after = rng.choice((0, 0, 0, 1))
        yield Step("replace", self._ailing(), force=rng.random() < 0.2, after=after, meanwhile=self._meanwhile())

    def _clear(self) -> Iterator[Step]:
        yield Step("clear", kind=self._rng.choice(("", "dropout", "dropout", "transient", "latent", "hang")))

    def _close(self) -> Iterator[Step]:
        yield Step("close")

    def _recover(self) -> Iterator[Step]:
        yield Step("recover", force=self._rng.random() < 0.7)
        if self._sparse:
            yield Step("trim", sectors=self._subject.code.sectors)

    def _dead(self) -> Iterator[Step]:
        yield Step("inject", self._disks(), kind="dead", options=self._rng.choice(({}, self._condition())))

    def _dropout(self) -> Iterator[Step]:
        rng = self._rng
        options = ({} if rng.random() < 0.35 else self._condition()) | rng.choice(({}, {"duration": 1.0}))
        yield Step("inject", self._disks(rng.choice((1, 3))), kind="dropout", options=options)

    def _latent(self) -> Iterator[Step]:
        yield Step("inject", self._disks(2), kind="latent", options=self._place())

    def _transient(self) -> Iterator[Step]:
        count = self._rng.choice(({"count": 1}, {"count": 3}, {"count": 3}, {"count": 6}, {}))
        yield Step(
            "inject", self._disks(self._rng.choice((1, 2))), kind="transient", options=self._condition() | count
        )

    def _hang(self) -> Iterator[Step]:
        yield Step("inject", self._disks(), kind="hang", options=self._condition())

    def _corrupt(self) -> Iterator[Step]:
        if self._setup.checksums:
            in_transit = {"on": "read", "count": self._rng.randint(1, 4)}
            options = in_transit if self._rng.random() < 0.2 else self._place(BLOCK)
            yield Step("inject", self._disks(self._rng.choice((1, 2))), kind="corrupt", options=options)

    def _bad_write(self) -> Iterator[Step]:
        if self._setup.checksums:
            kind = self._rng.choice(("lost-write", "torn-write", "misdirected-write", "corrupt"))
            options = {"count": self._rng.randint(1, 2)} | ({"on": "write"} if kind == "corrupt" else {})
            yield Step("inject", self._disks(), kind=kind, options=options)

    def _power_cut(self) -> Iterator[Step]:
        """The later cuts of a series strike while the first is made good."""
        rng, at_write = self._rng, 0
        if rng.random() < 0.3:
            yield Step("inject", kind="volatile-cache")
            yield from itertools.chain.from_iterable(self._write() for _ in range(rng.randint(0, 3)))
        for _ in range(rng.choice((0, 1, 1, 2, 3))):
            at_write += rng.randint(1, rng.choice((2, 6)) * len(self._subject.disks))
            yield Step("inject", kind="power-cut", options={"at_write": at_write, "seed": rng.randrange(1000)})
        if not at_write or rng.random() < 0.2:
            yield Step("inject", kind="power-cut", options={"seed": rng.randrange(1000)})

    def _interrupted(self) -> Iterator[Step]:
        """Take disks away while a slow disk holds a request up.

        This is done from within the request, so it must be something that another thread could do without
        waiting for it. A spare has to wait, and so does everything while a journalled write lands.
        """
        rng = self._rng
        if self._subject.spares or "spares=" in self._setup.layout:
            return
        on = "read" if self._setup.consistency == "journal" else rng.choice(("read", "write", "write"))
        yield Step("inject", kind="slow", options={"on": on, "count": 8})
        disks = self._disks(3)
        inner = rng.choice((Step("fail", disks), Step("fail", disks), Step("inject", disks, kind="dropout")))
        action: Action = rng.choice(("write", "write", "trim", "read" if on == "read" else "write"))
        yield self._transfer(action, after=rng.choice((0, 0, 1, 1, 2, 3, 5)), meanwhile=(inner,))
        yield Step("clear", kind="slow")

    def _some_writes(self) -> Iterator[Step]:
        for _ in range(self._rng.randint(1, 2)):
            yield from self._write()
        if self._rng.random() < 0.5:
            yield Step("flush")

    def _absence(self) -> Iterator[Step]:
        """Leave a disk in service, but behind."""
        yield Step("fail", disks := self._disks())
        yield from self._some_writes()
        yield Step("readd", disks)
        if self._rng.random() < 0.3:
            yield Step("replace", disks, meanwhile=self._meanwhile())

    def _blank(self) -> Iterator[Step]:
        """Use up redundancy, with all disks in service."""
        yield Step("fail", disks := self._disks())
        yield Step("replace", disks)

    def _troubled_step(self) -> Iterator[Step]:
        """Have a fault last for just one step, which works on that disk. Apart, the two seldom meet."""
        rng, disks = self._rng, self._disks()
        kind = rng.choice(("transient", "transient", "dropout"))
        yield Step("inject", disks, kind=kind, options={"on": rng.choice(("read", "read", "write"))})
        yield rng.choice((self._transfer("write"), self._transfer("trim"), Step("replace", disks), Step("rebuild")))
        yield Step("clear", kind=kind)

    def _old_copy(self) -> Iterator[Step]:
        rng, disks = self._rng, self._disks()
        yield Step("copy", disks)
        yield from self._some_writes()
        fail, close, cut = Step("fail", disks), Step("close"), Step("inject", kind="power-cut")
        yield from rng.choice(((fail,), (fail, close), (close,), (cut,), (fail, cut)))
        yield Step("restore", disks)

    def _copy(self) -> Iterator[Step]:
        yield Step("copy", self._disks(3))

    def _handle_file(self) -> Iterator[Step]:
        rng, shelf, kind = self._rng, self._subject.shelf, self._rng.choice(self._kinds)
        if shelf.away and rng.random() < 0.5:
            yield Step("bring-back", (rng.choice(sorted(shelf.away)),))
        elif kind == "take-away":
            yield Step("take-away", self._ailing() if self._subject.is_open else self._disks(2))
        elif kind == "wipe":
            yield Step("wipe", self._ailing())
        elif not shelf.copies:
            yield from self._copy()
        elif rng.random() < 0.2:
            yield Step("restore", self._ailing(), source=rng.choice(sorted(shelf.copies)))
        else:
            disk = (rng.choice(sorted(shelf.copies)),)
            if self._subject.is_open:
                yield Step("fail", disk)
            yield Step("restore", disk)
