"""Users' job files, run by real fio on a real mount."""

import contextlib
import os
import signal
import struct
from pathlib import Path

import pytest

from nestraid import Array, NestraidError
from nestraid_bench.jobs.screening import Wishes
from nestraid_bench.jobs.staging import staged
from nestraid_bench.workloads.fio import Fio, fio_gap
from nestraid_bench.workloads.results import trial_page
from nestraid_bench.workloads.states import Trial, run_trials
from nestraid_fuse.mounts import fuse_gap
from serving import foreign_server, until

GAP = fuse_gap() or fio_gap()
pytestmark = [pytest.mark.skipif(bool(GAP), reason=GAP or ""), pytest.mark.timeout(120)]
K, M = 1 << 10, 1 << 20


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs a job, given with spaces between its lines, on the array `a`. Returns the rows and the notes."""
    monkeypatch.chdir(tmp_path)

    def run(job, states=("optimal",)):
        (tmp_path / "j.fio").write_text("\n".join(job.split()))
        notes = []
        with staged(tmp_path / "j.fio", Wishes()) as stage:
            return run_trials([tmp_path / "a"], Trial((), stage, states), notes.append, lambda *_: None), notes

    return run


def test_each_job_or_group_has_its_own_row_with_true_figures(run, tmp_path):
    Array.create("a", "5:4", "1M").close()
    rows, notes = run("""
        [global] stonewall size=64k
        [slow] rate_iops=40 [slower] rate_iops=20 rw=write size=32k
        [busy] ioengine=cpuio cpuload=1 runtime=100ms
        [own] percentile_list=95:99.99 [unified] rw=rw unified_rw_reporting=1 [blind] gtod_reduce=1
        [deep] ioengine=libaio direct=1 iodepth=128 size=16m bs=512 io_size=512k
        [group] numjobs=3 group_reporting [copies] numjobs=2
        [checked] rw=write verify=md5 rate_iops=80
    """)
    rows = {row.job.removeprefix("j.fio: "): row for row in rows}
    requests = {name: round(row.iops * row.seconds) for name, row in rows.items()}
    assert requests.pop("deep") == 1024
    assert requests == dict.fromkeys(rows.keys() - {"deep"}, 16) | {"slower": 8, "group": 48, "checked": 32}
    assert {"copies #1", "copies #2"} < rows.keys() and "busy" not in rows
    # A slow machine can only lower a rate. fio does not count the pause after the last request.
    assert rows["slow"].iops < 40 * 1.1 and rows["slower"].iops < 20 * 1.2
    assert rows["checked"].iops < 2 * 80 * 1.1  # The reads that verify are not held back, and take next to no time.
    assert rows["own"].latency_us.keys() == {"50", "95", "99", "99.9", "99.99"}
    assert all([*rows["own"].latency_us.values(), *rows["unified"].latency_us.values()])
    assert set(rows["blind"].latency_us.values()) == {None}
    assert (rows["deep"].depth, rows["slow"].depth) == (128, 1)
    assert any("`size=16m` is cut" in note for note in notes)
    assert "95%: " in str(trial_page(list(rows.values())).parts[0].rows)


def test_replays_and_trims_reach_the_array_and_nothing_else(run, tmp_path):
    Array.create("a", "5:4", "1M").close()
    (bystander := tmp_path / "bystander").write_bytes(b"precious" * K)
    lines = ["fio version 2 iolog", *(f"{bystander} {entry}" for entry in ("add", "open", "write 0 4096", "close"))]
    (tmp_path / "log").write_text("\r\n".join(lines), "utf-16")
    actions = {8 * K: 1 << 1, 2 * M: 1 << 1 | 1 << 13}  # A write, and a discard.
    (tmp_path / "blk").write_bytes(
        b"".join(
            struct.pack("=IIQQIIIIIHH", 0x65617407, 0, 0, offset // 512, 4 * K, 1 | bits << 16, 0, 0, 0, 0, 0)
            for offset, bits in actions.items()
        )
    )
    rows, _ = run("""
        [global] buffer_pattern="x" stonewall
        [fill] rw=write bs=1m buffer_pattern="o" [text] read_iolog=log [binary] read_iolog=blk
        [trim] rw=trim bs=64k offset=1m size=512k ioengine=libaio direct=1
    """)
    expected = bytearray(b"o" * 3 * M)
    expected[: 4 * K] = expected[8 * K : 12 * K] = b"x" * 4 * K
    expected[M : M + 512 * K], expected[2 * M : 2 * M + 4 * K] = bytes(512 * K), bytes(4 * K)
    with Array.open("a") as array:
        assert array.read(0, array.size) == expected
    assert bystander.read_bytes() == b"precious" * K and len(rows) == 4


def test_logs_are_kept_and_faults_stay_where_they_were(run, tmp_path):
    with Array.create("a", "5:4", "1M") as array:
        fault = array.inject("0", "slow", latency="1us")
        cured = array.inject("3", "latent")
    (tmp_path / "logs").mkdir()
    inode = (tmp_path / "a" / "disk-0.img").stat().st_ino
    rows, notes = run("[j] rw=randwrite size=64k write_bw_log=run write_iolog=logs/t", ("degraded", "rebuilding"))
    assert [sorted(row.logs) for row in rows] == [
        ["logs/t", "run_bw.1.log"],
        ["logs/t-rebuilding", "run-rebuilding_bw.1.log"],
    ]
    (note,) = notes
    assert "latent on 3, may be gone" in note
    assert len((tmp_path / "run_bw.1.log").read_text().splitlines()) == 16
    assert "chunks of 64 KiB" in (text := str(trial_page(rows).parts)) and "disk 1 was rebuilt" in text
    with Array.open("a") as array:
        assert [(f.id, f.node) for f in array.faults()] == [(fault.id, "0"), (cured.id, "3")]
        assert (array.status().state, (tmp_path / "a" / "disk-0.img").stat().st_ino) == ("optimal", inode)
        array.inject("array", "slow", latency="1us")
    with pytest.raises(NestraidError, match=r"each disk of .* has a fault"):
        run("[j]", ("rebuilding",))


def test_data_on_remote_members_is_safe_too(run, tmp_path):
    with contextlib.ExitStack() as servers:
        uris = []
        for name in "xy":
            command = "nbdkit", "-f", "-U", tmp_path / name, "memory", "8M"
            uris.append(servers.enter_context(foreign_server(tmp_path / name, *command)).uri)
        with Array.create("a", f"raid1({' '.join(uris)})") as array:
            array.write(M, b"precious")
        with pytest.raises(NestraidError, match="holds data"):
            run("[j] rw=write")


def test_a_fio_that_does_not_stop_is_killed_with_its_jobs(tmp_path, monkeypatch):
    monkeypatch.setattr("nestraid_bench.workloads.fio._PATIENCE_SECONDS", 0.1)
    with Fio(tmp_path, "--name=j", "--size=64k", "--time_based", "--runtime=100", "--rate_iops=10") as fio:
        pid = fio.process.pid
        (job,) = until(lambda: Path(f"/proc/{pid}/task/{pid}/children").read_text().split())
        os.kill(int(job), signal.SIGSTOP)
    assert fio.process.returncode == -signal.SIGKILL  # It has also closed its output, which the job held open.
