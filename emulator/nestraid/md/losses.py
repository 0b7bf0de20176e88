"""Which addresses of a zone are lost, given the gaps in its members. No I/O, and no walk over every stripe.

Take one stripe of the zone's round, and lay the chunks that one of its spots has in all rounds end to end. That is
a *column*. All columns of the stripe are equally long, and the same place in each belongs to the same codeword. A
range of a member, or of the array, is one range of a column. So data is lost where its own column has a gap and
more columns have one than there are checks.
"""

import heapq
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from nestraid.md.placement import Zone
from nestraid.ranges import FOREVER, Ranges

MOST_LISTED = 100_000
_EVERYTHING = Ranges((0, FOREVER))


class Losses(NamedTuple):
    total: int
    listed: Ranges
    """All of them, or the first of very many."""


class _Column(NamedTuple):
    """Chunks that lie `step` bytes apart, from `first` on."""

    first: int
    chunk: int
    step: int

    def place_of(self, offset: int) -> int:
        rounds, within = divmod(max(0, offset - self.first), self.step)
        return rounds * self.chunk + min(within, self.chunk)

    def places_of(self, ranges: Ranges) -> Ranges:
        return Ranges.of((self.place_of(start), self.place_of(end)) for start, end in ranges)

    def offsets_of(self, places: Ranges) -> Iterator[tuple[int, int]]:
        for start, end in places:
            while start < end:
                rounds, within = divmod(start, self.chunk)
                length = end - start if self.step == self.chunk else min(end - start, self.chunk - within)
                offset = self.first + rounds * self.step + within
                yield offset, offset + length
                start += length


def in_zone(zone: Zone, gaps: Mapping[int, Ranges], trust_checks: bool) -> Losses:
    """`gaps` holds the unreadable ranges of each role that is present."""
    total, pieces = 0, []
    for phase, stripe in enumerate(zone.round):
        holes = [
            _Column(spot.offset, zone.chunk, zone.step).places_of(gaps[spot.role])
            if spot.role in gaps
            else _EVERYTHING
            for spot in stripe.spots
        ]
        restorable = _EVERYTHING - _overlap(holes, len(stripe.checks) + 1 if trust_checks else 1)
        for index in range(stripe.data):
            first = zone.origin + phase * zone.stripe_bytes + index * zone.chunk
            column = _Column(first, zone.chunk, len(zone.round) * zone.stripe_bytes)
            if lost := holes[index].within(column.place_of(zone.start), column.place_of(zone.end)):
                lost -= restorable
                total += lost.total
                pieces.append(column.offsets_of(lost))
    if total == zone.end - zone.start:
        return Losses(total, Ranges((zone.start, zone.end)))
    return Losses(total, Ranges.of(itertools.islice(heapq.merge(*pieces), MOST_LISTED)))


def _overlap(sets: Iterable[Ranges], least: int) -> Ranges:
    """Return what at least `least` of the sets hold."""
    edges = sorted(edge for ranges in sets for start, end in ranges for edge in ((start, 1), (end, -1)))
    depths = itertools.accumulate(change for _, change in edges)
    spans = itertools.pairwise(place for place, _ in edges)
    return Ranges.of(span for span, depth in zip(spans, depths, strict=False) if depth >= least)


def joined(parts: Sequence[Losses]) -> Losses:
    """Join the losses of successive zones. The list ends with the first one that was cut."""
    listed: list[tuple[int, int]] = []
    for part in parts:
        listed += part.listed
        if part.listed.total < part.total:
            break
    return Losses(sum(part.total for part in parts), Ranges.of(listed))
