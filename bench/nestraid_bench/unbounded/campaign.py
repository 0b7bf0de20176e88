"""Run rounds from a seed, each on a new array, and leave a short script for each that fails."""

import itertools
import random
import shlex
from collections import Counter
from pathlib import Path

import msgspec

from nestraid import UsageError
from nestraid.environment import Progress, no_progress
from nestraid_bench.unbounded.changing import changing_setup
from nestraid_bench.unbounded.draw import Drawer, draw_setup, measure
from nestraid_bench.unbounded.fronts import Through
from nestraid_bench.unbounded.script import Script, Step, Violation, load
from nestraid_bench.unbounded.shrink import shrink
from nestraid_bench.unbounded.trial import STEP_SECONDS, Trial, first_violation, new_trial

ROUND_OPERATIONS = 200
_CHANGING_EVERY = 5
"""Every so many rounds, the array also reshapes or re-encodes itself."""
_SHRINK_ATTEMPTS = 1500
_HANG_ATTEMPTS, _HANG_SECONDS = 150, 1.0
"""Each attempt that still hangs costs the whole time limit, so a hang gets few and short ones."""
_FRONT_ATTEMPTS = 150


class Failure(msgspec.Struct):
    round: int
    layout: str
    failure: str
    steps: int
    script: str
    """The path of its file."""
    replay: str


class UnboundedReport(msgspec.Struct):
    layout: str | None
    """None where each round draws its own."""
    seed: int | None
    """None for a replay."""
    operations: int = 0
    passed: bool = True
    failure: str | None = None
    replay: str = ""
    events: dict[str, int] = {}
    rounds: int = 0
    failures: list[Failure] = []

    def add(self, trial: Trial) -> None:
        self.rounds += 1
        self.operations += len(trial.steps)
        self.events = dict(sorted((Counter(self.events) + trial.subject.events).items()))

    def fail(self, failure: Failure) -> None:
        if self.passed:
            self.passed, self.failure, self.replay = False, failure.failure, failure.replay
        self.failures.append(failure)


def _replay_command(path: Path, through: Through | None) -> str:
    return f"nestraid torture --unbounded{through.flags if through else ''} --replay {shlex.quote(str(path))}"


def _check_directory(directory: Path | None) -> None:
    if directory and not directory.is_dir():
        raise UsageError(f"{directory} is not a directory")


def run_round(
    layout: str | None,
    seed: int,
    number: int,
    operations: int,
    directory: Path | None,
    through: Through | None = None,
) -> tuple[Trial, Violation | None]:
    """A round depends on the seed and its number alone, and ends with the check of recovery."""
    rng = random.Random(f"{seed}/{number}")
    setup = draw_setup(rng, layout, directory)
    if not through and not number % _CHANGING_EVERY:
        setup = changing_setup(rng, setup)
    with new_trial(setup, directory, through=through) as trial:
        try:
            for step in itertools.islice(Drawer(rng, trial.subject).steps(), operations - 1):
                trial.run(step)
            trial.run(Step("recover", force=True))
        except Violation as violation:
            return trial, violation
    return trial, None


def shrunk(
    trial: Trial, violation: Violation, directory: Path | None, through: Through | None = None
) -> tuple[Script, Violation, Through | None]:
    """Return the short script, its failure, and the front if it needs one. Without, it fails every time."""
    hangs = violation.check == "hang"

    def still_fails(script: Script, through: Through | None) -> bool:
        nonlocal violation
        _, found = first_violation(script, directory, _HANG_SECONDS if hangs else STEP_SECONDS, through)
        if not found or found.check != violation.check:
            return False
        violation = found
        return True

    whole = Script(trial.subject.setup, tuple(trial.steps))
    if through:
        read = Step("read", sectors=trial.subject.code.sectors)  # It stands for those that other threads made.
        plain = Script(whole.setup, (*whole.steps, read)) if violation.check == "safety" else whole
        whole, through = (plain, None) if still_fails(plain, None) else (whole, through)
    attempts = _HANG_ATTEMPTS if hangs else _FRONT_ATTEMPTS if through else _SHRINK_ATTEMPTS
    return shrink(whole, lambda script: still_fails(script, through), attempts), violation, through


def torture_unbounded(
    layout: str | None,
    seed: int,
    operations: int,
    directory: Path | None = None,
    progress: Progress = no_progress,
    *,
    scripts: Path = Path(),
    keep_going: bool = False,
    through: Through | None = None,
) -> UnboundedReport:
    """The arrays are made under `directory`, and the scripts of failures are written to `scripts`."""
    if operations < 1:
        raise UsageError(f"the operations must be at least 1, not {operations}")
    _check_directory(directory)
    _check_directory(scripts)
    report = UnboundedReport(layout and measure(layout, directory)[0], seed)
    named = f" {shlex.quote(report.layout)}" if report.layout else ""
    report.replay = f"nestraid torture{named} --unbounded --seed {seed} --operations {operations}"
    report.replay += through.flags if through else ""
    while report.operations < operations and (report.passed or keep_going):
        count = min(ROUND_OPERATIONS, operations - report.operations)
        trial, violation = run_round(report.layout, seed, report.rounds + 1, count, directory, through)
        report.add(trial)
        if violation:
            script, violation, needed = shrunk(trial, violation, directory, through)
            path = scripts / f"torture-{seed}-{report.rounds}.json"
            path.write_text(script.text())
            facts = script.setup.layout, str(violation), len(script.steps), str(path)
            report.fail(Failure(report.rounds, *facts, _replay_command(path, needed)))
        progress(report.operations, operations)
    return report


def replay(path: Path, directory: Path | None = None, through: Through | None = None) -> UnboundedReport:
    _check_directory(directory)
    script = load(path)
    report = UnboundedReport(script.setup.layout, None, replay=_replay_command(path, through))
    trial, violation = first_violation(script, directory, through=through)
    report.add(trial)
    if violation:
        report.fail(Failure(1, script.setup.layout, str(violation), len(trial.steps), str(path), report.replay))
    return report
