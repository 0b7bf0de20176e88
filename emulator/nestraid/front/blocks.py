"""What a front needs of the array behind it."""

import errno
from typing import TYPE_CHECKING, Any, Protocol

from nestraid.array import Array, backend_of
from nestraid.environment import log
from nestraid.errors import NestraidError
from nestraid.session import Session

if TYPE_CHECKING:
    from nestraid.engine.compiled_path import CompiledPath


class Blocks(Protocol):
    """An `Array`, or something that passes its requests on to one."""

    size: int
    read_only: bool

    @property
    def running(self) -> bool: ...

    def read(self, offset: int, length: int) -> bytes: ...

    def write(self, offset: int, data: Any) -> None: ...

    def flush(self) -> None: ...


def compiled_path_of(blocks: Blocks) -> "CompiledPath | None":
    """Return the way by which compiled code may go past `blocks`, if there is one."""
    backend = backend_of(blocks) if isinstance(blocks, Array) else None
    return backend.engine.compiled if isinstance(backend, Session) else None


def errno_of(failure: Exception) -> int:
    """Return what to answer a request that has raised this."""
    if isinstance(failure, OSError):
        return failure.errno or errno.EIO
    log.error("a request failed: %s", failure, exc_info=not isinstance(failure, NestraidError))
    return errno.EIO
