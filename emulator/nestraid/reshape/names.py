"""What a user's node names mean during a reshape.

They are the new layout's. A name that only the old layout has will do too, and `old.` before a name
asks for the old layout's in any case. Either way a disk that stays is meant in both halves.
"""

from collections.abc import Iterable, Mapping
from typing import Any

from nestraid.engine.members import Members
from nestraid.errors import UsageError
from nestraid.faults.board import Placed, check_fault
from nestraid.faults.model import parse_options
from nestraid.layout.tree import TOP
from nestraid.ranges import Ranges

OLD = "old."

Pair = tuple[str | None, str | None]
"""A disk's slot in the old half and in the new."""


class Names:
    def __init__(self, old: Members, new: Members, kept: Mapping[str, str]) -> None:
        self._old, self._new = old, new
        self._old_of, self._new_of = kept, {old_name: name for name, old_name in kept.items()}

    def shown(self, old_slot: str) -> str:
        return self._new_of.get(old_slot, OLD + old_slot)

    def _half_of(self, node: str) -> tuple[Members, str]:
        if node.startswith(OLD):
            return self._old, node.removeprefix(OLD)
        for members in (self._new, self._old):
            if node in members.config.tree.nodes or node in members.disks or node in members.state.slots:
                return members, node
        return self._new, node

    def _pair(self, members: Members, slot: str) -> Pair:
        return (slot, self._new_of.get(slot)) if members is self._old else (self._old_of.get(slot), slot)

    def pairs(self, nodes: Iterable[str | int]) -> list[Pair]:
        found: list[Pair] = []
        for node in map(str, nodes):
            for members, name in [(self._new, TOP), (self._old, TOP)] if node == TOP else [self._half_of(node)]:
                found += [
                    self._pair(members, slot) for slot in members.config.slots_under(name, members.state.slots)
                ]
        if not found:
            raise UsageError("name at least one node")
        return list(dict.fromkeys(found))

    def place_fault(
        self, watermark: int, node: str, kind: str, given: dict[str, Any], domains: dict[str, list[str]]
    ) -> Placed:
        options, asked = parse_options(kind, given), [self._half_of(node)]
        if node == TOP and options.offset is options.length is None:
            asked.append((self._old, TOP))
        elif node == TOP and watermark <= (options.offset or 0) < self._old.config.size:
            asked = [(self._old, TOP)]  # An offset of the array means the half that serves it.
        placed: dict[Members, dict[str, Ranges]] = {self._old: {}, self._new: {}}
        for members, name in asked:
            known = domains if members is self._new else {}
            for slot, ranges in check_fault(members.config, known, name, kind, given, members.state.slots)[
                1
            ].items():
                for (half, there), each in zip(placed.items(), self._pair(members, slot), strict=True):
                    whole = half.config.whole_disk
                    if each:
                        there.setdefault(each, whole if ranges == members.config.whole_disk else ranges & whole)
        return options, placed
