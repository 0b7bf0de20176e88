"""McDonald's rebuild law: seconds = size · I / (M · P), with the inefficiency I = exp(y · data disks)."""

import math
from collections.abc import Sequence

import msgspec
from scipy.special import stdtrit

from nestraid.errors import UsageError


class Timing(msgspec.Struct, frozen=True):
    """One rebuild of one disk. `media_rate` is M, the bytes a second of a plain copy."""

    disks: int
    check_disks: int
    disk_size: float
    media_rate: float
    priority: float
    seconds: float

    def __post_init__(self) -> None:
        positive = (self.data_disks, self.disk_size, self.media_rate, self.priority, self.seconds)
        if not all(0 < value < math.inf for value in positive):
            raise UsageError(f"a timing needs data disks and positive, finite figures: {self}")

    @property
    def data_disks(self) -> int:
        return self.disks - self.check_disks

    @property
    def inefficiency(self) -> float:
        return self.seconds * self.media_rate * self.priority / self.disk_size


class Fit(msgspec.Struct, frozen=True):
    exponent: float
    interval: tuple[float, float]
    """95%, from Student's t on the residuals."""


def fit_exponent(timings: Sequence[Timing]) -> Fit:
    """Return the least-squares y of ln I = y · data disks, a line through the origin."""
    if len(timings) < 2:
        raise UsageError("a fit needs at least two timings")
    points = [(timing.data_disks, math.log(timing.inefficiency)) for timing in timings]
    spread = sum(disks * disks for disks, _ in points)
    exponent = sum(disks * log for disks, log in points) / spread
    variance = sum((log - exponent * disks) ** 2 for disks, log in points) / (len(points) - 1)
    margin = float(stdtrit(len(points) - 1, 0.975)) * math.sqrt(variance / spread)
    return Fit(exponent, (exponent - margin, exponent + margin))
