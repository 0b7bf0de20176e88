"""Do a script's steps to one array. Refusals and I/O errors are in order; any other exception is a failure."""

import contextlib
import itertools
import tempfile
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import get_args

from nestraid import DataLoss, NestraidError, PowerCut
from nestraid_bench.unbounded.changing import BlindExcuses
from nestraid_bench.unbounded.code import learn
from nestraid_bench.unbounded.fronts import Through
from nestraid_bench.unbounded.recovery import recover
from nestraid_bench.unbounded.script import BLOCK, Handling, Restart, Script, Setup, Step, Violation
from nestraid_bench.unbounded.shelf import Image
from nestraid_bench.unbounded.subject import Subject
from nestraid_bench.unbounded.threaded import ThreadedSubject
from nestraid_bench.unbounded.watchdog import Hung, time_limit
from nestraid_kernels.crc import crc32c_blocks

STEP_SECONDS = 30.0
"""A step takes milliseconds, since the array's clock is virtual. One that takes this long hangs."""
_DOMAIN = "cable"


@contextlib.contextmanager
def new_trial(
    setup: Setup, directory: Path | None, step_seconds: float = STEP_SECONDS, through: Through | None = None
) -> Iterator["Trial"]:
    code = learn(setup.layout, setup.disk_size, setup.chunk, directory)
    with tempfile.TemporaryDirectory(prefix="nestraid-torture-", dir=directory) as scratch:
        place = Path(scratch)
        subject = ThreadedSubject(place, setup, code, through) if through else Subject(place, setup, code)
        if setup.checksums:
            crc32c_blocks(bytes(BLOCK), BLOCK)  # Compiling must not count as a hang. `learn` has loaded the rest.
        try:
            yield Trial(subject, step_seconds)
        finally:
            with contextlib.suppress(Exception, Hung), time_limit(step_seconds):  # The verdict has been given.
                subject.release()


def first_violation(
    script: Script, directory: Path | None, step_seconds: float = STEP_SECONDS, through: Through | None = None
) -> tuple["Trial", Violation | None]:
    with new_trial(script.setup, directory, step_seconds, through) as trial:
        try:
            for step in script.steps:
                trial.run(step)
        except Violation as violation:
            return trial, violation
    return trial, None


class Trial:
    def __init__(self, subject: Subject, step_seconds: float) -> None:
        self.subject, self._step_seconds = subject, step_seconds
        self.steps: list[Step] = []
        """Those that have been begun."""
        self._in_request = False

    def run(self, step: Step) -> None:
        """Do a step, or raise `Violation`."""
        subject = self.subject
        self.steps.append(step)
        try:
            with time_limit(self._step_seconds):
                self._attempt(step)
                if subject.is_open and not subject.running:
                    subject.close()
        except Violation:
            raise
        except Hung as error:
            raise Violation("hang", f"{step.do} does not return from {_place(error, skip=1)}") from error
        except Exception as error:
            raise Violation(type(error).__name__, f"{step.do} raised {error!r} in {_place(error)}") from error

    def _attempt(self, step: Step) -> None:
        subject = self.subject
        try:
            if step.do in get_args(Handling):
                self._handle_files(step)
            elif step.do in get_args(Restart):
                self._restart(step)
            elif subject.running:
                self._call(step)
        except (DataLoss, NestraidError):
            subject.events[f"{step.do}-refused"] += 1
        except PowerCut:
            if subject.running:
                raise
        if subject.is_open and not self._in_request:
            subject.review()

    def _restart(self, step: Step) -> None:
        subject = self.subject
        if step.do == "recover":
            recover(subject, step.force)
        elif step.do == "close" and subject.is_open:
            subject.close()
        elif step.do == "open" and not subject.is_open and subject.excuses.may_do_without(subject.shelf.away):
            subject.open(step.force, readd=step.nodes)

    def _call(self, step: Step) -> None:
        subject, array = self.subject, self.subject.array
        match step.do:
            case "read" | "write" | "trim":
                self._transfer(step)
            case "flush":
                subject.flush()
            case "tick":
                subject.clock.seconds += step.seconds
                subject.tick()
            case "inject":
                self._inject(step)
            case "clear":
                for fault in array.faults():
                    if step.kind in ("", fault.kind):
                        array.clear_fault(fault.id)
                if step.kind in ("", "latent"):
                    subject.excuses.all_readable()
            case "fail":
                subject.leaving_in_order = not self._in_request
                try:
                    array.fail(*step.nodes)
                finally:
                    subject.leaving_in_order = False
            case "readd":
                with subject.read_beside():
                    array.readd(*step.nodes)
            case "replace":
                self._replace(step)
            case "reshape":
                if isinstance(subject.excuses, BlindExcuses) and subject.excuses.may_reshape(step.options):
                    array.reshape(**step.options, wait=False)
            case "add-spare" if subject.setup.is_changing:
                array.add_spares(1)
            case "remove-spare" if subject.setup.is_changing:
                array.remove_spares(1)
            case "start-rebuild":
                array.start_rebuild(**step.options)
            case "rebuild":
                with subject.read_beside():
                    array.rebuild(progress=self._interruption(step), **step.options)
            case "scrub":
                subject.scrub(progress=self._interruption(step), **step.options)

    def _interruption(self, step: Step) -> Callable[..., None]:
        """Return a callback that does the steps of `meanwhile` at the right one of its calls."""
        subject, calls = self.subject, itertools.count()

        def interrupt(*_: int) -> None:
            if next(calls) == step.after and step.meanwhile:
                subject.events[f"{step.do}-interrupted"] += 1
                # Within a request this may be a front's thread, on which a reader waits.
                with contextlib.nullcontext() if self._in_request else subject.without_readers():
                    if not self._in_request:
                        subject.look()
                    for inner in step.meanwhile:
                        self._attempt(inner)

        return interrupt

    def _transfer(self, step: Step) -> None:
        subject, sectors = self.subject, self.subject.code.sectors
        span = slice(min(step.sector, sectors), min(step.sector + step.sectors, sectors))
        subject.clock.on_wait, self._in_request = self._interruption(step), True
        try:
            if step.do == "read":
                subject.read(span)
            elif step.do == "write":
                subject.write(span, step.margins)
            else:
                subject.trim(span, step.margins, **step.options)
        finally:
            subject.clock.on_wait, self._in_request = None, False

    def _inject(self, step: Step) -> None:
        subject, excuses, node = self.subject, self.subject.excuses, step.nodes[0] if step.nodes else "array"
        if len(step.nodes) > 1:
            subject.array.define_domain(node := _DOMAIN, *step.nodes)
        # A fault that waits for a call is seen when it fires. These two act before `inject` returns.
        if step.kind == "dead" and not step.options:
            for disk in step.nodes:
                subject.died(disk)
        elif step.kind == "corrupt" and not {"on", "every", "probability"} & step.options.keys():
            start = step.options.get("offset", 0)
            excuses.destroyed(excuses.cells_of(step.nodes, start, start + step.options.get("length", BLOCK)))
            excuses.troubled(step.nodes)
        elif step.kind == "latent":
            start = step.options.get("offset", 0)
            excuses.unreadable(excuses.cells_of(step.nodes, start, start + step.options.get("length", BLOCK)))
        subject.array.inject(node, step.kind, **step.options)

    def _replace(self, step: Step) -> None:
        subject = self.subject
        try:
            with subject.read_beside():
                subject.array.replace(*step.nodes, progress=self._interruption(step))
        except NestraidError:
            if not step.force:
                raise
            subject.look()
            try:
                subject.replace_by_force(*step.nodes)
            finally:
                subject.excuses.destroyed(subject.excuses.cells_of(step.nodes))

    def _handle_files(self, step: Step) -> None:
        """Anyone may copy a file. The rest needs the array stopped, or the disk out of service."""
        subject, shelf, excuses = self.subject, self.subject.shelf, self.subject.excuses
        if subject.is_open:
            subject.look()
        for disk in (node for node in step.nodes if node in subject.disks and not subject.setup.is_changing):
            path = subject.path_of(disk)
            if disk in shelf.away:
                if step.do == "bring-back":
                    shelf.bring_back(disk, path)
                    subject.events["file-brought-back"] += 1
            elif not subject.has_own_file(disk):
                continue
            elif step.do == "copy":
                shelf.copies[disk] = Image.of(path)
            elif subject.is_open and subject.in_service(disk):
                continue
            elif step.do == "take-away":
                shelf.take_away(disk, path)
            elif step.do != "bring-back" and excuses.may_do_without([disk]):
                image = (
                    Image(path.stat().st_size, {}) if step.do == "wipe" else shelf.copies.get(step.source or disk)
                )
                if image:
                    image.write_over(path)
                    excuses.destroyed(excuses.cells_of([disk]))
                    excuses.no_witnesses([disk])
                    excuses.troubled([disk])
                    subject.events["file-overwritten"] += 1


def _place(error: BaseException, skip: int = 0) -> str:
    frame = traceback.extract_tb(error.__traceback__)[-1 - skip]
    return f"{frame.name} ({Path(frame.filename).name}:{frame.lineno})"
