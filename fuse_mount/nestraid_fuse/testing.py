"""A mounted array for tests of other software."""

import contextlib
import os
import signal
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from nestraid.access import Access
from nestraid.array import Array
from nestraid.crash.campaign import Report
from nestraid.crash.checking import Check
from nestraid.errors import NestraidError, UsageError
from nestraid.faults.model import Fault
from nestraid.upkeep.rebuild import RebuildReport
from nestraid.upkeep.scrub import ScrubReport
from nestraid.upkeep.status import Status
from nestraid_fuse import crashing, mounts
from nestraid_fuse.fiemap import aimed_at_file
from nestraid_fuse.mount import Options, mount_in_background


class MountedArray:
    """A new array under `root`, mounted by another process. `disk` is its file; the methods are `Array`'s."""

    def __init__(
        self,
        root: Path,
        layout: str,
        disk_size: int | str = "16M",
        *,
        record: bool = False,
        keep_device: bool = False,
        **options: Any,
    ) -> None:
        self._root, self._keep_device = root, keep_device
        self.log: Path | None = None
        """The write log of the latest recording."""
        self.directory, self.mountpoint = root / "array", mounts.canonical(root / "mount")
        self.disk = self.mountpoint / "disk"
        Array.create(self.directory, layout, disk_size, **options).close()
        self.mountpoint.mkdir()
        log = str(self._new_log()) if record else None
        self.pid = mount_in_background(
            self.directory, self.mountpoint, Options(keep_device=keep_device, record=log)
        )

    def _call(self, result: Any, method: str, *args: Any, **kwargs: Any) -> Any:
        with Access(self.directory) as access:
            return access.call(result, method, *args, **kwargs)

    def status(self) -> Status:
        return Access(self.directory).status()

    def fail(self, *nodes: str) -> None:
        self._call(None, "fail", *nodes)

    def replace(self, *nodes: str) -> None:
        self._call(None, "replace", *nodes)

    def rebuild(self, priority: float = 1.0) -> RebuildReport:
        report: RebuildReport = self._call(RebuildReport, "rebuild", priority)
        return report

    def scrub(self, repair: bool = False) -> ScrubReport:
        report: ScrubReport = self._call(ScrubReport, "scrub", repair)
        return report

    def inject(self, node: str, kind: str, **options: Any) -> Fault:
        options = aimed_at_file(self.directory, node, kind, options)
        fault: Fault = self._call(Fault, "inject", node, kind, **options)
        return fault

    def clear_fault(self, fault_id: int | None = None) -> None:
        self._call(None, "clear_fault", fault_id)

    def _new_log(self) -> Path:
        self.log = self._root.absolute() / f"writes-{len(list(self._root.glob('writes-*.log')))}.log"
        return self.log

    def record(self) -> Path:
        """Begin a recording from the present content, and return its log."""
        earlier, log = self.log, self._new_log()
        try:
            self._call(None, "record", str(log))
        except BaseException:
            self.log = earlier
            raise
        return log

    def mark(self, name: str) -> None:
        self._call(None, "mark", name)

    def stop_recording(self) -> None:
        self._call(None, "stop_recording")

    def _recorded(self) -> Path:
        if not self.log:
            raise UsageError("nothing has been recorded; pass record=True, or call record() first")
        return self.log

    def crashtest(self, check: Check, **options: Any) -> Report:
        """Check the crash states of what has been recorded so far."""
        return crashing.crashtest(self._recorded(), check, **options)

    def crash_states(self, **options: Any) -> Iterator[crashing.CrashState]:
        return crashing.crash_states(self._recorded(), **options)

    def power_on(self, force: bool = False) -> None:
        """Recover from a power cut. Without `keep_device` the mount has ended, so this mounts again."""
        if self._keep_device:
            self._call(None, "power_on", force=force)
        elif self.status().power_off:
            self.remount(force)

    def remount(self, force: bool = False) -> None:
        """Mount again, as after a power cut."""
        self.close()
        options = Options(force=force, keep_device=self._keep_device)
        self.pid = mount_in_background(self.directory, self.mountpoint, options)

    def close(self) -> None:
        """Unmount, also if the file is still open."""
        if mounts.mounted_array(self.mountpoint):
            try:
                mounts.unmount(self.mountpoint)
            except NestraidError:
                if not mounts.is_dead(self.mountpoint):
                    with contextlib.suppress(ProcessLookupError):
                        os.kill(self.pid, signal.SIGTERM)
        mounts.wait_until_free(self.directory)
        mounts.clear_dead_mounts(self.mountpoint, mounts.canonical(self.directory))
