import shlex

import pytest

from nestraid.plan import program
from nestraid_bench.experiments.torture import torture
from support import nestraid_json


@pytest.mark.parametrize("layout", ["5x5:3x4", "60", "660", "1/0"])
def test_a_short_seeded_run(scratch, layout):
    report = torture(layout, 1, 4000, scratch)
    assert (report.failure, report.operations) == (None, 4000)
    assert report.events["fault-injected"] > 20 and report.events["reshape-finished"]


def test_a_planted_parity_bug_is_caught(scratch, monkeypatch):
    right = program._table

    def wrong(rows, isa):
        return right(tuple(tuple(3 if value == 2 else value for value in row) for row in rows), isa)

    monkeypatch.setattr(program, "_table", wrong)
    report = torture("60", 1, 4000, scratch)
    assert not report.passed
    assert torture("60", 1, report.operations, scratch).failure == report.failure


def test_the_printed_command_replays_the_run():
    first = nestraid_json("torture", "5x1", "--operations", 300)
    assert nestraid_json(*shlex.split(first["replay"])[1:]) == first
