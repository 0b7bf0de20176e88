"""Schwarz and Burkhard's chains, with Thomasian's controllers.

A state counts the failed disks, strings and controllers. The probability of surviving it comes from
the layout's own equations. As in the paper, spares take over at once, and one rate repairs all.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Hashable
from decimal import Decimal

import numpy as np

from nestraid.errors import UsageError
from nestraid.layout.equations import array_blocks, system_of
from nestraid.layout.kinds.grids import Strings
from nestraid.layout.notation import Shape
from nestraid.layout.survival import survivors
from nestraid.layout.tree import Layout
from nestraid_kernels.erasures import outlasted
from nestraid_reliability.assumptions import STRING_RATES, Answer, Assumptions
from nestraid_reliability.models.chains import LOST, loss_probability, mean_time

_SAMPLES = 2000
_MOST_DISKS_DOWN, _MOST_STRINGS_DOWN, _MOST_DISKS = 12, 4, 1024
_WITHOUT_SPARES = {"4c": "4a", "5d": "5a", "5e": "5c"}


def strings_of(tree: Layout) -> list[list[int]]:
    """Return the layout's own strings; else the disks that have the same place in their groups."""
    if tree.strings:
        return [[disk for name in names for disk in tree.nodes[name].disks] for names in tree.strings.values()]
    places = range(1 + max(disk.index for disk in tree.disks))
    return [[disk.disks.start for disk in tree.disks if disk.index == place] for place in places]


@functools.lru_cache(16)
def _survival(shape: Shape, with_strings: bool) -> tuple[int, list[list[Decimal]]]:
    """Return the count of strings, and for each count of failed ones the survival of 0, 1, ... failed disks."""
    tree, rng, disks = Layout(shape), np.random.default_rng(0), shape.disks
    counts, strings = survivors(shape, True).counts[: _MOST_DISKS_DOWN + 1], strings_of(tree)
    table = [[Decimal(count) / math.comb(disks, k) for k, count in enumerate(counts)]]
    if not with_strings:
        return len(strings), table
    system = system_of(((0, block) for block in array_blocks(tree)), disks)
    for down in range(1, min(len(strings), _MOST_STRINGS_DOWN) + 1):
        orders, places = [], []
        for _ in range(_SAMPLES):
            failed = [disk for string in rng.choice(len(strings), down, replace=False) for disk in strings[string]]
            singles = rng.permutation(disks).tolist()  # Those on a failed string cost nothing.
            orders.append(list(dict.fromkeys(failed + singles)))
            places.append((len(failed), singles))
        lengths = outlasted(system, np.array(orders)).tolist()
        lasts = [s.index(o[n]) for o, n, (first, s) in zip(orders, lengths, places, strict=True) if n >= first]
        shares = (Decimal(sum(last >= k for last in lasts)) / _SAMPLES for k in itertools.count())
        if not (row := [min(a, b) for a, b in zip(table[-1], shares, strict=False) if b]):
            break
        table.append(row)
    return len(strings), table


def strings(shape: Shape, given: Assumptions) -> Answer:
    if shape.disks > _MOST_DISKS:
        raise UsageError(f"the strings model takes up to {_MOST_DISKS:,} disks, and {shape} has {shape.disks:,}")
    if (given.controllers == "none") != (given.controller_mttf is None):
        raise UsageError("give --controllers and --controller-mttf together")
    assert shape.level
    spares = shape.level.spare_disks if given.spares is None else given.spares
    if isinstance(shape.level, Strings) and shape.level.scheme in _WITHOUT_SPARES:
        alike = dataclasses.replace(shape.level, scheme=_WITHOUT_SPARES[shape.level.scheme], spares=Strings.spares)
        shape = Shape(alike, shape.children)
    string_rate = Decimal(1 / given.string_mttf if given.string_mttf else STRING_RATES[given.strings])
    count, table = _survival(shape, bool(string_rate))
    mttr, controller = given.repair_hours(shape), Decimal(1 / (given.controller_mttf or math.inf))
    disk_rate = 1 / Decimal(given.mttf) + controller * (given.controllers == "dedicated")
    essential = Decimal(1 / (given.essential_mttf or math.inf)) + controller * (given.controllers == "shared")
    pairs = 2 if given.controllers == "crossed" else 1

    def survival(k: int, s: int, c: int) -> Decimal:
        k = max(0, k - spares)
        return table[s][k] if s < len(table) and k < len(table[s]) and c < pairs else Decimal(0)

    chain: dict[Hashable, dict[Hashable, Decimal]] = {}
    for k, s, c in itertools.product(range(spares + len(table[0])), range(len(table)), range(pairs)):
        if not (here := survival(k, s, c)):
            continue
        out = chain[k, s, c] = {LOST: essential}
        for to, rate in (
            ((k + 1, s, c), (shape.disks - max(0, k - spares)) * disk_rate),
            ((k, s + 1, c), (count - s) * string_rate),
            ((k, s, c + 1), (2 - c) * controller * (pairs - 1)),
        ):
            kept = min(here, survival(*to)) / here
            out[LOST] += rate * (1 - kept)
            out |= {to: rate * kept} if kept else {}
        for to, down in (((k - 1, s, c), k), ((k, s - 1, c), s), ((k, s, c - 1), c)):
            out |= {to: down / Decimal(mttr)} if down else {}
    details = {"strings": count, "spares": spares}
    answer = Answer.of(
        mean_time(chain), given.mission, loss_probability(chain, given.mission), mttr_hours=mttr, details=details
    )
    if len(table[0]) > _MOST_DISKS_DOWN and table[0][_MOST_DISKS_DOWN - 1] > Decimal("0.999999"):
        answer.warnings.append(f"the chain stops at {_MOST_DISKS_DOWN} failed disks, so the MTTDL may be higher")
    return answer
