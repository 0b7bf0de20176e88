"""The stripe locks, as far as compiled requests share them. `nestraid.engine.locks` is Python's half.

A *claim* holds a range of stripes: shared for a read, exclusive for all else. The claims of an array
stand in one list, in order of arrival, under one pthread mutex. A claim is granted once no earlier one
conflicts with it, so none starves.

There are two kinds of holder, and they wait differently:

- A compiled request touches only plain files, and never waits for Python. So it ends soon, and anybody
  may wait for it. Where it would have to wait for Python, it gives up and is done by Python instead.
- Python may hold stripes for as long as a disk hangs. Its claims queue among themselves in Python, where
  a signal can end the wait, and each enters this list only once it has been granted there.

So a hung disk holds up only the requests that touch its stripes, and never a thread of the compiled loops.

A compiled request that fails in the middle of a write keeps its claim, as `BY_UNFINISHED`, until its
thread has finished the write in Python. Other compiled requests treat it as Python's.

*Pausing* is how Python changes what compiled requests read, and how it frees old plans: it allows no new
request, and waits for those under way. A request looks at shared memory only while it has a claim, so
after that wait nothing points into it.
"""

from nestraid.engine.compiled import records
from nestraid.engine.compiled.memory import INT, LONG, c_function, jitable, record_at
from nestraid.engine.compiled.records import Claim, Exchange

lock = c_function("pthread_mutex_lock", INT, LONG)
unlock = c_function("pthread_mutex_unlock", INT, LONG)
_wait = c_function("pthread_cond_wait", INT, LONG, LONG)
_wake_all = c_function("pthread_cond_broadcast", INT, LONG)
exchange_at, _claim_at = record_at(Exchange), record_at(Claim)

ENTER, LEAVE, AWAIT_REQUESTS = range(3)
"""What Python can ask of `for_python`."""


@jitable
def _wait_for_change(exchange: Exchange) -> None:
    exchange.waiters += 1
    _wait(exchange.changed, exchange.mutex)
    exchange.waiters -= 1


@jitable
def _announce_change(exchange: Exchange) -> None:
    if exchange.waiters:
        _wake_all(exchange.changed)


@jitable
def _fill(claim: Claim, start: int, end: int, exclusive: int, holder: int, ticket: int) -> None:
    claim.start, claim.end, claim.exclusive, claim.holder, claim.ticket = start, end, exclusive, holder, ticket


@jitable
def _blockers(exchange: Exchange, start: int, end: int, exclusive: int, ticket: int) -> int:
    """Return a bit for each kind of holder that has a conflicting claim before this one."""
    holders = 0
    for index in range(exchange.claim_count):
        other = _claim_at(exchange.claims, index)
        if other.ticket == ticket:
            break
        if (exclusive or other.exclusive) and other.start < end and start < other.end:
            holders |= 1 << other.holder
    return holders


@jitable
def leave(exchange: Exchange, ticket: int) -> None:
    """End a claim, if there is one. This and the next two run under the mutex."""
    kept = 0
    for index in range(exchange.claim_count):
        claim = _claim_at(exchange.claims, index)
        if claim.ticket != ticket:
            _fill(
                _claim_at(exchange.claims, kept),
                claim.start,
                claim.end,
                claim.exclusive,
                claim.holder,
                claim.ticket,
            )
            kept += 1
    exchange.claim_count = kept
    _announce_change(exchange)


@jitable
def claim_for_request(exchange: Exchange, start: int, end: int, exclusive: int) -> int:
    """Return the ticket of a granted claim, or 0 if it would have to wait for Python."""
    if exchange.claim_count == records.MOST_CLAIMS:
        return 0
    exchange.tickets = ticket = exchange.tickets + 1
    _fill(_claim_at(exchange.claims, exchange.claim_count), start, end, exclusive, records.BY_COMPILED, ticket)
    exchange.claim_count += 1
    while _blockers(exchange, start, end, exclusive, ticket) == 1 << records.BY_COMPILED:
        _wait_for_change(exchange)
    if _blockers(exchange, start, end, exclusive, ticket):
        leave(exchange, ticket)
        return 0
    return ticket


@jitable
def leave_unfinished(exchange: Exchange, ticket: int) -> None:
    for index in range(exchange.claim_count):
        if _claim_at(exchange.claims, index).ticket == ticket:
            _claim_at(exchange.claims, index).holder = records.BY_UNFINISHED
    _announce_change(exchange)


@jitable
def _count(exchange: Exchange, holder: int, last_ticket: int) -> int:
    count = 0
    for index in range(exchange.claim_count):
        claim = _claim_at(exchange.claims, index)
        count += claim.holder == holder and claim.ticket <= last_ticket
    return count


def for_python(address: int, action: int, start: int, end: int, exclusive: int, ticket: int) -> int:
    """Enter or end a claim, or wait for the compiled requests under way. Return how many are unfinished."""
    exchange = exchange_at(address, 0)
    lock(exchange.mutex)
    if action == ENTER:
        while exchange.claim_count == records.MOST_CLAIMS:
            _wait_for_change(exchange)
        _fill(_claim_at(exchange.claims, exchange.claim_count), start, end, exclusive, records.BY_PYTHON, ticket)
        exchange.claim_count += 1
        while _blockers(exchange, start, end, exclusive, ticket) & ~(1 << records.BY_PYTHON):
            _wait_for_change(exchange)
    elif action == LEAVE:
        leave(exchange, ticket)
    else:
        last_ticket = exchange.tickets
        while _count(exchange, records.BY_COMPILED, last_ticket):
            _wait_for_change(exchange)
    unfinished = _count(exchange, records.BY_UNFINISHED, exchange.tickets)
    unlock(exchange.mutex)
    return unfinished
