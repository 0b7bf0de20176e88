"""The kinds of fault, their options, and the disk ranges that one covers."""

import random
from collections.abc import Callable
from typing import Any, Literal

import msgspec
import numpy as np

from nestraid.devices.device import SECTOR
from nestraid.errors import UsageError, choose
from nestraid.layout.tree import Node
from nestraid.meta.config import Config
from nestraid.ranges import Ranges
from nestraid.tomlfile import in_plain_words
from nestraid.units import (
    ANY,
    USUAL_LATENCIES,
    format_duration,
    format_size,
    parse_duration,
    parse_share,
    parse_size,
)

BAD_SECTOR = 4096
_MOST_PIECES = 100_000

_WHERE = ("offset", "length")
_WHEN = ("every", "probability", "seed")
KINDS = {
    "dead": ("on", *_WHERE, *_WHEN),
    "dropout": ("on", *_WHERE, *_WHEN, "duration"),
    "latent": (*_WHERE, *_WHEN, "ber"),
    "transient": ("on", *_WHERE, *_WHEN, "count"),
    "corrupt": ("on", *_WHERE, *_WHEN, "count"),
    "lost-write": (*_WHERE, *_WHEN, "count"),
    "torn-write": (*_WHERE, *_WHEN, "count"),
    "misdirected-write": (*_WHERE, *_WHEN, "count", "shift"),
    "slow": ("on", *_WHERE, *_WHEN, "count", "latency", "lanes"),
    "hang": ("on", *_WHERE, *_WHEN, "timeout"),
    "volatile-cache": (),
    "power-cut": ("at_write", "seed"),
}
"""Each kind with the options that it takes."""


class Options(msgspec.Struct, frozen=True, omit_defaults=True):
    """Sizes are in bytes and times in seconds."""

    on: Literal["read", "write"] | None = None
    offset: int | None = None
    length: int | None = None
    every: int | None = None
    probability: float | None = None
    seed: int = 0
    count: int | None = None
    duration: float | None = None
    ber: float | None = None
    shift: int | None = None
    latency: float = 0.01
    lanes: int = 1
    timeout: float = 30.0
    at_write: int | None = None

    @property
    def conditional(self) -> bool:
        return (self.on, self.every, self.probability) != (None, None, None)

    def in_words(self, kind: str) -> str:
        """Return the options that count for a kind of fault, with their units."""
        shown: dict[str, Callable[[Any], str]] = {"probability": lambda share: f"{100 * share:.4g}%"}
        shown |= dict.fromkeys(("offset", "length", "shift"), format_size)
        shown |= dict.fromkeys(("duration", "latency", "timeout"), format_duration)
        values = {key: getattr(self, key) for key in KINDS[kind] if key != "seed" or self.seed}
        return ", ".join(
            f"{key} {shown.get(key, str)(value)}" for key, value in values.items() if value is not None
        )


class Fault(msgspec.Struct):
    id: int
    kind: str
    node: str
    options: Options
    seen: int = 0
    """The calls that met its conditions of place and direction."""
    fired: int = 0


class Planted(Fault):
    """A fault with the media that it sits on."""

    targets: dict[str, Ranges] = {}
    struck: bool = False
    """Whether its disks are gone."""

    def public(self) -> Fault:
        return Fault(self.id, self.kind, self.node, self.options, self.seen, self.fired)

    def rng(self) -> random.Random:
        """Return the random numbers of the latest call: the same in every run, and across a restart."""
        return random.Random(f"{self.options.seed}/{self.seen}")

    def fires(self) -> bool:
        """Count a call that the fault applies to, and return whether it fires."""
        options = self.options
        self.seen += 1
        if self.seen % (options.every or 1) or self.fired == options.count:
            return False
        if options.probability is not None and self.rng().random() >= options.probability:
            return False
        self.fired += 1
        return True


def parse_options(kind: str, given: dict[str, Any]) -> Options:
    choose(kind, KINDS, "kind of fault")
    values = {key: value for key, value in given.items() if value is not None}
    for key, value in values.items():
        choose(key, KINDS[kind], f"option of {kind}")
        if key in ("offset", "length", "shift"):
            values[key] = parse_size(value, key)
        elif key in ("duration", "latency", "timeout"):
            values[key] = parse_duration(value, key, usual=USUAL_LATENCIES if key == "latency" else ANY)
        elif key == "on":
            choose(value, ("read", "write"), "direction")
        elif key in ("probability", "ber"):
            values[key] = parse_share(value, key)
        if key in ("length", "every", "count", "shift", "lanes", "at_write") and not (
            isinstance(values[key], int) and values[key] >= 1
        ):
            raise UsageError(f"{key} must be a whole number from 1 up, not {value!r}")
        if key in ("duration", "latency", "timeout") and values[key] > 86400 * 365:
            raise UsageError(f"{key} must be at most a year, not {value!r}")
    try:
        return msgspec.convert(values, Options)
    except msgspec.ValidationError as error:
        cause, _, key = str(error).partition(" - at `$.")
        raise UsageError(f"{key.rstrip('`')} of {kind}: {in_plain_words(cause)}") from None


def covered(config: Config, node: Node, kind: str, options: Options) -> dict[str, Ranges]:
    """Return each disk's ranges. A group's offsets are those of the data that it offers its parent."""
    size, disks = config.addresses(node).size, config.tree.disks
    # Damage to the media is one sector unless more is asked for; other faults cover all of the node.
    spot = (kind == "latent" and options.ber is None) or (kind == "corrupt" and not options.conditional)
    if not spot and options.offset is None and options.length is None:
        ranges = {disks[number].name: config.whole_disk for number in node.disks}
    else:
        start = options.offset or 0
        end = start + options.length if options.length else min(size, start + BAD_SECTOR) if spot else size
        if not start < end <= size:
            raise UsageError(f"node {node.name} has {size} bytes, so a fault cannot reach from {start} to {end}")
        ranges = _on_disks(config, node, start, end)
    if kind == "latent":
        ranges = {name: area.aligned(SECTOR) for name, area in ranges.items()}
    return ranges if options.ber is None else _drawn(ranges, options.ber, options.seed)


def _on_disks(config: Config, node: Node, start: int, end: int) -> dict[str, Ranges]:
    chunk = config.chunk
    if not node.level:
        return {node.name: Ranges((start, end))}
    if (end - start) // chunk > _MOST_PIECES:
        raise UsageError(f"a range of a group may span {_MOST_PIECES:,} chunks; give a shorter one, or none")
    pieces: dict[str, list[tuple[int, int]]] = {}
    for band, first, last in config.addresses(node).pieces(start, end):
        there = config.placing(band).on_disk(first)
        pieces.setdefault(config.tree.disk_of(band).name, []).append((there, there + last - first))
    return {name: Ranges.of(pairs) for name, pairs in pieces.items()}


def _drawn(ranges: dict[str, Ranges], ber: float, seed: int) -> dict[str, Ranges]:
    """Return the sectors that hold a bad bit, where each bit is bad with probability `ber`."""
    expected = 8 * ber * sum(area.total for area in ranges.values())
    if expected > _MOST_PIECES:
        raise UsageError(
            f"a bit error rate of {ber:g} gives {expected:.3g} errors here; at most {_MOST_PIECES:,} fit"
        )
    rng = np.random.default_rng(abs(seed))
    drawn = {}
    for name, area in ranges.items():
        bytes_hit = [
            at
            for start, end in area
            for at in rng.integers(start, end, rng.poisson(8 * ber * (end - start))).tolist()
        ]
        if bad := Ranges.of((at, at + 1) for at in bytes_hit).aligned(BAD_SECTOR):
            drawn[name] = bad.within(area.bounds[0], area.bounds[-1])
    return drawn
