"""The read policies that need nothing but arithmetic. Python and compiled code both call `pick_of`."""

COUNTING_POLICIES = ("round-robin", "random", "affinity")
_ROUND_ROBIN, _RANDOM = 0, 1

FINE_CHOICES = 240
"""While disks are out, the copies' shares are fractions. Picks then go in these steps, each with its own plans."""
_LEAP = 149
"""About the golden section of those steps, so that any series of turns covers them evenly."""
_HALF_WORD = 0xFFFFFFFF


def pick_of(policy: int, choices: int, turn: int, seed: int, start: int, span: int) -> int:
    """Return which of its `choices` the `turn`-th read of a cell takes, at band offset `start`."""
    if policy == _ROUND_ROBIN:
        return turn * (_LEAP if choices == FINE_CHOICES else 1) % choices
    if policy == _RANDOM:
        mixed = seed * 0x9E3779B & _HALF_WORD ^ turn & _HALF_WORD
        for _ in range(3):
            mixed = (mixed ^ mixed >> 16) * 0x45D9F3B & _HALF_WORD
        return mixed * choices >> 32
    return start * choices // span
