"""Turn a call that never returns into a failure."""

import contextlib
import signal
import threading
import time
from collections.abc import Iterator


class Hung(BaseException):
    """No `Exception`, so that the code that hangs does not catch it."""


def _interrupt(*_: object) -> None:
    raise Hung


@contextlib.contextmanager
def time_limit(seconds: float) -> Iterator[None]:
    """Raise `Hung` within the block after this long, and again each second. Only the main thread gets signals."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    began, handler = time.monotonic(), signal.signal(signal.SIGALRM, _interrupt)
    other_alarm, interval = signal.setitimer(signal.ITIMER_REAL, seconds, 1.0)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, handler)
        if other_alarm:
            signal.setitimer(signal.ITIMER_REAL, max(1e-3, other_alarm - (time.monotonic() - began)), interval)
