"""The one reader of text files that people write: of bounded size, and in whatever encoding their editor chose."""

import codecs
import os
from pathlib import Path

from nestraid.errors import UsageError
from nestraid.units import format_size

MOST_BYTES = 1 << 20

_MARKS = {  # UTF-32's little-endian mark begins with UTF-16's, so it comes first.
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_TEXT = {
    (b"PK\3\4", b"\xd0\xcf\x11\xe0"): "a workbook, a document or an archive; save it as plain text or CSV",
    (b"\x1f\x8b", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd"): "compressed; unpack it first",
    (b"{\\rtf",): "rich text; save it as plain text",
}
_END_OF_FILE = "\x1a"
"""Some DOS tools end a file with it."""


def read_text(path: Path, most_bytes: int = MOST_BYTES, *, any_code_page: bool = False) -> str:
    """Return a file's text with `\\n` for each line end. The errors do not name the file.

    UTF-8, UTF-16 and UTF-32 are recognised. Which legacy code page a file is in cannot be known, so such a file is
    refused. Where only its ASCII matters, `any_code_page` puts U+FFFD for the other characters instead.
    """
    raw = _read_bytes(path, most_bytes)
    for starts, kind in _NOT_TEXT.items():
        if raw.startswith(starts):
            raise UsageError(f"this is {kind}")
    encoding = encoding_of(raw)
    try:
        text = raw.decode(encoding, "replace" if any_code_page else "strict")
    except UnicodeDecodeError as error:
        line = _with_plain_line_ends(error.object[: error.start].decode(encoding, "replace")).count("\n") + 1
        raise UsageError(f"line {line} is not {encoding.upper()}; save the file as UTF-8") from None
    # Files that were joined have a byte-order mark at each seam.
    text = _with_plain_line_ends(text).replace("\n\ufeff", "\n").lstrip("\ufeff").rstrip("\0")
    if "\0" in text:
        raise UsageError("this is not a text file: it holds zero bytes")
    body, mark, rest = text.rpartition(_END_OF_FILE)
    return body if mark and not rest.strip() else text


def _read_bytes(path: Path, most_bytes: int) -> bytes:
    """A pipe or a device tells no size, so the limit is applied to what is read."""
    if "\0" in str(path) or not os.path.exists(path) or path.is_dir():
        raise UsageError("there is no such file")
    try:
        with path.open("rb") as file:
            raw = file.read(most_bytes + 1)
    except OSError as error:
        raise UsageError(f"it cannot be read: {error.strerror}") from None
    if len(raw) > most_bytes:
        raise UsageError(f"a file of this kind may hold {format_size(most_bytes)}, and this one is larger")
    return raw


def encoding_of(raw: bytes) -> str:
    """Return the encoding of a file that begins with these bytes."""
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte beside each ASCII character.
    even, odd = raw[0:200:2].count(0), raw[1:200:2].count(0)
    if abs(even - odd) > len(raw[:200]) // 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def _with_plain_line_ends(text: str) -> str:
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
