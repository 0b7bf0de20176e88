"""The layout notation: text to `Shape`, and back to the canonical form."""

import functools
import re
from dataclasses import dataclass

from nestraid.errors import UsageError
from nestraid.layout.kinds import KINDS, ROTATIONS, Level
from nestraid_kernels.field import MAX_SYMBOLS

MAX_DEPTH = 32
MAX_WIDTH = 1 << 20
_FORMS = "write it like raid6:8, rs:10+4, 60:6x2, 5x5:3x4 or raid0:2(raid6:4)"


@dataclass(frozen=True)
class Shape:
    """A group, or with no level a disk. One child stands for `level.width` equal ones."""

    level: Level | None = None
    children: tuple["Shape", ...] = ()

    @property
    def members(self) -> tuple["Shape", ...]:
        return self.children * (self.level.width // len(self.children)) if self.level else ()

    @functools.cached_property
    def disks(self) -> int:
        if not self.level:
            return 1
        return sum(child.disks for child in self.children) * self.level.width // len(self.children)

    @property
    def head(self) -> str:
        """The canonical form without the children."""
        return self._head(with_width=True)

    def _head(self, with_width: bool) -> str:
        level = self.level
        if not level:
            return "disk"
        text = level.kind.name
        if text == "rs":
            text += f":{level.data}+{level.checks}"
        elif with_width:
            text += f":{level.width}"
        return text if level.rotation == ROTATIONS[0] else f"{text},rotation={level.rotation}"

    def __str__(self) -> str:
        if all(child == DISK for child in self.children):
            return self.head
        return f"{self._head(with_width=len(self.children) == 1)}({' '.join(map(str, self.children))})"


DISK = Shape()


class _Wrong(Exception):
    """The cause of a parse failure."""


def parse(text: str) -> Shape:
    """Return the shape that any form of the notation names."""
    plain = re.sub(r"\b(?:hi|g)?raid[\s_-]*(?=\d)", "", str(text).lower().replace("×", "x"))
    plain = re.sub(r"\s*([:+/,=]|(?<=[\d\s])x(?=[\d\s]))\s*", r"\1", plain)
    tokens = re.findall(r"[()]|[^\s()]+", plain)[::-1]
    try:
        shape = _term(tokens, 0)
        if tokens:
            raise _Wrong(f"{tokens[-1]!r} follows its end")
        if shape == DISK:
            raise _Wrong(f"a single disk is no array; {_FORMS}")
    except _Wrong as cause:
        raise UsageError(f"layout {str(text)[:80]!r}: {cause}") from None
    return shape


def _term(tokens: list[str], depth: int) -> Shape:
    if not tokens or tokens[-1] in "()":
        raise _Wrong(f"a group is missing; {_FORMS}")
    head = tokens.pop()
    if head == "disk":
        return DISK
    name, *options = head.split(",")
    levels = _levels(name)
    depth += len(levels)
    if depth > MAX_DEPTH:
        raise _Wrong(f"it nests deeper than {MAX_DEPTH} levels")
    if options and len(levels) > 1:
        raise _Wrong("an option belongs to one group; write it like raid0:2(raid5:4,rotation=right-symmetric)")
    children = []
    if tokens and tokens[-1] == "(":
        tokens.pop()
        children.append(_term(tokens, depth))
        while tokens and tokens[-1] != ")":
            children.append(_term(tokens, depth))
        if not tokens:
            raise _Wrong("a ')' is missing")
        tokens.pop()
    for kind, width in levels:
        level = _level(kind, width, options, len(children))
        children = [Shape(level, tuple(children[:1] if len(set(children)) == 1 else children) or (DISK,))]
    return children[0]


def _levels(name: str) -> list[tuple[str, str | None]]:
    """Return each level's kind and width, lowest first."""
    digits, colon, widths = name.partition(":")
    if digits == "rs":
        return [("rs", widths)]
    digits = digits.replace("5dp", "6")
    if not re.fullmatch(r"\d(x\d)+|\d([/+]?\d)*", digits):
        raise _Wrong(f"{digits!r} is no kind of group; {_FORMS}")
    kinds = [f"raid{digit}" for digit in re.findall(r"\d", digits)]
    for kind in kinds:
        if kind not in KINDS:
            raise _Wrong(f"{kind} is no kind of group; the kinds are {', '.join(KINDS)}")
    sizes: list[str | None] = [*widths.split("x")] if colon else [None] * len(kinds)
    if len(sizes) != len(kinds):
        example = "x".join(str(KINDS[kind].least_width) for kind in kinds)
        raise _Wrong(f"each level takes one width, as in {digits}:{example}")
    levels = list(zip(kinds, sizes, strict=True))
    return levels[::-1] if "x" in digits else levels


def _level(name: str, size: str | None, options: list[str], children: int) -> Level:
    kind = KINDS[name]
    if name == "rs":
        match = re.fullmatch(r"0*([1-9]\d{0,8})\+0*([1-9]\d{0,8})", size or "")
        if not match:
            raise _Wrong("rs takes at least one data and one check member, as in rs:10+4")
        width, checks = int(match[1]) + int(match[2]), int(match[2])
    else:
        if size is not None and not re.fullmatch(r"[0-9]{1,9}", size):
            raise _Wrong(f"{size[:20]!r} is no width")
        width = int(size) if size else children if children > 1 else kind.least_width
        checks = width - 1 if kind.checks is None else kind.checks
    most = MAX_SYMBOLS if checks > 1 else MAX_WIDTH
    if not kind.least_width <= width <= most:
        bound = f"at least {kind.least_width}" if width < kind.least_width else f"at most {most}"
        raise _Wrong(f"{name} takes {bound} members, not {width}")
    if children > 1 and children != width:
        raise _Wrong(f"{name} has width {width} but lists {children} members")
    rotation = ROTATIONS[0]
    for option in options:
        key, _, rotation = option.partition("=")
        if key != "rotation" or not kind.rotates:
            raise _Wrong(f"{name} has no option {key!r}")
        if rotation not in ROTATIONS:
            raise _Wrong(f"the rotation is one of {', '.join(ROTATIONS)}, not {rotation!r}")
    return Level(kind, width, checks, rotation)
