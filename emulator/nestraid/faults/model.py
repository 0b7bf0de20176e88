"""The kinds of fault, their options, and the disk ranges that one covers."""

import random
from collections.abc import Callable
from typing import Any, Literal

import msgspec
import numpy as np

from nestraid.devices.device import SECTOR
from nestraid.errors import UsageError, choose
from nestraid.layout.lines import stripe_of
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

_WHERE = ("offset", "length", "copies", "extents", "file")
_WHEN = ("every", "probability", "seed", "up", "down")
_TIMES = ("duration", "latency", "timeout", "up", "down")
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
    up: float | None = None
    down: float | None = None
    copies: int | None = None
    extents: tuple[tuple[int, int], ...] | None = None
    """Offsets and lengths in the node. They stand in for `offset` and `length`."""
    file: str | None = None
    """The file whose place the extents are. `offset` and `length` then count within it."""

    @property
    def conditional(self) -> bool:
        return (self.on, self.every, self.probability, self.down) != (None, None, None, None)

    @property
    def aimed(self) -> bool:
        return (self.offset, self.length, self.extents, self.copies) != (None, None, None, None)

    @property
    def spares_no_call(self) -> bool:
        return not self.aimed and (self.on, self.every, self.probability) == (None, None, None)

    def is_spot(self, kind: str) -> bool:
        """Damage to the media is one sector unless more is asked for; other faults cover all of the node."""
        return (kind == "latent" and self.ber is None) or (kind == "corrupt" and not self.conditional)

    def in_words(self, kind: str) -> str:
        """Return the options that count for a kind of fault, with their units."""
        shown: dict[str, Callable[[Any], str]] = {"probability": lambda share: f"{100 * share:.4g}%"}
        shown |= dict.fromkeys(("offset", "length", "shift"), format_size)
        shown |= dict.fromkeys(_TIMES, format_duration)
        shown["extents"] = lambda extents: f"{len(extents)} ({format_size(sum(length for _, length in extents))})"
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
        elif key in _TIMES:
            values[key] = parse_duration(value, key, usual=USUAL_LATENCIES if key == "latency" else ANY)
        elif key == "on":
            choose(value, ("read", "write"), "direction")
        elif key in ("probability", "ber"):
            values[key] = parse_share(value, key)
        if key in ("length", "every", "count", "shift", "lanes", "at_write", "copies") and not (
            isinstance(values[key], int) and values[key] >= 1
        ):
            raise UsageError(f"{key} must be a whole number from 1 up, not {value!r}")
        if key in _TIMES and values[key] > 86400 * 365:
            raise UsageError(f"{key} must be at most a year, not {value!r}")
    if ("up" in values) != ("down" in values) or values.get("down") == 0:
        raise UsageError("a flaky cycle takes both up and down, and down must be longer than 0")
    try:
        return msgspec.convert(values, Options)
    except msgspec.ValidationError as error:
        cause, _, key = str(error).partition(" - at `$.")
        raise UsageError(f"{key.rstrip('`')} of {kind}: {in_plain_words(cause)}") from None


def covered(config: Config, node: Node, kind: str, options: Options) -> dict[str, Ranges]:
    """Return each disk's ranges. A group's offsets are those of the data that it offers its parent."""
    size, disks = config.addresses(node).size, config.tree.disks
    if options.file is not None and options.extents is None:
        raise UsageError("only `nestraid inject` and the pytest fixture can aim at a file, on a mounted array")
    if options.extents is not None and options.file is None and (options.offset, options.length) != (None, None):
        raise UsageError("give either extents, or an offset and a length")
    if not options.is_spot(kind) and not options.aimed:
        ranges = {disks[number].name: config.whole_disk for number in node.disks}
    else:
        pairs = [span(options, kind, size)] if options.extents is None else [(a, a + n) for a, n in options.extents]
        for start, end in pairs or [(0, 0)]:
            if not 0 <= start < end <= size:
                raise UsageError(
                    f"node {node.name} has {size} bytes, so a fault cannot reach from {start} to {end}"
                )
        ranges = _on_disks(config, node, Ranges.of(pairs), options.copies or 1)
    if kind == "latent":
        ranges = {name: area.aligned(SECTOR) for name, area in ranges.items()}
    return ranges if options.ber is None else _drawn(ranges, options.ber, options.seed)


def span(options: Options, kind: str, size: int) -> tuple[int, int]:
    """Return the start and the end that `offset` and `length` ask for, in a node or a file of this size."""
    start = options.offset or 0
    if options.length:
        return start, start + options.length
    return start, min(size, start + BAD_SECTOR) if options.is_spot(kind) else size


def _on_disks(config: Config, node: Node, area: Ranges, copies: int) -> dict[str, Ranges]:
    chunk = config.chunk
    if not node.level:
        if copies > 1:
            raise UsageError(f"{node.name} is one disk; to hit {copies} copies, aim at a group or at `array`")
        return {node.name: area}
    if area.total // chunk > _MOST_PIECES:
        raise UsageError(f"a range of a group may span {_MOST_PIECES:,} chunks; give a shorter one, or none")
    pieces: dict[str, list[tuple[int, int]]] = {}
    for data_band, first, last in (piece for pair in area for piece in config.addresses(node).pieces(*pair)):
        bands = _holders(config, node, data_band, first // chunk) if copies > 1 else [data_band]
        if len(bands) < copies:
            raise UsageError(f"copies must be at most {len(bands)}: that many chunks of {node.name} hold this data")
        for band in bands[:copies]:
            there = config.placing(band).on_disk(first)
            pieces.setdefault(config.tree.disk_of(band).name, []).append((there, there + last - first))
    return {name: Ranges.of(pairs) for name, pairs in pieces.items()}


def _holders(config: Config, node: Node, band: int, stripe: int) -> list[int]:
    """Return a data chunk's band, and then those of all the node's copies and checks that a write to it changes."""
    lines_of, found = stripe_of(config.tree, stripe).lines_of, [band]
    for each in found:
        for line in (line for line in lines_of(each) if each in line.data):
            found += [check for check in line.checks if check in node.bands and check not in found]
    return found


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
