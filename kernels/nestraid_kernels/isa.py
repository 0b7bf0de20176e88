"""Which instruction set the kernels use."""

import functools
import os

# Fastest first, each with the LLVM features that it needs.
_NEEDS = {
    "gfni": {"gfni", "avx512f", "avx512bw"},
    "gfni-avx2": {"gfni", "avx2"},
    "avx512": {"avx512f", "avx512bw"},
    "avx2": {"avx2"},
    "neon": {"neon"},
    "portable": set(),
}


class IsaError(ValueError):
    """The instruction set asked for is unknown, or this CPU lacks it."""


@functools.cache
def cpu_features() -> frozenset[str]:
    """Return the features that numba compiles for: the host's, unless its settings narrow them."""
    from numba.core import codegen, config

    features = codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
    return frozenset(name[1:] for name in features.split(",") if name.startswith("+"))


def available_isas() -> list[str]:
    """Return the instruction sets that this CPU can run, fastest first."""
    return [name for name, needs in _NEEDS.items() if needs <= cpu_features()]


def active_isa(wanted: str | None = None) -> str:
    """Return `wanted`, else the value of NESTRAID_ISA, else the fastest set of this CPU."""
    available = available_isas()
    name = (wanted or os.environ.get("NESTRAID_ISA") or available[0]).lower().replace("avx-512", "avx512")
    if name not in available:
        cause = "is not on this CPU" if name in _NEEDS else "is unknown"
        raise IsaError(f"instruction set {name!r} {cause}; set NESTRAID_ISA to one of {', '.join(available)}")
    return name
