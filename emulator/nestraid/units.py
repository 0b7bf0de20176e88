"""Sizes, rates, durations and shares as people write them.

Each parser takes `what`, the name by which its messages call the value. Those for quantities also take `unit`,
the unit of a bare number (as a CSV column's header gives it), and `usual`, the range of values that are
commonly meant. A value beyond that is still accepted, with a warning that says how it was understood.
"""

import logging
import math
import operator
import re
import unicodedata
from collections.abc import Callable
from fractions import Fraction

from nestraid.errors import UsageError

Span = tuple[float, float]
ANY: Span = (0, math.inf)
USUAL_RATES: Span = (1e6, 1e11)
"""In bytes a second: what drives and buses deliver."""
USUAL_LATENCIES: Span = (0, 0.5)
"""In seconds: what one request or one seek takes."""

_QUANTITY = re.compile(r"\+?((?:\d{1,30}(?:\.\d{0,30})?|\.\d{1,30})(?:[eE][-+]?\d{1,2})?) *(\D{0,20})")
_PREFIXES = "KMGTPE"
_DATA_UNIT = re.compile(rf"(?P<prefix>[{_PREFIXES}](?P<binary>I)?)?(?P<base>B|BYTES?|BITS?)?", re.IGNORECASE)
_PER_SECOND = re.compile(r" */ *s(ec(ond)?)?$|(?<=b)ps$", re.IGNORECASE)
_SECONDS = {
    name: seconds
    for names, seconds in {
        "ns": 1e-9,
        "us \N{GREEK SMALL LETTER MU}s usec": 1e-6,
        "ms msec": 1e-3,
        "s sec secs second seconds": 1,
        "min mins minute minutes": 60,
        "h hr hrs hour hours": 3600,
        "d day days": 86400,
        "w week weeks": 7 * 86400,
        "y yr yrs year years": 8760 * 3600,
    }.items()
    for name in names.split()
}
_BENEFIT_OF_A_UNIT = 100
"""Someone who writes a unit has thought about it, so the usual range is this much wider at both ends."""

_log = logging.getLogger(__name__)


def _split(value: object) -> tuple[Fraction, str] | None:
    """Return the number and the unit as written, or None for anything else."""
    if isinstance(value, bool):
        return None
    if isinstance(value, float):
        return (Fraction(value), "") if 0 <= value < math.inf else None
    if isinstance(value, str):
        match = _QUANTITY.fullmatch(unicodedata.normalize("NFKC", value).strip())
        return (Fraction(match[1]), match[2]) if match else None
    try:
        whole = operator.index(value)  # type: ignore[arg-type]
    except TypeError:
        return None
    return (Fraction(whole), "") if 0 <= whole < 1e300 else None


def _doubt(what: str, given: object, value: float, bare: bool, usual: Span, show: Callable[[float], str]) -> None:
    slack = 1 if bare else _BENEFIT_OF_A_UNIT
    if value and not usual[0] / slack <= value <= usual[1] * slack:
        bound = f"below {show(usual[0])}" if value < usual[0] else f"above {show(usual[1])}"
        cure = "write its unit" if bare else "check its unit"
        _log.warning(f"warning: {what} {given} is taken as {show(value)}, and is seldom {bound}; {cure}")


def _multiplier(unit: re.Match[str]) -> int:
    """A prefix alone, or with `i`, is binary; before B or bit it is decimal."""
    if not unit["prefix"]:
        return 1
    power = _PREFIXES.index(unit["prefix"][0].upper()) + 1
    return int((1024 if unit["binary"] or not unit["base"] else 1000) ** power)


def _in_bits(unit: re.Match[str]) -> bool:
    """A small b means bits only where the writer tells the cases apart: `Gb` does, and `gb` does not."""
    base = unit["base"] or ""
    return base.lower().startswith("bit") or (base == "b" and not unit[0].islower())


def parse_size(size: int | str, what: str = "size", *, unit: str = "", usual: Span = ANY) -> int:
    """Return bytes. `64M` and `64MiB` are binary, `750GB` is decimal."""
    parts = None if isinstance(size, float) else _split(size)
    match = _DATA_UNIT.fullmatch(parts[1] or unit) if parts else None
    if not parts or not match or "bit" in match[0].lower() or not (match["prefix"] or parts[0].denominator == 1):
        raise UsageError(f"{what} {size!r} is not a size; write it like 4096, 64M, 64MiB or 750GB")
    value = int(parts[0] * _multiplier(match))
    if _in_bits(match):  # Nobody sizes a disk in bits.
        _log.warning(f"warning: {what} {size} is taken as {value:,} bytes, not bits; write B for bytes")
    _doubt(what, size, value, not match[0], usual, format_size)
    return value


def parse_rate(rate: float | str, what: str = "rate", *, unit: str = "", usual: Span = USUAL_RATES) -> float:
    """Return bytes a second. `Gb/s`, `Gbit/s` and `Gbps` are bits; `GB/s`, `GBps` and `gb/s` are bytes."""
    number, written = _split(rate) or (Fraction(0), "")
    written = written or unit
    value = 0.0
    if match := _DATA_UNIT.fullmatch(_PER_SECOND.sub("", written)):
        bits = _in_bits(match) or written.endswith("bps")
        value = float(number * _multiplier(match) / (8 if bits else 1))
    if not 1 <= value < 1e30:
        raise UsageError(f"{what} {rate!r} is not a rate; write it like 300MB/s in bytes, or 6Gb/s in bits")
    _doubt(what, rate, value, not written, usual, format_rate)
    return value


def parse_duration(duration: float | str, what: str = "duration", *, unit: str = "s", usual: Span = ANY) -> float:
    """Return seconds. A year is 8,760 hours."""
    parts = _split(duration)
    if not parts or (name := (parts[1] or unit).lower()) not in _SECONDS:
        raise UsageError(f"{what} {duration!r} is not a duration; write it like 20ms, 5s, 10min, 36h or 1d")
    value = float(parts[0]) * _SECONDS[name]
    _doubt(what, duration, value, not parts[1], usual, format_duration)
    return value


def parse_share(share: float | str, what: str = "share") -> float:
    """Return a number from 0 to 1, from `0.2` or `20%`."""
    number, sign = _split(share) or (Fraction(0), "?")
    value = number / 100 if sign == "%" else number
    if sign not in ("", "%") or value > 1:
        hint = f"did you mean {share}%?" if not sign and value <= 100 else "write it like 0.2 or 20%"
        raise UsageError(f"{what} {share!r} is not a share from 0 to 1; {hint}")
    return float(value)


def format_size(size: float) -> str:
    """Return bytes in binary units, to four digits."""
    power = min(len(_PREFIXES), max(0, int(size).bit_length() - 1) // 10)
    return f"{size / 1024**power:.4g} {_PREFIXES[power - 1] + 'iB' if power else 'B'}"


def format_rate(rate: float) -> str:
    """Return bytes a second in decimal units, as data sheets give them."""
    rounded = float(f"{rate:.4g}")
    power = sum(rounded >= 1000**step for step in range(1, len(_PREFIXES) + 1))
    return f"{rounded / 1000**power:.4g} {' kMGTPE'[power].strip()}B/s"


def format_duration(seconds: float) -> str:
    """Return a time to three digits, in the largest unit that suits it."""
    unit = next((unit for unit in ("y", "d", "h", "min") if seconds >= 2 * _SECONDS[unit]), "s")
    if 0 < seconds < 0.1:
        unit = "ms" if seconds >= 1e-4 else "us"
    return f"{seconds / _SECONDS[unit]:.3g} {unit}"
