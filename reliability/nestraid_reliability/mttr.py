"""McDonald's rebuild law, seconds = size · I / (M · P), and other laws for the inefficiency I.

M is the rate of a plain copy and P the rebuild's priority, so I says how many plain copies a rebuild is worth.
Every law is fitted by least squares on ln I, so that their errors compare.

Two questions are kept apart. *Which law is best* is asked of Akaike's criterion (AICc), which charges a law for
each parameter. *Whether the data decide* is not: that charge would let the exponential law, with its single
parameter, win whenever the noise hides the shape. A rival is ruled out only by missing the points.
"""

import math
import statistics
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import msgspec
import numpy as np

from nestraid.errors import UsageError
from nestraid_reliability.knee import Estimate, Floats, bootstrap, fit_bent, fit_straight

VERSION = 1
THESIS_EXPONENT = 0.08
THESIS_DATA_DISKS = (14, 21)
"""The two rebuilds from which the thesis has its exponent."""
THESIS_UNITS = 1e9 / 2**30
"""The thesis multiplies a disk's bytes by this."""
_RESOLUTION = 1e-3
"""Residuals below this tell no laws apart. Without a floor, exact data would favour the most parameters."""
_CLOSE_AICC = 6.0
"""A law with more parameters is best only if its AICc is less by this much, which chance does once in 100."""
_RULED_OUT = 8.0
"""Twice the logarithm of the likelihood ratio by which a rival must lose: odds of 55 to 1."""
_SAME_FORECAST = 0.1
"""Laws that agree this closely, up to twice the widest group measured, need no telling apart."""
_LEAST_TIMINGS, _LEAST_WIDTHS = 6, 4
MOST_TIMINGS, _MOST_WIDTHS = 10_000, 1024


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
    special_cases: tuple[str, ...] = ()
    """The laws that this one becomes for some values of its parameters."""


def _log(values: Any) -> Any:
    return np.log(np.maximum(values, 1e-9))


FORMS = {
    "flat": _Form("I = {0:.4g}", lambda p, n: _log(p[0] + 0 * n)),
    "exponential": _Form("I = exp({0:.4g} n)", lambda p, n: p[0] * n),
    "linear": _Form("I = {0:.4g} + {1:.4g} n", lambda p, n: _log(p[0] + p[1] * n), ("flat",)),
    "power": _Form("I = {0:.4g} n^{1:.4g}", lambda p, n: math.log(p[0]) + p[1] * np.log(n), ("flat",)),
    "exponential-intercept": _Form(
        "I = {0:.4g} exp({1:.4g} n)", lambda p, n: math.log(p[0]) + p[1] * n, ("flat", "exponential")
    ),
    "flat-linear": _Form(
        "I = {0:.4g} + {1:.4g} max(0, n - {2:.3g})",
        lambda p, n: _log(p[0] + p[1] * np.maximum(0, n - p[2])),
        ("flat", "linear"),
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
    """The simplest law whose AICc is close to the least; None where the points are too few. See `decided`."""
    verdict: str
    laws: list[Law]
    points: int
    data_disks: tuple[int, int]
    media_rate: float
    decided: bool = False
    """Whether the timings rule out every law that differs from `best_model`."""
    rivals: list[str] = []
    """The laws that they do not rule out."""
    floor: Estimate | None = None
    knee: Estimate | None = None
    slope: Estimate | None = None
    """These three are the flat-linear law's, whichever law is best."""

    @property
    def law(self) -> Law:
        return next(law for law in self.laws if law.name == (self.best_model or "exponential"))


def _parameters(name: str, n: Floats, logs: Floats) -> list[float]:
    if name in ("flat", "exponential"):
        return [math.exp(logs.mean()) if name == "flat" else float(n @ logs / (n @ n))]
    if name in ("power", "exponential-intercept"):
        slope, intercept = np.polyfit(np.log(n) if name == "power" else n, logs, 1)
        return [math.exp(max(-600, min(600, intercept))), float(slope)]
    return fit_straight(n, logs) if name == "linear" else fit_bent(n, logs)


def _law(name: str, n: Floats, logs: Floats) -> Law:
    law = Law(name, _parameters(name, n, logs))
    law.formula = FORMS[name].formula.format(*law.parameters)
    law.error = float(np.sqrt(np.mean((law.log_inefficiency(n) - logs) ** 2)))
    count, k = len(n), len(law.parameters) + 1  # The variance is a parameter too.
    if count > k + 1:
        law.aicc = 2 * count * math.log(max(law.error, _RESOLUTION)) + 2 * k + 2 * k * (k + 1) / (count - k - 1)
    return law


def _agree(one: Law, other: Law, n: Floats) -> bool:
    widths = np.linspace(n.min(), 2 * n.max(), 16)
    return bool(np.abs(one.log_inefficiency(widths) - other.log_inefficiency(widths)).max() < _SAME_FORECAST)


def _best(laws: list[Law], n: Floats) -> Law:
    scores = {law.name: math.inf if law.aicc is None else law.aicc for law in laws}
    close = [law for law in laws if scores[law.name] <= min(scores.values()) + _CLOSE_AICC]
    best = min(close, key=lambda law: (len(law.parameters), scores[law.name]))
    # A power of about 1 is a line, and is called so.
    lines = (law for law in close if law.name == "linear" and best.name == "power" and _agree(law, best, n))
    return next(lines, best)


def _rivals(best: Law, laws: list[Law], n: Floats) -> list[str]:
    def ruled_out(law: Law) -> bool:
        ratio = max(law.error, _RESOLUTION) / max(best.error, _RESOLUTION)
        return 2 * len(n) * math.log(ratio) > _RULED_OUT

    # A law of which the best is a special case always fits as well, so it is no rival. The flat law is an
    # exception: noise alone can make a rising law look flat.
    def differs(law: Law) -> bool:
        widens = best.name in FORMS[law.name].special_cases and best.name != "flat"
        return not widens and not _agree(law, best, n)

    return [law.name for law in laws if differs(law) and not ruled_out(law)]


def _verdict(best: Law, rivals: list[str]) -> str:
    if rivals:
        names = [name for name in FORMS if name == best.name or name in rivals]
        return (
            f"These timings cannot tell the laws apart: {', '.join(names[:-1])} and {names[-1]} all remain "
            "possible. More repeats or wider groups may decide it."
        )
    if best.name == "exponential":
        return "The exponential law fits best."
    return f"The {best.name} law fits best, so the exponent holds for these widths alone."


def fit(timings: Sequence[Timing]) -> Fit:
    """`exponent` is the least-squares y of ln I = y · data disks, a line through the origin."""
    from scipy.special import stdtrit

    if not timings:
        raise UsageError("there are no timings to fit")
    n, logs = np.array([(timing.data_disks, math.log(timing.inefficiency)) for timing in timings]).T
    widths = len(set(n))
    if len(n) > MOST_TIMINGS or widths > _MOST_WIDTHS:
        raise UsageError(f"a fit takes up to {MOST_TIMINGS:,} timings of up to {_MOST_WIDTHS:,} widths")
    laws = {name: _law(name, n, logs) for name, form in FORMS.items() if form.formula.count("{") <= widths}
    y, interval = laws["exponential"].parameters[0], None
    if len(n) > 1:
        error = laws["exponential"].error * math.sqrt(len(n) / (len(n) - 1) / (n @ n))
        margin = float(stdtrit(len(n) - 1, 0.975)) * error
        interval = y - margin, y + margin
    too_few = (
        f"The points are too few to tell the laws apart: that takes {_LEAST_TIMINGS} timings "
        f"over {_LEAST_WIDTHS} widths."
    )
    rate = statistics.median(timing.media_rate for timing in timings)
    result = Fit(VERSION, y, interval, None, too_few, [*laws.values()], len(n), (int(n.min()), int(n.max())), rate)
    if widths >= _LEAST_WIDTHS and len(n) >= _LEAST_TIMINGS:
        best = _best(result.laws, n)
        result.best_model, result.rivals = best.name, _rivals(best, result.laws, n)
        result.decided, result.verdict = not result.rivals, _verdict(best, result.rivals)
        result.floor, result.slope, result.knee = bootstrap(n, logs, laws["flat-linear"].parameters)
    return result
