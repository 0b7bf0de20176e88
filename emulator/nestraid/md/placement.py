"""Where md puts an array's chunks, as tables. No I/O.

Every level comes down to stripes of data chunks and check chunks. A copy in a mirror is a check whose one
coefficient is 1, and a stripe of RAID 0 has no check. After a few stripes the roles repeat, further down the
members. A `Zone` has one such round, and the stretch of the array for which it holds. This is RAID 5 on three:

    role      0   1   2
    stripe 0  d0  d1  P       round: three stripes
    stripe 1  d3  P   d2      step:  three chunks
    stripe 2  P   d4  d5

Most arrays are one zone. A linear array has one for each member, and a RAID 0 one for each size of member.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from nestraid.md.geometry import LINEAR, ZONE_ORDERS, Geometry
from nestraid_kernels.field import POWER

UNSTRIPED_CHUNK = 64 << 10
"""The pieces in which the levels that have no chunk are read and checked."""


class Spot(NamedTuple):
    role: int
    offset: int
    """In that member's data area."""


class Stripe(NamedTuple):
    spots: tuple[Spot, ...]
    """The data in address order, then the checks in the order in which md turns to them."""
    checks: tuple[tuple[int, ...], ...] = ()
    """For each check, its coefficient for each data chunk. Any `len(checks)` chunks can be restored."""

    @property
    def data(self) -> int:
        return len(self.spots) - len(self.checks)


@dataclass(frozen=True)
class Zone:
    start: int
    end: int
    """Addresses in the array. Either may lie within a stripe."""
    origin: int
    """The address of the first round's first chunk."""
    chunk: int
    round: tuple[Stripe, ...]
    step: int
    """How much further down the members each round lies."""

    @property
    def stripe_bytes(self) -> int:
        return self.round[0].data * self.chunk

    def stripe(self, number: int) -> tuple[Stripe, int]:
        """Return a stripe, and what to add to its spots' offsets."""
        rounds, phase = divmod(number, len(self.round))
        return self.round[phase], rounds * self.step

    def within(self, start: int, end: int) -> "Zone":
        """Return the part of it between two addresses, which may be empty."""
        return replace(self, start=max(self.start, start), end=min(self.end, end))

    def preferring(self, rank: Callable[[int], int]) -> "Zone":
        """Return a mirror's zone with the copies in another order: by their roles' ranks, lowest first."""
        spots = (sorted(stripe.spots, key=lambda spot: rank(spot.role)) for stripe in self.round)
        return replace(self, round=tuple(map(_copies, spots)))


def zones_of(geometry: Geometry, sizes: Sequence[int]) -> list[Zone]:
    """`sizes` holds the bytes to use of each role. Only linear and RAID 0 let them differ."""
    if geometry.level == LINEAR:
        return _linear(sizes, geometry.chunk or 1)
    if geometry.level == 0:
        return _raid0(geometry, sizes)
    if geometry.level == 1:
        stripe = _copies([Spot(role, 0) for role in range(geometry.width)])
        return [Zone(0, sizes[0], 0, UNSTRIPED_CHUNK, (stripe,), UNSTRIPED_CHUNK)]
    rows = sizes[0] // geometry.chunk
    return [_raid10(geometry, rows) if geometry.level == 10 else _parity(geometry, rows)]


def _copies(spots: Sequence[Spot]) -> Stripe:
    return Stripe(tuple(spots), ((1,),) * (len(spots) - 1))


def _linear(sizes: Sequence[int], rounding: int) -> list[Zone]:
    zones, start = [], 0
    for role, size in enumerate(sizes):
        end = start + size - size % rounding
        zones.append(Zone(start, end, start, UNSTRIPED_CHUNK, (Stripe((Spot(role, 0),)),), UNSTRIPED_CHUNK))
        start = end
    return zones


def _raid0(geometry: Geometry, sizes: Sequence[int]) -> list[Zone]:
    """Where the smallest members end, a new zone stripes over the rest.

    In the original order a chunk's number in the array picks its member, and in the alternate order its number in
    the zone. Linux 3.14 changed from one to the other by accident, so both are found.
    """
    chunk, zones, start, depth = geometry.chunk, [], 0, 0
    for bottom in sorted({size - size % chunk for size in sizes} - {0}):
        roles = [role for role, size in enumerate(sizes) if size >= bottom]
        turn = start // chunk % len(roles) if ZONE_ORDERS.get(geometry.layout) == "original" else 0
        stripe = Stripe(tuple(Spot(role, depth) for role in roles[turn:] + roles[:turn]))
        zones.append(Zone(start, start + (bottom - depth) * len(roles), start, chunk, (stripe,), chunk))
        start, depth = zones[-1].end, bottom
    return zones


def _raid10(geometry: Geometry, rows: int) -> Zone:
    """Chunks are dealt out `near` times each. Each of the further `far` deals is `near` members on."""
    near, far, offset, sets = geometry.copies
    width, chunk = geometry.width, geometry.chunk
    chunks = rows // far * width // near
    rows_used = -(-chunks * near * far // width)
    rows_to_repeat, rows_to_next = (1, far) if offset else (rows_used // far, 1)
    set_size = (width, width // far, near * far)[sets]
    last_set = (width // set_size - 1) * set_size  # It takes the members that fill no set of their own.

    def moved_on(role: int) -> int:
        if width % set_size and role + near > last_set:
            return last_set + (role + near - last_set) % (width - last_set)
        return role - role % set_size + (role + near) % set_size

    stripes = []
    for number in range(width // math.gcd(width, near)):
        spots = []
        for place in range(number * near, (number + 1) * near):
            row, role = divmod(place, width)
            for repeat in range(far):
                spots.append(Spot(role, (row * rows_to_next + repeat * rows_to_repeat) * chunk))
                role = moved_on(role)
        stripes.append(_copies(spots))
    return Zone(0, chunks * chunk, 0, chunk, tuple(stripes), len(stripes) * near // width * rows_to_next * chunk)


def copies_collide(geometry: Geometry) -> bool:
    """Return whether it is one of the RAID 10 layouts with several near copies whose uneven sets md gets wrong."""
    if geometry.level != 10:
        return False
    rows = 2 * geometry.copies.far * geometry.copies.near * geometry.width
    spots = [spot for stripe in _raid10(geometry, rows).round for spot in stripe.spots]
    return len(set(spots)) < len(spots)


def _parity(geometry: Geometry, rows: int) -> Zone:
    width, chunk, rotation = geometry.width, geometry.chunk, geometry.rotations.get(geometry.layout, "parity-last")
    # The layouts that end in -6 are those of a RAID 5, with Q on a further member.
    period = width - 1 if rotation.endswith("-6") else width
    stripes = []
    for row in range(period):
        data, checks = _rotated(rotation.removesuffix("-6"), period, geometry.parity_checks - (width - period), row)
        checks += range(period, width)
        coefficients = [(1,) * len(data)]
        if geometry.level == 6:
            # Q counts the data chunks on from its own member, except that DDF counts all members from the first.
            counted = sorted(data, key=lambda role: (role - checks[1]) % width)
            powers = data if rotation.startswith("ddf") else map(counted.index, data)
            coefficients.append(tuple(int(POWER[power % len(POWER)]) for power in powers))
        stripes.append(Stripe(tuple(Spot(role, row * chunk) for role in data + checks), tuple(coefficients)))
    return Zone(0, rows * stripes[0].data * chunk, 0, chunk, tuple(stripes), period * chunk)


def _rotated(rotation: str, width: int, count: int, row: int) -> tuple[list[int], list[int]]:
    """Return the roles of a row's data in address order, and those of its `count` checks."""
    leftwards = width - 1 - row
    parity = {
        "left-symmetric": leftwards,
        "left-asymmetric": leftwards,
        "right-symmetric": row,
        "right-asymmetric": row,
        "parity-first": 0,
        "parity-last": width - count,
        "ddf-zero-restart": row,
        "ddf-n-restart": leftwards - 1,
        "ddf-n-continue": leftwards,
    }[rotation]
    towards_q = -1 if rotation == "ddf-n-continue" else 1
    checks = [(parity + towards_q * check) % width for check in range(count)]
    data = [role for role in range(width) if role not in checks]
    if rotation.endswith(("-symmetric", "-continue")):
        data.sort(key=lambda role: (role - parity) % width)
    return data, checks
