"""The engine under the unbounded tester: about a minute of seeded rounds."""

import shlex
from pathlib import Path

import pytest

from nestraid import Array
from nestraid_bench.unbounded import campaign
from nestraid_bench.unbounded.script import load
from support import nestraid_json


@pytest.mark.parametrize("seed", range(1, 5))
def test_a_seeded_run(scratch, tmp_path, seed):
    report = campaign.torture_unbounded(None, seed, 10_000, scratch, scripts=tmp_path)
    assert report.passed, f"{report.failure}\n{Path(report.failures[0].script).read_text()}"
    for event in ("disk-left", "disk-replaced", "power-cut", "read-failed", "file-overwritten", "seen-whole"):
        assert report.events[event] > 10, event
    assert report.events["sectors-recovered"] > report.events["sectors-excused"] > 0


def test_a_planted_bug_is_found_shrunk_and_replayed(scratch, tmp_path, monkeypatch):
    right = Array.trim

    def trim_unless_degraded(array, *args, **options):
        if array.status().state != "degraded":
            right(array, *args, **options)

    monkeypatch.setattr(Array, "trim", trim_unless_degraded)
    report = campaign.torture_unbounded("raid5:4", 1, 5000, scratch, scripts=tmp_path)
    (path,) = tmp_path.iterdir()
    assert report.failure.startswith("safety") and shlex.split(report.replay)[-1] == str(path)
    steps = [step.do for step in load(path).steps]
    assert "trim" in steps and len(steps) <= 6
    assert campaign.replay(path, scratch).failure == report.failure
    monkeypatch.undo()
    assert nestraid_json(*shlex.split(report.replay)[1:])["passed"]


def test_the_printed_command_repeats_the_run(scratch):
    first = nestraid_json("torture", "--unbounded", "--seed", 3, "--operations", 300, "--dir", scratch, cwd=scratch)
    assert (first["passed"], first["operations"], first["layout"]) == (True, 300, None)
    assert nestraid_json(*shlex.split(first["replay"])[1:], "--dir", scratch, cwd=scratch) == first


@pytest.mark.parametrize(
    "script", sorted(Path(__file__).with_name("scripts").iterdir()), ids=lambda path: path.stem
)
def test_a_rare_order_of_events(scratch, script):
    report = campaign.replay(script, scratch)
    assert report.passed, report.failure
