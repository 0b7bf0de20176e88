"""The law that queueing gives: I = floor + slope · max(0, n - knee), for n data disks.

Rebuild time is flat while each disk streams at its own rate, and rises in a line once something that the
disks share is full. Like every law here, it is fitted by least squares on ln I.

For a given knee, a few Gauss-Newton steps find the floor and the slope. The knee itself is found by trying each
gap between two widths: the mean of the points to its left meets the line through those to its right at
the only knee within that gap that can be best. All this works on many sets of timings at once, one a row,
which is what makes a bootstrap of hundreds of sets cheap.
"""

from typing import NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
_STEPS = 5
_MOST_GAPS = 24
_RESAMPLES = 400
_TINY = 1e-9


class Estimate(msgspec.Struct):
    value: float
    interval: tuple[float, float]
    """95%."""


class Line(NamedTuple):
    """Each field has one item for each set of timings."""

    floor: Floats
    slope: Floats
    knee: Floats
    squares: Floats
    """The sum of the squared residuals, less the scatter within each width."""


def _straight(x: Floats, counts: Floats, logs: Floats) -> tuple[Floats, Floats, Floats]:
    """Fit ln(a + b x) to each row of `logs`, the means of `counts` timings. Return a, b and the squares."""
    fitted = np.exp(logs)
    for _ in range(_STEPS):
        weight, target = counts / fitted**2, fitted * (1 + logs - np.log(fitted))
        weight = weight / weight.sum(axis=1, keepdims=True)
        mean_x, mean_y = (np.sum(weight * values, axis=1, keepdims=True) for values in (x, target))
        spread = np.sum(weight * (x - mean_x) ** 2, axis=1, keepdims=True)
        b = np.sum(weight * (x - mean_x) * (target - mean_y), axis=1, keepdims=True) / (spread + 1e-30)
        a = mean_y - b * mean_x
        fitted = np.maximum(a + b * x, np.exp(logs) / 100)  # A step too far must not leave the logarithm's domain.
    return a[:, 0], b[:, 0], (np.log(np.maximum(a + b * x, _TINY)) - logs) ** 2 @ counts


def _bent(widths: Floats, counts: Floats, logs: Floats) -> Line:
    gaps = np.unique(np.linspace(0, len(widths) - 2, _MOST_GAPS).round().astype(int))
    knees = [np.full(len(logs), widths[0])]
    for gap in gaps[gaps > 0]:
        left, right = slice(gap), slice(gap, None)
        floor = np.exp(logs[:, left] @ counts[left] / counts[left].sum())
        a, b, _ = _straight(widths[right], counts[right], logs[:, right])
        knees.append(np.clip((floor - a) / np.where(b == 0, _TINY, b), widths[gap - 1], widths[gap]))
    found = []
    for knee in knees:
        floor, slope, squares = _straight(np.maximum(0, widths - knee[:, None]), counts, logs)
        found.append((floor, slope, knee, squares))
    table = np.array(found)
    return Line(*table[table[:, 3].argmin(axis=0), :, np.arange(len(logs))].T)


def _by_width(n: Floats, logs: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the widths, the count of timings at each, and each row's mean there."""
    widths, counts = np.unique(n, return_counts=True)
    sums = np.add.reduceat(np.atleast_2d(logs)[:, np.argsort(n)], np.cumsum(counts) - counts, axis=1)
    return widths, counts.astype(float), sums / counts


def fit_straight(n: Floats, logs: Floats) -> list[float]:
    """Return the a and b of I = a + b n."""
    return [float(values[0]) for values in _straight(*_by_width(n, logs))[:2]]


def fit_bent(n: Floats, logs: Floats) -> list[float]:
    """Return the floor, the slope and the knee. That takes three widths."""
    return [float(values[0]) for values in _bent(*_by_width(n, logs))[:3]]


def bootstrap(n: Floats, logs: Floats, parameters: list[float]) -> list[Estimate]:
    """Return the floor, slope and knee that `fit_bent` found, with intervals. That takes four timings.

    The residuals are dealt out anew over the fitted line, and the line is fitted again. A few residuals
    understate the noise and are themselves uncertain, so each set is scaled as for Student's t.
    """
    floor, slope, knee = parameters
    fitted = np.log(np.maximum(floor + slope * np.maximum(0, n - knee), _TINY))
    rng, freedom = np.random.default_rng(0), len(n) - len(parameters)
    scale = np.sqrt(len(n) / rng.chisquare(freedom, (_RESAMPLES, 1)))
    noise = np.clip(rng.choice(logs - fitted, (_RESAMPLES, len(n))) * scale, -10, 10)
    again = _bent(*_by_width(n, fitted + noise))
    bounds = (np.quantile(values, (0.025, 0.975)).tolist() for values in again[:3])
    return [
        Estimate(value, (min(low, value), max(high, value)))
        for value, (low, high) in zip(parameters, bounds, strict=True)
    ]
