"""Missions of mirrored pairs that adapt, by the rules of `nestraid.layout.adapting`. Times are in hours.

A failed disk waits for its successor, which is then rebuilt. Meanwhile the others take new roles, which lasts as
long as a rebuild. Until that has ended, some stripes have the old roles and some the new, and both have to survive.
As in `walk`, a copy of each mission runs on from each first failure, with further failures forced.
"""

import functools
import math
import random
from typing import NamedTuple

from nestraid.layout.adapting import Roles
from nestraid.layout.lines import stripe_of
from nestraid.layout.notation import parse
from nestraid.layout.recovery import recover
from nestraid.layout.tree import Layout
from nestraid_reliability.simulation.walk import Batch

MOST_DISKS = 64
_FORCING = 0.4
_STEP_COST = 100
"""A step in Python, as so many of the compiled simulation's."""


class Pairs(NamedTuple):
    layout: str
    mttf: float
    wait: float
    rebuild: float
    mission: float


class _State(NamedTuple):
    now: float
    roles: Roles
    arrivals: dict[int, float]
    """When each disk that is out has a successor. That is in service one rebuild later."""
    coming: Roles | None = None
    adapted_at: float = math.inf


@functools.lru_cache(4)
def _tree(layout: str) -> Layout:
    return Layout(parse(layout), one_island=True)


@functools.lru_cache(1 << 14)
def _loses(layout: str, roles: Roles, out: frozenset[int]) -> bool:
    return bool(recover(stripe_of(_tree(layout), 0, (roles,)), out).lost_cells)


@functools.lru_cache(1 << 14)
def _following(layout: str, roles: Roles, failed: frozenset[int], away: frozenset[int]) -> Roles | None:
    return roles.following(_tree(layout), failed, away)


def _next_change(model: Pairs, state: _State) -> float:
    times = (at if at > state.now else at + model.rebuild for at in state.arrivals.values())
    return min(model.mission, state.adapted_at, *times)


def _advance(model: Pairs, state: _State, now: float, failing: int | None) -> _State | None:
    """Return the state at a time no later than the next change, or None at a loss."""
    arrivals = {disk: at for disk, at in state.arrivals.items() if at + model.rebuild > now}
    if failing is not None:
        arrivals[failing] = now + model.wait
    roles, coming = (
        (state.coming, None) if state.coming and now >= state.adapted_at else (state.roles, state.coming)
    )
    out = frozenset(arrivals)
    if any(each and _loses(model.layout, each, out) for each in (roles, coming)):
        return None
    if coming:
        return _State(now, roles, arrivals, coming, state.adapted_at)
    away = frozenset(disk for disk, at in arrivals.items() if at <= now)
    coming = _following(model.layout, roles, out - away, away)
    return _State(now, roles, arrivals, coming, now + model.rebuild if coming else math.inf)


def _step(model: Pairs, state: _State, rng: random.Random, forcing: float) -> tuple[_State | None, float]:
    """Go on to the next failure or change, with a failure at least this likely. Return the likelihood ratio too."""
    working = [disk for disk in range(len(state.roles.roles)) if disk not in state.arrivals]
    rate, until = len(working) / model.mttf, _next_change(model, state)
    natural = -math.expm1(-rate * (until - state.now))
    chance = max(natural, forcing) if natural else 0.0
    if rng.random() >= chance:
        return _advance(model, state, until, None), (1 - natural) / (1 - chance)
    after = -math.log1p(-rng.random() * natural) / rate
    return _advance(model, state, min(until, state.now + after), rng.choice(working)), natural / chance


def _is_whole(state: _State) -> bool:
    return not state.arrivals and not state.coming


def run_missions(task: tuple[Pairs, int, int]) -> Batch:
    """Take the model, the count of missions and a seed."""
    (model, missions, seed), estimates, steps = task, [], 0
    rng = random.Random(seed)
    for _ in range(missions):
        state: _State | None = _State(0.0, Roles.created(_tree(model.layout)), {})
        lost = 0.0
        while state and state.now < model.mission:
            was_whole, (state, _), steps = _is_whole(state), _step(model, state, rng, 0.0), steps + 1
            copy, ratio = state, 1.0
            while was_whole and copy and not _is_whole(copy) and copy.now < model.mission:
                (copy, factor), steps = _step(model, copy, rng, _FORCING), steps + 1
                ratio *= factor
            lost += ratio if was_whole and not copy else 0.0
        estimates.append(lost)
    total = sum(estimates)
    squares = sum((each / total) ** 2 for each in estimates) if total else 0.0
    return Batch(missions, total, squares, 0.0, [], steps * _STEP_COST)
