"""TOML files that people write, with errors that name the key and the choices."""

import contextlib
import itertools
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from nestraid.errors import UsageError, choose
from nestraid.textfile import read_text

S = TypeVar("S", bound=msgspec.Struct)
MOST_DEPTH = 16
MOST_ITEMS = 100_000
_LONGEST_WORD = 200
# Each closing quote is optional, so that a string without one is scanned only once.
_STRING_OR_COMMENT = re.compile(
    r"""
      \"{3} (?: [^"\\] | \\. | "(?!"") )*+ "{0,5}
    | '{3} (?: [^'] | '(?!'') )*+ '{0,5}
    | " (?: [^"\\\n] | \\[^\n] )*+ "?
    | ' [^'\n]*+ '?
    | \# [^\n]*+
    """,
    re.VERBOSE | re.DOTALL,
)
_TYPES = {
    "array": "a list in square brackets",
    "bool": "true or false",
    "float": "a number",
    "int": "a whole number",
    "object": "a table of keys",
    "str": "text in quotes",
}


@contextlib.contextmanager
def at(place: str) -> Iterator[None]:
    """Put a file's name or a key before the block's errors."""
    try:
        yield
    except UsageError as error:
        raise UsageError(f"{place}: {error}") from None


def read(path: Path, what: str, newest: int) -> dict[str, Any]:
    """Return a file's top table. `what` names its kind, of which this nestraid knows versions up to `newest`."""
    text = read_text(path)
    _check_bounds(text)
    try:
        table = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise UsageError(f"this is not TOML: {error}{_cure(text, error)}") from None
    if isinstance(version := table.get("version", newest), int) and version > newest:
        raise UsageError(
            f"it has {what} version {version}, and this nestraid reads up to {newest}; upgrade nestraid"
        )
    return table


def _check_bounds(text: str) -> None:
    """tomllib recurses for each bracket, and takes quadratic time over a long dotted key or number."""
    bare = _STRING_OR_COMMENT.sub("_", text)
    if sum(map(bare.count, ",.=[{")) > MOST_ITEMS:
        raise UsageError(f"a file may have {MOST_ITEMS:,} keys and values, and this one has more")
    steps = (1 if bracket in "[{" else -1 for bracket in re.findall(r"[][{}]", bare))
    dots = (key.count(".") for key in re.findall(r"[\w. \t-]+", bare))
    if any(depth > MOST_DEPTH for depth in itertools.chain(itertools.accumulate(steps), dots)):
        raise UsageError(f"lists, tables and dotted keys may be nested {MOST_DEPTH} deep, and these go deeper")
    if any(len(word) > _LONGEST_WORD for word in re.findall(r"\w+", bare)):
        raise UsageError(f"a key or a number may have {_LONGEST_WORD} characters, and one here has more")


def _cure(text: str, error: tomllib.TOMLDecodeError) -> str:
    """Name the slips that are hard to see in the line which tomllib points at."""
    place = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(place[1]) - 1 if place else -1].partition("#")[0]
    if re.search("[\u2018\u2019\u201c\u201d\u201e]", line):
        return '; write straight quotes, like "this"'
    if unseen := re.search("[\u00a0\u2000-\u200f\u202f\u3000]", line):
        return f"; the line holds the invisible character U+{ord(unseen[0]):04X}"
    if re.search(r"(?i)= *(true|false)\b", line) and not re.search(r"= *(true|false)\b", line):
        return "; write true and false in small letters"
    if re.search(r"= *\d+,\d+ *$", line):
        return "; write a number with a decimal point, and without commas"
    if re.search(r"= *[\w.][^\"']*$", line):
        return '; text, and a number with a unit, go in quotes, like "64M"'
    return ""


def convert(table: Any, kind: type[S]) -> S:
    if not isinstance(table, dict):
        raise UsageError(f"expected a table of keys, not {table!r}")
    for key in table:
        choose(key, kind.__struct_fields__, "key here")
    try:
        return msgspec.convert(table, kind)
    except msgspec.ValidationError as error:
        cause, _, key = str(error).partition(" - at `$.")
        hint = '; a node is text in quotes, like "1.2"' if key.startswith("node") else ""
        cause = in_plain_words(cause)
        raise UsageError(f"{key.rstrip('`')}: {cause}{hint}" if key else cause) from None


def in_plain_words(cause: str) -> str:
    """Reword one of msgspec's complaints for someone who knows TOML and not Python."""

    def types(match: re.Match[str]) -> str:
        return " or ".join(_TYPES.get(name, name) for name in match[1].split(" | ") if name != "null")

    if missing := re.fullmatch(r"Object missing required field (.*)", cause):
        return f"the key {missing[1]} is missing"
    if not cause.startswith("Expected"):
        return cause.replace("Invalid enum value", "there is no choice")
    cause = re.sub(r"`([^`]*)`", types, cause).replace(", got", ", but found").replace("Expected", "expected")
    return cause.replace(">=", "of at least").replace("<=", "of at most")
