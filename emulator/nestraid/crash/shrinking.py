"""From a state that fails its check to one that fails with the fewest dropped writes."""

from collections.abc import Callable

from nestraid.crash.states import State
from nestraid.ranges import Ranges

MOST_CHECKS = 200


def shrink(state: State, pending: int, fails: Callable[[State], bool]) -> tuple[State, list[int]]:
    """Return a failing state of the same point, and the places of the writes that it drops or tears.

    None of those can be put back alone without curing it, unless that took over `MOST_CHECKS` checks to find.
    """
    if not state.made:
        return state, []
    made, gaps, checks = state.made, state.gaps, 0

    def without(places: list[int]) -> State:
        torn = state.torn if state.torn and state.torn.place in places else None
        return state._replace(landed=Ranges((0, made)) - Ranges.of((at, at + 1) for at in places), torn=torn)

    size = len(gaps)
    while (
        gaps and checks < MOST_CHECKS
    ):  # Put back runs of the dropped writes: long ones first, at last single ones.
        at, before = 0, len(gaps)
        while at < len(gaps) and checks < MOST_CHECKS:
            checks += 1
            if fails(without(fewer := gaps[:at] + gaps[at + size :])):
                gaps = fewer
            else:
                at += size
        if size == 1 and len(gaps) == before:
            break
        size = max(1, min(size // 2, len(gaps)))
    if not gaps:
        return _last_failing(state._replace(torn=None), made, pending, fails)
    state = without(gaps)
    if state.torn and fails(untorn := state._replace(torn=None)):
        state = untorn
    return state, gaps


def _last_failing(state: State, made: int, pending: int, fails: Callable[[State], bool]) -> tuple[State, list[int]]:
    """It fails with the first `made` writes, in order. Find a later write that cures it: that one is dropped."""

    def first(count: int) -> State:
        return state._replace(landed=Ranges((0, count)))

    if made == pending or fails(first(pending)):
        return first(made), []
    passing = pending
    while passing - made > 1:
        middle = (made + passing) // 2
        made, passing = (middle, passing) if fails(first(middle)) else (made, middle)
    return first(made), [made]
