"""A list of claims that Python shares with compiled code. `compiled.claims` has the theory."""

import ctypes

from nestraid.engine.compiled import claims, entries, records
from nestraid.engine.compiled.records import Claim, Exchange, Pthread


class SharedClaims:
    def __init__(self) -> None:
        self._mutex, self._changed, self._claims = Pthread(), Pthread(), (Claim * records.MOST_CLAIMS)()
        self.exchange = Exchange(
            mutex=ctypes.addressof(self._mutex),
            changed=ctypes.addressof(self._changed),
            claims=ctypes.addressof(self._claims),
        )
        self.address = self.exchange.address

    def enter(self, start: int, end: int, exclusive: bool, ticket: int) -> None:
        entries.for_python.call(self.address, claims.ENTER, start, end, exclusive, ticket)

    def leave(self, ticket: int) -> None:
        entries.for_python.call(self.address, claims.LEAVE, 0, 0, 0, ticket)

    def await_requests(self) -> int:
        """Wait for the compiled requests under way. Return how many writes are left for Python to finish."""
        return entries.for_python.call(self.address, claims.AWAIT_REQUESTS, 0, 0, 0, 0)

    def pause(self) -> None:
        """Let no compiled request begin, and wait for those under way."""
        self.exchange.allowed = 0
        self.await_requests()

    @property
    def busy(self) -> bool:
        return bool(self.exchange.claim_count)
