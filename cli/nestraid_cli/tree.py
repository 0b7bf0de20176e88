"""An array's status as a tree, and its summary."""

import enum
import fnmatch
import itertools
from collections import defaultdict
from collections.abc import Sequence

from rich.console import Console
from rich.text import Text
from rich.tree import Tree

from nestraid.faults.model import Fault
from nestraid.layout.tree import TOP
from nestraid.units import format_size
from nestraid.upkeep.status import GroupStatus, MemberStatus, Status
from nestraid_bench.report import drive_in_words
from nestraid_cli.common import counted
from nestraid_cli.sentences import fault_in_words, mkfs_hints

Rates = dict[str, tuple[float, float]]
"""The bytes a second that each disk reads and writes."""

_COLOURS = {"optimal": "green", "rebuilding": "cyan", "degraded": "yellow", "stale": "yellow", "retired": "dim"}
_MOST_LINES = 80
_LOST_SHOWN = 8


def _state(state: str) -> Text:
    return Text(state, _COLOURS.get(state, "bold red"))


def _is_on(fault: Fault, node: str) -> bool:
    if "*" not in fault.node:
        return fault.node == node
    return fault.node.count(".") == node.count(".") and fnmatch.fnmatchcase(node, fault.node)


def _notes(node: MemberStatus | GroupStatus, faults: Sequence[Fault]) -> list[str]:
    planted = [f"fault {fault.id}" for fault in faults if _is_on(fault, node.node)]
    if isinstance(node, GroupStatus):
        return planted
    notes = [
        f"{format_size(node.stale_bytes)} to rebuild" if node.state in ("stale", "rebuilding") else "",
        f"{format_size(node.unreadable_bytes)} unreadable" if node.unreadable_bytes else "",
        "a distributed spare stands in" if node.spared else "",
    ]
    return [note for note in notes if note] + planted


class _Folding(enum.IntEnum):
    """Each step saves more lines, and includes those before it."""

    NONE = 0
    QUIET_GROUPS = 1
    """A group in which nothing is going on is shown without its members."""
    NEIGHBOURS = 2
    """Neighbours that are alike share a line."""
    TROUBLE_ONLY = 3


def tree_of(
    status: Status, rates: Rates | None = None, lines: int = _MOST_LINES, faults: Sequence[Fault] = ()
) -> Tree:
    """Fold no more than it takes to fit `lines`. Disks that are not optimal, or have errors or faults, stay."""
    for folding in _Folding:
        tree = _folded(status, rates, faults, folding)
        if height_of(tree) <= lines:
            break
    return tree


def height_of(tree: Tree) -> int:
    return 1 + sum(map(height_of, tree.children))


def _folded(status: Status, rates: Rates | None, faults: Sequence[Fault], folding: _Folding) -> Tree:
    nodes: list[MemberStatus | GroupStatus] = [*status.groups[1:], *status.members]
    members = defaultdict(list)
    notes = {node.node: _notes(node, faults) for node in nodes}
    noted = {name.rsplit(".", up)[0] for name in notes if notes[name] for up in range(1, name.count(".") + 1)}
    """The groups above a node that has notes."""
    for node in sorted(nodes, key=lambda node: int(node.node.rpartition(".")[2])):
        members[node.node.rpartition(".")[0] or TOP].append(node)
    sums: dict[str, list[float]] = defaultdict(lambda: [0.0, 0.0, 0])
    for disk in status.members:
        parts, figures = disk.node.split("."), (*(rates or {}).get(disk.node, (0, 0)), disk.errors)
        for name in (TOP, *(".".join(parts[: end + 1]) for end in range(len(parts)))):
            sums[name] = [total + figure for total, figure in zip(sums[name], figures, strict=True)]

    def label(head: str, state: str, notes: list[str], names: list[str]) -> Text:
        read, written, errors = (sum(sums[name][index] for name in names) for index in range(3))
        notes = notes + [f"errors: {errors:.0f}"] * bool(errors)
        flow = f"  read {format_size(read)}/s, write {format_size(written)}/s" if rates else ""
        parts = f"{head}  ", _state(state), "".join(f", {note}" for note in notes), Text(flow, "dim")
        return Text.assemble(*parts, no_wrap=True, overflow="ellipsis") if rates else Text.assemble(*parts)

    def is_quiet(node: MemberStatus | GroupStatus) -> bool:
        return node.state in ("optimal", "failed") and not sums[node.node][2] and node.node not in noted

    def likeness(node: MemberStatus | GroupStatus) -> object:
        shares_a_line = folding >= _Folding.NEIGHBOURS and (is_quiet(node) or isinstance(node, MemberStatus))
        return (node.state, notes[node.node]) if shares_a_line else node.node

    def grow(branch: Tree, name: str) -> None:
        for _, alike in itertools.groupby(members[name], likeness):
            first, *rest = run = list(alike)
            is_well = first.state == "optimal" and all(map(is_quiet, run)) and not notes[first.node]
            if is_well and folding >= _Folding.TROUBLE_ONLY:
                continue
            head = first.node + (f" to {rest[-1].node}" if rest else "")
            head += f"  {first.kind}" if isinstance(first, GroupStatus) else ""
            twig = branch.add(label(head, first.state, notes[first.node], [node.node for node in run]))
            if folding is _Folding.NONE or not is_quiet(first):
                grow(twig, first.node)

    grow(root := Tree(label(f"{status.layout}  {format_size(status.size)}", status.state, [], [TOP])), TOP)
    return root


def summary(status: Status) -> list[Text]:
    retired = sum(member.state == "retired" for member in status.members)
    features = [
        f"{counted(len(status.members) - retired, 'disk')} of {format_size(status.disk_size)}"
        + (f" and {retired} retired" if retired else ""),
        f"chunk {format_size(status.chunk)}",
    ]
    features += ["read-only" if status.read_only else f"consistency {status.consistency}"]
    features += ["checksums"] * status.checksums
    features += ["running" if status.running else "stopped uncleanly" if status.unclean else "stopped"]
    lines = [Text(", ".join(features))]
    if status.power_off:
        lines.append(Text("The power is off; `nestraid power-on` or the next mount recovers the array", "bold red"))
    if status.drive:
        lines.append(Text(f"Timing: {drive_in_words(status.drive)}"))
    if status.tolerates:
        lines.append(Text(f"Any {counted(status.tolerates, 'more disk')} may fail without loss of data"))
    elif not status.lost:
        lines.append(Text("The next disk to fail may lose data"))
    if status.spares:
        gone = [f"{spare.node} {spare.state}" for spare in status.spares if spare.state != "spare"]
        lines.append(
            Text("; ".join([f"Spares: {len(status.spares) - len(gone)} of {len(status.spares)} ready", *gone[:3]]))
        )
    if status.rebuild_progress is not None:
        lines.append(Text(f"Rebuild: {status.rebuild_progress:.0%} done"))
    if status.full_layout:
        lines.append(Text(f"New disks in place of the retired ones make it {status.full_layout} again"))
    if reshape := status.reshape:
        goal = f"from {reshape.from_layout} to {status.layout} ({format_size(reshape.to_size)})"
        lines.append(Text(f"Reshape {goal}: {reshape.progress:.0%} done"))
        if reshape.leaving:
            lines.append(
                Text(f"Leaving: {', '.join(f'{m.node} {m.state}' for m in reshape.leaving[:_LOST_SHOWN])}")
            )
        if reshape.paused:
            lines.append(Text(f"Paused: {reshape.paused}", "yellow"))
    if status.lost:
        lines.append(Text(f"Lost: {format_size(status.lost_bytes)}", "bold red"))
    if status.unverified_bytes:
        doubt = f"Of that, a crash left {format_size(status.unverified_bytes)} in doubt. It answers EIO until "
        ways_out = "the missing disks return, it is overwritten, or you accept it with `scrub --trust-data`"
        lines.append(Text(doubt + ways_out, "yellow"))
    # Only the status of an adopted array has warnings.
    return lines + [Text(f"Warning: {warning}", "yellow") for warning in getattr(status, "warnings", ())]


def show(status: Status, faults: Sequence[Fault] = ()) -> None:
    console = Console(highlight=False, soft_wrap=True)
    console.print(tree_of(status, faults=faults))
    console.print(*summary(status), sep="\n")
    for offset, length in status.lost[:_LOST_SHOWN]:
        print(f"  {length} bytes at offset {offset}")
    if len(status.lost) > _LOST_SHOWN:
        print(f"  and {len(status.lost) - _LOST_SHOWN:,} more ranges; --json lists them")
    for fault in faults:
        console.print(Text(fault_in_words(fault), "magenta"))
    for line in mkfs_hints(status.mkfs):
        console.print(Text(line, "dim"))
