"""McDonald's rebuild law, seconds = size · I / (M · P), and other laws for the inefficiency I.

Every law is fitted by least squares on ln I, so that their errors compare.
"""

import math
import statistics
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from nestraid.errors import UsageError

VERSION = 1
THESIS_EXPONENT = 0.08
THESIS_UNITS = 1e9 / 2**30
"""The thesis multiplies a disk's bytes by this."""
_RESOLUTION = 1e-3
"""Residuals below this tell no laws apart. Without a floor, exact data would favour the most parameters."""

Floats = NDArray[np.float64]


class Timing(msgspec.Struct, frozen=True):
    """One rebuild of one disk. `media_rate` is M, the bytes a second of a plain copy."""

    disks: int
    check_disks: int
    disk_size: float
    media_rate: float
    priority: float
    seconds: float

    def __post_init__(self) -> None:
        if not 0 <= self.check_disks < self.disks <= 100_000:
            raise UsageError("check_disks must be from 0 to below disks, and disks at most 100,000")
        if not 0 < self.priority <= 1:
            raise UsageError(f"priority is a share up to 1 or 100%, not {self.priority:g}")
        for name in ("disk_size", "media_rate", "seconds"):
            if not 1e-30 < getattr(self, name) < 1e30:
                raise UsageError(f"{name} must be above 0 and finite")

    @property
    def data_disks(self) -> int:
        return self.disks - self.check_disks

    @property
    def inefficiency(self) -> float:
        return self.seconds * self.media_rate * self.priority / self.disk_size


class _Form(NamedTuple):
    formula: str
    log: Callable[[Sequence[float], Any], Any]
    """ln I, from the parameters and the data disks."""


def _log(values: Any) -> Any:
    return np.log(np.maximum(values, 1e-9))


FORMS = {
    "flat": _Form("I = {0:.4g}", lambda p, n: _log(p[0] + 0 * n)),
    "exponential": _Form("I = exp({0:.4g} n)", lambda p, n: p[0] * n),
    "linear": _Form("I = {0:.4g} + {1:.4g} n", lambda p, n: _log(p[0] + p[1] * n)),
    "power": _Form("I = {0:.4g} n^{1:.4g}", lambda p, n: math.log(p[0]) + p[1] * np.log(n)),
    "exponential-intercept": _Form("I = {0:.4g} exp({1:.4g} n)", lambda p, n: math.log(p[0]) + p[1] * n),
    "flat-linear": _Form(
        "I = {0:.4g} + {1:.4g} max(0, n - {2:.3g})", lambda p, n: _log(p[0] + p[1] * np.maximum(0, n - p[2]))
    ),
}


class Law(msgspec.Struct):
    name: str
    parameters: list[float]
    formula: str = ""
    error: float = 0.0
    """The root mean square of the residuals of ln I."""
    aicc: float | None = None

    def log_inefficiency(self, data_disks: Any) -> Any:
        return FORMS[self.name].log(self.parameters, np.asarray(data_disks, float))

    def inefficiency(self, data_disks: float) -> float:
        """It is capped far beyond any use, so that what follows stays finite."""
        return math.exp(max(-200.0, min(200.0, float(self.log_inefficiency(data_disks)))))


class Fit(msgspec.Struct):
    version: int
    exponent: float
    interval: tuple[float, float] | None
    """95%, from Student's t on the residuals. It presumes that the law is exponential."""
    best_model: str | None
    """The simplest law within 2 of the least AICc; None where the points are too few to tell."""
    verdict: str
    laws: list[Law]
    points: int
    data_disks: tuple[int, int]
    media_rate: float

    @property
    def law(self) -> Law:
        return next(law for law in self.laws if law.name == (self.best_model or "exponential"))


def _parameters(name: str, n: Floats, logs: Floats) -> list[float]:
    from scipy.optimize import least_squares

    if name in ("flat", "exponential"):
        return [math.exp(logs.mean()) if name == "flat" else float(n @ logs / (n @ n))]
    if name in ("power", "exponential-intercept"):
        slope, intercept = np.polyfit(np.log(n) if name == "power" else n, logs, 1)
        return [math.exp(max(-600, min(600, intercept))), float(slope)]
    widths, results = np.unique(n), []
    knees = np.unique(np.quantile((widths[1:] + widths[:-1]) / 2, np.linspace(0, 1, 12)))
    for knee in [0.0] if name == "linear" else knees:
        basis = np.column_stack([np.ones_like(n), np.maximum(0, n - knee)]) / np.exp(logs)[:, None]
        start = [*np.linalg.lstsq(basis, np.ones_like(n))[0], *[knee] * (name != "linear")]
        results.append(least_squares(lambda p: FORMS[name].log(p, n) - logs, start, x_scale="jac"))
    best: list[float] = min(results, key=lambda result: result.cost).x.tolist()
    return best


def _law(name: str, n: Floats, logs: Floats) -> Law:
    law = Law(name, _parameters(name, n, logs))
    law.formula = FORMS[name].formula.format(*law.parameters)
    law.error = float(np.sqrt(np.mean((law.log_inefficiency(n) - logs) ** 2)))
    count, k = len(n), len(law.parameters) + 1  # The variance is a parameter too.
    if count > k + 1:
        law.aicc = 2 * count * math.log(max(law.error, _RESOLUTION)) + 2 * k + 2 * k * (k + 1) / (count - k - 1)
    return law


def fit(timings: Sequence[Timing]) -> Fit:
    """`exponent` is the least-squares y of ln I = y · data disks, a line through the origin."""
    from scipy.special import stdtrit

    if not timings:
        raise UsageError("there are no timings to fit")
    n, logs = np.array([(timing.data_disks, math.log(timing.inefficiency)) for timing in timings]).T
    widths = len(set(n))
    laws = [_law(name, n, logs) for name, form in FORMS.items() if form.formula.count("{") <= widths]
    exponential = next(law for law in laws if law.name == "exponential")
    y, interval = exponential.parameters[0], None
    if len(n) > 1:
        margin = float(stdtrit(len(n) - 1, 0.975)) * exponential.error * math.sqrt(len(n) / (len(n) - 1) / (n @ n))
        interval = y - margin, y + margin
    best, verdict = None, "The points are too few to tell the laws apart: that takes 6 timings over 4 widths."
    if widths >= 4 and len(n) >= 6:
        scores = {law.name: law.aicc for law in laws if law.aicc is not None}
        close = [law for law in laws if scores[law.name] <= min(scores.values()) + 2]
        best = min(close, key=lambda law: (len(law.parameters), scores[law.name])).name
        rivals = ", ".join(law.name for law in close if law.name != best)
        verdict = f"The {best} law fits best" + (f", though {rivals} cannot be ruled out." if rivals else ".")
        if (gap := scores["exponential"] - min(scores.values())) > 10:
            verdict += f" The exponential law does not hold (AICc {gap:.0f} above), so its interval means little."
    rate = statistics.median(timing.media_rate for timing in timings)
    return Fit(VERSION, y, interval, best, verdict, laws, len(n), (int(n.min()), int(n.max())), rate)
