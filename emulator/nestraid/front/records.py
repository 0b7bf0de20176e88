"""The records that a front's threads share with their compiled loops."""

from nestraid.engine.compiled.records import Record, record


@record
class Roster(Record):
    """Python writes it, and the loops only read it."""

    stopping: int
    listening: int
    """How many threads are in the loop."""
    for_light: int
    for_heavy: int
    """How many of them serve light requests best, and heavy ones that queue up."""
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
    requests: int
    busy_nanoseconds: int
    """These two since the size of the crew was last judged."""
    lingers: int
    lingered: int
    """Whether it watches for the next request before it sleeps, and how often it has had to since then."""
    sleeps: int
    blocks_read: int
    """These two as the kernel had counted them for this thread by then."""


PAYLOAD_BYTES = 1 << 20

STAY, RECRUIT, REST, FOR_PYTHON, ENDED = range(5)
"""Why a loop returns."""
