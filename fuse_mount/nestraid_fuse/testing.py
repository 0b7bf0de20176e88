"""A mounted array for tests of other software."""

import contextlib
import os
import signal
from pathlib import Path
from typing import Any

from nestraid.access import Access
from nestraid.array import Array
from nestraid.errors import NestraidError
from nestraid.faults.model import Fault
from nestraid.upkeep.rebuild import RebuildReport
from nestraid.upkeep.scrub import ScrubReport
from nestraid.upkeep.status import Status
from nestraid_fuse import mounts
from nestraid_fuse.mount import Options, mount_in_background


class MountedArray:
    """A new array under `root`, mounted by another process. `disk` is its file; the methods are `Array`'s."""

    def __init__(self, root: Path, layout: str, disk_size: int | str = "16M", **options: Any) -> None:
        self.directory, self.mountpoint = root / "array", mounts.canonical(root / "mount")
        self.disk = self.mountpoint / "disk"
        Array.create(self.directory, layout, disk_size, **options).close()
        self.mountpoint.mkdir()
        self.pid = mount_in_background(self.directory, self.mountpoint, Options())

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
        fault: Fault = self._call(Fault, "inject", node, kind, **options)
        return fault

    def clear_fault(self, fault_id: int | None = None) -> None:
        self._call(None, "clear_fault", fault_id)

    def remount(self, force: bool = False) -> None:
        """Mount again, as after a power cut."""
        self.close()
        self.pid = mount_in_background(self.directory, self.mountpoint, Options(force=force))

    def close(self) -> None:
        """Unmount, also if the file is still open."""
        if mounts.mounted_array(self.mountpoint):
            try:
                mounts.unmount(self.mountpoint)
            except NestraidError:
                with contextlib.suppress(ProcessLookupError):
                    os.kill(self.pid, signal.SIGTERM)
        mounts.wait_until_free(self.directory)
