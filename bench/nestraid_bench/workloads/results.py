"""The figures of a fio run, and the page that shows them."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import msgspec

from nestraid.units import format_duration, format_size
from nestraid_bench.jobs.screening import PERCENTILES
from nestraid_bench.report import Chart, Page, Series, Table

_DEEPEST_BAND = 64
_MOST_JOBS_CHARTED = 12


class Level(msgspec.Struct):
    """The bytes that a level moves to and from its members, for each byte that fio moves."""

    level: str
    read: float
    written: float


class Figures(msgspec.Struct):
    """One row of fio's report: a job, or a group of jobs with `group_reporting`."""

    job: str
    iops: float
    bytes_per_second: float
    latency_us: dict[str, float | None]
    """By percentile; the greatest of reads, writes and trims. None where the job turns the measurement off."""
    depth: int
    """The queue depth at which most requests were sent."""
    seconds: float


class Result(Figures):
    array: str
    layout: str
    chunk: int
    drive: str
    state: str
    failed_disk: str | None
    amplification: list[Level]
    jobs_in_amplification: int
    """The array cannot tell jobs apart, so the rows of one job file share the figure of the whole run."""
    rebuild_rate: float | None = None
    logs: list[str] = []


def directions_of(report: dict[str, Any]) -> list[dict[str, Any]]:
    """Return the parts of a job's report that hold I/O. With `unified_rw_reporting`, fio has added them up."""
    names = ["mixed"] if "mixed" in report else ["read", "write", "trim"]
    return [report[name] for name in names if name in report and report[name]["total_ios"]]


def seconds_of(report: dict[str, Any], processes: int) -> float:
    """Return how long a job did I/O.

    fio times each direction on its own. They run side by side in a mixed job, and one after the other in a job that
    writes and then verifies, so the sum of fio's rates can be one that never occurred. The job's own time, which
    fio adds up over the processes of a group, tells the two cases apart.
    """
    each = [direction["runtime"] for direction in directions_of(report)]
    return float(max(1, *each, min(sum(each), report["job_runtime"] / processes)) / 1000)


def figures_of(
    report: dict[str, Any], name: str, asked_depth: int, processes: int = 1, all_percentiles: bool = False
) -> Figures:
    directions, seconds = directions_of(report), seconds_of(report, processes)
    latency: dict[str, float | None] = dict.fromkeys(PERCENTILES)
    for direction in directions:
        found = direction["clat_ns"].get("percentile") or direction["lat_ns"].get("percentile") or {}
        for percentile, nanoseconds in found.items():
            key = f"{float(percentile):.10g}"
            if nanoseconds and (all_percentiles or key in latency):
                latency[key] = max(latency.get(key) or 0, nanoseconds / 1000)
    # fio counts depths in bands, from each power of two to the next; the last band has no upper end.
    bands = report["iodepth_level"]
    band = int(re.sub(r"\D", "", max(bands, key=bands.get)))
    depth = asked_depth if band <= asked_depth and (asked_depth < 2 * band or band == _DEEPEST_BAND) else band
    iops, rate = (sum(direction[key] for direction in directions) / seconds for key in ("total_ios", "io_bytes"))
    return Figures(name, iops, rate, latency, depth, seconds)


def _milliseconds(microseconds: float | None) -> str:
    return "-" if microseconds is None else f"{microseconds / 1000:{',.0f' if microseconds >= 999e3 else '.3g'}}"


def _row(result: Result, array: str, with_others: bool) -> list[object]:
    traffic = ", ".join(f"{level.read:.2g}+{level.written:.2g}" for level in result.amplification)
    others = (f"{key}%: {_milliseconds(us)}" for key, us in result.latency_us.items() if key not in PERCENTILES)
    return [
        array,
        result.state,
        result.job,
        format_duration(result.seconds),
        f"{result.iops:,.0f}",
        f"{result.bytes_per_second / 1e6:,.1f}",
        "/".join(_milliseconds(result.latency_us[key]) for key in PERCENTILES),
        *[", ".join(others)] * with_others,
        result.depth,
        traffic + " (all jobs)" * (result.jobs_in_amplification > 1),
    ]


def _setting(results: Sequence[Result]) -> str:
    """Say what one array is made of, and what was done to it."""
    first = results[0]
    text = f"{Path(first.array).name} has chunks of {format_size(first.chunk)}. Timing: {first.drive}."
    for state, done in (("degraded", "was taken out"), ("rebuilding", "was rebuilt over and over")):
        if disk := next((result.failed_disk for result in results if result.state == state), None):
            text += f" While {state}, disk {disk} {done}."
    return text


def trial_page(results: Sequence[Result]) -> Page:
    arrays = {r.array: [each for each in results if each.array == r.array] for r in results}
    names = {array: f"{Path(array).name}: {own[0].layout}" for array, own in arrays.items()}
    jobs = list(dict.fromkeys(result.job for result in results))
    others = any(len(result.latency_us) > len(PERCENTILES) for result in results)
    header = ["array", "state", "job", "time", "IOPS", "MB/s", "ms at 50/99/99.9%", *["ms at others"] * others]
    rows = [_row(result, names[result.array], others) for job in jobs for result in results if result.job == job]
    page = Page("fio on nestraid", [Table([*header, "depth", "traffic"], rows), *map(_setting, arrays.values())])
    page.parts.append(
        "Traffic: the bytes that each level, from the top down, reads+writes on its members for each byte that fio "
        "moves."
    )
    if logs := list(dict.fromkeys(log for result in results for log in result.logs)):
        page.parts.append(f"Logs: {', '.join(logs)}")
    for job in jobs[:_MOST_JOBS_CHARTED]:
        for title, unit, value in _CHARTS:
            bars = {array: {r.state: value(r) for r in own if r.job == job} for array, own in arrays.items()}
            series = [Series(names[array], list(bar), list(bar.values()), "bars") for array, bar in bars.items()]
            if any(height for each in series for height in each.y):
                page.parts.append(Chart(f"{job}: {title}", "", unit, series))
    return page


_CHARTS: list[tuple[str, str, Callable[[Result], float]]] = [
    ("throughput", "requests a second (IOPS)", lambda result: result.iops),
    ("99th percentile of latency", "ms", lambda result: (result.latency_us["99"] or 0) / 1000),
]
