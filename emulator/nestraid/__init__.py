"""nestraid: nested RAID over backing files. The names below are the public interface."""

from typing import TYPE_CHECKING, Any

from nestraid.errors import ArrayBusy, DataLoss, NestraidError, PowerCut, UsageError

if TYPE_CHECKING:
    from nestraid.array import Array

__all__ = ["Array", "ArrayBusy", "DataLoss", "NestraidError", "PowerCut", "UsageError"]


def __getattr__(name: str) -> Any:
    # Loaded on demand, so that the layouts and `--help` do not pay for the engine.
    if name == "Array":
        from nestraid.array import Array

        return Array
    raise AttributeError(f"module 'nestraid' has no attribute {name!r}")
