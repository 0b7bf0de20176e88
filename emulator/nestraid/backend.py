"""What stands behind an `Array`, and what the mount, the NBD server and the benchmarks need of it."""

import abc
from collections.abc import Callable
from pathlib import Path

from nestraid.devices.device import Bytes
from nestraid.environment import Progress
from nestraid.errors import NestraidError, UsageError
from nestraid.faults.model import Fault
from nestraid.timing.pacer import Pacer
from nestraid.upkeep.image import ImageReport
from nestraid.upkeep.scrub import ScrubReport
from nestraid.upkeep.status import Status


class Backend(abc.ABC):
    """All that an array which is only read can do. `Session` adds the rest, and `Adopted` is such an array."""

    size: int
    layout: str
    read_only = True
    pacer: Pacer | None = None

    def __init__(self, path: Path) -> None:
        self.path = path

    @property
    @abc.abstractmethod
    def running(self) -> bool: ...

    @abc.abstractmethod
    def read(self, offset: int, length: int) -> bytes: ...

    @abc.abstractmethod
    def read_into(self, offset: int, buffer: Bytes) -> None: ...

    @abc.abstractmethod
    def status(self) -> Status: ...

    @abc.abstractmethod
    def scrub(self, repair: bool, trust_data: bool, progress: Progress) -> ScrubReport: ...

    @abc.abstractmethod
    def export_image(self, fd: int, skip_lost: bool, progress: Progress) -> ImageReport: ...

    @property
    def may_stall(self) -> bool:
        """Whether a fault, a remote or a modelled drive may hold a request up for long."""
        return False

    def check_range(self, offset: int, length: int) -> None:
        if offset < 0 or length < 0 or offset + length > self.size:
            raise UsageError(f"{length} bytes at offset {offset} do not lie within the array's {self.size} bytes")

    def bypass(self) -> Callable[[int, int, object], bool] | None:
        """Return `CompiledPath.bypass`, if there is one and it is loaded."""
        return None

    def next_data(self, offset: int) -> int:
        """Return the end of the hole at `offset`, or `offset` itself. A hole reads as zeros, and takes no space."""
        return offset

    def next_hole(self, offset: int, end: int) -> int:
        """Return the first offset in a hole from `offset` on, or `end` if none comes before it."""
        return end

    def flush(self) -> None:  # noqa: B027
        """Make the writes so far durable."""

    def faults(self) -> list[Fault]:
        return []

    def domains(self) -> dict[str, list[str]]:
        return {}

    def end_waits(self) -> None:  # noqa: B027
        """Before closing: let go the requests that slow, hung and modelled disks hold up."""

    def tick(self, wait: bool = True) -> bool:
        """Do a piece of the background's work, where the environment has none. Return whether more is due."""
        return False

    def _closed(self) -> Exception:
        return NestraidError(f"the array in {self.path} is closed")
