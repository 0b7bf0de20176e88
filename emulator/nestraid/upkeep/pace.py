"""How fast a rebuild may go.

The priority is the rebuild's share of the time. The discipline says when it applies, and who goes first:

- `queued` keeps one rebuild transfer in each queue, and pauses after it even if the array is idle.
- `idle` pauses likewise, and starts a transfer only while no user's request waits.
- `yield` pauses only while users' requests keep coming, and otherwise runs at full speed, as Linux md does.

A step usually takes a few stripes, and rebuilds all their bands. In a declustered group with long runs that would
cost a seek for each chunk, since each band lies in an area of its own. So on modelled drives a step there is a
*long run*: a long stretch of one band, which reads only the few members of its codeword. The bands take turns,
and enough runs are under way at once to keep all members busy.
"""

import contextlib
import math
import threading
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from nestraid.engine.core import Engine
from nestraid.errors import UsageError, choose
from nestraid.layout.kinds.declustered import Declustered
from nestraid.timing.stations import QUIET_SECONDS, Share
from nestraid.units import ANY, USUAL_RATES, parse_rate, parse_share, parse_size

DISCIPLINES = ("queued", "idle", "yield")
MODELLED_UNIT = 256 << 10
"""Of each disk in one step on modelled drives, unless the policy names a unit."""
LONG_RUN_UNIT = 16 << 20
"""The same for a long run. Each run costs a seek, so it must last many times as long."""
_AHEAD = 8
"""The units under way on modelled drives, so that reading, decoding and writing overlap."""
_RUNS_AHEAD = 4
"""The long runs under way for each member, on average. With 16 MiB each, that is what OpenZFS allows."""
_POLL_SECONDS = 0.001


class Policy(NamedTuple):
    priority: float = 1.0
    max_rate: float | None = None
    unit: int | None = None
    discipline: str = DISCIPLINES[0]
    redirect: bool = True


def policy_of(
    priority: float | str = 1.0,
    max_rate: float | str | None = None,
    unit: int | str | None = None,
    discipline: str = DISCIPLINES[0],
    redirect: bool = True,
) -> Policy:
    if isinstance(priority, str):
        priority = parse_share(priority, "the priority")
    if not (isinstance(priority, int | float) and 0.001 <= priority <= 1):
        raise UsageError(f"the priority is a share of the time from 0.001 to 1, not {priority!r}")
    choose(discipline, DISCIPLINES, "rebuild discipline")
    if unit is not None and not (unit := parse_size(unit, "the rebuild unit")):
        raise UsageError("the rebuild unit must not be 0")
    usual = ANY if isinstance(max_rate, float) else USUAL_RATES  # A float has been read and doubted already.
    rate = None if max_rate is None else parse_rate(max_rate, "the rate limit", usual=usual)
    return Policy(priority, rate, unit, discipline, bool(redirect))


class Pace:
    """Modelled stations enforce the priority themselves. On the host, a pause follows each step."""

    def __init__(self, engine: Engine, policy: Policy) -> None:
        self.policy, self._engine, self._pacer = policy, engine, engine.pacer
        self._clock = engine.environment.clock
        self._not_before = self._began = self._clock.now()
        self._last_load = -math.inf
        self._most_under_way = _AHEAD
        self._under_way: deque[threading.Event] = deque()

    @property
    def _idle(self) -> bool:
        return self.policy.discipline == "idle"

    @property
    def _yielding(self) -> bool:
        return self.policy.discipline == "yield"

    def _priority_on_host(self) -> float:
        if not self._yielding:
            return self.policy.priority
        if self._engine.locks.busy or self._engine.batches_at_once() == 1:  # Users have been at work just now.
            self._last_load = self._clock.now()
        return self.policy.priority if self._clock.now() < self._last_load + QUIET_SECONDS else 1.0

    def long_runs(self, band: int) -> int:
        """Return how many long runs keep the members of a band's group busy; 0 where it is not rebuilt in such."""
        group = self._engine.tree.disk_of(band).parent
        if self._pacer and group and isinstance(group.level, Declustered) and group.level.long_runs:
            return group.level.words_a_turn
        return 0

    def stripes_a_step(self, band: int) -> int | None:
        """Return how far a step on this band reaches; None leaves that to the engine."""
        chunk, unit = self._engine.config.chunk, self.policy.unit
        if self.long_runs(band):
            return max(1, (unit or LONG_RUN_UNIT) // chunk)
        if unit or self._pacer:
            return max(1, (unit or MODELLED_UNIT) // chunk // self._engine.tree.rows)
        return None

    @contextlib.contextmanager
    def step(self, band: int | None = None) -> Iterator[None]:
        """Pace one step. A rebuild names the band that it begins with."""
        long_runs = 0 if band is None else self.long_runs(band)
        self._most_under_way = _RUNS_AHEAD * long_runs or _AHEAD
        began = self._began = self._clock.now()
        if self._pacer:
            self._under_way.append(done := threading.Event())
            with self._pacer.launched(
                done.set, Share(self.policy.priority, self._idle, self._yielding), bool(long_runs)
            ):
                yield
        else:
            yield
            self._not_before = max(self._not_before, began + (self._clock.now() - began) / self._priority_on_host())

    def count(self, written: float) -> None:
        """Take note, within a step, of the bytes written to each disk."""
        if self.policy.max_rate:
            self._not_before = max(self._not_before, self._began) + written / self.policy.max_rate

    def ready(self, wait: bool, drained: bool = False) -> bool:
        """Return whether the next step may start. With `wait`, first pass some of the time until it may."""
        engine, pacer = self._engine, self._pacer
        if pacer:
            pacer.events.catch_up()
        while self._under_way and self._under_way[0].is_set():
            self._under_way.popleft()
        pause = self._not_before - self._clock.now()
        if self._idle and not pacer and not drained and engine.locks.busy:
            pause = max(pause, _POLL_SECONDS)
        if engine.closing.is_set() or (
            pause <= 1e-9 and len(self._under_way) < (1 if drained else self._most_under_way)
        ):
            return True
        if wait and pacer and pause <= 1e-9:
            pacer.events.wait(self._under_way.popleft())
        elif wait and pacer:
            pacer.events.sleep(min(pause, 0.2))
        elif wait:
            self._clock.wait(min(pause, 0.2), engine.closing)
        return False
