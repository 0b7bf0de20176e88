"""What the simulation is given, its state, and the events that change it. Times are in hours.

A *source* is something that fails: a disk, or a failure domain that takes its disks down for a while.
"""

import math
from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from nestraid_kernels.erasures import Numbers, System, broken_owner

Floats = NDArray[np.float64]
UP = -1.0


class Model(NamedTuple):
    """Nodes are numbered through the disks and on through the groups, each after its members."""

    system: System
    parent: Numbers
    needs: Numbers
    """The failed members from which on a group may be dead."""
    member_starts: Numbers
    members: Numbers
    column: Numbers
    """Each disk's place in its group."""
    cover_starts: Numbers
    covers: Numbers
    """The disks of each source."""
    domain_rates: Floats
    """For each source; 0 for the disks."""
    scale: float
    shape: float
    correlation: float
    rebuild: float
    spread: float
    """Of a lognormal rebuild time; below 0 for an exponential one."""
    group_rebuild: Floats
    """For each node; 0 where it is back as soon as enough of its disks are."""
    domain_repair: float
    spares: int
    resupply: float
    latent_rate: float
    scrub: float
    read_errors: float
    mission: float
    floor: int
    cooperative: bool


class State(NamedTuple):
    born: Floats
    until: Floats
    """When each source is back, or `UP`."""
    spare_ready: Floats
    # All the rest follows from those.
    down: Numbers
    hurt: Numbers
    """The failed disks of each group."""
    failed: Numbers
    chance: Floats
    distance: Numbers
    weights: Floats
    sums: Floats


def hazard(model: Model, state: State, source: int, now: float, span: float, summed: bool) -> float:
    """Return a source's failure rate after `span`, or with `summed` its integral up to there."""
    if source >= len(model.column):
        return float(model.domain_rates[source] * (span if summed else 1.0))
    rate = (model.correlation if state.hurt[model.parent[source]] else 1.0) / model.scale
    if model.shape == 1:
        return rate * (span if summed else 1.0)
    age, more = (now - state.born[source]) / model.scale, span / model.scale
    if summed:
        return float(rate * model.scale * ((age + more) ** model.shape - age**model.shape))
    return float(rate * model.shape * (age + more + 1e-300) ** (model.shape - 1))


def next_failure(model: Model, state: State, now: float) -> tuple[int, float]:
    first, soonest = -1, math.inf
    for source in range(len(state.until)):
        if state.until[source] == UP:
            budget = np.random.exponential(1.0)
            if source >= len(model.column):
                span = budget / model.domain_rates[source]
            else:
                budget /= model.correlation if state.hurt[model.parent[source]] else 1.0
                age = (now - state.born[source]) / model.scale
                span = ((age**model.shape + budget) ** (1 / model.shape) - age) * model.scale
            if span < soonest:
                first, soonest = source, span
    return first, soonest


def next_return(model: Model, state: State) -> tuple[int, float, int]:
    """Return the source that is back first, when that is or the mission ends, and how many are down."""
    first, when, count = -1, model.mission, 0
    for source in range(len(state.until)):
        if state.until[source] != UP:
            count += 1
            if state.until[source] < when:
                first, when = source, state.until[source]
    return first, when, count


def fail(model: Model, state: State, source: int, now: float) -> None:
    if source >= len(model.column):
        state.until[source] = now + (
            model.domain_repair if model.spread >= 0 else np.random.exponential(model.domain_repair)
        )
        return
    start = now if model.spares else now + model.resupply
    if model.spares > 0:
        best = stock = model.parent[source] * model.spares
        for spare in range(stock, stock + model.spares):
            best = spare if state.spare_ready[spare] < state.spare_ready[best] else best
        start, state.spare_ready[best] = max(now, state.spare_ready[best]), now + model.resupply
    factor = np.random.exponential(1.0) if model.spread < 0 else math.exp(model.spread * np.random.normal(0.0, 1.0))
    state.until[source] = state.born[source] = start + model.rebuild * factor


def push(model: Model, state: State, count: int, source: int) -> int:
    """Add a source's disks to the failed nodes, with the groups that die. Return their count, or -1 at a loss."""
    for at in range(model.cover_starts[source], model.cover_starts[source + 1]):
        node = model.covers[at]
        while node >= 0:
            if model.parent[node] < 0:
                return -1
            for earlier in range(count):
                node = -1 if state.failed[earlier] == node else node
            if node >= 0:
                state.failed[count], count = node, count + 1
                node = broken_owner(model.system, state.failed, count)
    return count


def new_state(model: Model) -> State:
    nodes, sources = len(model.parent), len(model.domain_rates)
    return State(
        np.zeros(sources),
        np.full(sources, UP),
        np.zeros(nodes * max(1, model.spares)),
        np.zeros(nodes, np.int64),
        np.zeros(nodes, np.int64),
        np.zeros(nodes + 1, np.int64),
        np.zeros(nodes),
        np.zeros(nodes, np.int64),
        np.zeros(sources),
        np.zeros(nodes + 2),
    )


def hold_dead_groups(model: Model, state: State, source: int, now: float, count: int) -> None:
    """Keep down the failed disks of each group that a disk's failure has killed, until the group is rebuilt."""
    disks = len(model.column)
    for at in range(count, push(model, state, count, source) if source < disks else 0):
        group = state.failed[at]
        for disk in range(disks if model.group_rebuild[group] else 0):
            above = disk
            while 0 <= above < group:
                above = model.parent[above]
            if above == group and state.until[disk] != UP:
                state.until[disk] = state.born[disk] = max(state.until[disk], now + model.group_rebuild[group])


for _helper in (hazard, next_failure, next_return, fail, push, hold_dead_groups):
    register_jitable(_nrt=False)(_helper)
register_jitable(new_state)
