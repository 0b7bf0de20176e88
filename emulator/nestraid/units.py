"""Sizes and durations as people write them."""

import math
import operator
import re
from fractions import Fraction

from nestraid.errors import UsageError

_DECIMAL = r"(?:\d{1,30}(?:\.\d{0,30})?|\.\d{1,30})"
_NUMBER = f"({_DECIMAL})"
_SCIENTIFIC = rf"({_DECIMAL}(?:e[-+]?\d{{1,2}})?)"
_PREFIXES = "KMGTPE"
_SECONDS = {"us": 1e-6, "ms": 1e-3, "": 1, "s": 1, "min": 60, "h": 3600, "d": 86400, "y": 8760 * 3600}


def parse_size(size: int | str, what: str = "size") -> int:
    """Return bytes. `64M` and `64MiB` are binary, `750GB` is decimal."""
    try:
        text = size if isinstance(size, str) else str(operator.index(size))
    except TypeError:
        text = ""
    match = re.fullmatch(rf"{_NUMBER} *(?:([{_PREFIXES}])(IB|I|B)?|B)?", text.strip().upper())
    if not match or (not match[2] and Fraction(match[1]).denominator != 1):
        raise UsageError(f"{what} {size!r} is not a size; write it like 4096, 64M, 64MiB or 750GB")
    power = _PREFIXES.index(match[2]) + 1 if match[2] else 0
    return int(Fraction(match[1]) * (1000 if match[3] == "B" else 1024) ** power)


def format_size(size: float) -> str:
    """Return bytes in binary units, to four digits."""
    power = min(len(_PREFIXES), max(0, int(size).bit_length() - 1) // 10)
    return f"{size / 1024**power:.4g} {_PREFIXES[power - 1] + 'iB' if power else 'B'}"


def parse_rate(rate: float | str, what: str = "rate") -> float:
    """Return bytes a second, from a size with or without `/s`."""
    try:
        value = (
            rate
            if isinstance(rate, int | float)
            else parse_size(re.sub(r"(?i) */ *s(ec)?$", "", str(rate).strip()))
        )
    except UsageError:
        value = 0
    if isinstance(rate, bool) or not 1 <= value < 1e30:
        raise UsageError(f"{what} {rate!r} is not a rate; write it like 300MB/s")
    return float(value)


def parse_duration(duration: float | str, what: str = "duration") -> float:
    """Return seconds, which a bare number also means. A year is 8,760 hours."""
    if isinstance(duration, int | float) and 0 <= duration < math.inf:
        return float(duration)
    match = re.fullmatch(rf"{_SCIENTIFIC} *([a-z]*)", str(duration).strip().lower())
    if not match or match[2] not in _SECONDS:
        raise UsageError(f"{what} {duration!r} is not a duration; write it like 20ms, 5s, 10min, 36h or 1d")
    return float(match[1]) * _SECONDS[match[2]]


def format_duration(seconds: float) -> str:
    unit = next((unit for unit in ("y", "d", "h", "min") if seconds >= 2 * _SECONDS[unit]), "s")
    return f"{seconds / _SECONDS[unit]:.3g} {unit}"
