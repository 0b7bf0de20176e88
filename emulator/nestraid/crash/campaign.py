"""A crash test: check the states of a log side by side, and then shrink those that have failed."""

import contextlib
import os
import time
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import msgspec

from nestraid.crash.checking import Check, Checker, Verdict
from nestraid.crash.content import BUCKET, Content
from nestraid.crash.images import Present
from nestraid.crash.points import Point, device_stride, points
from nestraid.crash.shrinking import shrink
from nestraid.crash.source import Source
from nestraid.crash.states import SECTOR, State, draw_states
from nestraid.environment import Progress, no_progress
from nestraid.errors import UsageError
from nestraid.units import format_size, parse_duration, parse_size

MOST_FAILING_POINTS, MOST_FAILURES_OF_A_POINT = 50, 4
"""Beyond these, states that fail are only counted."""
_MOST_SAMPLES, _MOST_JOBS, _LONGEST_SECONDS = 1 << 20, 256, 86400
_STEPS_OF_A_WRITE = 100
_CANNOT_RUN = (126, 127)
"""A shell's exit status for a command that it cannot find or start."""


@dataclass(frozen=True)
class Settings:
    """The options of `nestraid crashtest`."""

    samples: int = 64
    sector: int | str = SECTOR
    seed: int = 0
    members: bool = False
    lose: int = 0
    consistency: str | None = None
    jobs: int | None = None
    timeout: float | str = 60.0
    directory: Path | None = None

    def __post_init__(self) -> None:
        for name, value, most in (("samples", self.samples, _MOST_SAMPLES), ("jobs", self.workers, _MOST_JOBS)):
            if not 1 <= value <= most:
                raise UsageError(f"{name} must be from 1 to {most:,}, not {value}")
        if not 0 < self.seconds <= _LONGEST_SECONDS:
            raise UsageError(f"the timeout must be more than 0 and at most a day, not {self.timeout}")
        if self.sector_bytes.bit_count() != 1 or self.sector_bytes > BUCKET:
            raise UsageError(f"a sector must be a power of two up to {format_size(BUCKET)}, not {self.sector}")
        if self.lose and not self.members:
            raise UsageError("disks can be lost only below the array; --lose goes with --members")

    @property
    def workers(self) -> int:
        return min(_MOST_JOBS, len(os.sched_getaffinity(0))) if self.jobs is None else self.jobs

    @property
    def sector_bytes(self) -> int:
        return parse_size(self.sector, "sector")

    @property
    def seconds(self) -> float:
        return parse_duration(self.timeout, "timeout")


class DroppedWrite(msgspec.Struct):
    number: int
    """It counts the writes and trims from 1: the array's, or with `members` its disks'."""
    offset: int
    length: int
    torn: bool
    disk: str | None
    """With `members`, the disk in whose file the offset lies."""


class Failure(msgspec.Struct):
    state: str
    """The name that `replay` takes."""
    mark: str
    dropped: list[DroppedWrite]
    lost_disks: list[str]
    cause: str
    output: str
    status: int | None
    timed_out: bool
    forced: bool


class Report(msgspec.Struct):
    layout: str
    states: int = 0
    """How many different ones were checked, not counting those tried while shrinking."""
    failures: list[Failure] = []
    failed_states: int = 0
    skipped_states: int = 0
    """Those that equal an earlier one."""
    writes: int = 0
    complete: bool = True
    """Whether the recording had ended in good order."""
    seconds: float = 0.0


class Case(NamedTuple):
    point: Point
    state: State
    content: Content

    @property
    def key(self) -> tuple[int, str, tuple[str, ...]]:
        """What a check can tell apart."""
        return self.content.fingerprint(), self.point.mark, self.state.lost


def distinct_cases(source: Source, settings: Settings, report: Report, progress: Progress) -> Iterator[Case]:
    """Yield the states in the order of the log, and count them in `report`."""
    disks, seen, writes_done = source.log.header.disks, set(), 0
    if disks and not 0 <= settings.lose < len(disks):
        raise UsageError(f"the array has {len(disks)} disks, so it can lose from 0 to {len(disks) - 1}")
    for point in points(source.log):
        states = draw_states(point, settings.samples, settings.sector_bytes, settings.seed, disks, settings.lose)
        new = max(0, point.pending[-1].number - writes_done) if point.pending else 0
        for number, state in enumerate(states, 1):
            done = _STEPS_OF_A_WRITE * writes_done + _STEPS_OF_A_WRITE * new * number // len(states)
            progress(done, _STEPS_OF_A_WRITE * source.log.writes)
            if (key := (case := Case(point, state, state.content(point))).key) in seen:
                report.skipped_states += 1
                continue
            seen.add(key)
            report.states += 1
            yield case
        writes_done += new


def run(
    source: Source, check: Check, settings: Settings, present: Present, progress: Progress = no_progress
) -> Report:
    began, recorded = time.monotonic(), source.recorded
    report = Report(recorded.header.layout, writes=recorded.writes, complete=recorded.complete)
    with contextlib.closing(Checker(check, settings.seconds)) as checker:
        campaign, pool = _Campaign(source, checker, present), ThreadPoolExecutor(settings.workers)
        try:
            running: deque[tuple[Case, Future[Verdict | None]]] = deque()
            for case in distinct_cases(source, settings, report, progress):
                running.append((case, pool.submit(campaign.verdict, case)))
                if len(running) > 4 * settings.workers:
                    campaign.take(*running.popleft())
            while running:
                campaign.take(*running.popleft())
            for failures in pool.map(campaign.shrunk, campaign.failing.values()):
                report.failures += failures
        except BaseException:
            campaign.stopped = True
            checker.stop()
            raise
        finally:
            pool.shutdown(cancel_futures=True)
    report.failed_states, report.seconds = campaign.failed_states, time.monotonic() - began
    return report


class _Failing(NamedTuple):
    point: Point
    states: dict[State, Verdict]


class _Campaign:
    def __init__(self, source: Source, checker: Checker, present: Present) -> None:
        self._source, self._checker, self._present = source, checker, present
        self.failing: dict[int, _Failing] = {}
        self.failed_states, self.stopped = 0, False

    def verdict(self, case: Case) -> Verdict | None:
        if self.stopped:
            raise InterruptedError
        with self._source.image(case.content, case.state.lost) as image:
            if image.lost_bytes:
                return Verdict(f"the array has lost {format_size(image.lost_bytes)}", forced=image.forced)
            with self._present(image) as path:
                verdict = self._checker.run(path, case.point.mark, case.state.name)
        return verdict and verdict._replace(forced=image.forced)

    def take(self, case: Case, outcome: Future[Verdict | None]) -> None:
        if not (verdict := outcome.result()):
            return
        if verdict.status in _CANNOT_RUN and not case.state.point and not case.state.made:
            raise UsageError(f"the check cannot be run: {verdict.output.strip() or verdict.cause}")
        self.failed_states += 1
        if case.point.number in self.failing or len(self.failing) < MOST_FAILING_POINTS:
            self.failing.setdefault(case.point.number, _Failing(case.point, {})).states[case.state] = verdict

    def shrunk(self, failing: _Failing) -> list[Failure]:
        """Shrink the failed states of one point, but for those that drop all that an earlier one has shrunk to."""
        point, found = failing.point, dict[State, list[int]]()
        verdicts: dict[State, Verdict | None] = dict(failing.states)

        def fails(state: State) -> bool:
            if state not in verdicts:
                verdicts[state] = self.verdict(Case(point, state, state.content(point)))
            return verdicts[state] is not None

        def is_explained(state: State) -> bool:
            return any(
                known.lost == state.lost and not any(state.landed.at(place)[0] for place in dropped)
                for known, dropped in found.items()
            )

        for state in sorted(failing.states, key=lambda state: (len(state.gaps), bool(state.torn), state.made)):
            if len(found) < MOST_FAILURES_OF_A_POINT and not is_explained(state):
                smallest, dropped = shrink(state, len(point.pending), fails)
                if not any(known.lost == state.lost and same == dropped for known, same in found.items()):
                    found[smallest] = dropped
        return [self._failure(point, state, dropped, verdicts[state]) for state, dropped in found.items()]

    def _failure(self, point: Point, state: State, dropped: list[int], verdict: Verdict | None) -> Failure:
        assert verdict
        disks, stride, writes = self._source.log.header.disks, device_stride(self._source.log), []
        for place, write in ((place, point.pending[place]) for place in dropped):
            offset, torn = write.start - write.device * stride, bool(state.torn and state.torn.place == place)
            disk = disks[write.device] if disks else None
            writes.append(DroppedWrite(write.number, offset, write.end - write.start, torn, disk))
        return Failure(state.name, point.mark, writes, list(state.lost), *verdict)
