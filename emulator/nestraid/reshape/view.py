"""One status from those of the two halves."""

from typing import TypeVar

from msgspec.structs import replace

from nestraid.meta.superblock import Reshape
from nestraid.ranges import Ranges
from nestraid.reshape.names import OLD
from nestraid.upkeep.rebuild import RebuildReport
from nestraid.upkeep.scrub import MOST_FINDINGS, ScrubReport
from nestraid.upkeep.status import MemberStatus, ReshapeStatus, Status

R = TypeVar("R", MemberStatus, RebuildReport, ScrubReport)

_FROM_BEST = ("optimal", "spare", "retired", "degraded", "rebuilding", "stale", "used")
_MEMBER_SUMS = ("stale_bytes", "unreadable_bytes", "reads", "writes", "bytes_read", "bytes_written", "errors")


def _worse(new: str, old: str) -> str:
    return max(old, new, key=lambda state: _FROM_BEST.index(state) if state in _FROM_BEST else len(_FROM_BEST))


def _added(new: R, old: R, fields: tuple[str, ...]) -> R:
    return replace(new, **{name: getattr(new, name) + getattr(old, name) for name in fields})


def _shown(mark: Reshape) -> dict[str, str]:
    return {old: name for name, old in mark.kept.items()}


def joined_rebuilds(old: RebuildReport, new: RebuildReport, mark: Reshape) -> RebuildReport:
    shown = _shown(mark)
    nodes = dict.fromkeys([*new.nodes, *(shown.get(name, OLD + name) for name in old.nodes)])
    sums = ("seconds", "bytes_read", "bytes_written", "bytes_skipped", "bytes_unrecovered")
    return replace(_added(new, old, sums), nodes=list(nodes))


def joined_scrubs(old: ScrubReport, new: ScrubReport, mark: Reshape) -> ScrubReport:
    shown = _shown(mark)
    findings = new.findings + [replace(each, node=shown.get(each.node, OLD + each.node)) for each in old.findings]
    sums = ("mismatches", "repaired", "unlocated", "bytes_read", "seconds")
    return replace(_added(new, old, sums), findings=findings[:MOST_FINDINGS])


def _lost(half: Status, start: int, end: int) -> tuple[Ranges, int]:
    """Return a half's lost ranges between two offsets, and their bytes: by proportion beyond a list that is cut."""
    listed = Ranges.of((offset, offset + length) for offset, length in half.lost)
    rest = Ranges((listed.bounds[-1] if listed else 0, half.size))
    unlisted = (half.lost_bytes - listed.total) * rest.within(start, end).total // max(1, rest.total)
    return listed.within(start, end), listed.within(start, end).total + unlisted


def joined_status(old: Status, new: Status, mark: Reshape) -> Status:
    done, olds = min(mark.watermark, mark.size), {member.node: member for member in (*old.members, *old.spares)}

    def joined(member: MemberStatus) -> MemberStatus:
        if not (other := olds.pop(mark.kept.get(member.node, ""), None)):
            return member
        both = _added(member, other, _MEMBER_SUMS)
        return replace(both, state=_worse(member.state, other.state), old_path=other.path)

    members, spares = [joined(each) for each in new.members], [joined(each) for each in new.spares]
    (below, below_bytes), (above, above_bytes) = _lost(new, 0, done), _lost(old, done, mark.size)
    states = (
        "degraded" if half.state == "failed" and not lost else half.state
        for half, lost in ((new, below_bytes), (old, above_bytes))
    )
    ailing = {
        m.node.rsplit(".", cut)[0] for m in members if m.state != "optimal" for cut in range(m.node.count(".") + 1)
    }
    groups = [replace(g, state="degraded") if g.state == "optimal" and g.node in ailing else g for g in new.groups]
    groups[0] = replace(groups[0], state=_worse(*states))
    shares = [half.rebuild_progress for half in (old, new) if half.rebuild_progress is not None]
    last = new.last_rebuild or old.last_rebuild
    leaving = [replace(each, node=OLD + each.node) for each in olds.values()]
    return replace(
        new,
        size=mark.size,
        state=groups[0].state,
        lost=(below | above).extents(),
        lost_bytes=below_bytes + above_bytes,
        unverified_bytes=min(old.unverified_bytes, above_bytes) + min(new.unverified_bytes, below_bytes),
        tolerates=min(old.tolerates, new.tolerates),
        members=members,
        groups=groups,
        spares=spares,
        unclean=old.unclean or new.unclean,
        rebuild_progress=min(shares, default=None),
        rebuild_seconds_left=max(filter(None, (old.rebuild_seconds_left, new.rebuild_seconds_left)), default=None),
        last_rebuild=last
        and joined_rebuilds(old.last_rebuild or RebuildReport(), new.last_rebuild or RebuildReport(), mark),
        reshape=ReshapeStatus(old.layout, new.size, done / mark.size, leaving),
    )
