"""Drive profiles: the figures by which I/O is delayed. Times are in seconds, and rates in bytes a second."""

from pathlib import Path
from typing import Any, Literal, get_args

import msgspec

from nestraid import tomlfile
from nestraid.errors import UsageError, choose
from nestraid.units import USUAL_LATENCIES, parse_duration, parse_rate, parse_size

VERSION = 1
HOST = "host"
PROFILES = Path(__file__).with_name("profiles")
LIMITS = ("bus", "controller", "link")
_SIZES = ("read_ahead", "write_size")

Queue = Literal["fcfs", "sstf", "scan", "satf"]


class Platters(msgspec.Struct, frozen=True):
    rpm: float
    seek_track: float
    seek_average: float
    seek_full: float
    rate_outer: float
    rate_inner: float

    def __post_init__(self) -> None:
        if not (1 <= self.rpm <= 1e6 and 0 <= self.seek_track <= self.seek_average <= self.seek_full <= 60):
            raise ValueError("rpm must be from 1 up, and the seeks must rise from track over average to full")
        if not 0 < self.rate_inner <= self.rate_outer:
            raise ValueError("rate_inner must not be above rate_outer")


class Cache(msgspec.Struct, frozen=True):
    """The buffer of a spinning disk. It serves users' requests; a rebuild's go straight to the platters."""

    read_ahead: int
    """How many bytes the drive reads on after a request, while it has nothing else to do."""
    write_size: int
    write_requests: int
    """Writes wait in the buffer, up to `write_size` bytes and up to this many requests."""
    read_latency: float
    write_latency: float
    rate: float
    """A request that the buffer serves takes its latency, and its bytes at this rate."""

    def __post_init__(self) -> None:
        if not 0 <= self.write_requests <= 100_000 or max(self.read_latency, self.write_latency) > 60:
            raise ValueError("write_requests must be from 0 to 100,000, and a latency at most a minute")


class Flash(msgspec.Struct, frozen=True, omit_defaults=True):
    read_latency: float
    write_latency: float
    lanes: int
    read_rate: float
    write_rate: float
    write_iops: float | None = None
    """The most small writes a second that the drive sustains."""

    def __post_init__(self) -> None:
        if self.write_iops is not None and not 1 <= self.write_iops < 1e12:
            raise ValueError("write_iops must be from 1 up")
        if self.lanes < 1 or max(self.read_latency, self.write_latency) > 60:
            raise ValueError("lanes must be from 1 up, and a latency at most a minute")


class Drive(msgspec.Struct, frozen=True, omit_defaults=True):
    """Without `disk` and `ssd` the drives themselves take no time. The limits hold for each group.

    Each array's superblock holds its drive. So a field that is added must have a default that changes no timing.
    """

    description: str = ""
    disk: Platters | None = None
    ssd: Flash | None = None
    queue: Queue = "fcfs"
    reads_first: bool = False
    bus: float | None = None
    """Shared by all traffic between the group and its members."""
    controller: float | None = None
    """The bytes that go into the group's checks and decoding."""
    link: float | None = None
    """Between the group and its parent, or the host."""
    cache: Cache | None = None
    rebuild_waits: bool = False
    """Whether a rebuild's transfer lets earlier requests of users go first, however near to the head it is."""


def scaled(drive: Drive, factor: int) -> Drive:
    """Return a drive on which one byte takes as long as `factor` bytes do on this one."""

    def divided(part: Any) -> Any:
        changes: dict[str, Any] = {}
        for key, value in msgspec.structs.asdict(part).items():
            if isinstance(value, msgspec.Struct):
                changes[key] = divided(value)
            elif value and key in _SIZES:
                changes[key] = max(1, value // factor)
            elif value and _is_rate(key):
                changes[key] = value / factor
        return msgspec.structs.replace(part, **changes)

    result: Drive = divided(drive)
    return result


def _is_rate(key: str) -> bool:
    return "rate" in key or key in LIMITS


def _in_numbers(table: Any) -> Any:
    def number(key: str, value: Any) -> Any:
        if _is_rate(key):
            return parse_rate(value, key)
        if key in _SIZES:
            return parse_size(value, key)
        return parse_duration(value, key, usual=USUAL_LATENCIES) if "seek" in key or "latency" in key else value

    return {key: number(key, value) for key, value in table.items()} if isinstance(table, dict) else table


def _read(path: Path) -> dict[str, Any]:
    table = tomlfile.read(path, "profile", VERSION)
    table.pop("version", None)
    if ("disk" in table) == ("ssd" in table):
        raise UsageError("a profile has either a [disk] or an [ssd] table")
    if "cache" in table and "ssd" in table:
        raise UsageError("a [cache] table goes with a [disk]; an SSD's latencies include its cache")
    for key, kind in (("disk", Platters), ("ssd", Flash), ("cache", Cache)):
        if key in table:
            with tomlfile.at(key):
                table[key] = msgspec.to_builtins(tomlfile.convert(_in_numbers(table[key]), kind))
    return table


def load_drive(profile: str | Path = HOST, directory: Path = Path(), **changes: Any) -> Drive | None:
    """Return a shipped profile or a TOML file's, with other values for some top-level keys. None adds no time."""
    shipped = {path.stem: path for path in sorted(PROFILES.glob("*.toml"))}
    changes = {key: value for key, value in changes.items() if value is not None}
    if not str(profile).lower().endswith(".toml"):
        choose(str(profile), [HOST, *shipped], "drive profile, nor a .toml file")
    if profile == HOST and not changes.keys() & set(LIMITS):
        if changes:
            raise UsageError(f"the profile {HOST} has no queue of its own; choose one of {', '.join(shipped)}")
        return None
    with tomlfile.at(str(profile)):
        table = ({} if profile == HOST else _read(shipped.get(str(profile)) or directory / profile)) | changes
        choose(table.get("queue", "fcfs"), get_args(Queue), "queue policy")
        return tomlfile.convert(_in_numbers(table), Drive)
