"""The numbered RAID levels, concatenation, and Reed-Solomon."""

import re
from dataclasses import dataclass
from typing import ClassVar

from nestraid.layout.level import Level, Pattern, Wrong, coded, one_of, require
from nestraid_kernels.field import MAX_SYMBOLS


@dataclass(frozen=True)
class Mds(Level):
    """One codeword a stripe, placed as in Linux md: the checks from P on, then the code's data, cyclically."""

    most_width = 1 << 20
    any_will_do = True
    fixed_checks: ClassVar[int] = 0

    def __post_init__(self) -> None:
        too_wide = self.tolerates > 1 and self.width > MAX_SYMBOLS
        require(not too_wide, f"{self.name} takes at most {MAX_SYMBOLS} members, not {self.width}")

    @property
    def tolerates(self) -> int:
        return self.fixed_checks

    @property
    def data(self) -> int:
        return self.width - self.tolerates

    def place(self, phase: int) -> Pattern:
        return self._placed(self.data, in_member_order=False)

    def _placed(self, p: int, in_member_order: bool) -> Pattern:
        spots = [((p + self.tolerates + symbol) % self.width, 0) for symbol in range(self.width)]
        data = spots[: self.data]
        return Pattern(sorted(data) if in_member_order else data, [coded(spots, n) for n in [self.tolerates] if n])


@dataclass(frozen=True)
class Rotating(Mds):
    rotation: str = one_of("left-symmetric", "left-asymmetric", "right-symmetric", "right-asymmetric")

    @property
    def period(self) -> int:
        return self.width

    def place(self, phase: int) -> Pattern:
        p = self.width - 1 - phase if self.rotation.startswith("left") else phase
        return self._placed(p, self.rotation.endswith("asymmetric"))


class Raid0(Mds):
    name, example, summary = "raid0", "raid0:4", "Striping"


class Concat(Mds):
    name, example, summary = "concat", "concat:3", "Each member in turn, whole"


class Raid1(Mds):
    name, example, summary = "raid1", "raid1:2", "A copy on every member"

    @property
    def tolerates(self) -> int:
        return self.width - 1


class Raid2(Level):
    name, example, summary = "raid2", "raid2:7", "A Hamming code on dedicated check members"
    least_width = 3

    @property
    def tolerates(self) -> int:
        return 2

    def place(self, phase: int) -> Pattern:
        # Each data member has its own number of two or more bits, and the checks of those bits cover it.
        checks = self.width.bit_length()
        numbers = [n for n in reversed(range(1 << checks)) if n.bit_count() > 1][: self.width - checks]
        covered = ([(m, 0) for m, number in enumerate(numbers) if number >> bit & 1] for bit in range(checks))
        words = [coded([*data, (len(numbers) + bit, 0)], 1) for bit, data in enumerate(covered)]
        return Pattern(((member, 0) for member in range(len(numbers))), words)


class Raid3(Mds):
    name, example, summary = "raid3", "raid3:5", "Bytes dealt out in turn, and a parity member"
    least_width, fixed_checks = 3, 1


class Raid4(Mds):
    name, example, summary = "raid4", "raid4:4", "Chunks dealt out in turn, and a parity member"
    least_width, fixed_checks = 3, 1


class Raid5(Rotating):
    name, example, summary = "raid5", "raid5:4", "Rotating parity"
    least_width, fixed_checks = 3, 1


class Raid6(Rotating):
    name, example, summary = "raid6", "raid6:6", "Rotating P and Q; HP's RAID 5DP"
    least_width, fixed_checks = 4, 2


class Raid7(Rotating):
    name, example, summary = "raid7", "raid7:8", "Three rotating checks"
    least_width, fixed_checks = 5, 3


class Raid8(Rotating):
    name, example, summary = "raid8", "raid8:8", "Four rotating checks"
    least_width, fixed_checks = 6, 4


@dataclass(frozen=True)
class ReedSolomon(Rotating):
    name, example, summary = "rs", "rs:5+3", "Reed-Solomon with any count of rotating checks"
    size_fields = ("checks",)

    checks: int = 1

    @classmethod
    def sized(cls, size: str) -> dict[str, int]:
        if match := re.fullmatch(r"0*([1-9]\d{0,8})\+0*([1-9]\d{0,8})", size):
            return {"width": int(match[1]) + int(match[2]), "checks": int(match[2])}
        raise Wrong("rs takes at least one data and one check member, as in rs:10+4")

    @property
    def size(self) -> str:
        return f"{self.data}+{self.checks}"

    @property
    def tolerates(self) -> int:
        return self.checks
