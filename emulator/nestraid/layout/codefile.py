"""Layouts that name a code's file. The code is spelt out in their place, so an array never needs the file again."""

import re
from pathlib import Path

import msgspec

from nestraid import tomlfile
from nestraid.errors import UsageError
from nestraid.layout.kinds.custom import pattern_of, spelt
from nestraid.layout.level import Wrong, require
from nestraid.layout.notation import Shape, parse

VERSION = 1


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
    """Parse a layout from a user, in which `code:FILE.toml` may stand for a group."""
    if (whole := re.fullmatch(r"(?is)code:(.+\.toml)", str(text))) and ".toml" not in whole[1][:-5]:
        return parse(_spell(directory / whole[1]))  # This form takes any name, parentheses too.
    files = re.compile(r"\bcode:([^()]+?\.toml)(?=$|[\s()])", re.IGNORECASE)
    return parse(files.sub(lambda match: _spell(directory / match[1]), str(text)))
