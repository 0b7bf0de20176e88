"""Drive profiles: the figures by which I/O is delayed. Times are in seconds, and rates in bytes a second."""

from pathlib import Path
from typing import Any, Literal, get_args

import msgspec

from nestraid import tomlfile
from nestraid.errors import UsageError, choose
from nestraid.units import parse_duration, parse_rate

VERSION = 1
HOST = "host"
PROFILES = Path(__file__).with_name("profiles")
LIMITS = ("bus", "controller", "link")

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


class Flash(msgspec.Struct, frozen=True):
    read_latency: float
    write_latency: float
    lanes: int
    read_rate: float
    write_rate: float

    def __post_init__(self) -> None:
        if self.lanes < 1 or max(self.read_latency, self.write_latency) > 60:
            raise ValueError("lanes must be from 1 up, and a latency at most a minute")


class Drive(msgspec.Struct, frozen=True, omit_defaults=True):
    """Without `disk` and `ssd` the drives themselves take no time. The limits hold for each group."""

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


def _in_numbers(table: Any) -> Any:
    def number(key: str, value: Any) -> Any:
        if "rate" in key or key in LIMITS:
            return parse_rate(value, key)
        return parse_duration(value, key) if "seek" in key or "latency" in key else value

    return {key: number(key, value) for key, value in table.items()} if isinstance(table, dict) else table


def _read(path: Path) -> dict[str, Any]:
    table = tomlfile.read(path, "profile", VERSION)
    table.pop("version", None)
    if ("disk" in table) == ("ssd" in table):
        raise UsageError("a profile has either a [disk] or an [ssd] table")
    key, kind = ("disk", Platters) if "disk" in table else ("ssd", Flash)
    with tomlfile.at(key):
        return table | {key: msgspec.to_builtins(tomlfile.convert(_in_numbers(table[key]), kind))}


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
