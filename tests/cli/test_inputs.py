"""Inputs that are huge, oddly named or easily misread. The commands run in this process, which is quicker."""

import os
import shutil

import pytest
from typer.testing import CliRunner

from nestraid import Array, UsageError
from nestraid.devices.drive import PROFILES
from nestraid.layout.codefile import read_layout
from nestraid.layout.survival import survivors
from nestraid_bench import doctor
from nestraid_bench.experiments.scenario import load
from nestraid_cli.main import app
from support import ROOT, nestraid


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda line: CliRunner().invoke(app, line.split(), catch_exceptions=False).stdout


@pytest.mark.parametrize("line", ["run f.toml", "layout code:f.toml", "create a 5 --drive f.toml", "fio . f.toml"])
def test_each_reader_refuses_a_huge_and_a_deep_file(command, line, tmp_path):
    with (tmp_path / "f.toml").open("wb") as file:
        file.truncate(20 * 10**9)
    with pytest.raises(UsageError, match="may hold 1 MiB"):
        command(line)
    (tmp_path / "f.toml").write_text(f"a = {'[' * 5000}{']' * 5000}")
    with pytest.raises(UsageError, match=r"nested 16 deep|before the first section"):
        command(line)


@pytest.mark.parametrize(
    ("layout", "cooperative", "cause"),
    [
        ("weaver:1000,t=5", False, "1,000 of its check chunks"),
        ("5x5x5x5x5x5", True, "665 of its check chunks"),
        ("interleaved:1024", False, "placement repeats"),
        ("5x5x5x5x5x5x5x5", False, "steps"),
        ("raid0(" + "disk " * 70_000 + ")", False, "65,536 groups, disks and brackets"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_count_that_would_take_too_long_is_refused(layout, cooperative, cause):
    with pytest.raises(UsageError, match=cause):
        survivors(read_layout(layout), cooperative)


@pytest.mark.parametrize("name", ["codes (old)/mine (1).toml", "a.toml b/c.toml"])
def test_a_codes_file_may_have_any_name(name, tmp_path):
    (tmp_path / name).parent.mkdir()
    shutil.copy(ROOT / "examples" / "codes" / "weaver.toml", tmp_path / name)
    code = read_layout("code:weaver.toml", ROOT / "examples" / "codes")
    assert read_layout(f"code:{name}", tmp_path) == code
    assert read_layout(f"raid1({code} code:{name} code:{name})", tmp_path).members == (code,) * 3


def test_commands_say_back_what_they_understood(command):
    assert "bus 750 MB/s" in command("create a 0:2 --disk-size 64K --bus 6Gb/s")
    assert "probability 20%, latency 20 ms" in command("inject a 0 slow --latency 0.02 --probability 20%")
    assert "The next disk to fail may lose data" in command("status a")


@pytest.mark.parametrize(
    ("layout", "said"),
    [
        ("0:4", "Survives     no failed disk\nSmall write  0 reads and 1 write\n"),
        ("6:8", "any 2 failed disks, and never more\nSmall write"),
        ("10:2x2", "4 of the 6 ways to lose 2 disks"),
        ("60:40x50", "all but 1 in 2,695 of the ways to lose 3 disks"),  # C(2000, 3) / (50 C(40, 3))
    ],
)
def test_what_a_layout_survives_is_said_in_plain_words(command, layout, said):
    assert said in command(f"layout {layout}")


def test_a_mistyped_job_file_is_named_before_any_array_is_looked_at(command):
    with pytest.raises(UsageError, match=r"mine\.job: there is no such array or job file"):
        command("fio . mine.job")


def test_export_says_when_it_replaces_a_file(command):
    Array.create("a", "5", "64K").close()
    assert ["in place of the old out" in command("export a out") for _ in range(2)] == [False, True]


def test_a_scenario_takes_shares_in_percent(tmp_path):
    step = '[[timeline]]\naction = "rebuild"\nat_rebuild = "50%"\npriority = "10%"'
    (tmp_path / "s.toml").write_text(f'layout = "5"\n[workload]\nread_share = "20%"\n{step}')
    scenario = load(tmp_path / "s.toml")
    (rebuild,) = scenario.timeline
    assert (scenario.workload.read_share, rebuild.at_rebuild, rebuild.options["priority"]) == (0.2, 0.5, 0.1)


def test_doctor_does_not_fail_for_want_of_loop_devices(monkeypatch):
    monkeypatch.setattr(doctor, "loop_gap", lambda: "only root may attach loop devices")
    (check,) = [check for check in doctor.checks() if check.name == "loop devices"]
    assert check.ok and not check.available and "only root" in check.detail


def test_a_description_is_printed_in_a_locale_that_lacks_its_characters(tmp_path):
    profile = (PROFILES / "nvme.toml").read_text().replace("A data-centre", "Zoë's")
    (tmp_path / "p.toml").write_text(profile, "utf-8")
    Array.create(tmp_path / "a", "0:2", "64K", drive=tmp_path / "p.toml").close()
    assert r"Zo\xeb's" in nestraid("status", tmp_path / "a", env=os.environ | {"PYTHONIOENCODING": "ascii"}).stdout
