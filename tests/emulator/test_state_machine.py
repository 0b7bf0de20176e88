"""Every state of a small array that its transitions can reach, against a count by hand."""

import itertools

import pytest

from nestraid.meta.config import configure
from nestraid.meta.found import Found
from nestraid.meta.superblock import Record, Slot, Superblock
from nestraid.ranges import Ranges
from nestraid.state import machine
from nestraid.state.gate import Verdict, judge, pass_gate
from nestraid.state.machine import State
from nestraid.state.stakes import cost

HALVES = Ranges((0, 512)), Ranges((512, 1024))
WHOLE, NOTHING = Ranges((0, 1024)), Ranges()
RECORD = Record(5, "now", ((3, "older"), (4, "old")), True, "now", {})
STEPS = {
    "leave": lambda slot: machine.leave(slot, "missing", RECORD, NOTHING),
    "relabel": lambda slot: machine.relabel(slot, "failed"),
    "enter": machine.enter,
    "told": lambda slot: slot if "next" in slot.left else machine.told(slot, "next"),
    "install": lambda slot: machine.install(slot, "new", WHOLE, True, NOTHING),
    "install and keep": lambda slot: (
        slot if slot.formers else machine.install(slot, "new", WHOLE, False, WHOLE - slot.stale)
    ),
    "coarsen": lambda slot: machine.coarsen(slot, 1),
    "rebuild": lambda slot: machine.with_rebuild(slot, True),
    **{f"miss {n}": lambda slot, half=half: machine.miss(slot, half) for n, half in enumerate(HALVES)},
    **{f"catch up {n}": lambda slot, half=half: machine.catch_up(slot, half) for n, half in enumerate(HALVES)},
}


def config_of(layout):
    return configure("id", layout, 1024, 512, 0, 0, "bitmap", False)


def test_every_transition_from_every_reachable_slot():
    reached = [Slot("0")]
    for slot, (name, step) in ((slot, pair) for slot in reached for pair in STEPS.items()):
        after = step(slot)
        if after.stale - slot.stale:
            assert name.startswith(("miss", "install")), "being away makes nothing stale"
        if slot.stale - after.stale:
            assert name.startswith("catch up") and slot.present, "only a write to a disk in service heals"
        assert after.present == slot.present or name.startswith(("leave", "enter", "install"))
        assert after.present or (after.left and not after.rebuilding)
        assert not any(former.useful - after.stale for former in after.formers)
        if name.startswith("miss"):
            assert not any(former.useful & HALVES[int(name[-1])] for former in after.formers)
        reached += [after] * (after not in reached)
    assert len(reached) > 100


@pytest.mark.parametrize(("layout", "disks", "needed"), [("raid5:3", 3, 2), ("raid6:4", 4, 2), ("raid1:3", 3, 1)])
def test_a_step_costs_just_where_some_return_of_disks_would_have_given_more(layout, disks, needed):
    """In these codes any `needed` chunks give all, and fewer give only their own data."""
    config, costly = config_of(layout), 0
    conditions = list(itertools.product(("present", "missing"), (NOTHING, WHOLE)))
    for chosen, victim in itertools.product(itertools.product(conditions, repeat=disks), range(disks)):
        before = State().with_slots({str(n): Slot(str(n), s, stale=stale) for n, (s, stale) in enumerate(chosen)})
        after = before.with_slots({str(victim): machine.miss(before.slot(str(victim)), WHOLE)})
        here = sum(condition == ("present", NOTHING) for n, condition in enumerate(chosen) if n != victim)
        if chosen[victim][1] or here >= needed:
            assert not cost(config, before, after)
        elif sum(not stale for _, stale in chosen) >= needed:
            assert cost(config, before, after) == WHOLE
            costly += 1
    assert costly >= 12


@pytest.mark.parametrize("others_whole", [True, False])
def test_every_kind_of_file_at_the_gate(others_whole):
    config, passed = config_of("raid5:3"), []
    slot = Slot("0", "failed", left=("old",), left_generation=4, stamp=7)
    state = State({"0": slot, "1": Slot("1", stale=NOTHING if others_whole else WHOLE)})
    records = [(4, "old"), (3, "older"), (4, "rival"), (6, "rival")]
    for media, short, (generation, record_id), stamp in itertools.product("01", (0, 1), records, (6, 7, 8)):
        copy = Superblock(config, media, 0, Record(generation, record_id, (), True, "", {}))
        file = Found("file", config.file_size - short, (copy, copy), stamp)
        after = pass_gate(config, RECORD, state, {"0": file}).slot("0")
        true = (media, short, record_id) == ("0", 0, "old") and stamp >= 7
        assert (judge(config, RECORD, slot, file) is Verdict.TRUE) == true == (after.present and not after.stale)
        if after.present and not true:
            assert after.stale == WHOLE
            passed.append((media, short, record_id, stamp))
    outdated = [("0", 0, "old", 6), ("0", 0, "older", 6), ("0", 0, "older", 7), ("0", 0, "older", 8)]
    assert passed == (outdated if others_whole else [])
