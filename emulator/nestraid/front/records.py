"""The records that a front's threads share with their compiled loops."""

from nestraid.engine.compiled.records import Record, record


@record
class Roster(Record):
    """Python writes it, and the loops only read it."""

    stopping: int
    listening: int
    """How many threads are in the loop."""
    for_small: int
    for_large: int
    """How many of them serve small requests best, and large ones."""
    most: int
    serve: int
    """The address of `nestraid.engine.compiled.request.serve`."""


@record
class Hand(Record):
    """One thread."""

    roster: int
    exchange: int
    """This and `workspace` are the array's, or 0 where every request is Python's."""
    workspace: int
    tap: int
    """The address of a `Tap`, while the array is being recorded."""
    payload: int
    """The address of `PAYLOAD_BYTES`, at the start of a page. The page before it is free for headers."""
    status: int
    """How the compiled path has ended its last request."""
    wish: int
    """What that request suggests for the size of the crew: `STAY`, `RECRUIT` or `REST`."""
    quick_requests: int
    """Since the last that called for more threads."""
    blocks_read: int
    """From real disks, as the kernel counts them for this thread."""


PAYLOAD_BYTES = 1 << 20

STAY, RECRUIT, REST, FOR_PYTHON, ENDED = range(5)
"""Why a loop returns."""
