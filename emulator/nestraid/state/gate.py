"""Rule 1: the one way by which a medium enters service, whether at an opening or later."""

import enum
from collections.abc import Container, Mapping

from nestraid.meta.assemble import Assembly, has_diverged
from nestraid.meta.config import Config
from nestraid.meta.found import Found
from nestraid.meta.superblock import Record, Slot
from nestraid.ranges import Ranges
from nestraid.state import machine
from nestraid.state.machine import State
from nestraid.state.stakes import cost


class Verdict(enum.Enum):
    """What a file is to the slot for which it is offered. The value says so to the user."""

    TRUE = "is the disk as it left"
    OUTDATED = "is an earlier copy of the disk"
    TRUNCATED = "is cut short"
    DIVERGED = "was used apart from this array"
    STRANGER = "is not this disk"


def judge(config: Config, record: Record, slot: Slot, file: Found) -> Verdict:
    if not file.copies or (file.confirmed.config, file.confirmed.media) != (config, slot.media):
        return Verdict.STRANGER
    if file.size < config.file_size:
        return Verdict.TRUNCATED
    if has_diverged(record, slot, file):
        return Verdict.DIVERGED
    return Verdict.TRUE if _is_as_it_left(record, slot, file) else Verdict.OUTDATED


def _is_as_it_left(record: Record, slot: Slot, file: Found) -> bool:
    return not file.ids.isdisjoint((record.id, *slot.left)) and file.stamp >= slot.stamp


def pass_gate(
    config: Config, record: Record, state: State, files: Mapping[str, Found], overrule: bool = False
) -> State:
    """Return the state once these files have been offered for their slots, which are out of service.

    An outdated file is rebuilt like a blank, and after that the true disk is of no use. So it stays out
    while the true disk may be needed, unless the user has chosen to `overrule` the other side.
    """
    slots, outdated, short = {}, [], {}
    for name, file in files.items():
        slot = state.slot(name)
        verdict = judge(config, record, slot, file)
        if verdict is Verdict.TRUE:
            slots[name] = machine.enter(slot if file.intact is None else _without_tail(config, slot, file.intact))
        elif verdict is Verdict.TRUNCATED:
            slots[name], short[name] = machine.relabel(slot, "truncated"), intact_bytes(config, record, slot, file)
        else:
            slots[name] = machine.relabel(slot, "foreign")
            outdated += [name] * (verdict is Verdict.OUTDATED or (overrule and verdict is Verdict.DIVERGED))
    state = state.with_slots(slots)
    for name, intact in short.items():  # Where this would cost data, the owner scars the file instead.
        after = state.with_slots({name: _without_tail(config, state.slot(name), intact)})
        state = state if cost(config, state, after) else after
    for name in outdated:
        after = state.with_slots({name: machine.enter_outdated(state.slot(name), config.all_of(name))})
        state = after if overrule or not cost(config, state, after) else state
    return state


def intact_bytes(config: Config, record: Record, slot: Slot, file: Found) -> int:
    """Return how much of a short file's data area is good. If it was cut while in use, it may have gaps."""
    if record.dirty or config.tree.rows > 1 or not _is_as_it_left(record, slot, file):
        return 0
    left = max(0, file.size - config.data_offset) // config.chunk * config.chunk
    return left if file.intact is None else min(left, file.intact)


def _without_tail(config: Config, slot: Slot, intact: int) -> Slot:
    return machine.miss(slot, Ranges((intact, config.disk_size)))


def opening_state(assembly: Assembly, away: Container[str] = (), unheld: Container[str] = ()) -> State:
    """Return the state in which an array opens. Failed disks, and the media in `away`, stay out.

    For the slots in `unheld`, the file of held writes is gone.
    """
    config, record, files = assembly.config, assembly.record, assembly.files
    slots, offered = {}, {}
    for name in config.slot_names(record.slots):
        slot = record.slot(name)
        stays_out = slot.state == "failed" or (not slot.present and slot.media in away)
        if slot.present:
            slot = machine.leave(slot, "missing", record, Ranges())
            for record_id in assembly.unconfirmed:
                slot = machine.told(slot, record_id)
            slot = machine.expect_stamp(slot, assembly.stamps.get(name, 0))
        for band, part in config.disk_to_bands(name, record.held[name]).items() if name in unheld else ():
            slot = machine.miss(slot, config.in_slot(band, part))
        if name not in files:
            slot = machine.relabel(slot, assembly.absences[name])
        elif not stays_out or files[name].size < config.file_size:
            offered[name] = files[name]
        slots[name] = slot
    state = State({}, record.torn, record.reshape, record.recoding).with_slots(slots)
    state = pass_gate(config, record, state, offered, assembly.chosen)
    resumed = {}
    for name in offered:
        before, now = record.slot(name), state.slot(name)
        if now.present and not _is_as_it_left(record, slots[name], files[name]):
            resumed[name] = machine.with_rebuild(now, False)  # It is overwritten only once the user asks.
        elif now.present and before.present:
            resumed[name] = machine.miss(before, now.stale - before.stale)
    return state.with_slots(resumed)
