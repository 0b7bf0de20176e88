"""Runs a user's check on one image."""

import contextlib
import os
import select
import signal
import subprocess
import tempfile
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from nestraid.units import format_duration

Check = str | Callable[[Path, str], object]
"""A shell command, or a function of the image's path and the mark that fails by raising or by returning False."""

_OUTPUT_BYTES = 2000
_GRACE_SECONDS = 2.0
_LONGEST_VARIABLE = 100_000
"""Linux starts no program with a variable of 128 KiB."""


class Verdict(NamedTuple):
    """Why a state has failed."""

    cause: str
    output: str = ""
    status: int | None = None
    timed_out: bool = False
    forced: bool = False


class Checker:
    """Several threads may run checks at once."""

    def __init__(self, check: Check, timeout: float) -> None:
        self._check, self._timeout = check, timeout
        self._environment = dict(os.environb)
        self._stopped = os.eventfd(0)

    def stop(self) -> None:
        """End the commands that are running, and any that still start."""
        os.eventfd_write(self._stopped, 1)

    def close(self) -> None:
        os.close(self._stopped)

    def run(self, image: Path, mark: str, state: str) -> Verdict | None:
        if isinstance(self._check, str):
            variables = {
                b"NESTRAID_IMAGE": image,
                b"NESTRAID_MARK": mark,
                b"NESTRAID_STATE": state if len(state) <= _LONGEST_VARIABLE else "",
            }
            return self._run_command(
                self._check, {name: os.fsencode(str(text)) for name, text in variables.items()}
            )
        try:
            return Verdict("the check returned False") if self._check(image, mark) is False else None
        except Exception as error:
            return Verdict(f"the check raised {type(error).__name__}", traceback.format_exc()[-_OUTPUT_BYTES:])

    def _run_command(self, command: str, variables: dict[bytes, bytes]) -> Verdict | None:
        # The output goes to a file, since a pipe would stay open for as long as anything that the command started.
        with (
            tempfile.TemporaryFile() as output,
            subprocess.Popen(
                command,
                shell=True,
                env=self._environment | variables,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
            ) as process,
        ):
            ended = self._wait_and_end_group(process.pid)
            status = process.wait()
            if ended and not status:
                return None
            output.seek(max(0, output.seek(0, os.SEEK_END) - _OUTPUT_BYTES))
            text = output.read(_OUTPUT_BYTES).decode(errors="replace")
        if not ended:
            return Verdict(f"the check timed out after {format_duration(self._timeout)}", text, timed_out=True)
        how = f"exited with {status}" if status > 0 else f"was ended by signal {-status}"
        return Verdict(f"the check {how}", text, status)

    def _wait_and_end_group(self, pid: int) -> bool:
        """Return whether the command has ended by itself. It is not reaped yet, so its id is still its group's."""
        with contextlib.ExitStack() as stack:
            stack.callback(_signal_group, pid, signal.SIGKILL)
            stack.callback(os.close, exited := os.pidfd_open(pid))
            waiting = select.poll()
            waiting.register(exited, select.POLLIN)
            waiting.register(self._stopped, select.POLLIN)
            if any(fd == exited for fd, _ in waiting.poll(1000 * self._timeout)):
                return True
            _signal_group(pid, signal.SIGTERM)  # It may have a file system to unmount.
            waiting.unregister(self._stopped)
            waiting.poll(1000 * _GRACE_SECONDS)
            return False


def _signal_group(pid: int, number: signal.Signals) -> None:
    with contextlib.suppress(ProcessLookupError, PermissionError):
        os.killpg(pid, number)
