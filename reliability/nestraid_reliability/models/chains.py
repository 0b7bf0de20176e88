"""Absorbing Markov chains, solved without a subtraction.

The rates of one chain differ by thirty orders of magnitude, so a matrix inverse would give noise.
Here only positive numbers are added, multiplied and divided, which keeps every digit.
"""

import math
from collections.abc import Hashable, Mapping
from decimal import Decimal

import numpy as np

LOST = "lost"
Chain = Mapping[Hashable, Mapping[Hashable, Decimal]]
"""The rates out of each state. The first state is the start, and `LOST` absorbs."""

_MOST_STATES = 300


def mean_time(chain: Chain, weights: Mapping[Hashable, Decimal] | None = None) -> Decimal:
    """Return the mean time until `LOST`. With `weights`, the time in each state counts that many times.

    The states are eliminated from the last to the first, as Grassmann, Taksar and Heyman do.
    """
    rates = {state: {to: rate for to, rate in out.items() if rate} for state, out in chain.items()}
    sources: dict[Hashable, set[Hashable]] = {state: set() for state in (*rates, LOST)}
    for state, out in rates.items():
        for to in out:
            sources[to].add(state)
    stay = dict.fromkeys(rates, Decimal(1)) if weights is None else dict(weights)
    while len(rates) > 1:
        state, out = rates.popitem()
        total = sum(out.values())
        for source in sources[state] & rates.keys():
            share = rates[source].pop(state) / total
            stay[source] += share * stay[state]
            for to, rate in out.items():
                if to != source:
                    rates[source][to] = rates[source].get(to, 0) + share * rate
                    sources[to].add(source)
    start, out = rates.popitem()
    return stay[start] / out[LOST]


def loss_probability(chain: Chain, hours: float) -> float | None:
    """Return the probability of being lost by then; None if the chain is too large, or it is too small to hold.

    The transition matrix of a short step comes from a series of positive terms, and is squared up.
    """
    index = {state: number for number, state in enumerate((*chain, LOST))}
    if len(index) > _MOST_STATES:
        return None
    matrix = np.zeros((len(index), len(index)))
    for state, out in chain.items():
        for to, rate in out.items():
            matrix[index[state], index[to]] = rate
    leaving = matrix.sum(axis=1)
    squarings = max(12, math.ceil(math.log2(leaving.max() * hours)) + 4)
    step = (matrix + np.diag(leaving.max() - leaving)) * hours / 2.0**squarings
    term = transition = np.eye(len(index))
    for order in range(1, 14):
        term = term @ step / order
        transition = transition + term
    for _ in range(squarings):
        transition /= transition.sum(axis=1, keepdims=True)
        transition = transition @ transition
    return min(1.0, float(transition[0, -1])) if transition[0, -1] > 1e-250 else None
