"""What a program would cost an array with a controller in each group: each sum is done by the group of its line."""

from collections import Counter
from dataclasses import dataclass

from nestraid.layout.tree import Layout, Node
from nestraid.plan.program import Builder, Value


@dataclass(frozen=True, eq=False)
class Traffic:
    """In chunks. A node's `up` and `down` pass between it and its parent, or for the top the host."""

    up: Counter[Node]
    down: Counter[Node]
    summed: Counter[Node]


def _lineage(node: Node | None) -> list[Node]:
    return [node, *_lineage(node.parent)] if node else []


def traffic_of(layout: Layout, builder: Builder) -> Traffic:
    """The builder's values have their buffers."""
    made: dict[Value, Node] = {value: layout.disk_of(band) for (band, _), value in builder.reads.items()}
    used: dict[Value, set[Node | None]] = {}
    traffic = Traffic(Counter(), Counter(), Counter())
    for result, terms in (pair for group in builder.sums for pair in group.items()):
        first, last = builder.spans.get(result) or (0, len(layout.top.bands) - 1)
        home = made[result] = next(node for node in _lineage(layout.disk_of(first)) if last in node.bands)
        traffic.summed[home] += len(terms) * (len(terms) > 1)
        for source in terms:
            used.setdefault(source, set()).add(home)
    for (band, _), value in builder.writes.items():
        used.setdefault(value, set()).add(layout.disk_of(band))
    for value in made:
        if value.buffer is not None and value.buffer >= 0:
            used.setdefault(value, set()).add(None)
    for value, places in used.items():
        origin, paths = _lineage(made.get(value)), [_lineage(place) for place in places]
        traffic.up.update(node for node in origin if any(node not in path for path in paths))
        traffic.down.update(dict.fromkeys((n for path in paths for n in path if n not in origin), 1))
    return traffic
