import json

import numpy as np
import pytest

from nestraid import UsageError
from nestraid_bench.experiments import runner
from nestraid_bench.experiments.oracle import Oracle
from nestraid_bench.experiments.scenario import load
from nestraid_fuse.mounts import fuse_gap
from support import ROOT, nestraid, nestraid_json

EXAMPLES = ROOT / "examples"


def run(path):
    events = []
    return runner.run(load(path), events.append), events


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.toml")), ids=lambda path: path.stem)
def test_each_example_passes_and_replays_alike(path):
    if not load(path).workload.fio_job:
        verdict, events = run(path)
        assert (verdict.failures, verdict.warnings, events) == ([], [], run(path)[1])
    elif gap := fuse_gap():
        pytest.skip(gap)
    else:
        verdict = nestraid_json("run", path, "--log", "/dev/null")
        assert verdict["passed"]
        assert verdict["operations"] > 1000


def test_an_unmet_expectation_fails_and_the_log_has_the_verdict(tmp_path):
    text = (EXAMPLES / "write-hole-none.toml").read_text().replace("wrong_bytes = true", "")
    (tmp_path / "hole.toml").write_text(text)
    assert "expected no wrong bytes" in nestraid("run", "hole.toml", cwd=tmp_path, status=1).stdout
    events = [json.loads(line) for line in (tmp_path / "hole.events.jsonl").read_text().splitlines()]
    assert (events[0]["version"], events[-1]["event"], events[-1]["passed"]) == (1, "verdict", False)
    assert "is no event log" in nestraid("run", "hole.toml", "--log", "hole.toml", cwd=tmp_path, status=2).stderr


def test_wrong_member_traffic_and_a_wrong_layout_fail(tmp_path):
    text = (EXAMPLES / "restripe-raid7.toml").read_text().replace('"224K"', '"220K"', 1).replace("raid5:6", "5:7")
    (tmp_path / "s.toml").write_text(text.replace("amplification = 1", "amplification = 0.9"))
    layout, traffic, reads = run(tmp_path / "s.toml")[0].failures
    assert ("is raid5:6" in layout, "rebuilds that" in traffic, "amplification" in reads) == (True, True, True)


STEP = 'layout = "5"\n[[timeline]]\n'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "the key `layout` is missing"),
        ("layout = ", "not TOML"),
        ('layot = "5"', "'layot' is no key.*did you mean 'layout'.*disk_size"),
        ('layout = "5"\nversion = 2', "scenario version 2"),
        ('layout = "5"\nconsistency = "log"', "none, bitmap, journal"),
        ('layout = "5"\n[workload]\nread_share = 2', "workload: read_share"),
        ('layout = "5"\n[workload]\nfio_job = "no.fio"', "workload: fio_job"),
        ('layout = "5"\n[expect]\nstate = "fine"', "expect: state: .*optimal, degraded"),
        ('layout = "5"\n[domains]\npsu = ["9"]', "domains.psu: .*no node '9'"),
        ('layout = "5"\n[timeline]\naction = "fail"', "double brackets"),
        (STEP + 'action = "reshape"', "step 1: the key `layout` is missing"),
        (STEP + 'action = "reshape"\nlayout = "6:7"\nchunk = 3', "step 1: the chunk must"),
        (STEP + 'action = "reshape"\nlayout = "6:7"\ndisk_size = "1G"', "step 1: disk_size: every read"),
        (STEP + 'action = "flush"\nat_reshape = "5%"', "step 1: at_reshape: no reshape"),
        (STEP + 'action = "spare"', "step 1: spare needs"),
        (STEP + 'action = "explode"', "step 1: action: .*fail, replace"),
        (STEP + 'action = "fail"\nnode = 1.2', "step 1: node: .*in quotes"),
        (STEP + 'action = "fail"\nnode = "7"', "step 1: node: .*disks are 0 to 2"),
        (STEP + 'action = "inject"\nnode = "1"\nkind = "slo"', "step 1: .*dead, dropout"),
        (STEP + 'action = "inject"\nnode = "1"\nkind = "slow"\ndelay = 1', "'delay' is no option.*latency"),
        (STEP + 'action = "flush"\nat_time = "soon"', "at_time 'soon'"),
        (STEP + 'action = "flush"\nat_operation = 5000', "only 1000 operations"),
    ],
)
def test_a_mistake_is_named_before_anything_runs(tmp_path, text, message):
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(UsageError, match=message):
        load(tmp_path / "s.toml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_scenario_saved_on_windows_is_the_same(tmp_path, encoding):
    original = EXAMPLES / "slow-disk.toml"
    (tmp_path / "s.toml").write_text(original.read_text(), encoding, newline="\r\n")
    assert load(tmp_path / "s.toml") == load(original)


def test_the_oracle_allows_old_or_new_after_a_crash_and_then_holds_to_it():
    def wrong(data):
        return oracle.wrong_bytes(0, np.frombuffer(data, np.uint8))

    oracle = Oracle(4)
    oracle.write(0, b"aaaa", True)
    oracle.flushed()
    oracle.write(0, b"bbb", True)
    oracle.crashed()
    assert wrong(b"abxb") == 2
    assert wrong(b"baba") == 2


def test_a_fault_that_never_fires_and_a_step_out_of_order_are_warned_of(tmp_path, caplog):
    steps = [
        'at_operation = 5\naction = "inject"\nnode = "0"\nkind = "slow"',
        'at_operation = 9\naction = "clear"',
        'at_operation = 7\naction = "inject"\nnode = "1"\nkind = "lost-write"\nevery = 1000',
        'action = "inject"\nnode = "2"\nkind = "transient"\ncount = 1',
    ]
    head = 'layout = "5"\ndisk_size = "256K"\n[workload]\noperations = 20'
    (tmp_path / "s.toml").write_text("\n[[timeline]]\n".join([head, *steps]))
    verdict, _ = run(tmp_path / "s.toml")
    assert verdict.passed and len(verdict.warnings) == len(caplog.records) == 2
    assert "step 3 has an earlier at_operation than step 2" in verdict.warnings[0]
    assert "step 3 (lost-write on 1) never fired" in verdict.warnings[1]
