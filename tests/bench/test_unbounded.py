"""The unbounded tester itself: its code, its checks, its excuses, and its scripts."""

import json
import random

import numpy as np
import pytest

from nestraid import Array, DataLoss, NestraidError, UsageError
from nestraid.layout.kinds import KINDS
from nestraid.layout.notation import parse
from nestraid.layout.tree import Layout
from nestraid_bench.unbounded import campaign
from nestraid_bench.unbounded.code import learn
from nestraid_bench.unbounded.draw import LAYOUTS, measure
from nestraid_bench.unbounded.script import Script, Setup, Step
from nestraid_bench.unbounded.shrink import shrink
from nestraid_bench.unbounded.trial import first_violation
from support import nestraid, survivable

RAID5 = Setup("raid5:4", disk_size=4096, chunk=1024)
FILL = Step("write", sectors=24), Step("flush")
READ, RECOVER = Step("read", sectors=24), Step("recover")


def broken_check(scratch, *steps, setup=RAID5, **limits):
    _, violation = first_violation(Script(setup, steps), scratch, **limits)
    return violation and violation.check


def inject(kind, *nodes, **options):
    return Step("inject", nodes, kind=kind, options=options)


def spoil_reads(monkeypatch, spoil):
    """Have `spoil` look at each read that has succeeded."""
    right = Array.read_into

    def read_into(array, offset, buffer):
        right(array, offset, buffer)
        spoil(array, offset, buffer)

    monkeypatch.setattr(Array, "read_into", read_into)


def test_every_kind_is_drawn():
    trees = [Layout(parse(layout)) for layout in LAYOUTS]
    assert {tree.top.level.name for tree in trees} == set(KINDS)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_learned_code_survives_what_the_layout_does(layout):
    tree, rng = Layout(parse(layout)), random.Random(1)
    code = learn(layout, measure(layout, None)[1] * max(2, tree.period) * 512, 512)
    for _ in range(20):
        gone = rng.sample(range(len(tree.disks)), rng.randint(0, min(5, len(tree.disks))))
        cells = np.ones((len(tree.disks), code.cells // len(tree.disks)), bool)
        cells[gone] = False
        lost = code.undetermined(np.ones(code.sectors, bool), cells.reshape(-1))
        assert lost.any() != survivable(tree, gone), gone


def test_one_wrong_bit_is_caught(scratch, monkeypatch):
    def flip(_array, _offset, buffer):
        buffer[777] ^= 1

    assert broken_check(scratch, *FILL, READ) is None
    spoil_reads(monkeypatch, flip)
    assert broken_check(scratch, *FILL, READ) == "safety"


def test_an_old_value_passes_only_after_a_crash_before_the_flush(scratch, monkeypatch):
    spoil_reads(monkeypatch, lambda _array, _offset, buffer: buffer.fill(0))
    crash = inject("power-cut"), Step("open")
    assert broken_check(scratch, FILL[0], *crash, READ) is None
    assert broken_check(scratch, FILL[0], READ) == "safety"
    assert broken_check(scratch, *FILL, *crash, READ) == "safety"


@pytest.mark.parametrize(
    ("consistency", "disk", "sector", "verdict"),
    [
        ("none", "1", 2, None),
        ("none", "2", 2, "safety"),  # Its own disk is there.
        ("none", "1", 3, "safety"),  # Its word was not being written.
        ("bitmap", "1", 2, "safety"),
        ("journal", "1", 2, "safety"),
    ],
)
def test_the_write_hole_excuses_no_more_than_it_must(scratch, monkeypatch, consistency, disk, sector, verdict):
    spoil_reads(monkeypatch, lambda _array, _offset, buffer: buffer.fill(7))
    crash = Step("write", sector=0, sectors=1), inject("power-cut"), Step("open")
    steps = *FILL, *crash, Step("fail", (disk,)), Step("read", sector=sector, sectors=1)
    assert broken_check(scratch, *steps, setup=Setup("raid5:4", 4096, 1024, consistency)) == verdict


@pytest.mark.parametrize(
    ("trouble", "verdict"),
    [
        ((), "recovery"),
        ((Step("fail", ("0", "1")),), "recovery"),
        ((inject("dropout", "0", "1", "2"),), "recovery"),
        ((inject("dead", "0"),), "recovery"),
        ((inject("dead", "1"), inject("dead", "2")), "recovery"),
        ((inject("dead", "0"), inject("dead", "1")), None),
    ],
)
def test_a_sector_may_be_lost_only_if_the_media_do_not_determine_it(scratch, monkeypatch, trouble, verdict):
    right = Array.read_into

    def lose_the_first_sector(array, offset, buffer):
        try:
            right(array, offset, buffer)
        except DataLoss as loss:
            raise DataLoss([(0, 512), *loss.ranges]) from None
        raise DataLoss([(0, 512)])

    monkeypatch.setattr(Array, "read_into", lose_the_first_sector)
    assert broken_check(scratch, *FILL, Step("close"), Step("open"), *trouble, RECOVER) == verdict


def test_an_optimal_disk_with_a_wrong_check_is_caught(scratch, monkeypatch):
    assert broken_check(scratch, *FILL, RECOVER) is None
    right = Array.rebuild

    def rebuild(array, **options):
        right(array, **options)
        parity = array.status().members[3]
        with open(parity.path, "r+b") as file:
            file.seek(parity.data_offset)
            file.write(bytes(512))

    monkeypatch.setattr(Array, "rebuild", rebuild)
    assert broken_check(scratch, *FILL, RECOVER) == "consistency"


def test_a_traceback_a_hang_and_a_lasting_refusal_are_failures(scratch, monkeypatch):
    def refuse(*_, **__):
        raise NestraidError("no")

    def spin(_array):
        while True:
            pass

    assert broken_check(scratch, Step("tick"), Step("rebuild"), RECOVER) is None
    monkeypatch.setattr(Array, "tick", lambda _: {}["key"], raising=False)
    assert broken_check(scratch, Step("tick")) == "KeyError"
    monkeypatch.setattr(Array, "tick", spin)
    assert broken_check(scratch, Step("tick"), step_seconds=0.2) == "hang"
    monkeypatch.setattr(Array, "rebuild", refuse)
    assert broken_check(scratch, Step("rebuild")) is None
    assert broken_check(scratch, RECOVER) == "refusal"


def test_shrinking_keeps_just_the_steps_that_matter():
    def still_fails(script):
        done = [step for outer in script.steps for step in (outer, *outer.meanwhile)]
        fails = any(step.do == "fail" and "2" in step.nodes for step in done)
        return fails and any(step.do == "write" and step.sector <= 9 < step.sector + step.sectors for step in done)

    noise = [Step("flush"), Step("tick", seconds=6.0)] * 20
    replace = Step("replace", ("0",), meanwhile=(Step("flush"), Step("fail", ("1", "2"))))
    script = Script(Setup("raid5:4", 4096, 1024, spares=2), (*noise, FILL[0], *noise, replace, *noise, READ))
    wanted = Step("write", sector=9, sectors=1), Step("fail", ("2",)), READ
    assert shrink(script, still_fails, 1000) == Script(RAID5, wanted)


def test_it_can_go_on_after_a_failure(scratch, tmp_path, monkeypatch):
    spoil_reads(monkeypatch, lambda _array, _offset, buffer: buffer.fill(7))
    report = campaign.torture_unbounded("raid1:2", 1, 30, scratch, scripts=tmp_path, keep_going=True)
    assert len(report.failures) == len(list(tmp_path.iterdir())) > 1
    assert not report.passed and report.operations == 30


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2}, "upgrade nestraid"),
        ({"steps": [{"do": "dance"}]}, "dance"),
        ({"steps": [{"do": "read", "sector": -1}]}, "sector"),
        ({"steps": [{"do": "read", "sektor": 1}]}, "sektor"),
    ],
)
def test_a_bad_script_is_refused(tmp_path, change, message):
    (path := tmp_path / "script.json").write_text(json.dumps(json.loads(Script(RAID5, FILL).text()) | change))
    with pytest.raises(NestraidError, match=message):
        campaign.replay(path)


@pytest.mark.parametrize(
    ("layout", "operations", "message"), [("riad5:4", 1, "riad5"), ("raid5:4", 0, "at least 1")]
)
def test_bad_arguments_are_refused(layout, operations, message):
    with pytest.raises(UsageError, match=message):
        campaign.torture_unbounded(layout, 1, operations)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((), "give a layout"),
        (("raid5:4", "--keep-going"), "goes with --unbounded"),
        (("--unbounded", "--replay", "script.json", "--seed", 1), "a script says all"),
        (("--unbounded", "--replay", "script.json"), "is no file"),
    ],
)
def test_the_command_explains_wrong_use(arguments, message):
    assert message in nestraid("torture", *arguments, status=2).stderr
