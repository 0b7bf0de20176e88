"""Find every md array on a set of images, also those whose members are arrays, and pick the one that is meant."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from nestraid.errors import NestraidError, UsageError
from nestraid.md.assembly import Wishes, assemble
from nestraid.md.model import MdArray, Member, Seat
from nestraid.md.search import search_device, search_image, sort_out
from nestraid.md.sources import Source, innermost
from nestraid.units import format_size

_DEEPEST = 8


@dataclass(frozen=True)
class Choice:
    """How the user has singled out an array."""

    uuid: str | None = None
    """Or the start of it."""
    partition: int | None = None


@dataclass
class _Candidate:
    """The members that share a UUID, and what has come of them."""

    members: list[Member]
    outcome: MdArray | NestraidError

    @property
    def uuid(self) -> str:
        return self.members[0].superblock.uuid


class _Stack:
    def __init__(self, lowest: list[Member], wishes: Wishes, direct: frozenset[str] = frozenset()) -> None:
        """Superblocks with a UUID in `direct` are not looked for on arrays."""
        self.candidates: dict[str, _Candidate] = {}
        above: dict[str, list[Member]] = {}
        for _ in range(_DEEPEST):
            changed = False
            for uuid, members in self._grouped(lowest, [m for found in above.values() for m in found]).items():
                if uuid in self.candidates and self.candidates[uuid].members == members:
                    continue
                changed = True
                try:
                    array = assemble(members, wishes)
                except NestraidError as refusal:
                    self.candidates[uuid], above[uuid] = _Candidate(members, refusal), []
                else:
                    self.candidates[uuid] = _Candidate(members, array)
                    passed_over = direct | {each.uuid for each in self.beneath(self.candidates[uuid])}
                    above[uuid] = [m for m in self._members_on(array) if m.superblock.uuid not in passed_over]
            if not changed:
                return
        raise NestraidError(f"the md arrays are nested more than {_DEEPEST - 1} deep, which nestraid does not read")

    @staticmethod
    def _grouped(lowest: list[Member], on_arrays: list[Member]) -> dict[str, list[Member]]:
        """A disk that has lost its own superblock may show that of the array above, but is no member of it."""
        seen = {(member.superblock.uuid, member.superblock.number) for member in on_arrays}
        groups = defaultdict(list)
        for member in [*on_arrays, *(m for m in lowest if (m.superblock.uuid, m.superblock.number) not in seen)]:
            groups[member.superblock.uuid].append(member)
        return groups

    def _members_on(self, array: MdArray) -> list[Member]:
        finds = search_device(array.volume)
        array.notes += finds.damage
        return [replace(member, array=array) for member in sort_out([m for m in finds.members if m.fits]).members]

    def beneath(self, candidate: _Candidate, depth: int = 0) -> Iterator[_Candidate]:
        """Yield a candidate and all that it stands on."""
        yield candidate
        for member in candidate.members:
            if member.array and depth < _DEEPEST:
                yield from self.beneath(self.candidates[member.array.uuid], depth + 1)

    def tops(self) -> list[_Candidate]:
        lower = {m.array.uuid for candidate in self.candidates.values() for m in candidate.members if m.array}
        return [candidate for uuid, candidate in sorted(self.candidates.items()) if uuid not in lower]

    def partitions(self, candidate: _Candidate) -> list[int]:
        return sorted({m.partition for each in self.beneath(candidate) for m in each.members if m.partition})

    def describe(self, candidate: _Candidate) -> str:
        first, outcome = min(candidate.members, key=lambda member: member.name), candidate.outcome
        parts = [first.superblock.geometry.title]
        if isinstance(outcome, MdArray):
            parts += [format_size(outcome.volume.size), f"{len(outcome.seats)} of {outcome.geometry.width} members"]
            parts += ["too few of them current without --force"] * bool(outcome.dropouts)
        else:
            parts.append("cannot be read")
        parts += [f"named {first.superblock.name}"] * bool(first.superblock.name)
        numbers = self.partitions(candidate)
        place = f"in partition {' and '.join(map(str, numbers))}" if numbers else f"on {first.name}"
        return f"  {spelled(candidate.uuid)}  {', '.join(parts)}, {place}"


def spelled(uuid: str) -> str:
    """Return a UUID as mdadm prints it."""
    return ":".join(uuid[at : at + 8] for at in range(0, len(uuid), 8))


def find_array(images: Sequence[Source], choice: Choice, wishes: Wishes) -> MdArray:
    """Members that dropped out are forced in only where the array would otherwise lose data."""
    if wishes.force:
        try:
            if not (array := _find(images, choice, replace(wishes, force=False))).volume.losses.total:
                return array
        except NestraidError:
            pass  # A lower array may have to be forced before the one above it shows.
    return _find(images, choice, wishes)


def _find(images: Sequence[Source], choice: Choice, wishes: Wishes) -> MdArray:
    finds = [search_image(image) for image in images]
    lowest = [member for each in finds for member in each.members]
    stack = _Stack(lowest, wishes)
    # A covered superblock that does not show on the array around it is not that array's content after all.
    shown = {uuid for uuid, candidate in stack.candidates.items() if any(m.array for m in candidate.members)}
    if alone := [member for each in finds for member in each.covered if member.superblock.uuid not in shown]:
        stack = _Stack(lowest + alone, wishes, frozenset(member.superblock.uuid for member in alone))
    array = _chosen(stack, choice).outcome
    if isinstance(array, NestraidError):
        raise array
    array.notes += [damage for each in finds for damage in each.damage]
    seats = (seat for _, level in array.levels() for seat in (*level.seats.values(), *level.unused))
    used = {innermost(seat.source)[0] for seat in seats}
    for image in images:
        if image not in used:
            array.notes.append(f"{image.name} holds no working member of this array, and is not used")
            array.unused.append(Seat(image, 0, "unused"))
    return array


def _chosen(stack: _Stack, choice: Choice) -> _Candidate:
    matches, wanted = stack.tops(), []
    if choice.uuid is not None:
        start = re.sub("[-: ]", "", choice.uuid.lower())
        matches = [candidate for uuid, candidate in stack.candidates.items() if start and uuid.startswith(start)]
        wanted.append(f"with the UUID {choice.uuid}")
    if choice.partition is not None:
        matches = [candidate for candidate in matches if choice.partition in stack.partitions(candidate)]
        wanted.append(f"in partition {choice.partition}")
    if len(matches) == 1:
        return matches[0]
    listing = "\n".join(stack.describe(candidate) for candidate in matches or stack.candidates.values())
    if not matches:
        raise UsageError(f"the images hold no md array {' '.join(wanted)}, but these:\n{listing}")
    places = [stack.partitions(candidate) for candidate in matches]
    options = "--partition N or --uuid UUID" if any(each != places[0] for each in places) else "--uuid UUID"
    raise UsageError(f"the images hold {len(matches)} different md arrays; choose one with {options}:\n{listing}")
