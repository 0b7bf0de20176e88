"""What compiled code needs to reach records, the C library, and other compiled code by its address."""

import ctypes
import functools
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, register_jitable

from nestraid_kernels.jit import compiled, halves_at

F = TypeVar("F", bound=Callable[..., Any])
R = TypeVar("R", bound=ctypes.Structure)

INT, LONG = types.int32, types.int64
_I64 = ir.IntType(64)
_OPTIONS = {"error_model": "numpy", "_nrt": False}
"""No exceptions and no reference counts: this code allocates nothing."""


def jitable(function: F) -> F:
    """Let compiled code call a function."""
    return cast(F, register_jitable(no_cfunc_wrapper=True, **_OPTIONS)(function))


def c_function(name: str, result: Any, *arguments: Any) -> Callable[..., int]:
    return cast(Callable[..., int], types.ExternalFunction(name, result(*arguments)))


def record_at(kind: type[R]) -> Callable[[int, int], R]:
    """Return a function for compiled code, from the address of some records and an index to one of them."""
    fields = numba.from_dtype(np.dtype(kind))

    def typer(_context: Any, address: Any, index: Any) -> Any:
        def emit(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            offset = builder.mul(arguments[1], _I64(ctypes.sizeof(kind)))
            return builder.inttoptr(builder.add(arguments[0], offset), context.get_value_type(fields))

        return fields(LONG, LONG), emit

    return cast(Callable[[int, int], R], intrinsic(typer))


def _address_of(_context: Any, record: Any) -> Any:
    return LONG(record), lambda _context, builder, _signature, arguments: builder.ptrtoint(arguments[0], _I64)


address_of: Callable[[ctypes.Structure], int] = intrinsic(_address_of)


def _call(_context: Any, function: Any, arguments: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, given: Any) -> Any:
        kind = ir.FunctionType(_I64, [_I64] * len(arguments))
        words = [builder.extract_value(given[1], index) for index in range(len(arguments))]
        return builder.call(builder.inttoptr(given[0], kind.as_pointer()), words)

    return LONG(LONG, types.UniTuple(LONG, len(arguments))), emit


call: Callable[[int, tuple[int, ...]], int] = intrinsic(_call)
"""Call an `Entry` by its address. The caller's code then holds no copy of it, and compiles that much sooner."""

_errno_location = c_function("__errno_location", LONG)


@jitable
def last_errno() -> int:
    return int(halves_at(_errno_location())[0])


class Entry:
    """A compiled function from int64 to int64, which lets go of the GIL.

    `call` is the bare function: numba's dispatcher, or ctypes, would add a microsecond to each call.
    """

    def __init__(self, function: Any, uses: Iterable[str] = (), holds_gil: bool = False) -> None:
        arguments = (LONG,) * function.__code__.co_argcount
        sources = [*map(str, sorted(Path(__file__).parent.glob("*.py"))), *uses]
        decorator = functools.partial(numba.njit, nogil=not holds_gil, **_OPTIONS)
        result = compiled(decorator, LONG(*arguments), function, uses=sources).overloads[arguments]
        self.call: Callable[..., int] = result.entry_point
        self.address: int = types.CompileResultWAP(result).__wrapper_address__()
