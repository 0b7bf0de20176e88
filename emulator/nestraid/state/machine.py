"""The members' state, and every way in which it can change.

docs/architecture.md defines the words. A `State` is a value, and each function below is a transition
from one value to the next. One object, `nestraid.engine.members.Members`, holds the current value,
and nothing else may replace it.

States
------
A slot is *in service* (`present`), *out* (`failed`, `missing`, `truncated`, `foreign`), or `empty`:

                 leave                               install
    in service --------> out ----------------------------------> in service, another medium
        ^                 |  ^  condemn: now `failed`                 |
        +-----------------+  +--+                                     | vacate (a spare that moved)
           enter, through the gate                                    v
                                                                    empty

Whether it is in service or out, each byte of a disk is *current* or *stale*:

                miss
    current ---------> stale          A disk that is out keeps what it had. It becomes stale
            <---------                only for the writes that it then misses.
        catch_up, overwrite

Apart from that, a range of an island can be *torn* (`tear`, `untear`): a crash may have parted its
checks from its data. Each data chunk there is right, as the old or the new content of a write that
was never flushed, but nothing may be decoded until the checks have been computed anew.

The invariant: outside torn ranges, every current byte is its part of the stripe's true codeword.

The four rules
--------------
1. One gate. A medium enters service only through `gate.pass_gate`, which compares its superblock
   and its stamp with the record. A spare or a blank passes the same test before `install`.
2. Away is not lost. `leave` makes nothing stale. `miss` is given the very sectors that were missed.
   Where only a region is known, as after a crash, the range is torn, which means "to be compared".
3. No irreversible step while it might cost data. `miss` and `install` cannot be undone, so their
   callers first ask `stakes.cost`. If anything is at stake, a write is refused, a spare waits, a copy
   is given up, a failed member write is held for its disk, and a replaced medium stays on record.
4. Never bless a guess. `untear` follows only where all data was read, and a checksum is renewed
   only where a note or the redundancy vouches for the block. The rest answers EIO.

The commit protocol
-------------------
The state reaches the disks as a *record*, by a *commit* (`nestraid.engine.recorder`):

1. Flush every disk. So a record never calls a byte current before that byte is durable.
2. Write the record to the first superblock of every disk in service, and flush.
3. Only then write it to every second superblock, and flush.

A torn write spoils one copy only. A record in any second copy stands on every disk that was in
service, so after a crash the newest second copy is the truth, whichever disks are left to ask.

Between commits the record lags, and `Lag` says how long each change may wait. A crash takes the
record back to the last commit, which is safe for each kind of lag:

- A lost `catch_up` by a rebuild leaves a good range stale. That is only work to be done again.
- A lost `miss` belongs to a write that was never flushed, so the disk's old content is allowed, and
  the bitmap or the journal shows where the stripe may be torn.
- A `leave` is never lost once a write has followed it. Else the disk would pass for current.
"""

import dataclasses
import enum
from collections.abc import Mapping
from dataclasses import dataclass, field

from msgspec.structs import replace

from nestraid.meta.config import NEXT
from nestraid.meta.superblock import Former, Recoding, Record, Reshape, Slot, SlotState
from nestraid.ranges import Ranges

WITHDRAWN = "withdrawn"
"""Stands for the medium in the place of a spare that was taken away."""


class Lag(enum.IntEnum):
    """How long the record may go on without a change."""

    NONE = 0
    """There is no change."""
    HARMLESS = 1
    UNTIL_FLUSH = 2
    UNTIL_WRITE = 3


@dataclass(frozen=True)
class State:
    slots: Mapping[str, Slot] = field(default_factory=dict)
    """Those that are not as they were created."""
    torn: Mapping[str, Ranges] = field(default_factory=dict)
    """Band offsets, by the name of their island."""
    reshape: Reshape | None = None
    recoding: Recoding | None = None

    def slot(self, name: str) -> Slot:
        return self.slots.get(name) or Slot(name)

    @property
    def file_prefix(self) -> str:
        return NEXT if self.reshape and self.reshape.half == "new" else ""

    def with_slots(self, changes: Mapping[str, Slot]) -> "State":
        slots = {**self.slots, **changes}
        for name, slot in changes.items():
            if slot == Slot(name):
                del slots[name]
        return State(slots, self.torn, self.reshape, self.recoding)


def leave(slot: Slot, state: SlotState, record: Record, marked: Ranges) -> Slot:
    """Take a disk out of service. If it entered after the last commit, its file is still as it came."""
    if not slot.present:
        return slot
    left, generation = slot.left or (record.id,), slot.left_generation or record.generation
    return replace(slot, state=state, rebuilding=False, left=left, left_generation=generation, marked=marked)


def expect_stamp(slot: Slot, stamp: int) -> Slot:
    return replace(slot, stamp=max(slot.stamp, stamp))


def relabel(slot: Slot, state: SlotState) -> Slot:
    """Give another reason why a disk is out. One that has failed stays so until it is put back."""
    return slot if slot.state in ("present", "failed", "empty") else replace(slot, state=state)


def enter(slot: Slot) -> Slot:
    """Put a disk back in service, to catch up."""
    return replace(slot, state="present", rebuilding=bool(slot.stale), marked=Ranges())


def enter_outdated(slot: Slot, whole: Ranges) -> Slot:
    """Put an earlier copy of a disk in service. Nothing says what it lacks, so it counts as a blank."""
    return enter(replace(slot, stale=whole, defects=Ranges(), stamp=0))


def told(slot: Slot, record_id: str) -> Slot:
    """Note that a disk is given a record. One in service needs no more to be recognised."""
    if slot.present:
        return replace(slot, left=(), left_generation=0, stamp=0)
    return replace(slot, left=(*slot.left, record_id))


def install(old: Slot, media: str, stale: Ranges, rebuilding: bool, useful: Ranges) -> Slot:
    """Put another medium in a slot. The old one stays on record if it is still `useful` somewhere."""
    formers = (*old.formers, Former(old.media, old.left, old.left_generation, old.stamp, useful))
    kept = tuple(replace(former, useful=part) for former in formers if (part := former.useful & stale))
    return Slot(media, stale=stale, rebuilding=rebuilding and bool(stale), spare=old.spare, formers=kept)


def vacate() -> Slot:
    return Slot("", "empty")


def withdraw_spare() -> Slot:
    """The user has taken the spare away. Unlike one that was used, its place is no longer shown."""
    return Slot(WITHDRAWN, "empty")


def miss(slot: Slot, ranges: Ranges) -> Slot:
    """The content of these ranges has changed, and the disk has not been given it."""
    return replace(outdate_formers(slot, ranges), stale=slot.stale | ranges)


def catch_up(slot: Slot, ranges: Ranges) -> Slot:
    """The disk has been given these ranges. If it has left since, nobody knows whether it has kept them."""
    return replace(outdate_formers(slot, ranges), stale=slot.stale - ranges if slot.present else slot.stale)


def overwrite(slot: Slot, ranges: Ranges) -> Slot:
    """A user's write has new content for these ranges. If the disk lacks it, it is held or missed at once."""
    return replace(outdate_formers(slot, ranges), stale=slot.stale - ranges)


def outdate_formers(slot: Slot, ranges: Ranges) -> Slot:
    if not slot.formers:
        return slot
    return replace(
        slot, formers=tuple(replace(f, useful=rest) for f in slot.formers if (rest := f.useful - ranges))
    )


def coarsen(slot: Slot, most: int) -> Slot:
    """Call the smallest gaps stale too, so that there are at most `most` ranges to record."""
    formers = tuple(replace(former, useful=Ranges(former.useful.bounds[: 2 * most])) for former in slot.formers)
    defects = Ranges(slot.defects.bounds[: 2 * most])
    return replace(slot, stale=slot.stale.coarsened(most), defects=defects, formers=formers)


def with_defects(slot: Slot, defects: Ranges) -> Slot:
    return replace(slot, defects=defects)


def with_rebuild(slot: Slot, due: bool) -> Slot:
    return replace(slot, rebuilding=due and slot.present and bool(slot.stale))


def with_spare(slot: Slot, spare: int | None) -> Slot:
    """Have a distributed spare stand in for a disk, or with None no longer."""
    return replace(slot, spare=spare)


def unmark(slot: Slot, area: Ranges) -> Slot:
    return replace(slot, marked=slot.marked - area)


def tear(state: State, island: str, area: Ranges) -> State:
    torn = {**state.torn, island: state.torn.get(island, Ranges()) | area}
    return dataclasses.replace(state, torn=torn) if area else state


def untear(state: State, island: str, area: Ranges) -> State:
    torn = {**state.torn, island: state.torn.get(island, Ranges()) - area}
    return dataclasses.replace(state, torn={name: ranges for name, ranges in torn.items() if ranges})
