"""Fit the jobs' offsets and sizes to an array.

Jobs share the array, as they would share a device. There is one exception. Plain fio gives each job that names no
file a file of its own, and jobs that verify their data would fail if others wrote over it. So where any job
verifies, the array is divided into equal parts, one for each file that plain fio would use.

For the same reason, ranges that the file keeps apart must stay apart when they are made to fit: cutting each on its
own would lay them over one another, and fio would blame the array for the wrong bytes. So verifying jobs at
different offsets of one file are scaled down together, and a job's copies get no more than the step between them.
"""

import contextlib
import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from nestraid.errors import UsageError
from nestraid.tomlfile import at
from nestraid.units import format_size
from nestraid_bench.jobs.options import TARGETS
from nestraid_bench.jobs.screening import Job
from nestraid_bench.jobs.traces import Extent
from nestraid_bench.jobs.values import whole_number

_ALIGNMENT = 4096
_GEOMETRY = ("offset", "offset_align", "offset_increment", "size", "filesize")


@dataclass(frozen=True)
class Room:
    limit: int
    """No job reaches beyond this offset."""
    usual: int
    """The size of a job that gives none."""


@dataclass
class Placement:
    options: list[dict[str, str | None]] = field(default_factory=list)
    """Those of each job, with the offsets and sizes in bytes."""
    notes: list[str] = field(default_factory=list)
    reach: int = 0
    """The end of the last byte that a job may touch."""


class _Span(NamedTuple):
    """What a job asks for, in bytes. Each further copy of the job begins `step` further on."""

    offset: int
    step: int
    size: int
    """0 if the job gives none."""


def place(jobs: Sequence[Job], room: Room) -> Placement:
    placement, parts, count = Placement(), dict[Hashable, int](), 0
    on_files = [job for job in jobs if not job.trace and job.engine != "cpuio"]
    if any(job.verifies for job in on_files):
        for job in on_files:
            if _file_of(job) not in parts:
                parts[_file_of(job)] = count
                count += job.copies if _has_own_files(job) else 1
    length = _aligned(room.limit // max(1, count))
    if count > 1:
        placement.notes.append(f"the jobs verify {count} files, so each gets {format_size(length)} of the array")
    scaled: dict[str, _Span] = {}
    for file in parts:
        scaled |= _scaled_together([job for job in on_files if _file_of(job) == file], length, placement)
    for job in jobs:
        options = {key: value for key, value in job.options.items() if key not in _GEOMETRY}
        if job.trace:
            fitted = _fit_trace(job, job.trace, room.limit, placement)
        elif job.engine == "cpuio":
            fitted = {}
        else:
            apart = count > 1 and _has_own_files(job)
            start = parts.get(_file_of(job), 0) * length
            span = scaled.get(job.tag) or _span_of(job, length)
            fitted = _fit(job, span, start, length, length * apart, room.usual, placement)
        placement.options.append(options | {key: str(value) for key, value in fitted.items()})
    return placement


def _has_own_files(job: Job) -> bool:
    return not any(key in job.settings for key in TARGETS if key != "directory")


def _file_of(job: Job) -> Hashable:
    """Plain fio names a job's own file after the job, so two jobs of one name share theirs."""
    return (job.name, job.copies) if _has_own_files(job) else tuple(job.text(key) for key in TARGETS)


def _aligned(size: int) -> int:
    return size - size % _ALIGNMENT


def _amount(job: Job, key: str, whole: int) -> int:
    """Return an offset or a size in bytes, or 0 if the job gives none. Of a range, the upper end counts."""
    if key not in job.settings:
        return 0
    text = job.text(key)
    if key == "filesize" and not text.startswith("("):
        text = re.split("[-:]", text)[-1]
    with at(f"{job.settings[key].place}: {key}"):
        if text.endswith("%"):
            return _aligned(whole * whole_number(text[:-1]) // 100)
        if not text.lower().endswith("z"):
            return whole_number(text, job.kb_base)
        zones = whole_number(text[:-1])
    return zones * job.number("zonesize", 0)


def _largest_block(job: Job) -> int:
    largest = 0
    for item in re.split("[-,:]", ",".join(job.text(key) for key in ("bs", "bsrange", "bssplit"))):
        with contextlib.suppress(UsageError):  # It is empty, or fio will name the mistake.
            largest = max(largest, whole_number(item.partition("/")[0].strip(), job.kb_base))
    return largest or 4096


def _files(job: Job, whole: int) -> int:
    return _amount(job, "filesize", whole) * max(1, job.number("nrfiles", 1))


def _span_of(job: Job, whole: int) -> _Span:
    """`whole` is what a percentage is taken of."""
    offset, step, size = (_amount(job, key, whole) for key in ("offset", "offset_increment", "size"))
    offset += -offset % max(1, job.number("offset_align", 1))
    if files := _files(job, whole):
        size = max(_largest_block(job), files - offset)
    elif job.text("size").endswith("%"):  # On a real disk, any percentage holds a block.
        size = max(_largest_block(job), size)
    return _Span(offset, step, size)


def _scaled_together(jobs: Sequence[Job], length: int, placement: Placement) -> dict[str, _Span]:
    """Return, by tag, the spans of one file's jobs if they lie at different offsets and reach beyond `length`."""
    spans, block = [_span_of(job, length) for job in jobs], max(map(_largest_block, jobs))
    whole = max(
        span.offset + (job.copies - 1) * span.step + (span.size or _largest_block(job))
        for job, span in zip(jobs, spans, strict=True)
    )
    if whole <= length or len({span.offset for span in spans}) == 1:
        return {}

    def down(place: int) -> int:
        return place * length // whole // block * block

    scaled, reach = {}, f"the jobs verify ranges that reach {format_size(whole)}"
    for job in jobs:
        offset, step, size = _span_of(job, whole)
        new = _Span(down(offset), down(step), down(offset + size) - down(offset))
        if size <= step:
            new = new._replace(size=min(new.size, new.step))
        if size and not new.size:
            raise UsageError(f"{reach}, and scaled down, that of {job.name} holds no block; use a larger array")
        scaled[job.tag] = new
    placement.notes.append(f"{reach}, so their offsets and sizes are scaled down to fit {format_size(length)}")
    return scaled


def _fit(
    job: Job, span: _Span, start: int, length: int, stride: int, usual: int, placement: Placement
) -> dict[str, int]:
    """Keep a job within `length` bytes from `start`. Each further copy has those `stride` bytes further on."""

    def changed(key: str, value: int) -> int:
        setting = job.settings[key]
        cause = f"the job has {format_size(length)} of the array"
        placement.notes.append(f"{setting.place}: {setting} is cut to {format_size(value)}, since {cause}")
        return value

    fitted, others, block = {}, job.copies - 1, _largest_block(job)
    (offset, step, size), files = span, _files(job, length)
    # With both, `filesize` is the range, and `size` the amount of I/O within it.
    if 0 < (amount := _amount(job, "size", length)) < files and "io_size" not in job.settings:
        fitted["io_size"] = amount
    needed = block * (job.copies if step else 1)
    if needed > length:
        blocks = f"its blocks of {format_size(block)} need {format_size(needed)}"
        raise UsageError(
            f"the job {job.name} has {format_size(length)} of the array, and {blocks}; use a larger array"
        )
    if offset + needed > length:
        offset = changed("offset", 0)
    if offset + others * step + block > length:
        step = changed("offset_increment", (length - offset) // job.copies // block * block)
    left = length - offset - others * step
    if others and block <= step and 0 < size <= span.step:
        left = min(left, step)
    if size > left:
        size = changed("filesize" if files else "size", left)
    size = size or min(left, max(usual, block))
    placement.reach = max(placement.reach, start + offset + others * (step + stride) + size)
    return fitted | {"offset": start + offset, "offset_increment": (step + stride) * bool(others), "size": size}


def _fit_trace(job: Job, trace: Extent, length: int, placement: Placement) -> dict[str, int]:
    """A trace of a larger device keeps its order, lengths and timing, and its offsets are scaled down."""
    scale, fitted = max(1, job.number("replay_scale", 1)), {}
    setting, end = (
        job.settings["read_iolog"],
        trace.end if scale == 1 else trace.last_offset // scale + trace.longest,
    )
    if end > length:
        if trace.longest >= length:
            raise UsageError(f"{setting.place}: a request of {format_size(trace.longest)} does not fit the array")
        scale = -(-trace.last_offset // (length - trace.longest))
        if scale >= 1 << 31:
            raise UsageError(f"{setting.place}: the trace reaches {format_size(end)}; use a larger array")
        fitted = {"replay_scale": scale, "replay_align": job.number("replay_align", _ALIGNMENT)}
        placement.notes.append(
            f"{setting.place}: the trace reaches {format_size(trace.end)}, so its offsets are divided by "
            f"{scale:,} to fit {format_size(length)}"
        )
    placement.reach = max(placement.reach, min(end, length))
    return fitted
