"""Compile with numba, cached on disk where a directory is writable, and reach raw memory."""

import contextlib
import functools
import hashlib
import logging
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import event
from numba.extending import intrinsic

_I64 = ir.IntType(64)
_log = logging.getLogger("nestraid.kernels")
_log.addHandler(logging.NullHandler())


class _Announcer(event.Listener):  # type: ignore[misc]
    def on_start(self, _: Any) -> None:
        _announce()

    def on_end(self, _: Any) -> None:
        """Only the start matters."""


@functools.cache
def _announce() -> None:
    _log.warning("compiling for this CPU, once; that takes some seconds")


def announcing() -> contextlib.AbstractContextManager[Any]:
    """Say so if the block has to compile, and finds nothing in the cache."""
    listening: contextlib.AbstractContextManager[Any] = event.install_listener("numba:run_pass", _Announcer())
    return listening


def compiled(
    decorator: Callable[..., Any], signature: Any, function: Any, variant: str = "", uses: Iterable[str] = ()
) -> Any:
    """Return `function` under numba's `decorator`.

    numba keys its cache on the function's name and its own file alone. So the name is made to
    carry the `variant` and a digest of this file and the files in `uses`.
    """
    digest = hashlib.sha256(b"".join(Path(file).read_bytes() for file in (__file__, *uses))).hexdigest()
    function.__qualname__ = f"{function.__name__}_{variant.replace('-', '_')}_{digest[:12]}"
    with announcing():
        try:
            return decorator(signature, cache=True)(function)
        except (RuntimeError, OSError):  # No directory takes the cache.
            return decorator(signature, cache=False)(function)


def _at(element: Any) -> Any:
    def typer(_context: Any, address: Any) -> Any:
        pointer = types.CPointer(element)

        def emit(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            return builder.inttoptr(arguments[0], context.get_value_type(pointer))

        return pointer(types.int64), emit

    return intrinsic(typer)


words_at = _at(types.int64)
halves_at = _at(types.uint32)
bytes_at = _at(types.uint8)


def _call_kernel(_context: Any, kernel: Any, table: Any, sources: Any, outputs: Any, length: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [_I64] * 4)
        builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), arguments[1:])

    return types.void(*[types.int64] * 5), emit


# Other compiled code calls a kernel by its address, so its own cache is the same for every ISA.
call_kernel = intrinsic(_call_kernel)
