"""Compare an md array's checks and copies with its data: all of them for a scrub, or a sample to judge a guess."""

import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import msgspec
import numpy as np
from numpy.typing import NDArray

from nestraid.devices.device import Bytes
from nestraid.environment import Progress
from nestraid.md.model import MdArray
from nestraid.md.placement import Stripe
from nestraid.md.report import node_name
from nestraid.md.volume import Extent, evenly_readable, solve
from nestraid.ranges import Ranges
from nestraid.upkeep.scrub import MOST_FINDINGS, Finding, ScrubReport

_BLOCK = 4096
_LARGEST_PIECE = 1 << 20
_SAMPLE_BYTES = 256 << 20
_LEAST_SAMPLE, _LARGEST_SAMPLE = 16, 2000


class Agreement(msgspec.Struct):
    """Of a sample of stripes. Those that hold only zeros would agree under any guess, and are not counted."""

    stripes: int
    agreeing: int
    share: float | None
    """None where no stripe could be checked."""


@dataclass
class _Verdict:
    """About one stripe. Ranges count within its chunks."""

    bad: dict[int, Ranges] = field(default_factory=dict)
    """By the index of the spot: what cannot be read, or is known to be wrong."""
    unlocated: Ranges = field(default_factory=Ranges)
    bytes_read: int = 0
    informative: bool = False
    """Whether a check was compared, and something was not zero."""


def _stripe_numbers(extent: Extent) -> range:
    zone = extent.zone
    return range((zone.start - zone.origin) // zone.stripe_bytes, -((zone.origin - zone.end) // zone.stripe_bytes))


def _examine(extent: Extent, number: int) -> _Verdict:
    zone, verdict = extent.zone, _Verdict()
    stripe, shift = zone.stripe(number)
    address = zone.origin + number * zone.stripe_bytes
    first, last = max(0, zone.start - address), min(zone.stripe_bytes, zone.end - address)
    if stripe.data > 1 and stripe.checks and last - first < zone.stripe_bytes:
        return verdict  # A reshape has moved a part of this stripe, and may have written over that.
    if stripe.data > 1:
        first, last = 0, zone.chunk
    for start in range(first, last, _LARGEST_PIECE):
        length = min(_LARGEST_PIECE, last - start)
        buffers, holes = {}, {}
        for index, spot in enumerate(stripe.spots):
            if spot.role in extent.areas:
                buffers[index] = np.empty(length, np.uint8)
                holes[index] = extent.read_spot(spot, shift + start, buffers[index])
                verdict.bytes_read += length - holes[index].total
                if holes[index]:  # What the status already shows as unreadable is no finding.
                    at = spot.offset + shift
                    known = extent.areas[spot.role].gaps.within(at, at + zone.chunk).shifted(-at)
                    for hole in holes[index].shifted(start) - known:
                        verdict.bad[index] = verdict.bad.get(index, Ranges()).plus(*hole)
        for begin, end, readable in evenly_readable(holes, length):
            if len(readable) > stripe.data:
                _compare(stripe, {index: buffers[index][begin:end] for index in readable}, start + begin, verdict)
    return verdict


def _mismatches(stripe: Stripe, chunks: Mapping[int, Bytes]) -> NDArray[np.bool_]:
    """Return, for each byte position, whether the chunks fail to be one codeword."""
    expected = np.empty_like(next(iter(chunks.values())))
    differs = np.zeros(len(expected), bool)
    for index in sorted(chunks)[stripe.data :]:
        solve(stripe, chunks, index, expected)
        differs |= expected != chunks[index]
    return differs


def _compare(stripe: Stripe, chunks: Mapping[int, Bytes], offset: int, verdict: _Verdict) -> None:
    """A chunk is blamed for a block only if the rest agree without it, and that holds for no other chunk."""
    verdict.informative = verdict.informative or any(chunk.any() for chunk in chunks.values())
    differs = _mismatches(stripe, chunks)
    if not differs.any():
        return
    starts = np.arange(0, len(differs), _BLOCK)
    without = {
        index: np.logical_or.reduceat(_mismatches(stripe, {i: c for i, c in chunks.items() if i != index}), starts)
        for index in (chunks if len(chunks) > stripe.data + 1 else ())
    }
    for block in np.flatnonzero(np.logical_or.reduceat(differs, starts)).tolist():
        span = offset + block * _BLOCK, offset + min(len(differs), (block + 1) * _BLOCK)
        if len(culprits := [index for index, still in without.items() if not still[block]]) == 1:
            verdict.bad[culprits[0]] = verdict.bad.get(culprits[0], Ranges()).plus(*span)
        else:
            verdict.unlocated = verdict.unlocated.plus(*span)


def _findings(node: tuple[int, ...], extent: Extent, number: int, verdict: _Verdict) -> Iterator[Finding]:
    stripe, shift = extent.zone.stripe(number)
    places = [((*node, stripe.spots[index].role), index, ranges) for index, ranges in sorted(verdict.bad.items())]
    for place, index, ranges in [*places, (node, 0, verdict.unlocated)]:
        for offset, length in ranges.shifted(stripe.spots[index].offset + shift).extents():
            yield Finding(node_name(place), offset, length, located=place != node, repaired=False)


def scrub(top: MdArray, progress: Progress) -> ScrubReport:
    """Check every level, and change nothing."""
    report, began = ScrubReport(lost_bytes=top.volume.losses.total), time.monotonic()
    extents = [(node, extent) for node, array in top.levels() for extent in array.volume.extents]
    done, total = 0, sum(len(_stripe_numbers(extent)) * extent.zone.stripe_bytes for _, extent in extents)
    for node, extent in extents:
        for number in _stripe_numbers(extent):
            verdict = _examine(extent, number)
            report.bytes_read += verdict.bytes_read
            if verdict.bad or verdict.unlocated:
                report.mismatches += 1
                report.unlocated += bool(verdict.unlocated)
                report.findings += _findings(node, extent, number, verdict)
                del report.findings[MOST_FINDINGS:]
            progress(done := done + extent.zone.stripe_bytes, total)
    report.seconds = time.monotonic() - began
    return report


def agreement(array: MdArray) -> Agreement:
    """Check stripes from all over an array of one zone."""
    extent, verdicts = array.volume.extents[0], []
    if extent.zone.round[0].checks:
        numbers, affordable = _stripe_numbers(extent), _SAMPLE_BYTES // (extent.zone.chunk * array.geometry.width)
        count = min(len(numbers), max(_LEAST_SAMPLE, min(affordable, _LARGEST_SAMPLE)))
        # Even steps could meet the same rotation every time.
        sample = np.random.default_rng(0).choice(len(numbers), count, replace=False)
        verdicts = [
            verdict for number in sorted(sample.tolist()) if (verdict := _examine(extent, number)).informative
        ]
    agreeing = sum(not verdict.bad and not verdict.unlocated for verdict in verdicts)
    return Agreement(len(verdicts), agreeing, agreeing / len(verdicts) if verdicts else None)
