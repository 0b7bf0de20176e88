"""TOML files that people write, with errors that name the key and the choices."""

import codecs
import contextlib
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from nestraid.errors import UsageError, choose

S = TypeVar("S", bound=msgspec.Struct)


@contextlib.contextmanager
def at(place: str) -> Iterator[None]:
    """Put a file's name or a key before the block's errors."""
    try:
        yield
    except UsageError as error:
        raise UsageError(f"{place}: {error}") from None


def text_of(path: Path) -> str:
    """Read UTF-8, or UTF-16 with its mark, with any line ends."""
    if not path.exists() or path.is_dir():
        raise UsageError("there is no such file")
    raw = path.read_bytes()
    encoding = "utf-16" if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    try:
        return raw.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise UsageError(f"line {line} is not {encoding.removesuffix('-sig')}; save the file as UTF-8") from None


def read(path: Path, what: str, newest: int) -> dict[str, Any]:
    try:
        table = tomllib.loads(text_of(path))
    except tomllib.TOMLDecodeError as error:
        raise UsageError(f"this is not TOML: {error}") from None
    if isinstance(version := table.get("version", newest), int) and version > newest:
        raise UsageError(
            f"it has {what} version {version}, and this nestraid reads up to {newest}; upgrade nestraid"
        )
    return table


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
        raise UsageError(f"{key.rstrip('`')}: {cause}{hint}" if key else cause) from None
