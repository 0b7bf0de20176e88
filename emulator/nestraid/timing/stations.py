"""Where transfers queue, and how a rebuild shares such a place with users."""

import functools
import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import msgspec

from nestraid.timing.events import Events

QUIET_SECONDS = 1.0
"""A rebuild that yields to load runs at full speed again once no user's request has come for this long."""


class Share(NamedTuple):
    """How a rebuild's transfers are let in."""

    priority: float
    only_when_idle: bool
    only_under_load: bool = False
    """Whether the priority holds only while users' requests keep coming."""


class Visit(NamedTuple):
    offset: int
    length: int
    writing: bool
    share: Share | None
    arrived: float
    then: Callable[[], None]


class Service(msgspec.Struct):
    """Sums over the requests served, in seconds. `squares` is the sum of the squared service times."""

    requests: int = 0
    waited: float = 0.0
    served: float = 0.0
    squares: float = 0.0


class Station:
    """A queue before `lanes` servers.

    It admits one rebuild transfer at a time. At priority P, one that took t seconds closes the station to
    the next for t (1/P - 1) seconds, which leaves the rebuild the share P of the time.
    """

    def __init__(self, events: Events, seconds: Callable[[Visit], float], lanes: int = 1) -> None:
        self._events, self._seconds, self._free = events, seconds, lanes
        self._waiting: list[Visit] = []
        self._rebuild: deque[Visit] = deque()
        self._closed = False
        self._last_user = -math.inf
        self._lanes = lanes
        self._paused_seconds = 0.0
        self.user, self.rebuild = Service(), Service()

    @property
    def taken_seconds(self) -> float:
        """For how long it could have served no further rebuild transfer. The bottleneck has the most."""
        users = self.user.served / self._lanes
        return self.rebuild.served + max(users, self._paused_seconds)

    def arrive(self, visit: Visit) -> None:
        if not visit.share:
            self._last_user = self._events.now
        (self._rebuild if visit.share else self._waiting).append(visit)
        self._dispatch()

    def _choose(self) -> int:
        return 0

    def _dispatch(self) -> None:
        share = self._rebuild[0].share if self._rebuild and not self._closed else None
        if share and not (share.only_when_idle and (self._waiting or not self._free)):
            self._waiting.append(self._rebuild.popleft())
            self._closed = True
        while self._free and self._waiting:
            visit = self._waiting.pop(self._choose())
            seconds, sums = self._seconds(visit), self.rebuild if visit.share else self.user
            sums.requests, sums.waited = sums.requests + 1, sums.waited + self._events.now - visit.arrived
            sums.served, sums.squares = sums.served + seconds, sums.squares + seconds**2
            self._free -= 1
            self._events.after(seconds, functools.partial(self._finish, visit, seconds))

    def _finish(self, visit: Visit, seconds: float) -> None:
        self._free += 1
        if share := visit.share:
            quiet = self._events.now > self._last_user + QUIET_SECONDS
            if share.priority < 1 and not (share.only_under_load and quiet):
                self._paused_seconds += (pause := seconds * (1 / share.priority - 1))
                self._events.after(pause, self._reopen)
            else:
                self._closed = False
        self._dispatch()
        visit.then()

    def _reopen(self) -> None:
        self._closed = False
        self._dispatch()


def pipe(events: Events, read_rate: float, write_rate: float, least_write_seconds: float = 0.0) -> Station:
    def seconds(visit: Visit) -> float:
        return max(least_write_seconds, visit.length / write_rate) if visit.writing else visit.length / read_rate

    return Station(events, seconds)
