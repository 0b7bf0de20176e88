"""Read an assembled md array.

A data chunk is read from its own member. What that cannot give is worked out from the other chunks of the stripe,
unless the checks there are in doubt. So each byte is the one that md would read, or is reported as unreadable.
"""

import functools
import itertools
from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from nestraid.devices.device import Bytes
from nestraid.md.losses import Losses, in_zone, joined
from nestraid.md.placement import Spot, Stripe, Zone
from nestraid.md.sources import NOTHING, Source, Window
from nestraid.ranges import FOREVER, Ranges
from nestraid_kernels import Combiner, field

_LARGEST_PIECE = 1 << 20


@dataclass(frozen=True)
class Extent:
    """A zone, with the members that it lies on."""

    zone: Zone
    areas: Mapping[int, Window]
    """The data area of each role that can be used."""
    in_doubt: bool = False
    """Whether md had yet to bring the checks and copies here in line with the data."""

    def read_spot(self, spot: Spot, shift: int, buffer: Bytes) -> Ranges:
        """Read from `shift` bytes beyond a spot. Return what could not be read, counted within the buffer."""
        if not (area := self.areas.get(spot.role)):
            return Ranges((0, len(buffer)))
        unread = area.read_into(spot.offset + shift, buffer)
        return unread.shifted(-spot.offset - shift) if unread else NOTHING

    def losses(self, trust_checks: bool = True) -> Losses:
        return in_zone(self.zone, {role: area.gaps for role, area in self.areas.items()}, trust_checks)


class Volume(Source):
    def __init__(self, name: str, extents: Sequence[Extent]) -> None:
        """The extents follow one another from address 0 on."""
        self.name, self.extents = name, [extent for extent in extents if extent.zone.start < extent.zone.end]
        self._starts = [extent.zone.start for extent in self.extents]
        self.size = self.extents[-1].zone.end if self.extents else 0
        self.may_guess = True
        """Whether checks that are in doubt may stand in for data."""

    @functools.cached_property
    def losses(self) -> Losses:
        """What cannot be read even by guessing, as far as that is known without reading."""
        return joined([extent.losses() for extent in self.extents])

    @functools.cached_property
    def gaps(self) -> Ranges:
        """Where the losses are too many to list, all beyond the list counts as lost. Reads still try."""
        listed = self.losses.listed
        return listed.plus(self.size if listed.total == self.losses.total else listed.bounds[-1], FOREVER)

    def areas_of(self, role: int) -> set[Window]:
        """Return the data areas of a role. A reshape gives it two."""
        return {extent.areas[role] for extent in self.extents if role in extent.areas}

    def read_into(self, offset: int, buffer: Bytes) -> Ranges:
        address, end = offset, min(self.size, offset + len(buffer))
        lost = [(max(offset, end), offset + len(buffer))]
        while address < end:
            extent = self.extents[bisect_right(self._starts, address) - 1]
            zone = extent.zone
            number, within_stripe = divmod(address - zone.origin, zone.stripe_bytes)
            index, within = divmod(within_stripe, zone.chunk)
            length = min(zone.chunk - within, zone.end - address, end - address, _LARGEST_PIECE)
            piece, (stripe, shift) = buffer[address - offset :][:length], zone.stripe(number)
            if unread := extent.read_spot(stripe.spots[index], shift + within, piece):
                if stripe.checks and (self.may_guess or not extent.in_doubt):
                    unread = _restore(extent, stripe, shift + within, index, piece, unread)
                lost += unread.shifted(address)
            address += length
        return Ranges.of(lost)


def _restore(extent: Extent, stripe: Stripe, shift: int, wanted: int, piece: Bytes, unread: Ranges) -> Ranges:
    """Work out the unread parts of a piece of one data chunk. Return those that the stripe cannot give."""
    buffers, holes = {wanted: piece}, {wanted: unread}
    whole = 0
    for index, spot in enumerate(stripe.spots):
        if index != wanted and whole < stripe.data:
            buffers[index] = np.empty(len(piece), np.uint8)
            holes[index] = extent.read_spot(spot, shift, buffers[index])
            whole += not holes[index]
    lost = []
    for start, end, known in evenly_readable(holes, len(piece)):
        if wanted in known:
            continue
        if len(known) < stripe.data:
            lost.append((start, end))
        else:
            solve(stripe, {index: buffers[index][start:end] for index in known}, wanted, piece[start:end])
    return Ranges.of(lost)


def evenly_readable(holes: Mapping[int, Ranges], length: int) -> Iterator[tuple[int, int, list[int]]]:
    """Cut a row of buffers where a hole starts or ends. Yield each part, with the buffers that are valid there."""
    cuts = sorted({0, length}.union(*(ranges.bounds for ranges in holes.values())))
    for start, end in itertools.pairwise(cuts):
        yield start, end, sorted(index for index, ranges in holes.items() if not ranges.at(start)[0])


def solve(stripe: Stripe, known: Mapping[int, Bytes], wanted: int, result: Bytes) -> None:
    """Compute one chunk of a stripe from the first `stripe.data` of the known ones."""
    used = tuple(sorted(known)[: stripe.data])
    if combiner := _combiner(stripe.checks, used, wanted):
        combiner([known[index] for index in used], [result])
    else:
        result[:] = known[used[0]]


@functools.lru_cache(1024)
def _combiner(checks: tuple[tuple[int, ...], ...], used: tuple[int, ...], wanted: int) -> Combiner | None:
    """Return None for a plain copy."""
    equations = field.equations(np.array(checks, np.uint8))
    unknown = set(range(equations.shape[1])) - set(used)
    coefficients = field.solve(equations, unknown)[wanted][list(used)]
    return None if coefficients.tolist() == [1] else Combiner([coefficients])
