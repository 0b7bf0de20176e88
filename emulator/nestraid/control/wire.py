"""The control protocol: one JSON line in; progress lines and one result or error line out."""

import contextlib
from pathlib import Path
from typing import Any

import msgspec

from nestraid import errors, jsontext
from nestraid.devices.nbdwire import short_path

SOCKET_NAME = "control.sock"
VERSION = 1
LONGEST_REQUEST = 1 << 20


class Request(msgspec.Struct):
    version: int
    method: str
    args: list[Any] = []
    kwargs: dict[str, Any] = {}
    progress: bool = False


class Failure(msgspec.Struct):
    kind: str
    message: str
    errno: int | None = None
    ranges: list[tuple[int, int]] = []

    @classmethod
    def of(cls, error: Exception) -> "Failure":
        code, ranges = getattr(error, "errno", None), getattr(error, "ranges", [])
        return cls(type(error).__name__, errors.describe(error), code, ranges)

    def error(self) -> Exception:
        if self.kind == "DataLoss":
            return errors.DataLoss(self.ranges)
        if self.kind in ("UsageError", "ArrayBusy", "PowerCut"):
            error: Exception = getattr(errors, self.kind)(self.message)
            return error
        return OSError(self.errno, self.message) if self.errno else errors.NestraidError(self.message)


class Reply(msgspec.Struct, omit_defaults=True):
    progress: tuple[int, int] | None = None
    failure: Failure | None = None
    result: Any = None


def line(message: Request | Reply) -> bytes:
    return jsontext.encode(message) + b"\n"


def socket_path(directory: Path) -> contextlib.AbstractContextManager[str]:
    return short_path(directory / SOCKET_NAME)
