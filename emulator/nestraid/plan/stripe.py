"""The arithmetic of one stripe: its present content, and its checks after a change."""

import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple

from nestraid.layout.lines import Line, Stripe
from nestraid.layout.recovery import Recovery, recover
from nestraid.plan.program import Builder, Value


class _Method(NamedTuple):
    """A way to a line's new checks: from the change (read-modify-write), or from all its data."""

    by_change: bool
    checks: list[int]
    reads: frozenset[int]


class StripeMath:
    def __init__(
        self, builder: Builder, stripe: Stripe, nth: int, erased: frozenset[int], torn: frozenset[int] = frozenset()
    ) -> None:
        self.builder, self.stripe, self.nth, self.erased = builder, stripe, nth, erased
        self._torn = torn
        self._decoded: dict[int, Value] = {}

    @functools.cached_property
    def recovery(self) -> Recovery:
        return recover(self.stripe, self.erased, self._torn)

    def known(self, band: int) -> bool:
        return band not in self.erased or band not in self.recovery.lost

    def old(self, band: int) -> Value:
        """Return the present content of a known band: read, or decoded."""
        if band not in self.erased:
            return self.builder.read((band, self.nth))
        if band not in self._decoded:
            recipe = self.recovery.recipes[band]
            terms = [(self.old(source), value) for source, value in recipe.items()]
            self._decoded[band] = self.builder.sum(terms, [band, *recipe])
        return self._decoded[band]

    def syndrome(self, line: Line, check: int) -> Value | None:
        """Return a value that is zero where a check is right; None if a part of it is lost."""
        terms = {line.bands[at]: value for at, value in line.code.sums[check].items()}
        terms[line.checks[check]] = 1
        if not all(map(self.known, terms)):
            return None
        if len(terms) > 2 * line.code.checks and self.erased.isdisjoint(line.checks):
            terms = dict.fromkeys(line.checks, 0) | terms  # With the same sources, a line's sums take one pass.
        return self.builder.sum([(self.old(band), value) for band, value in terms.items()], line.bands)

    def affected(self, data: Iterable[int]) -> tuple[list[Line], set[int]]:
        """Return the lines whose checks follow these bands, upper levels first, and all that changes."""
        lines: dict[Line, None] = {}
        queue = sorted(data)
        changed = set(queue)
        for band in queue:
            for line in self.stripe.lines_of(band):
                if line not in lines and band not in line.checks:
                    lines[line] = None
                    queue += line.checks
                    changed.update(line.checks)
        return sorted(lines, key=lambda line: line.depth), changed

    def update(self, new: dict[int, Value], lines: list[Line], changed: set[int], wanted: set[int]) -> None:
        """Add to `new` each wanted check that can be computed, with the fewest reads that are found."""
        needed = set(wanted)
        for line in reversed(lines):
            if not needed.isdisjoint(line.checks):
                needed.update(changed.intersection(line.data))
        options: dict[Line, list[_Method]] = {}
        computable = set(new)
        for line in lines:
            checks = [band for band in line.checks if band in needed]
            if computable >= changed.intersection(line.data) and (ways := self._ways(line, checks, changed)):
                options[line] = ways
                computable.update(ways[0].checks)
        for line, method in _cheapest(options).items():
            for band in method.checks:
                terms = [(self.old(band), 1)] if method.by_change else []
                for at, value in line.code.sums[line.checks.index(band)].items():
                    source = line.bands[at]
                    if source in changed:
                        terms.append((new[source], value))
                    if (source in changed) == method.by_change:
                        terms.append((self.old(source), value))
                new[band] = self.builder.sum(terms, line.bands)

    def _ways(self, line: Line, checks: list[int], changed: set[int]) -> list[_Method]:
        """Return the methods that yield the most of `checks`."""
        ways = []
        for by_change in (True, False):
            data = [band for band in line.data if (band in changed) == by_change]
            reached = [band for band in checks if not by_change or self.known(band)]
            if reached and all(map(self.known, data)):
                ways.append(_Method(by_change, reached, self._reads(data + reached if by_change else data)))
        return [way for way in ways if len(way.checks) == len(ways[-1].checks)]

    def _reads(self, bands: Iterable[int]) -> frozenset[int]:
        """Return the sound bands from which these come."""
        reads = set(bands)
        for band in reads & self.erased:
            reads |= self.recovery.sources(band)
        return frozenset(reads - self.erased)


def _cheapest(options: dict[Line, list[_Method]]) -> dict[Line, _Method]:
    """Choose a method for each line. Lines share reads, so three rules compete on the total."""

    def apply(rule: Callable[[list[_Method], set[int]], _Method]) -> tuple[int, dict[Line, _Method]]:
        reads: set[int] = set()
        chosen = {}
        for line in reversed(options):
            chosen[line] = rule(options[line], reads)
            reads |= chosen[line].reads
        return len(reads), {line: chosen[line] for line in options}

    results = (
        apply(lambda ways, reads: min(ways, key=lambda way: len(way.reads - reads))),
        apply(lambda ways, _: ways[0]),
        apply(lambda ways, _: ways[-1]),
    )
    return min(results, key=lambda result: result[0])[1]
