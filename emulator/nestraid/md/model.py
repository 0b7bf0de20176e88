"""What the steps from images to an array hand to one another."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from nestraid.md.geometry import Geometry
from nestraid.md.sources import Source
from nestraid.md.superblock import Superblock
from nestraid.md.volume import Volume


@dataclass(frozen=True, eq=False)
class Member:
    """An image, a partition or an array, with the superblock found on it."""

    source: Source
    superblock: Superblock
    partition: int | None = None
    beside_table: bool = False
    """Whether it is a whole image that also has a partition table."""
    array: "MdArray | None" = None
    """Where the member is an array itself."""

    @property
    def name(self) -> str:
        return self.source.name

    @property
    def fits(self) -> bool:
        """Whether the data area lies within it, and short of a superblock at the end."""
        at_end = self.superblock.metadata in ("0.90", "1.0")
        return self.superblock.data_end <= (self.superblock.offset if at_end else self.source.size)


@dataclass(frozen=True)
class Seat:
    """A member as the status shows it."""

    source: Source
    data_offset: int
    state: str = "optimal"
    stale_bytes: int = 0
    unreadable_bytes: int = 0
    array: "MdArray | None" = None


class Risk(NamedTuple):
    """A way in which the bytes may be wrong. Only the user can accept it."""

    key: str
    """Stays the same for as long as the risk does, so that an acceptance can be stored."""
    text: str
    way_out: str = ""
    """What to do other than to accept it."""
    of_checks: bool = False
    """Whether the risk is that checks in doubt have to stand in for data."""


@dataclass(eq=False)
class MdArray:
    uuid: str
    geometry: Geometry
    """During a reshape, the one with more roles."""
    volume: Volume
    sizes: list[int]
    """The bytes that it uses of each role."""
    seats: dict[int, Seat]
    """By role."""
    events: tuple[int, int] = (0, 0)
    """The lowest event count among its current members, and the highest of all."""
    unused: list[Seat] = field(default_factory=list)
    """Spares, a journal, and members whose role has gone to another."""
    risks: list[Risk] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    """What the user should hear before trusting the bytes."""
    dropouts: str = ""
    """Where it has too few current members: which others could be forced in."""

    @property
    def unclean(self) -> bool:
        return any(extent.in_doubt for extent in self.volume.extents)

    @property
    def size_is_guessed(self) -> bool:
        """Whether it is a RAID 0 that lacks a member, whose size no other superblock gives."""
        return self.geometry.level == 0 and len(self.seats) < self.geometry.width

    def levels(self, node: tuple[int, ...] = ()) -> Iterator[tuple[tuple[int, ...], "MdArray"]]:
        """Yield this array and each one below it, with the roles that lead there."""
        yield node, self
        for role, seat in sorted(self.seats.items()):
            if seat.array:
                yield from seat.array.levels((*node, role))
