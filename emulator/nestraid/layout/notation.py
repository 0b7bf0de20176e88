"""The layout notation: text to `Shape`, and back to the canonical form."""

import dataclasses
import functools
import re
from dataclasses import dataclass
from typing import Any

from nestraid.errors import UsageError
from nestraid.layout.kinds import KINDS
from nestraid.layout.kinds.declustered import Declustered
from nestraid.layout.level import Level, Wrong, require

MAX_DEPTH = 32
LONGEST_TEXT = 1 << 21
_MOST_TOKENS = 1 << 16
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
        # Digits alone would make raid10 two levels.
        implied = not with_width and not level.size_fields and level.name != "raid10"
        options = _options(type(level))
        given = [f"{key}={value}" for key, f in options.items() if (value := getattr(level, f.name)) != f.default]
        return ",".join([level.name if implied else f"{level.name}:{level.size}", *given])

    def __str__(self) -> str:
        if all(child == DISK for child in self.children):
            return self.head
        return f"{self._head(with_width=len(self.children) == 1)}({' '.join(map(str, self.children))})"


DISK = Shape()


def _options(kind: type[Level]) -> dict[str, dataclasses.Field[Any]]:
    """A field ends in an underscore where its option's name is taken."""
    fields = dataclasses.fields(kind)[1:]
    return {field.name.rstrip("_"): field for field in fields if field.name not in kind.size_fields}


def parse(text: str) -> Shape:
    """Return the shape that any form of the notation names."""
    plain = " ".join(str(text)[: LONGEST_TEXT + 1].lower().replace("×", "x").split())
    plain = re.sub(r"\b(?:hi|g)?raid[\s_-]*(?=\d)", "", plain)
    plain = re.sub(r"\s*([:+/,=]|(?<=[\d\s])x(?=[\d\s]))\s*", r"\1", plain)
    tokens = re.findall(r"[()]|[^\s()]+", plain)[::-1]
    try:
        too_long = len(str(text)) > LONGEST_TEXT or len(tokens) > _MOST_TOKENS
        require(
            not too_long,
            f"it may have {LONGEST_TEXT:,} characters, and {_MOST_TOKENS:,} groups, disks and brackets",
        )
        shape = _term(tokens, 0)
        if tokens:
            raise Wrong(f"{tokens[-1]!r} follows its end")
        if shape == DISK:
            raise Wrong(f"a single disk is no array; {_FORMS}")
    except Wrong as cause:
        raise UsageError(f"layout {str(text)[:80]!r}: {cause}") from None
    return shape


def _term(tokens: list[str], depth: int) -> Shape:
    if not tokens or tokens[-1] in "()":
        raise Wrong(f"a group is missing; {_FORMS}")
    head = tokens.pop()
    if head == "disk":
        return DISK
    name, *options = head.split(",")
    levels = _levels(name, options)
    depth += len(levels)
    require(depth <= MAX_DEPTH, f"it nests deeper than {MAX_DEPTH} levels")
    children = []
    if tokens and tokens[-1] == "(":
        tokens.pop()
        children.append(_term(tokens, depth))
        while tokens and tokens[-1] != ")":
            children.append(_term(tokens, depth))
        require(tokens, "a ')' is missing")
        tokens.pop()
    for kind, size, options in levels:
        level = _level(KINDS[kind], size, options, len(children))
        alike = tuple(children[:1] if len(set(children)) == 1 else children) or (DISK,)
        if isinstance(level, Declustered) and level.spares:
            require(alike == (DISK,), "the members of a group with distributed spares must be disks")
        children = [Shape(level, alike)]
    return children[0]


def _levels(name: str, options: list[str]) -> list[tuple[str, str | None, list[str]]]:
    """Return each level's kind, size and options, lowest first."""
    digits, colon, widths = name.partition(":")
    if digits == "10" and "x" not in widths and (colon or options):
        digits = "raid10"
    if digits in KINDS:
        return [(digits, widths if colon else None, options)]
    if digits == "hraid":
        return _hraid(widths, options)
    digits = digits.replace("5dp", "6")
    unknown = "is no kind of group; `nestraid layout` lists the kinds"
    require(re.fullmatch(r"\d(x\d)+|\d([/+]?\d)*", digits), f"{digits[:20]!r} {unknown}")
    kinds = [f"raid{digit}" for digit in re.findall(r"\d", digits)]
    for kind in kinds:
        require(kind in KINDS, f"{kind} {unknown}")
    sizes: list[str | None] = [*widths.split("x")] if colon else [None] * len(kinds)
    example = "x".join(str(KINDS[kind].least_width) for kind in kinds)
    require(len(sizes) == len(kinds), f"each level takes one width, as in {digits}:{example}")
    if options and len(kinds) > 1:
        raise Wrong("an option belongs to one group; write it like raid0:2(raid5:4,rotation=right-symmetric)")
    levels = [(kind, size, options) for kind, size in zip(kinds, sizes, strict=True)]
    return levels[::-1] if "x" in digits else levels


def _hraid(size: str, options: list[str]) -> list[tuple[str, str | None, list[str]]]:
    """Thomasian's HRAID k/l: N nodes of M disks survive k nodes, and l disks in each."""
    match = re.fullmatch(r"(\d{1,6})x(\d{1,6}),k=(\d{1,3}),l=(\d{1,3})", ",".join([size, *sorted(options)]))
    if not match:
        raise Wrong("write HRAID like hraid:4x6,k=1,l=2, for 4 nodes of 6 disks")
    nodes, disks, across, within = map(int, match.groups())
    return [
        ("rs", f"{width - checks}+{checks}", []) if checks else ("raid0", str(width), [])
        for width, checks in ((disks, within), (nodes, across))
    ]


def _level(kind: type[Level], size: str | None, options: list[str], children: int) -> Level:
    fields: dict[str, Any] = {"width": children if children > 1 else kind.least_width}
    if size is not None or kind.size_fields:
        fields = kind.sized(size or "")
    width = fields["width"]
    require(width >= kind.least_width, f"{kind.name} takes at least {kind.least_width} members, not {width}")
    require(width <= kind.most_width, f"{kind.name} takes at most {kind.most_width} members, not {width}")
    require(children in (0, 1, width), f"{kind.name} has width {width} but lists {children} members")
    known = _options(kind)
    bare = {choice: key for key, field in known.items() for choice in field.metadata.get("choices", ())}
    for option in options:
        key, _, value = (bare[option], "=", option) if option in bare else option.partition("=")
        require(key in known, f"{kind.name} has no option {key[:20]!r}; it has {', '.join(known) or 'none'}")
        field = known[key]
        require(field.name not in fields, f"{key} is given twice")
        if choices := field.metadata.get("choices"):
            require(value in choices, f"the {key} is one of {', '.join(choices)}, not {value[:20]!r}")
        if isinstance(field.default, int):
            require(re.fullmatch(r"[0-9]{1,9}", value), f"{key} takes a whole number, not {value[:20]!r}")
        fields[field.name] = int(value) if isinstance(field.default, int) else value
    return kind(**fields)
