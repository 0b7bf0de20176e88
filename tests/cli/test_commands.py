import contextlib
import stat
import subprocess
import sys

import pytest

from nestraid import Array
from support import flip, nestraid, nestraid_json, noise, snapshot


@pytest.fixture
def directory(tmp_path):
    Array.create(tmp_path / "a", "5x5:3x4", "256K").close()
    return tmp_path / "a"


@pytest.mark.parametrize("running", [False, True])
def test_commands_work_alike_on_a_stopped_and_a_running_array(directory, tmp_path, running):
    data = noise(6 * (256 << 10))
    (tmp_path / "in").write_bytes(data)
    with Array.open(directory) if running else contextlib.nullcontext():
        if running:
            assert stat.S_IMODE((directory / "control.sock").stat().st_mode) == 0o600
        nestraid("import", directory, tmp_path / "in")
        assert "raid5:3(raid5:4) is degraded" in nestraid("fail", directory, "1", "0.2").stdout
        assert "1  raid5:4  failed" in nestraid("status", directory, "--check", status=1).stdout
        assert nestraid("export", directory, "-", text=False).stdout == data
        nestraid("replace", directory, "1", "0.2")
        assert nestraid_json("rebuild", directory, "--priority", 0.5)["bytes_written"] == 5 * (256 << 10)
        member = nestraid_json("status", directory)["members"][5]
        flip(member["path"], member["data_offset"])
        report = nestraid_json("scrub", directory, "--repair", status=1)
        assert (report["mismatches"], report["repaired"], report["findings"][0]["node"]) == (1, 1, member["node"])
        nestraid("domain", directory, "psu", "*.1")
        nestraid("inject", directory, "psu", "slow", "--latency", "1us")
        assert "psu: 0.1 1.1 2.1" in nestraid("faults", directory).stdout
        assert nestraid_json("faults", directory, "--clear", 1)["faults"] == []
        nestraid("export", directory, tmp_path / "out")
    assert (tmp_path / "out").read_bytes() == data


def test_export_of_an_array_with_loss_keeps_the_old_file(directory, tmp_path):
    data = noise(6 * (256 << 10))
    nestraid("import", directory, "-", input=data, text=False)
    nestraid("fail", directory, "0.0", "0.1", "1.0", "1.1")
    (tmp_path / "out").write_text("precious")
    assert "--skip-lost" in nestraid("export", directory, tmp_path / "out", status=1).stderr
    assert (tmp_path / "out").read_text() == "precious"
    lost = nestraid_json("export", directory, tmp_path / "out", "--skip-lost", status=1)["lost"]
    expected = bytearray(data)
    for offset, length in lost:
        expected[offset : offset + length] = bytes(length)
    assert lost == nestraid_json("status", directory)["lost"] != []
    assert (tmp_path / "out").read_bytes() == expected


@pytest.mark.parametrize(
    ("command", "status", "cause"),
    [
        ("create new 5:2 --disk-size 1M", 2, "at least 3"),
        ("create new 5 --disk-size huge", 2, "not a size"),
        ("create new 5 --disk-size 1M --chunk 3K", 2, "power of two"),
        ("create new 5 --disk-size 1K", 2, "from one chunk"),
        ("create new 660:99x99x99 --disk-size 1M", 2, "at most 16,384"),
        ("create new 5", 2, "--disk-size"),
        ("create big/new 5 --disk-size 1M", 2, "Not a directory"),
        ("create a 5 --disk-size 1M", 1, "already holds"),
        ("status nowhere", 2, "does not exist"),
        ("status .", 2, "holds no array"),
        ("fail a 0.1 7.7", 2, "no node '7.7'"),
        ("replace a 0.9", 2, "no node '0.9'"),
        ("rebuild a --priority 0", 2, "priority"),
        ("import a big", 2, "holds only"),
        ("import a nothing", 2, "does not exist"),
        ("export a a/disk-0.0.img", 2, "member of an array"),
        ("inject a 0.0 wobble", 2, "dead, dropout"),
        ("faults a --clear 4", 2, "no fault 4"),
        ("frobnicate", 2, "No such command"),
    ],
)
def test_a_mistake_gets_a_short_error_and_changes_nothing(directory, tmp_path, command, status, cause):
    (tmp_path / "big").write_bytes(noise(2 << 20))
    before = snapshot(tmp_path), sorted(tmp_path.iterdir())
    error = nestraid(*command.split(), cwd=tmp_path, status=status).stderr
    assert cause in error
    assert len(error.splitlines()) <= 2
    assert (snapshot(tmp_path), sorted(tmp_path.iterdir())) == before


@pytest.mark.parametrize(("command", "loads"), [("--help", False), ("status a", False), ("scrub a", True)])
def test_help_and_status_do_not_import_numba(directory, command, loads):
    arguments = [sys.executable, "-X", "importtime", "-m", "nestraid_cli", *command.split()]
    result = subprocess.run(arguments, capture_output=True, text=True, check=True, cwd=directory.parent)
    assert (" numba" in result.stderr) == loads
