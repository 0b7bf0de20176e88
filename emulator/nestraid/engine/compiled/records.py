"""The records that Python and compiled code share. Every field is an int64; an address is one too."""

import ctypes
from typing import TypeVar

WORD = 8


class Record(ctypes.Structure):
    """Python uses an instance as it is. Compiled code gets the same fields from `memory.record_at`."""

    @property
    def address(self) -> int:
        return ctypes.addressof(self)


R = TypeVar("R", bound=type[Record])


def record(kind: R) -> R:
    kind._fields_ = [(name, ctypes.c_int64) for name in kind.__annotations__]
    return kind


Pthread = ctypes.c_int64 * 16
"""Room for a pthread mutex or condition. Zeros are a fresh one."""

# What a program runs on.


@record
class Geometry(Record):
    """What is fixed for an array's life."""

    chunk: int
    data_offset: int
    file_size: int
    disks: int
    """The address of a `DiskEntry` for each disk."""
    bands: int
    """The address of a `BandEntry` for each band."""
    coding_kernel: int
    sums_offset: int
    """0 without checksums, and then the next three are not used."""
    crc_kernel: int
    sum_of_zeros: int
    notes_offset: int
    """0 where no notes of checksums are kept."""
    reserved: int
    """The address of a direct-mapped cache of the granules of member files that are known to be allocated."""


GRANULE_BITS = 16
RESERVED_WORDS = 1 << 20
SCATTER = 648_047
"""Times a disk's serial, where its granules start in that cache."""


@record
class DiskEntry(Record):
    """The counters may miss calls that race."""

    fd: int
    serial: int
    unflushed: int
    reads: int
    writes: int
    bytes_read: int
    bytes_written: int
    head: int
    """Where its last transfer ended."""
    allocated: int
    """The file offset up to which it has no holes."""
    fences: int
    """The address of the rising bounds of the ranges in its data area that only Python may touch."""
    fence_bounds: int


@record
class BandEntry(Record):
    """A band's disk, and its `Placing` there."""

    disk: int
    start: int
    stride: int


@record
class Run(Record):
    """One run of a program: on `width` bytes of each chunk, from band offset `start`."""

    program: int
    user: int
    """The address of the caller's buffer 0."""
    start: int
    width: int
    plan: int
    """This and `turn` only within a compiled request: the address of its `PlanEntry`."""
    turn: int
    """The cell whose turn among its copies it has taken, or -1."""


READ, SUM, VERIFY, RESERVE, WRITE = 1, 2, 4, 8, 16
"""The phases of a program, as bits."""
READ_FAILED, NOT_ZERO, NO_FALLOCATE, WRITE_FAILED = -1, -2, -3, -4
"""A run returns 0, one of these, or errno if the host lacks space."""


@record
class Workspace(Record):
    """The memory of one thread."""

    sums: int
    """The address of `SUMS_BYTES` for checksums."""
    vectors: int
    """The address of room for the buffers of one system call or one sum."""
    py_buffer: int
    """The address of room for a `Py_buffer`."""
    scratch: int
    scratch_bytes: int
    runs: int
    """The address of `MOST_RUNS` runs."""
    wanted: int
    """The address of a `PlanEntry` whose key the last request has looked up."""
    ticket: int
    """While a write is left half done: its claim."""
    unfinished: int
    """And its run."""


SUMS_BYTES = 1 << 17
MOST_RUNS = 64


def scratch_pitch(width: int) -> int:
    """Return the distance between scratch buffers, which start on cache lines."""
    return width + -width % 64


# What a compiled request needs beyond that.


@record
class Claim(Record):
    """A hold on the stripes from `start` up to `end`."""

    start: int
    end: int
    exclusive: int
    holder: int
    ticket: int
    """Compiled requests count up from 1. Python gives its own claims negative ones."""


BY_PYTHON, BY_COMPILED, BY_UNFINISHED = range(3)
MOST_CLAIMS = 4096


@record
class PlanEntry(Record):
    """The first `KEY_WORDS` fields are its key. They are what `Planner.plan` is given."""

    writing: int
    phase: int
    stripes: int
    damage: int
    """A number that Python has given to one `Damage`."""
    zone: int
    first: int
    count: int
    pick: int
    """Which of a mirror's copies it reads, or -1."""
    program: int
    """0 if the request is Python's, or if there are `choices`."""
    choices: int
    """For a read from a mirror with pick -1: how many picks there are."""
    scratch_buffers: int
    misses: int
    """Whether it leaves some absent or stale chunk behind."""
    missed: int
    """The address of a band and a stripe's number for each of those that is absent."""
    missed_count: int
    bytes_served: int
    """The sum of the widths of its runs."""


KEY_WORDS = 8
PLAN_SLOTS = 1 << 15


@record
class ZoneEntry(Record):
    start: int
    end: int
    first_cell: int
    cells: int
    read_batch: int
    """The most stripes in one plan."""
    write_batch: int


@record
class Stretch(Record):
    """The band offsets with one damage, from the end of the stretch before."""

    end: int
    damage: int


@record
class Miss(Record):
    band: int
    start: int
    end: int


MOST_MISSES = 1024


@record
class Exchange(Record):
    """All that the compiled requests of an array share. They use it only under `mutex`."""

    mutex: int
    changed: int
    """The addresses of a pthread mutex, and of a condition that is signalled when a claim ends."""
    waiters: int
    claims: int
    """The address of the claims, in order of arrival."""
    claim_count: int
    tickets: int
    execute: int
    """The address of `program.execute`."""
    geometry: int
    size: int
    grain: int
    """What a request's offset and length must be multiples of."""
    period: int
    span: int
    zones: int
    plans: int
    """The address of a hash table of addresses of `PlanEntry`."""
    allowed: int
    """The kinds of request that may start, as bits. While it is 0, Python may change all that follows."""
    stretches: int
    stretch_count: int
    region: int
    marks: int
    """The address of `mark_bytes` for each region, with a bit for each band that is marked there."""
    mark_bytes: int
    recent: int
    """The address of a byte for each region, which a write sets."""
    miss_log: int
    misses_logged: int
    misses_promised: int
    """Those, and the ones that requests under way will log."""
    read_policy: int
    read_seed: int
    turns: int
    """The address of a count of reads for each cell."""


ENGINE_READ, ENGINE_WRITE, FRONT_READ, FRONT_WRITE, RECORDED_WRITE, MISSING_WRITE = 1, 2, 4, 8, 16, 32
"""Those of `Engine.transfer`, and those that go past whatever stands above the engine: from a *front* (the mount,
the NBD server, or `Array` itself), or from one that goes on to record them. The last bit allows writes that some
disk misses.
"""
WRITES = ENGINE_WRITE | FRONT_WRITE | RECORDED_WRITE

DONE, DECLINED, PAUSED, NO_PLAN, UNFINISHED = range(5)
"""How a compiled request ends. Only after the last does Python owe it anything."""
