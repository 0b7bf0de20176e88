"""Decide which of an array's members are current, by their superblocks alone.

md counts an event at each change of an array's state, and writes the count to all working members. A member that
drops out keeps its old count, and goes on calling itself clean. So the newest superblock gives the roles, and
another member is current if that lists it and it is at most one event behind: md may stop between two superblocks.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field

from nestraid.errors import NestraidError
from nestraid.md.model import Member
from nestraid.md.superblock import Superblock
from nestraid.ranges import FOREVER
from nestraid.units import format_duration


@dataclass
class Roles:
    newest: Member
    current: dict[int, Member] = field(default_factory=dict)
    dropped: dict[int, Member] = field(default_factory=dict)
    """For each role that has no current member, the one that held it last."""
    others: list[Member] = field(default_factory=list)

    def is_fresh(self, member: Member) -> bool:
        return member.superblock.events + 1 >= self.newest.superblock.events

    def lag(self, member: Member) -> str:
        """Say how far behind a member is."""
        own, newest = member.superblock, self.newest.superblock
        events, seconds = newest.events - own.events, newest.updated - own.updated
        time = f" and {format_duration(seconds)}" if seconds > 0 else ""
        return f"{member.name} is {events} event{'s' * (events != 1)}{time} behind"


def _freshness(member: Member) -> tuple[int, bool, int, int, str]:
    """Sorts the newest first. Of two with one count, the one that knows of more failures wrote later."""
    superblock = member.superblock
    incomplete = superblock.role is None or superblock.rebuilt < FOREVER
    return -superblock.events, incomplete, len(superblock.roles), -superblock.updated, member.name


def _shape(superblock: Superblock) -> object:
    return superblock.geometry, superblock.reshape and (superblock.reshape.geometry, superblock.reshape.backwards)


def assign(members: Sequence[Member]) -> Roles:
    ranked = sorted(members, key=_freshness)
    roles = Roles(ranked[0])  # Even a spare's superblock will do: it may be the only witness of a failure.
    newest = roles.newest.superblock
    width = max(newest.geometry.width, newest.reshape.geometry.width if newest.reshape else 0)
    for member in ranked:
        _refuse_conflict(roles, member)
        superblock, role = member.superblock, member.superblock.role
        if role is None or role >= width:
            roles.others.append(member)
        elif (
            roles.is_fresh(member)
            and newest.roles.get(superblock.number) == role
            and _shape(superblock) == _shape(newest)
        ):
            _seat(roles, role, member)
        elif roles.dropped.setdefault(role, member) is not member:
            roles.others.append(member)
    roles.others += [roles.dropped.pop(role) for role in roles.current if role in roles.dropped]
    return roles


def _seat(roles: Roles, role: int, member: Member) -> None:
    """Two members share a role while md copies one to the other. The more whole one serves."""
    holder = roles.current.setdefault(role, member)
    if holder is not member:
        if holder.superblock.rebuilt == member.superblock.rebuilt == FOREVER:
            raise NestraidError(f"{holder.name} and {member.name} are the same member; give one")
        lesser, roles.current[role] = sorted((member, holder), key=lambda each: each.superblock.rebuilt)
        roles.others.append(lesser)


def _refuse_conflict(roles: Roles, member: Member) -> None:
    own, newest, names = member.superblock, roles.newest.superblock, f"{roles.newest.name} and {member.name}"
    if own.created != newest.created:
        raise NestraidError(f"{names} have one UUID, but their arrays were created apart; give those of one only")
    if own.role is None:
        return
    if own.events == newest.events and (_shape(own), own.used) != (_shape(newest), newest.used):
        raise NestraidError(f"{names} disagree about the shape of their array; leave the wrong one out")
    # A member that was merely replaced saw the others work. One that was used apart saw none of them, and had a
    # role empty that the other side has filled.
    shared = own.roles.items() & newest.roles.items()
    ran_without = set(newest.roles.values()) - set(own.roles.values())
    # The newest superblock may also know nothing of a member's having gone on without it.
    unaware = roles.is_fresh(member) and shared and newest.role in ran_without and newest.rebuilt == FOREVER
    if (not shared and ran_without) or (unaware and newest.roles.get(own.number) == own.role):
        raise NestraidError(f"{names} were used apart, and each has its own history; give one side only")


def to_force(roles: Roles, enough: Callable[[Collection[int]], bool]) -> dict[int, Member]:
    """Return the members that `mdadm --assemble --force` would bring back: the freshest, until there are enough.

    One that was never wholly rebuilt is not taken, nor one that missed a change of shape or a step of a reshape.
    """
    newest = roles.newest.superblock
    whole = {role for role, member in roles.current.items() if member.superblock.rebuilt == FOREVER}
    forced: dict[int, Member] = {}
    last_events = None
    for role, member in sorted(roles.dropped.items(), key=lambda item: _freshness(item[1])):
        own = member.superblock
        if own.events != last_events and enough(whole | set(forced)):
            break
        if (own.rebuilt, own.geometry, own.reshape, own.used) == (
            FOREVER,
            newest.geometry,
            newest.reshape,
            newest.used,
        ):
            forced[role], last_events = member, own.events
    return forced
