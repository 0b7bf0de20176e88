"""What it will take to count a layout's survivable failures, judged before the work begins.

The count has three stages that can each take hours: writing down a code's equations, trying random failures against
them, and multiplying the polynomials of nested groups. Work is reckoned in steps of roughly a nanosecond. It is a
function of the layout alone, so the same layouts are refused on every machine.
"""

import functools
import logging
from collections import Counter

from nestraid.errors import UsageError
from nestraid.layout.notation import DISK, Shape

MOST_EQUATIONS = 512
MOST_CHUNKS_IN_PERIOD = 1 << 19
_MOST_STEPS = 70 * 10**9
_BITS_A_WORD = 30
"""In Python's integers."""
_STEPS_A_CHUNK = 30_000
_STEPS_UNANNOUNCED = 5 * 10**9

_log = logging.getLogger(__name__)


def refuse(shape: Shape, cause: str) -> UsageError:
    return UsageError(
        f"the failures that {str(shape)[:120]} survives are too many to count: {cause}. "
        "Take a smaller array of the same kind; `nestraid create` needs no such count"
    )


def check_equations(shape: Shape, equations: int) -> None:
    if equations > MOST_EQUATIONS:
        raise refuse(shape, f"{equations:,} of its check chunks depend on one another, and {MOST_EQUATIONS} may")


def check_period(shape: Shape, chunks: int) -> None:
    if chunks > MOST_CHUNKS_IN_PERIOD:
        raise refuse(
            shape, f"its placement repeats after {chunks:,} chunks, and {MOST_CHUNKS_IN_PERIOD:,} are taken"
        )
    check_steps(shape, chunks * _STEPS_A_CHUNK)


def check_steps(shape: Shape, steps: float) -> None:
    """Refuse work of much over a minute, and announce that of over a few seconds."""
    if steps > _MOST_STEPS:
        raise refuse(shape, f"it would take {steps:.1e} steps, and {_MOST_STEPS:.0e} (about a minute) are allowed")
    if steps > _STEPS_UNANNOUNCED:
        _log.warning("counting the failures that %s survives; this may take %.0f s", shape.head, steps / 1e9)


@functools.lru_cache(256)
def nesting_steps(shape: Shape) -> tuple[float, int]:
    """Return the steps that the polynomials take, and the most failed disks that may be survived.

    For each count of dead members, the polynomial of the dead ones is multiplied by that of the living. The first
    has a term for each of their disks, the second one for each failure survived, and a term has a bit a disk.
    """
    if not (level := shape.level):
        return 0, 0
    most_dead = level.tolerates if level.any_will_do else level.width - max(1, level.data // level.rows)
    members = Counter(shape.members)
    if list(members) == [DISK]:
        return 0, most_dead
    largest, longest = max(m.disks for m in members), max(nesting_steps(m)[1] for m in members)
    steps = sum(nesting_steps(member)[0] for member in members)
    for dead in range(most_dead + 1):
        alive = level.width - dead
        dead_terms, alive_terms = dead * largest + 1, alive * longest + 1
        alive_words = min(alive * largest, 8 * alive_terms) / _BITS_A_WORD
        product = dead_terms * (alive_terms + largest) * (50 + dead_terms / _BITS_A_WORD * alive_words / 4)
        power = alive_terms * longest * (200 + min(largest, 8 * longest) / _BITS_A_WORD * alive_words / 2)
        steps += product + power
    return steps, most_dead * largest + (level.width - most_dead) * longest
