"""What an array takes from outside, so that an experiment can replay from its seed."""

import logging
import random
import threading
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from nestraid.devices.device import Medium

Progress = Callable[[int, int], None]
"""Called with the bytes done and the bytes in all. An exception from it stops the work."""

_LATEST = 8

log = logging.getLogger("nestraid")
log.addHandler(logging.NullHandler())


def no_progress(_done: int, _total: int) -> None:
    """Ignore a progress report."""


class Clock:
    """Real time, in seconds."""

    def now(self) -> float:
        return time.monotonic()

    def wait(self, seconds: float, wake: threading.Event) -> bool:
        """Pass `seconds`, or less if `wake` is set; return whether it is."""
        return wake.wait(seconds)


class VirtualClock(Clock):
    """Time that passes only by waiting, and at no cost. For a single thread."""

    def __init__(self) -> None:
        self.seconds = 0.0

    def now(self) -> float:
        return self.seconds

    def wait(self, seconds: float, wake: threading.Event) -> bool:
        if not wake.is_set():
            self.seconds += seconds
        return wake.is_set()


@dataclass(frozen=True)
class Environment:
    """With `background` off the array starts no thread, and its owner calls `Array.tick`."""

    clock: Clock = field(default_factory=Clock)
    rng: random.Random = field(default_factory=random.SystemRandom)
    background: bool = True
    on_event: Callable[[dict[str, Any]], None] | None = None
    direct: bool = False
    """Whether aligned transfers go round the host's page cache."""
    reshapes_by_itself: bool = True
    """Whether the background goes on with a reshape. A short command leaves that to `reshape` or the next mount."""
    wrap_member: Callable[[str, "Medium"], "Medium"] | None = None
    """Given the name and the file of each disk that an array opens with, returns what is to stand for the file."""
    latest: deque[dict[str, Any]] = field(default_factory=lambda: deque(maxlen=_LATEST), init=False)
    """The last events, each with its time of day."""

    def new_id(self) -> str:
        return f"{self.rng.getrandbits(64):016x}"

    def emit(self, event: str, **details: Any) -> None:
        log.info("%s %s", event, details)
        brief = {key: value[:_LATEST] if isinstance(value, list) else value for key, value in details.items()}
        self.latest.append({"time": time.time(), "event": event, **brief})
        if self.on_event:
            self.on_event({"event": event, **details})
