"""Carries out a scenario's steps, in order, each when its trigger is reached."""

import contextlib
import threading
from collections import deque

from nestraid import DataLoss, NestraidError
from nestraid.array import backend_of
from nestraid.units import parse_duration
from nestraid_bench.experiments.scenario import Step
from nestraid_bench.experiments.subject import Subject


class Timeline:
    def __init__(self, subject: Subject, steps: list[Step]) -> None:
        self._subject, self._steps = subject, deque(enumerate(steps, 1))
        self._rebuilds_before = 0
        """How many rebuilds had finished when the latest `rebuild` step or other cause of one came."""
        self.mismatches = 0
        self.failures: list[str] = []
        self._unfired: dict[int, str] = {}
        """By id, the faults that are not known to have fired, in words."""

    def advance(self, wait: bool = False) -> bool:
        """Do the steps that are due, then a piece of background work. Return whether a rebuild goes on."""
        subject = self._subject
        while self._steps and self._due(self._steps[0][1]):
            number, step = self._steps.popleft()
            subject.emit("step", number=number, action=step.action)
            if step.at_rebuild is None:
                self._rebuilds_before = subject.events["rebuild-finished"]
            self._strike_off_fired()  # The step may remove faults.
            with subject.surviving():
                self._do(number, step)
        with subject.surviving():
            return backend_of(subject.array).tick(wait)
        return True  # The power was cut, and the array has been opened again.

    def finish(self) -> None:
        """With the workload over, do the steps that remain and let any rebuild end."""
        subject = self._subject
        while (busy := self.advance(wait=True)) or self._steps:
            if self._steps and not self._is_working(busy) and not self._due(self._steps[0][1]):
                number, step = self._steps[0]
                if step.at_time is None:
                    raise NestraidError(f"the trigger of timeline step {number} was never reached")
                subject.clock.wait(max(1e-6, parse_duration(step.at_time) - subject.time), threading.Event())

    def _is_working(self, busy: bool) -> bool:
        status = self._subject.array.status()
        return status.state == "rebuilding" or (busy and bool(status.reshape or status.on_failure))

    def _strike_off_fired(self) -> None:
        for fault in self._subject.array.faults():
            if fault.fired:
                self._unfired.pop(fault.id, None)

    def faults_never_fired(self) -> list[str]:
        """Return a warning for each."""
        self._strike_off_fired()
        fired = self._subject.fired_faults
        return [
            f"{fault} never fired, so it has tested nothing"
            for id, fault in self._unfired.items()
            if id not in fired
        ]

    def _due(self, step: Step) -> bool:
        subject = self._subject
        if step.at_time is not None:
            return subject.time >= parse_duration(step.at_time)
        if step.at_rebuild is not None:
            progress = subject.array.status().rebuild_progress
            finished = subject.events["rebuild-finished"] > self._rebuilds_before
            return finished or (progress is not None and progress >= step.at_rebuild)
        if step.at_reshape is not None:
            reshape = subject.array.status().reshape
            return not reshape or 1 > reshape.progress >= step.at_reshape
        return subject.operations >= (step.at_operation or 0)

    def _do(self, number: int, step: Step) -> None:
        subject, array = self._subject, self._subject.array
        match step.action:
            case "fail" | "replace" | "readd":
                getattr(array, step.action)(*step.nodes)
            case "rebuild" if step.wait:
                array.rebuild(**step.options)
            case "rebuild":
                array.start_rebuild(**step.options)
            case "inject":
                for node in step.nodes:
                    fault = array.inject(node, step.kind, **step.options)
                    if not fault.fired and fault.kind != "volatile-cache":
                        self._unfired[fault.id] = f"the fault of timeline step {number} ({fault.kind} on {node})"
            case "clear":
                if step.fault is None or any(fault.id == step.fault for fault in array.faults()):
                    array.clear_fault(step.fault)
            case "scrub":
                self.mismatches += array.scrub(step.repair, trust_data=step.trust_data).mismatches
            case "reshape":
                array.reshape(**step.options, wait=step.wait)
            case "spare" if step.add:
                array.add_spares(step.add, step.group)
            case "spare" if step.remove:
                array.remove_spares(step.remove, step.group)
            case "expect" if (layout := array.status().layout) != step.layout:
                self.failures.append(f"expected {step.layout} at timeline step {number}, and the array is {layout}")
            case "flush":
                with contextlib.suppress(DataLoss):
                    subject.flush()
            case "reopen":
                subject.reopen()
            case "verify":
                subject.read_all()
