"""What only a user's layout may hold: a code's file, which is spelt out in its place, and NBD URIs."""

import dataclasses
import functools
import itertools
import os
import re
from collections.abc import Iterator
from pathlib import Path

import msgspec

from nestraid import tomlfile
from nestraid.errors import UsageError
from nestraid.layout.kinds.custom import pattern_of, spelt
from nestraid.layout.kinds.declustered import Declustered
from nestraid.layout.level import Wrong, require
from nestraid.layout.notation import LONGEST_TEXT, Shape, parse

VERSION = 1
_URI = re.compile(r"\bnbds?(?:\+\w+)?://[^\s()]*")
_CODE = re.compile(r"\bcode:(?!\s*\d+\s*,\s*cells\s*=)", re.IGNORECASE)
_NAME_END = re.compile(r"\.toml(?=$|[\s()])", re.IGNORECASE)
_LONGEST_PATH, _MOST_ENDS = 4096, 8
_MARK = 100_000
"""Wider than any group of an array."""


class _File(msgspec.Struct):
    data: list[str]
    cells: list[list[str]]
    version: int = VERSION
    description: str = ""


def _spell(path: Path) -> str:
    with tomlfile.at(str(path)):
        code = tomlfile.convert(tomlfile.read(path, "code", VERSION), _File)
        try:
            for name in code.data:
                require(re.fullmatch(r"[^\W\d][\w']*", name), f"data: {name!r} is no name; use letters and digits")
            require(0 < len(code.data) == len(set(code.data)), "data: list each data cell's name once")
            return f"code:{len((code.cells or [[]])[0])},cells={spelt(pattern_of(code.data, code.cells))}"
        except Wrong as cause:
            raise UsageError(str(cause)) from None


def read_layout(text: str, directory: Path = Path()) -> Shape:
    """Parse a layout from a user, in which `code:FILE.toml` may stand for a group.

    A layout that an array has stored goes through `parse` alone, since this also makes the choices for a new one.
    """
    text, done, length, spell = str(text), 0, 0, functools.cache(_spell)
    parts: list[str] = []
    for start in _CODE.finditer(text if len(text) <= LONGEST_TEXT else ""):
        if start.start() >= done and (name := _file_at(text, start.end(), directory)):
            parts += [text[done : start.start()], spell(directory / name)]
            done, length = start.end() + len(name), length + len(parts[-1])
            if length > LONGEST_TEXT:
                break  # `parse` refuses it.
    return _for_new_array(parse("".join(parts) + text[done:]))


def _for_new_array(shape: Shape) -> Shape:
    level = shape.level.for_new_array() if isinstance(shape.level, Declustered) else shape.level
    children = tuple(map(_for_new_array, shape.children))
    return Shape(level, children[:1] if len(set(children)) == 1 else children)


def pinned(shape: Shape) -> str:
    """Return a text from which `read_layout` makes just this placement, which may be that of an existing array."""

    def pin(part: Shape) -> Shape:
        level = part.level
        if isinstance(level, Declustered) and level.for_new_array() != level:
            level = dataclasses.replace(level, runs="short")
        return Shape(level, tuple(map(pin, part.children)))

    return str(pin(shape))


def _file_at(text: str, start: int, directory: Path) -> str | None:
    """A name may hold spaces, parentheses and `.toml`, so it is the shortest that ends in `.toml` and is a file."""
    ends = itertools.islice(_NAME_END.finditer(text, start, start + _LONGEST_PATH), _MOST_ENDS)
    names = [text[start : end.end()] for end in ends]
    return next((name for name in names if os.path.isfile(directory / name)), names[0] if names else None)


def split_remotes(text: str) -> tuple[str, dict[str, str]]:
    """Return a layout in which each NBD URI has become a disk, and the URI of each such node."""
    uris = _URI.findall(text := str(text))
    if not uris:
        return text, {}
    # With a group of its own width in the place of each URI, the tree tells where they are.
    marks = iter(range(_MARK, _MARK + len(uris)))
    marked = read_layout(_URI.sub(lambda _: f"concat:{next(marks)}", text))
    found = list(_marks(marked, ()))
    if len(set(uris)) != len(found):
        raise UsageError("each URI must stand once, for one member; list all members of its group")
    return _URI.sub("disk", text), {name: uris[width - _MARK] for name, width in found}


def _marks(shape: Shape, path: tuple[int, ...]) -> Iterator[tuple[str, int]]:
    if shape.level and shape.level.width >= _MARK:
        yield ".".join(map(str, path)), shape.level.width
    else:
        for index, member in enumerate(shape.members):
            yield from _marks(member, (*path, index))
