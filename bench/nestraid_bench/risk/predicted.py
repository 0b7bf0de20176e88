"""Give the reliability models the rebuild times that modelled drives predict."""

import dataclasses

from nestraid.layout.notation import Shape, parse
from nestraid.layout.tree import Layout
from nestraid_bench.rebuilds.predict import Conditions, predict
from nestraid_reliability.assumptions import Assumptions, Predicted, islands_of, nested_groups, sources_of

_CURVE_DATA_DISKS = (2, 5, 9, 14, 22, 33, 46)
"""A planned enclosure has up to 46 data disks. Rebuild time is nearly straight between these."""


def for_layout(
    shape: Shape, given: Assumptions, conditions: Conditions, groups: bool
) -> tuple[Assumptions, list[str]]:
    """Return the assumptions with the slowest disk's rebuild time, and the predictions' warnings.

    With `groups`, the slowest whole group's time is added too, unless one is given.
    """
    disks, lost_groups, warnings = list[float](), list[float](), list[str]()
    for part in filter(sources_of, islands_of(shape)):
        share = dataclasses.replace(conditions, load=conditions.load * part.disks / shape.disks)
        pairs = (
            nested_groups(part)
            if groups and not (given.group_mttr or given.group_rate or given.cooperative)
            else []
        )
        nodes = Layout(part).nodes.values()
        kinds = {(node.parent.shape, node.shape): node for node in reversed(nodes) if node.parent}
        # The largest first, so that one which is too large is refused at once.
        for kind, node in sorted(kinds.items(), key=lambda item: -item[0][0].disks):
            if not node.level or kind in pairs:
                found = predict(part, share, node.name)
                (lost_groups if node.level else disks).append(found.seconds / 3600)
                warnings += found.warnings
    changed = dataclasses.replace(
        given,
        mttr=max(disks, default=None),
        group_mttr=max(lost_groups, default=given.group_mttr),
        predicted=Predicted(str(conditions)),
    )
    return changed, list(dict.fromkeys(warnings))


def for_any_width(given: Assumptions, conditions: Conditions) -> tuple[Assumptions, list[str]]:
    """Return the assumptions with the rebuild time of RAID 6 against its width. The load is that of each group."""
    found = {n: predict(parse(f"raid6:{n + 2}"), conditions) for n in _CURVE_DATA_DISKS}
    curve = tuple((n, each.seconds / conditions.disk_size) for n, each in found.items())
    between_groups = min(filter(None, (conditions.drive.bus, conditions.drive.link)), default=None)
    changed = dataclasses.replace(given, predicted=Predicted(str(conditions), curve), group_rate=between_groups)
    return changed, list(dict.fromkeys(text for each in found.values() for text in each.warnings))
