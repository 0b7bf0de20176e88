"""An array's status as a tree."""

from rich.console import Console
from rich.text import Text
from rich.tree import Tree

from nestraid.layout.tree import TOP
from nestraid.units import format_size
from nestraid.upkeep.status import MemberStatus, Status

_COLOURS = {
    "optimal": "green",
    "spare": "green",
    "used": "dim",
    "rebuilding": "cyan",
    "degraded": "yellow",
    "stale": "yellow",
}
_FOLD_ABOVE = 64
_LOST_SHOWN = 8


def _state(state: str) -> Text:
    return Text(state, _COLOURS.get(state, "bold red"))


def _disk(member: MemberStatus) -> Text:
    notes = [
        f"{format_size(member.stale_bytes)} to rebuild" if member.state in ("stale", "rebuilding") else "",
        f"{format_size(member.unreadable_bytes)} unreadable" if member.unreadable_bytes else "",
        "a distributed spare stands in" if member.spared else "",
        f"errors: {member.errors}" if member.errors else "",
    ]
    return Text.assemble(f"{member.node}  ", _state(member.state), *(f", {note}" for note in notes if note))


def show(status: Status) -> None:
    console = Console(highlight=False, soft_wrap=True)
    root = Tree(Text.assemble((status.layout, "bold"), f"  {format_size(status.size)}  ", _state(status.state)))
    fold = len(status.members) > _FOLD_ABOVE
    nodes = [
        (group.node, Text.assemble(f"{group.node}  {group.kind}  ", _state(group.state)), group.state)
        for group in status.groups[1:]
    ]
    nodes += [(member.node, _disk(member), member.state) for member in status.members]
    branches = {TOP: root}
    for name, label, state in sorted(nodes, key=lambda node: [int(part) for part in node[0].split(".")]):
        if parent := branches.get(name.rpartition(".")[0] or TOP):
            branch = parent.add(label)
            if not (fold and state == "optimal"):
                branches[name] = branch
    console.print(root)
    features = [
        f"{len(status.members)} disks of {format_size(status.disk_size)}",
        f"chunk {format_size(status.chunk)}",
    ]
    features += [
        "read-only" if status.read_only else f"consistency {status.consistency}",
        *["checksums"] * status.checksums,
    ]
    features += ["modelled timing"] * bool(status.drive)
    print(
        ", ".join(
            [*features, "running" if status.running else "stopped uncleanly" if status.unclean else "stopped"]
        )
    )
    if status.spares:
        gone = [f"{spare.node} {spare.state}" for spare in status.spares if spare.state != "spare"]
        print(
            f"Spares: {len(status.spares) - len(gone)} of {len(status.spares)} ready", *gone[:_LOST_SHOWN], sep="; "
        )
    if status.rebuild_progress is not None:
        print(f"Rebuild: {status.rebuild_progress:.0%} done")
    if status.lost:
        console.print(Text(f"Lost: {format_size(status.lost_bytes)}", "bold red"))
        for offset, length in status.lost[:_LOST_SHOWN]:
            print(f"  {length} bytes at offset {offset}")
        if len(status.lost) > _LOST_SHOWN:
            print(f"  and {len(status.lost) - _LOST_SHOWN:,} more ranges; --json lists them")
