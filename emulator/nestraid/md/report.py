"""An md array's status, in the form that nestraid's own arrays have."""

from nestraid.layout.tree import TOP
from nestraid.md.model import MdArray, Seat
from nestraid.md.placement import UNSTRIPED_CHUNK
from nestraid.md.sources import innermost
from nestraid.upkeep.status import GroupStatus, MemberStatus, Status

Node = tuple[int, ...]
"""The roles that lead from the top to a disk or a group."""


def node_name(node: Node) -> str:
    return ".".join(map(str, node)) or TOP


def notation(array: MdArray) -> str:
    seats = (array.seats.get(role) for role in range(array.geometry.width))
    members = [notation(seat.array) if seat and seat.array else "disk" for seat in seats]
    if len(set(members)) > 1:
        return f"{array.geometry.notation(with_width=False)}({' '.join(members)})"
    return array.geometry.notation() + (f"({members[0]})" if members[0] != "disk" else "")


def _state(array: MdArray) -> str:
    if array.volume.losses.total:
        return "failed"
    seats = array.seats.values()
    whole = len(seats) == array.geometry.width and not array.unclean
    sound = (
        s.state == "optimal" and not s.unreadable_bytes and (not s.array or _state(s.array) == "optimal")
        for s in seats
    )
    return "optimal" if whole and all(sound) else "degraded"


def _failures_to_lose(array: MdArray) -> int:
    """Return a count of further disk failures that it takes at least to lose data, or to need a guess."""
    margins = {
        role: _failures_to_lose(seat.array) if seat.array else 1
        for role, seat in array.seats.items()
        if seat.state == "optimal" and not seat.unreadable_bytes
    }
    least = []
    for extent in array.volume.extents:
        for stripe in extent.zone.round:
            spots = stripe.spots[: stripe.data] if extent.in_doubt else stripe.spots
            ordered = sorted(margins.get(role, 0) for role in {spot.role for spot in spots})
            least.append(sum(ordered[: len(spots) - stripe.data + 1]))
    return min(least)


def _disk(name: str, seat: Seat | None) -> MemberStatus:
    if not seat:
        return MemberStatus(name, "missing", "", 0)
    image, start = innermost(seat.source)
    return MemberStatus(
        name, seat.state, image.name, start + seat.data_offset, seat.stale_bytes, seat.unreadable_bytes
    )


def status_of(top: MdArray) -> Status:
    disks: dict[Node, MemberStatus] = {}
    groups, spares, levels = [], [], dict(top.levels())
    for node, array in levels.items():
        own_seat = levels[node[:-1]].seats[node[-1]] if node else None
        state = own_seat.state if own_seat and own_seat.state != "optimal" else _state(array)
        groups.append(GroupStatus(node_name(node), array.geometry.notation(), state))
        for role in range(array.geometry.width):
            if (*node, role) not in levels:
                disks[*node, role] = disk = _disk(node_name((*node, role)), array.seats.get(role))
                for area in array.volume.areas_of(role):
                    disk.reads += area.reads
                    disk.bytes_read += area.bytes_read
                    disk.errors += area.errors
        prefix = f"{node_name(node)}." if node else ""
        spares += [_disk(f"{prefix}s{number}", seat) for number, seat in enumerate(array.unused)]
    losses = top.volume.losses
    return Status(
        layout=notation(top),
        size=top.volume.size,
        disk_size=max(top.sizes),
        chunk=top.geometry.chunk if top.geometry.level != 1 and top.geometry.chunk else UNSTRIPED_CHUNK,
        consistency="none",
        checksums=False,
        reads="affinity",
        drive=None,
        state=groups[0].state,
        lost=losses.listed.extents(),
        lost_bytes=losses.total,
        tolerates=0 if losses.total else max(0, _failures_to_lose(top) - 1),
        members=[disks[node] for node in sorted(disks)],
        groups=groups,
        spares=spares,
        read_only=True,
        unclean=any(array.unclean for array in levels.values()),
    )
