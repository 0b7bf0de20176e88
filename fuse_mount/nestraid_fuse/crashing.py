"""Crash tests from Python. They live here since large images are shown through FUSE, where that is to be had."""

import contextlib
import functools
import itertools
import os
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from nestraid.crash import campaign
from nestraid.crash.campaign import Report, Settings
from nestraid.crash.checking import Check
from nestraid.crash.images import Image, copied
from nestraid.crash.source import source_of
from nestraid.environment import Progress, no_progress
from nestraid.environment import log as messages
from nestraid.errors import NestraidError, UsageError
from nestraid.units import format_size

if TYPE_CHECKING:
    from nestraid_fuse.imagefs import ImageFileSystem

MOST_COPIED_BYTES = 4 << 20
"""An image with no more data than this is copied, which costs less than reading it through FUSE."""


class CrashState(NamedTuple):
    image: Path
    mark: str
    name: str


class _Presenter:
    """Mounts at the first large image, and unmounts with `stack`."""

    def __init__(self, scratch: Path, stack: contextlib.ExitStack) -> None:
        self._scratch, self._stack, self._lock = scratch, stack, threading.Lock()
        self._mountpoint = scratch / "states"

    @functools.cached_property
    def _files(self) -> "ImageFileSystem | None":
        from nestraid_fuse.mounts import fuse_gap

        try:
            if gap := fuse_gap():
                raise NestraidError(gap)
            from nestraid_fuse.imagefs import mounted

            self._mountpoint.mkdir()
            return self._stack.enter_context(mounted(self._mountpoint, self._scratch))
        except NestraidError as error:
            messages.warning("warning: each state is copied whole, which is slow, because %s", error)
            return None

    @contextlib.contextmanager
    def present(self, image: Image) -> Iterator[Path]:
        totals = itertools.accumulate(end - start for start, end in image.written())
        large = any(total > MOST_COPIED_BYTES for total in totals)
        with self._lock:
            files = self._files if large else None
        with files.showing(image) if files else copied(self._scratch, image) as path:
            yield self._mountpoint / path if files else path


def crashtest(
    log: str | os.PathLike[str], check: Check, *, progress: Progress = no_progress, **options: Any
) -> Report:
    """Do what `nestraid crashtest` does. A function as the check gets plain copies, one at a time by default."""
    if isinstance(check, str) and not check.strip():
        raise UsageError("the check is empty, so no state could fail it")
    settings = Settings(**(options if isinstance(check, str) else {"jobs": 1} | options))
    with (
        source_of(Path(log), settings.members, settings.consistency, settings.directory) as source,
        contextlib.ExitStack() as stack,
    ):
        if isinstance(check, str):
            return campaign.run(source, check, settings, _Presenter(source.scratch, stack).present, progress)
        return campaign.run(source, check, settings, functools.partial(copied, source.scratch), progress)


def crash_states(log: str | os.PathLike[str], **options: Any) -> Iterator[CrashState]:
    """Yield the states that `crashtest` would check. Each image is a plain file that lasts until the next."""
    settings = Settings(**options)
    with source_of(Path(log), settings.members, settings.consistency, settings.directory) as source:
        for point, state, content in campaign.distinct_cases(source, settings, Report(""), no_progress):
            with source.image(content, state.lost) as image:
                if image.lost_bytes:
                    raise NestraidError(f"in state {state.name} the array has lost {format_size(image.lost_bytes)}")
                with copied(source.scratch, image) as path:
                    yield CrashState(path, point.mark, state.name)
