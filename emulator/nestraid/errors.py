"""The errors that callers see. Each message names the cause and, where there is one, the cure."""

import difflib
import errno
from collections.abc import Callable, Iterable


class NestraidError(Exception):
    """An operation could not be done."""


class UsageError(NestraidError, ValueError):
    """A wrong layout, size, node, path or option. Nothing was changed."""


class ArrayBusy(NestraidError):
    """Another process holds the array."""


class NewerFormat(NestraidError):
    """A later nestraid has written this."""

    def __init__(self, name: str, version: int, newest: int) -> None:
        super().__init__(
            f"{name} has format version {version}, and this nestraid reads up to {newest}; upgrade nestraid"
        )


class DataLoss(OSError):
    """The redundancy left cannot give or take these bytes. `ranges` holds their offsets and lengths."""

    def __init__(self, ranges: Iterable[tuple[int, int]] = ()) -> None:
        self.ranges = list(ranges)
        where = ""
        if self.ranges:
            where = f": {sum(length for _, length in self.ranges)} bytes, from offset {self.ranges[0][0]} on"
        super().__init__(errno.EIO, f"data is lost{where}; `nestraid status` lists the ranges")

    def __reduce__(self) -> tuple[type["DataLoss"], tuple[list[tuple[int, int]]]]:
        return DataLoss, (self.ranges,)


class PowerCut(OSError):
    """An injected power cut has stopped the array."""

    def __init__(self, *_: object) -> None:
        super().__init__(
            errno.EIO, "a power cut has stopped the array; run `nestraid power-on DIR`, or open it again"
        )


def choose(word: str, choices: Iterable[str], what: str) -> None:
    """Refuse a word that is not among the choices."""
    choices = list(choices)
    if word not in choices:
        close = difflib.get_close_matches(str(word).lower(), choices, 1)
        hint = f" (did you mean {close[0]!r}?)" if close else ""
        raise UsageError(f"{word!r} is no {what}{hint}; the choices are: {', '.join(choices) or 'none'}")


def describe(error: BaseException) -> str:
    """Return an error's message without Python's errno prefix."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return str(error)


def despite_interrupt(step: Callable[[], None]) -> None:
    """Do a step that must not be left half done, and can be repeated. After Ctrl-C it is done again first."""
    try:
        step()
    except BaseException as error:
        if not getattr(error, "errno", None):
            step()
        raise
