"""Each suite checks its own outputs. No figure is asserted here but counts."""

import collections
import os
import re
import subprocess
import sys

import pytest

from nestraid import NestraidError
from nestraid_bench.peers import crashes, passthrough, served
from nestraid_bench.peers.rounds import Settings
from nestraid_bench.peers.subject import subject
from nestraid_fuse.mounts import fuse_gap
from nestraid_kernels import available_isas
from serving import need
from support import flip, nestraid, nestraid_json


@pytest.mark.parametrize(
    ("suite", "rows"), [("kernels", 10), ("engine", 18), ("rebuild", 4), ("reshape", 2), ("nbd", 4), ("scale", 1)]
)
def test_each_suite_runs_briefly_and_cleans_up(scratch, suite, rows):
    if suite == "scale" and (gap := fuse_gap()):
        pytest.skip(gap)
    need(*["nbdkit"] * (suite == "nbd"))
    report = nestraid_json("bench", suite, "--brief", "--dir", scratch)
    assert len({row["what"] for row in report["rows"]}) == rows
    assert all(row["ours"] > 0 < row["theirs"] for row in report["rows"])
    assert list(scratch.iterdir()) == []


def test_the_crash_suite_measures_states_and_recording(scratch):
    if gap := fuse_gap():
        pytest.skip(gap)
    need("fio")
    rows = list(crashes.crash(Settings(1, True, scratch, only=("crash states", "*1 MiB*"))))
    assert [(row.target, row.ours > 0 < row.theirs) for row in rows] == [(50, True), (0.5, True), (0.5, True)]
    assert list(scratch.iterdir()) == []


def test_the_mount_suite_measures_the_chosen_rows_each_with_its_target(scratch):
    if gap := fuse_gap():
        pytest.skip(gap)
    need("cc", "pkg-config", "fio")
    settings = Settings(
        1, True, scratch, only=("*1 MiB read, depth 16", "*4 KiB read, depth 16, [ld]*", "*write*5x5")
    )
    rows = list(served.mount(settings))
    assert {row.what: row.target for row in rows} == {
        "mounted 1 MiB read, depth 16": 0.9,
        "mounted 4 KiB read, depth 16, latent sectors": 0.8,
        "mounted 4 KiB read, depth 16, degraded": 0.7,
        "mounted 1 MiB write, depth 16, 5x5": round(0.6 * (5 / 3) / (9 / 4), 2),
        "mounted 4 KiB write, depth 16, 5x5": round(0.6 * 6 / 7, 2),
    }
    assert all(row.ours > 0 < row.theirs for row in rows)
    assert list(scratch.iterdir()) == []


def test_a_missing_compiler_is_named(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(NestraidError, match=r"without pkg-config.*apt-get"), passthrough.compiled_program():
        pass


def test_a_name_that_no_row_has_is_refused():
    need("fio", "nbdkit")
    assert "no row of nbd" in nestraid("bench", "nbd", "--only", "4 KiB", status=2).stderr


@pytest.mark.skipif("avx2" not in available_isas(), reason="this CPU has no AVX2")
def test_the_avx2_kernels_agree_with_those_of_isal():
    output = nestraid(
        "bench", "kernels", "--brief", env=os.environ | {"NESTRAID_ISA": "avx2", "COLUMNS": "200"}
    ).stdout
    assert output.count(", AVX2") == 10


def test_a_suite_notices_wrong_bytes(scratch):
    def spoil():
        with subject("6:8", Settings(brief=True, directory=scratch), bare=False) as it:
            member = it.array.status().members[2]
            flip(member.path, member.data_offset)

    with pytest.raises(NestraidError, match="wrong bytes"):
        spoil()


WRITER = """
import os, random, sys
from nestraid import Array
from nestraid.environment import Environment

with Array.create(sys.argv[1], sys.argv[2], "256K", environment=Environment(background=False)) as array:
    rng = random.Random(0)
    array.write(0, rng.randbytes(array.size))
    writes = [(rng.randrange(array.size // 2 // 4096) * 4096, rng.randbytes(4096)) for _ in range(50)]
    os.access("from here", os.F_OK)
    for offset, data in writes:
        array.write(offset, data)
    os.access("to here", os.F_OK)
"""


@pytest.mark.parametrize(("layout", "disks"), [("6:8", 3), ("5x5:5x5", 4), ("660:8x8x2", 9)])
def test_a_small_write_makes_the_least_system_calls(scratch, layout, disks):
    need("strace")
    command = ["strace", "-o", scratch / "log", "-xs4096", "-e", "trace=%desc,%file", sys.executable, "-c", WRITER]
    result = subprocess.run([*command, scratch / "a", layout], capture_output=True, text=True)
    if "ptrace" in result.stderr.lower():
        pytest.skip("tracing is not allowed here")
    assert result.returncode == 0, result.stderr
    log = (scratch / "log").read_text().rpartition("from here")[2].partition("to here")[0]
    calls = collections.Counter(re.findall(r"^(?!mmap|access)(\w+)\(", log, re.MULTILINE))
    # A block that ends in a zero may be a gap in a file that was cut short, so it costs a look at the size.
    doubtful = len(re.findall(r'^pread64.*\\x00", 4096', log, re.MULTILINE))
    assert calls == collections.Counter(pread64=50 * disks, pwrite64=50 * disks, lseek=doubtful)
