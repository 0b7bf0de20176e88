"""The compiled simulation of one island. Times are in hours.

A mission runs at its natural rates, and ends at a loss. Each time that it rises above `floor`
failures, a copy of it runs on with failures forced, until it is back or lost. The copies' likelihood
ratios add up to an unbiased estimate of the probability of loss. To choose what to force, the tree
gives for each candidate a rough chance that loss follows; that steers, and cannot bias.
"""

import functools
import math
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.extending import register_jitable

from nestraid_kernels import erasures
from nestraid_kernels.erasures import Numbers
from nestraid_kernels.jit import announcing, compiled
from nestraid_reliability.simulation import state as state_module
from nestraid_reliability.simulation.state import (
    UP,
    Floats,
    Model,
    State,
    fail,
    hazard,
    hold_dead_groups,
    new_state,
    next_failure,
    next_return,
    push,
)

_FORCING = 0.85
_UNGUIDED = 0.1
_ALIGNED = 30.0


def _guess(model: Model, state: State, group: int) -> None:
    """Work out a group's rough chance to die soon, and a lower bound on the failures that it takes."""
    needs, sums = model.needs[group], state.sums
    first, end = model.member_starts[group], model.member_starts[group + 1]
    for at in range(needs + 1):
        sums[at] = 1.0 if at == 0 else 0.0
    for at in range(first, end):
        chance = state.chance[model.members[at]]
        sums[needs] += sums[needs - 1] * chance
        for dead in range(needs - 1, -1, -1):
            sums[dead] = sums[dead] * (1 - chance) + (sums[dead - 1] * chance if dead else 0.0)
    state.chance[group], state.distance[group], bar = sums[needs], 0, 0
    while bar < 64:  # The sum of the `needs` least distances, layer by layer.
        near = 0
        for at in range(first, end):
            near += state.distance[model.members[at]] <= bar
        if near >= needs:
            break
        state.distance[group], bar = state.distance[group] + needs - near, bar + 1


def _mark(model: Model, state: State, source: int, change: int, rare: float) -> None:
    for at in range(model.cover_starts[source], model.cover_starts[source + 1]):
        node = model.covers[at]
        state.down[node] += change
        state.chance[node], state.distance[node] = (1.0, 0) if state.down[node] else (rare, 1)
        while model.parent[node] >= 0:
            node = model.parent[node]
            _guess(model, state, node)


def _rare(model: Model) -> float:
    return min(0.1, model.rebuild / model.scale)


def _refresh(model: Model, state: State) -> int:
    """Bring all that follows up to date. Return the count of failed nodes, or -1 at a loss."""
    disks, count = len(model.column), 0
    for node in range(len(model.parent)):
        state.hurt[node] = 0
        if node < disks:
            state.down[node], state.chance[node], state.distance[node] = 0, _rare(model), 1
        else:
            _guess(model, state, node)
    for source in range(len(state.until)):
        if state.until[source] != UP and count >= 0:
            _mark(model, state, source, 1, _rare(model))
            count = push(model, state, count, source)
            if source < disks:
                state.hurt[model.parent[source]] += 1
    return count


def _critical(model: Model, state: State, count: int) -> int:
    """Return on how many disks one bad sector would lose data."""
    found = 0
    if model.latent_rate + model.read_errors > 0 and state.distance[-1] <= 1:
        for disk in range(len(model.column)):
            found += push(model, state, count, disk) < 0
    return found


def _strike(model: Model, state: State, source: int, now: float, count: int) -> tuple[int, float]:
    """Fail a source. Return the failed nodes, and the probability that a bad sector now loses data."""
    before = _critical(model, state, count)
    fail(model, state, source, now)
    hold_dead_groups(model, state, source, now, count)
    count = _refresh(model, state)
    if count < 0:
        return count, 0.0
    errors = model.latent_rate * (now % model.scrub) + model.read_errors
    return count, -math.expm1(-max(0, _critical(model, state, count) - before) * errors)


def _choose(model: Model, state: State, now: float, span: float, count: int) -> tuple[int, float]:
    """Return a source to force, and the probability with which it was chosen."""
    weights, rare, total, active, disks = state.weights, _rare(model), 0.0, 0, len(model.column)
    for source in range(len(weights)):
        weights[source] = 0.0
        if state.until[source] == UP:
            _mark(model, state, source, 1, rare)
            chance, near = state.chance[-1], state.distance[-1] == 0
            _mark(model, state, source, -1, rare)
            if near:
                chance = 1.0 if push(model, state, count, source) < 0 else rare
            if model.cooperative and source < disks and chance < 1:  # Across levels, rectangles are fatal.
                for at in range(count):
                    if model.column[state.failed[at]] == model.column[source]:
                        chance = min(1.0, chance * _ALIGNED) if near else chance * _ALIGNED
                        break
            weights[source] = chance * hazard(model, state, source, now, span, True) + 1e-300
            total, active = total + weights[source], active + 1
    left, chosen, share = np.random.random(), -1, 0.0
    for source in range(len(weights)):
        if weights[source] and left >= 0:
            chosen, share = source, (1 - _UNGUIDED) * weights[source] / total + _UNGUIDED / active
            left -= share
    return chosen, share


def _survive(model: Model, state: State, now: float, span: float) -> float:
    total = 0.0
    for source in range(len(state.until)):
        if state.until[source] == UP:
            total += hazard(model, state, source, now, span, True)
    return math.exp(-total)


def _excursion(model: Model, state: State, now: float) -> tuple[float, float, int]:
    """Return the estimates of a loss by failures and by a bad sector, and the steps taken."""
    ratio, by_sector, count, steps = 1.0, 0.0, _refresh(model, state), 0
    while True:
        back, when, down = next_return(model, state)
        if down <= model.floor or ratio < 1e-280:
            return 0.0, by_sector, steps
        span, steps = when - now, steps + 1
        quiet = _survive(model, state, now, span)
        if quiet < 1 - _FORCING or span <= 0:  # A failure is likely as it is.
            source, after = next_failure(model, state, now)
            source = source if after < span else -1
        elif np.random.random() < _FORCING:
            # If several more must fail in time, the next had better come early.
            more = max(1, state.distance[-1])
            rest = np.random.random() ** (1.0 if np.random.random() < _UNGUIDED else 1 / more)
            after, density = span * (1 - rest), (_UNGUIDED + (1 - _UNGUIDED) * more * rest ** (more - 1)) / span
            source, share = _choose(model, state, now, span, count)
            natural = _survive(model, state, now, after) * hazard(model, state, source, now, after, False)
            ratio *= natural / (_FORCING * share * density)
        else:
            source, after, ratio = -1, span, ratio * quiet / (1 - _FORCING)
        if source >= 0:
            now += after
            count, sector = _strike(model, state, source, now, count)
            if count < 0:
                return ratio, by_sector, steps
            by_sector, ratio = by_sector + ratio * sector, ratio * (1 - sector)
        elif back < 0:
            return 0.0, by_sector, steps
        else:
            now, state.until[back] = when, UP
            count = _refresh(model, state)


def _missions(model: Model, missions: int, seed: int) -> tuple[Floats, Floats, Numbers, int]:
    np.random.seed(seed)
    state, copy = new_state(model), new_state(model)
    by_failures, by_sector, example, total, steps = (
        np.zeros(missions),
        np.zeros(missions),
        state.down.copy(),
        0.0,
        0,
    )
    for mission in range(missions):
        state.born[:], state.until[:], state.spare_ready[:] = 0.0, UP, 0.0
        now, count = 0.0, _refresh(model, state)
        while count >= 0:
            back, when, down = next_return(model, state)
            source, after = next_failure(model, state, now)
            steps += 1
            if now + after >= when:
                if back < 0:
                    break
                now, state.until[back] = when, UP
                count = _refresh(model, state)
                continue
            now += after
            count, sector = _strike(model, state, source, now, count)
            lost, last = 0.0, state
            if down <= model.floor:
                lost = 1.0 if count < 0 else 0.0
                by_sector[mission] += sector
            if down == model.floor and count >= 0:
                copy.born[:], copy.until[:], copy.spare_ready[:] = state.born, state.until, state.spare_ready
                lost, later, taken = _excursion(model, copy, now)
                lost, last, steps = lost * (1 - sector), copy, steps + 4 * taken
                by_sector[mission] += later * (1 - sector)
            by_failures[mission], total = by_failures[mission] + lost, total + lost
            if lost and np.random.random() * total <= lost:
                example[:] = last.down
            if np.random.random() < sector:
                break
    return by_failures, by_sector, example, steps


for _helper in (_guess, _mark, _rare, _refresh, _critical):
    register_jitable(_nrt=False)(_helper)
for _helper in (_strike, _choose, _survive, _excursion):  # type: ignore[assignment]
    register_jitable(_nrt=False)(_helper)


@functools.cache
def _compiled() -> Any:
    return compiled(
        functools.partial(numba.njit, nogil=True), None, _missions, uses=[erasures.__file__, state_module.__file__]
    )


class Batch(NamedTuple):
    missions: int
    total: float
    squares: float
    """Of the estimates over their total, so that tiny ones do not vanish."""
    by_sector: float
    example: list[int]
    """The disks down at one loss, drawn by its weight."""
    steps: int


def run_batch(task: tuple[Model, int, int]) -> Batch:
    """Take the model, the count of missions and a seed."""
    model, missions, seed = task
    own = model.system._replace(work=model.system.work.copy())  # Other threads have the same model.
    with announcing():
        by_failures, by_sector, down, steps = _compiled()(model._replace(system=own), missions, seed)
    total = float((estimates := by_failures + by_sector).sum())
    squares = float(((estimates / total) ** 2).sum()) if total else 0.0
    return Batch(missions, total, squares, float(by_sector.sum()), np.flatnonzero(down).tolist(), steps)
