"""An adopted Linux md array behind the interface of `Array`. It is read-only, and `md` does the reading."""

import contextlib
import os
import threading
from collections.abc import Iterator
from pathlib import Path

import msgspec
import numpy as np

from nestraid.backend import Backend
from nestraid.devices.device import Bytes
from nestraid.devices.overlap import overwrites
from nestraid.environment import Progress
from nestraid.errors import DataLoss, NestraidError, UsageError
from nestraid.md import adoption, checking
from nestraid.md.adoption import adopt, adopted_status
from nestraid.md.report import notation
from nestraid.upkeep import files
from nestraid.upkeep.image import HAS_LOST_DATA, ImageReport, copy_out
from nestraid.upkeep.scrub import ScrubReport
from nestraid.upkeep.status import Status

__all__ = ["Adopted", "adopt", "adopted_status"]


class Adopted(Backend):
    def __init__(self, path: Path, stack: contextlib.ExitStack, force: bool) -> None:
        super().__init__(path)
        self.why_read_only = f"{path} is an adopted md array, which is read-only; export it, and import the image"
        stack.enter_context(files.held_directory(self.path))
        self._md = found = stack.enter_context(adoption.opened(self.path))
        if not force:
            adoption.refuse(risk for risk in found.risks if risk.key not in found.record.accepted)
            # A sector that turns out unreadable must not bring in a guess that nobody has accepted.
            for _, level in found.array.levels():
                level.volume.may_guess = any(risk.of_checks for risk in level.risks)
        found.warn()
        self._volume = found.array.volume
        self.size, self.layout = self._volume.size, notation(found.array)
        self._idle, self._readers, self._open = threading.Condition(), 0, True
        stack.callback(self._stop)

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        """Keep the images open. Once closed, their descriptors may come to mean other files."""
        with self._idle:
            self._check_open()
            self._readers += 1
        try:
            yield
        finally:
            with self._idle:
                self._readers -= 1
                self._idle.notify_all()

    def _check_open(self) -> None:
        if not self._open:
            raise self._closed()

    def _stop(self) -> None:
        with self._idle:
            self._open = False
            self._idle.wait_for(lambda: not self._readers)

    def read_into(self, offset: int, buffer: Bytes) -> None:
        with self._reading():
            if lost := self._volume.read_into(offset, buffer):
                raise DataLoss(lost.extents())

    def read(self, offset: int, length: int) -> bytes:
        self.read_into(offset, buffer := np.empty(length, np.uint8))
        return buffer.tobytes()

    def export_image(self, fd: int, skip_lost: bool, progress: Progress) -> ImageReport:
        with self._reading():
            if any(overwrites(os.fstat(fd), os.fstat(image.fd)) for image in self._md.images):
                raise UsageError("the image is one of the array's own members; name another file")
        if self._volume.losses.total and not skip_lost:
            raise NestraidError(HAS_LOST_DATA)
        return copy_out(self.read_into, self.size, fd, skip_lost, progress)

    def scrub(self, repair: bool, trust_data: bool, progress: Progress) -> ScrubReport:
        if repair or trust_data:
            raise UsageError(self.why_read_only)

        def advance(done: int, total: int) -> None:
            self._check_open()
            progress(done, total)

        with self._reading():
            return checking.scrub(self._md.array, advance)

    def status(self) -> Status:
        return msgspec.structs.replace(self._md.status(), running=self.running)

    @property
    def running(self) -> bool:
        return self._open
