"""Disks whose failure rate changes with age, by Weibull's law. Times are in hours.

A shape above 1 means wear, and one below 1 early failures. All disks are new when the mission starts, and each
that fails is replaced by a new one. The mean count of failures in one slot up to the time t is then the
*renewal function* m(t) = F(t) + ∫ m(t - x) dF(x), where F is the distribution of a disk's life.
"""

import math

import numpy as np
from numpy.typing import NDArray

from nestraid_reliability.assumptions import Assumptions

Floats = NDArray[np.float64]
_GRID = 256
_MANY_LIVES = 16
"""In a mission of more mean lives than this, the first disk's age hardly counts."""


def _failures(times: Floats, shape: float) -> Floats:
    """Return m at rising times, which are in units of the scale. The integral is summed on a grid."""
    grid = np.linspace(0, times[-1], _GRID + 1)
    first, middle = (-np.expm1(-(ages**shape)) for ages in (grid, grid[1:] - grid[1] / 2))
    steps = np.zeros(_GRID)
    for at in range(_GRID):
        steps[at] = (first[at + 1] + steps[:at] @ middle[at:0:-1] - steps[:at].sum()) / (1 - middle[0])
    later = np.maximum(0, np.cumsum([0, *steps]) - first)
    result: Floats = -np.expm1(-(times**shape)) + np.interp(times, grid, later)
    return result


def weibull_scale(given: Assumptions) -> float:
    """Return the scale that gives the mean life; or, where a yearly rate was given, that rate over the mission."""
    from scipy.optimize import brentq

    shape, expected = given.weibull, given.mission / given.mttf
    if shape == 1 or not given.mttf_from_afr or expected > _MANY_LIVES:
        return given.mttf / math.gamma(1 + 1 / shape)

    def surplus(log_span: float) -> float:
        return float(_failures(np.exp([log_span]), shape)[0]) / expected - 1

    least = math.log(min(expected, 1) / 4) / shape
    most = math.log(2 * (expected + 1) * math.gamma(1 + 1 / shape))
    return given.mission / math.exp(brentq(surplus, least, most))


def periods(given: Assumptions, shortest: float) -> list[tuple[float, float]]:
    """Cut the mission into periods of a nearly constant failure rate. Return each one's length and MTTF.

    They are finer at the start, where the rate changes fastest, but not below `shortest`.
    """
    scale = weibull_scale(given)
    if given.mission > _MANY_LIVES * scale * math.gamma(1 + 1 / given.weibull):
        return [(given.mission, given.mttf)]
    even = np.linspace(0, given.mission, 17)
    ends = np.concatenate([[0], [end for end in even[1] / 4.0 ** np.arange(8, 0, -1) if end >= shortest], even[1:]])
    lengths, failures = np.diff(ends), np.diff(_failures(ends / scale, given.weibull))
    return list(zip(lengths.tolist(), (lengths / np.maximum(failures, 1e-200)).tolist(), strict=True))
