"""An md array's level, layout, chunk and width: which of them md allows, and what they are called."""

from dataclasses import dataclass
from typing import NamedTuple

from nestraid.devices.device import SECTOR

LINEAR = -1
MOST_MEMBERS = 256
_LARGEST_CHUNK = 1 << 30

ROTATIONS = {
    0: "left-asymmetric",
    1: "right-asymmetric",
    2: "left-symmetric",
    3: "right-symmetric",
    4: "parity-first",
    5: "parity-last",
}
RAID6_ROTATIONS = {
    **ROTATIONS,
    8: "ddf-zero-restart",
    9: "ddf-n-restart",
    10: "ddf-n-continue",
    **{16 + number: f"{ROTATIONS[number]}-6" for number in range(5)},
}
DEFAULT_ROTATION = 2
ZONE_ORDERS = {1: "original", 2: "alternate"}
"""The layouts of a RAID 0 whose members differ in size. 0 means that the superblock does not say."""

_LEAST_WIDTHS = {LINEAR: 1, 0: 1, 1: 1, 4: 2, 5: 2, 6: 4, 10: 2}
_OTHER_LEVELS = {-4: "the level multipath", -5: "the level faulty"}


class Copies(NamedTuple):
    """The layout of a RAID 10."""

    near: int
    """Copies side by side, on neighbouring members."""
    far: int
    """How often that is repeated further down the members."""
    offset: bool
    """Whether a repeat lies in the next row, and not in the next part of the member."""
    sets: int = 0
    """Among which members a repeat moves on: 0 among all, 1 and 2 within smaller sets."""

    @property
    def layout(self) -> int:
        return self.near | self.far << 8 | self.offset << 16 | self.sets << 17


@dataclass(frozen=True)
class Geometry:
    level: int
    layout: int
    chunk: int
    """In bytes."""
    width: int
    """The count of roles."""

    @property
    def redundant(self) -> bool:
        return self.level not in (LINEAR, 0)

    @property
    def parity_checks(self) -> int:
        return {4: 1, 5: 1, 6: 2}.get(self.level, 0)

    @property
    def rotations(self) -> dict[int, str]:
        return {5: ROTATIONS, 6: RAID6_ROTATIONS}.get(self.level, {})

    @property
    def copies(self) -> Copies:
        return Copies(self.layout & 0xFF, self.layout >> 8 & 0xFF, bool(self.layout >> 16 & 1), self.layout >> 17)

    @property
    def title(self) -> str:
        """The level as users know it."""
        return "linear array" if self.level == LINEAR else f"RAID {self.level}"

    def flaw(self) -> str:
        """Return what md does not allow in it, if anything."""
        if self.level not in _LEAST_WIDTHS:
            return _OTHER_LEVELS.get(self.level, f"level {self.level}")
        if not (least := _LEAST_WIDTHS[self.level]) <= self.width <= MOST_MEMBERS:
            return f"{self.width} members, where a {self.title} takes at least {least} and at most {MOST_MEMBERS}"
        near, far, _, sets = self.copies
        if (self.rotations and self.layout not in self.rotations) or (
            self.level == 10 and not (2 <= near * far <= self.width and sets <= 2)
        ):
            return f"{self.title} layout number {self.layout}"
        if self.level == 1 or (self.level == LINEAR and not self.chunk):
            return ""
        uneven = self.redundant and self.chunk.bit_count() != 1
        if uneven or self.chunk % SECTOR or not 0 < self.chunk <= _LARGEST_CHUNK:
            return f"a chunk of {self.chunk} bytes"
        return ""

    def notation(self, with_width: bool = True) -> str:
        """Return it as nestraid writes a group. md has some that nestraid cannot create."""
        kind = "concat" if self.level == LINEAR else f"raid{self.level}"
        parts = [f"{kind}:{self.width}" if with_width or self.level == 10 else kind]
        if self.rotations and self.layout != DEFAULT_ROTATION:
            parts.append(f"rotation={self.rotations[self.layout]}")
        if self.level == 10:
            near, far, offset, sets = self.copies
            parts += [f"copies={near * far}"] * (near * far != 2)
            if far > 1:
                parts.append(f"layout={'offset' if offset else 'far'}")
                parts += [f"near={near}"] * (near > 1) + [f"sets={sets}"] * bool(sets)
        return ",".join(parts)
