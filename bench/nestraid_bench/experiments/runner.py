"""Run a scenario: its workload and timeline, a final check of everything, and the verdict."""

import contextlib
import random
import tempfile
import threading
from collections.abc import Callable, Iterator
from pathlib import Path

import msgspec

from nestraid import DataLoss, NestraidError, UsageError, jsontext
from nestraid.environment import Clock, VirtualClock
from nestraid.environment import log as messages
from nestraid.errors import describe
from nestraid.units import parse_duration, parse_size
from nestraid_bench.experiments.scenario import Expect, Scenario, Workload, steps_out_of_order
from nestraid_bench.experiments.subject import Event, Subject
from nestraid_bench.experiments.timeline import Timeline
from nestraid_bench.workloads.fio import fio_gap
from nestraid_fuse.mounts import fuse_gap

LOG_VERSION = 1


class Verdict(msgspec.Struct):
    passed: bool
    failures: list[str]
    layout: str
    seed: int
    operations: int
    wrong_bytes: int
    failed_requests: int
    lost_bytes: int
    mismatches: int
    state: str
    slowest_request: float
    warnings: list[str] = []
    read_amplification: float | None = None
    """The disks' bytes that the final read of everything took, for each of the array's."""


def check_tools(scenario: Scenario) -> None:
    if scenario.workload.fio_job and (gap := fuse_gap() or fio_gap()):
        raise NestraidError(gap)


@contextlib.contextmanager
def event_log(path: Path) -> Iterator[Callable[[Event], object]]:
    """Yield a function that appends an event as a line of JSON. Only an older log is overwritten."""
    if path.is_file():
        with path.open("rb") as old:
            if old.read(8) not in (b"", b'{"time":'):
                raise UsageError(f"{path} exists and is no event log; give --log another file")
    with path.open("wb") as file:
        yield lambda event: file.write(jsontext.encode(event) + b"\n")


def run(scenario: Scenario, log: Callable[[Event], object], directory: Path | None = None) -> Verdict:
    """With `directory` the array is made there and kept."""
    job = scenario.workload.fio_job
    with tempfile.TemporaryDirectory(prefix="nestraid-run-") as scratch:
        clock = Clock() if job else VirtualClock()
        subject = Subject(directory or Path(scratch, "array"), scenario.seed, clock, log, **scenario.geometry)
        with contextlib.closing(subject):
            subject.force = scenario.force
            subject.emit("started", version=LOG_VERSION, layout=subject.array.layout, seed=scenario.seed)
            for name, nodes in scenario.domains.items():
                subject.array.define_domain(name, *nodes)
            timeline = Timeline(subject, scenario.timeline)
            failures, amplification = timeline.failures, None
            if scenario.workload.fill:
                subject.fill()
            try:
                if job:
                    from nestraid_bench.experiments.mounted import run_fio

                    run_fio(subject, timeline, scenario.workload, Path(scratch, "mount").resolve())
                else:
                    _built_in(subject, timeline, scenario.workload, random.Random(scenario.seed))
                timeline.finish()
                slowest = subject.slowest_request
                amplification = _final_check(subject, timeline)
            except NestraidError as error:
                slowest = subject.slowest_request
                failures.append(f"the run stopped: {describe(error).replace(str(subject.array.path), 'the array')}")
            status = subject.array.status()
            verdict = Verdict(
                passed=False,
                failures=failures,
                layout=status.layout,
                seed=scenario.seed,
                operations=subject.operations,
                wrong_bytes=subject.wrong_bytes,
                failed_requests=subject.failed_requests,
                lost_bytes=status.lost_bytes,
                mismatches=timeline.mismatches,
                state=status.state,
                slowest_request=round(slowest, 6),
                read_amplification=amplification,
                warnings=steps_out_of_order(scenario.timeline) + timeline.faults_never_fired(),
            )
            for warning in verdict.warnings:
                messages.warning("warning: %s", warning)
            verdict.failures += _unmet(scenario.expect, verdict, subject)
            verdict.passed = not verdict.failures
            subject.emit("verdict", **msgspec.structs.asdict(verdict))
    return verdict


def _built_in(subject: Subject, timeline: Timeline, workload: Workload, rng: random.Random) -> None:
    sizes = parse_size(workload.min_size), parse_size(workload.max_size)
    interval, never = parse_duration(workload.interval), threading.Event()
    while subject.operations < workload.operations:
        timeline.advance()
        subject.operations += 1
        least, most = (min(subject.size, size) for size in sizes)
        length = rng.randint(least, most)
        offset = rng.randint(0, subject.size - length)
        if least == most:
            offset -= offset % length
        with subject.surviving(), contextlib.suppress(DataLoss):
            if rng.random() < workload.read_share:
                subject.read(offset, length)
            else:
                subject.write_noise(offset, length)
            if workload.flush_every and not subject.operations % workload.flush_every:
                subject.flush()
        subject.clock.wait(interval, never)


def _final_check(subject: Subject, timeline: Timeline) -> float:
    """Return the read amplification."""

    def bytes_read() -> int:
        return sum(member.bytes_read for member in subject.array.status().members)

    while True:  # A power cut may still be pending.
        with subject.surviving():
            before = bytes_read()
            subject.read_all()
            amplification = (bytes_read() - before) / subject.size
            timeline.mismatches += subject.array.scrub().mismatches
            if subject.array.running:
                return amplification


def _unmet(expect: Expect, verdict: Verdict, subject: Subject) -> list[str]:
    unmet = []
    for what, expected, count in (
        ("wrong bytes", expect.wrong_bytes, verdict.wrong_bytes),
        ("requests that fail for lost data", expect.data_loss, verdict.failed_requests),
        ("mismatches", expect.mismatches, verdict.mismatches),
    ):
        if expected is not None and expected != bool(count):
            unmet.append(f"expected {'some' if expected else 'no'} {what}, and saw {count}")
    if expect.state not in (None, verdict.state):
        unmet.append(f"expected the array to end {expect.state}, and it is {verdict.state}")
    if expect.max_lost_bytes is not None and verdict.lost_bytes > parse_size(expect.max_lost_bytes):
        unmet.append(f"expected at most {expect.max_lost_bytes} lost, and {verdict.lost_bytes} bytes are")
    if expect.layout not in (None, verdict.layout):
        unmet.append(f"expected the array to end as {expect.layout}, and it is {verdict.layout}")
    if (
        expect.rebuilds is not None
        and (traffic := [(t.read, t.written) for t in expect.rebuilds]) != subject.rebuilds
    ):
        unmet.append(f"expected rebuilds that read and write {traffic} bytes, and saw {subject.rebuilds}")
    if (most := expect.max_read_amplification) is not None and (verdict.read_amplification or 0) > most:
        unmet.append(f"expected a read amplification of at most {most:g}, and saw {verdict.read_amplification:.3g}")
    slowest = verdict.slowest_request
    if slowest < parse_duration(expect.min_slowest_request or 0):
        unmet.append(f"expected a request of {expect.min_slowest_request} or more; the slowest took {slowest} s")
    if expect.max_slowest_request is not None and slowest > parse_duration(expect.max_slowest_request):
        unmet.append(f"expected no request over {expect.max_slowest_request}; the slowest took {slowest} s")
    return unmet + [f"expected the event {event}" for event in expect.events if not subject.events[event]]
