"""Small requests at random places, arriving as a Poisson process."""

import contextlib
import random
import threading
import time
from collections.abc import Iterator

from nestraid import Array
from nestraid.array import backend_of
from nestraid_bench.workloads.buffers import aligned_buffer

BLOCK = 4096


@contextlib.contextmanager
def poisson_load(
    array: Array, rate: float, seed: int, read_share: float = 1.0, length: int = BLOCK
) -> Iterator[list[float]]:
    """Send `rate` requests a second during the block, of up to 4 KiB, and yield their response times.

    On modelled drives the arrivals are events, so they come while the block waits on the array's pacer.
    """
    rng, buffer, over = random.Random(seed), aligned_buffer(BLOCK)[:length], threading.Event()
    times: list[float] = []

    def request() -> None:
        offset = rng.randrange(array.size // length) * length
        (array.read_into if rng.random() < read_share else array.write)(offset, buffer)

    def on_host() -> None:
        due = time.monotonic()
        while not over.wait(max(0, (due := due + rng.expovariate(rate)) - time.monotonic())):
            request()
            times.append(time.monotonic() - due)

    def as_event() -> None:
        if pacer and not over.is_set():
            events, began = pacer.events, pacer.events.now
            with pacer.detached(lambda: times.append(events.now - began)):
                request()
            events.after(rng.expovariate(rate), as_event)

    pacer, thread = backend_of(array).pacer, threading.Thread(target=on_host)
    if rate and pacer:
        with pacer.events.lock:
            pacer.events.catch_up()
            pacer.events.after(rng.expovariate(rate), as_event)
    elif rate:
        thread.start()
    try:
        yield times
    finally:
        over.set()
        if thread.ident:
            thread.join()
