"""JSON that can carry any file name.

Python gives each byte of a name that is not UTF-8 as a lone surrogate. msgspec, which is the faster, refuses those;
the standard library writes them as escapes such as \\udcff, and reads them back.
"""

import json
from typing import Any, TypeVar

import msgspec

T = TypeVar("T")


def encode(value: Any) -> bytes:
    try:
        return msgspec.json.encode(value)
    except UnicodeEncodeError:
        return json.dumps(msgspec.to_builtins(value), separators=(",", ":")).encode()


def decode(text: bytes, kind: type[T]) -> T:
    """Raise `msgspec.DecodeError` for anything but JSON of this kind."""
    try:
        return msgspec.json.decode(text, type=kind)
    except msgspec.DecodeError as error:
        try:
            return msgspec.convert(json.loads(text), kind)
        except (ValueError, RecursionError):
            raise error from None
