"""What this machine can do, and the cure for each gap."""

import resource
from collections.abc import Iterator

import msgspec

from nestraid_bench.workloads.fio import fio_gap
from nestraid_fuse.loop import loop_gap
from nestraid_fuse.mounts import fuse_gap
from nestraid_kernels import IsaError, active_isa, available_isas

_FILES_WANTED = 4096 + 256


class Check(msgspec.Struct):
    name: str
    ok: bool
    detail: str
    available: bool = True
    """Whether the tool or device is there. The check may be `ok` without one that most users do not need."""


def checks() -> Iterator[Check]:
    for name, gap, use in (
        ("FUSE", fuse_gap(), "mount"),
        ("loop devices", loop_gap(), "mount --loop"),
        ("fio", fio_gap(), "fio"),
    ):
        if gap and name == "loop devices":  # An ordinary user never has them.
            yield Check(name, True, f"not available, and needed only for `{use}`: {gap}", available=False)
        else:
            yield Check(name, not gap, gap or f"ready for `nestraid {use}`", available=not gap)
    try:
        isa, best = active_isa(), available_isas()[0]
        yield Check("instructions", isa == best, isa if isa == best else f"{isa}; unset NESTRAID_ISA to use {best}")
    except IsaError as error:
        yield Check("instructions", False, str(error))
    limit = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    enough = not 0 <= limit < _FILES_WANTED
    cure = "" if enough else f"; each disk takes one, so for large arrays raise `ulimit -Hn` to {_FILES_WANTED}"
    yield Check("open files", enough, f"up to {limit:,}{cure}" if limit >= 0 else "no limit")
