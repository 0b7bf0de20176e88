"""The manual's commands run, and its code, links and pictures are current."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from nestraid.layout.kinds import KINDS
from nestraid.layout.notation import parse
from nestraid.layout.tree import Layout
from nestraid_cli.chunkmap import svg
from nestraid_fuse import mounts
from serving import need
from support import ROOT, nestraid

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WORD_FOR_WORD = (
    "README.md",
    "layouts.md",
    "walk-experiment.md",
    "walk-fio.md",
    "walk-mount.md",
    "walk-reshape.md",
    "on-failure.md",
)
"""The pages whose transcripts show whole answers."""
ENVIRONMENT = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}:/usr/sbin:/sbin"}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def wording(output):
    """Return the lines without what may differ between runs: figures, and whether a rebuild has ended yet."""
    output = re.sub(r"\d[\d.,]*( ([KMG]iB|B|[mu]?s)\b)?", "N", output.replace(" is rebuilding", " is optimal"))
    return {" ".join(line.split()) for line in output.splitlines()} - {""}


def having(language):
    return pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, language)], ids=lambda page: page.name)


@pytest.fixture
def desk(tmp_path):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    yield tmp_path
    if os.path.ismount(tmp_path / "fs"):
        subprocess.run(["umount", tmp_path / "fs"], check=True)
    if mounts.mounted_array(tmp_path / "mnt"):
        mounts.unmount(tmp_path / "mnt")


@having("console")
def test_the_transcripts_run(page, desk):
    text = "".join(blocks(page, "console"))
    if re.search("nestraid (mount|fio)", text) and (gap := mounts.fuse_gap()):
        pytest.skip(gap)
    need(*["sqlite3"] * ("sqlite3" in text))
    output = ""
    for prompt, command, shown in re.findall(r"^([$#]) (.*)\n((?:(?![$#] ).*\n)*)", text, re.MULTILINE):
        if prompt == "#" and (os.geteuid() or subprocess.run(["losetup", "-f"], env=ENVIRONMENT).returncode):
            pytest.skip("the rest needs root and loop devices")
        result = subprocess.run(
            ["bash", "-o", "pipefail", "-c", command], cwd=desk, env=ENVIRONMENT, capture_output=True, timeout=200
        )
        status = re.search(r"# exits with (\d)$", command)
        assert result.returncode == (int(status[1]) if status else 0), result
        if page.name in WORD_FOR_WORD:
            assert wording(shown) - wording((result.stdout + result.stderr).decode()) == set(), result
        output += result.stdout.decode(errors="replace")
    if page.name == "walk-crash.md":
        assert int(re.search(r"PASS  ([\d,]+) states", output)[1].replace(",", "")) >= 500
        assert "18 rows were acknowledged, and SQLite says: ok 16" in output


@having("python")
def test_the_python_runs(page, desk):
    (desk / "test_page.py").write_text("\n".join([*blocks(page, "python"), "def test_import(): pass"]))
    result = subprocess.run([sys.executable, "-m", "pytest", "test_page.py"], cwd=desk, capture_output=True)
    assert result.returncode == 0, result.stdout.decode()


def test_the_nbd_example_waits_for_its_server(desk):
    need("nbdinfo", "qemu-io")
    script = 'trap "kill \\$! 2>/dev/null || true" EXIT\n' + blocks(ROOT / "docs" / "nbd.md", "sh")[0]
    result = subprocess.run(["bash", "-ec", script], cwd=desk, env=ENVIRONMENT, capture_output=True, timeout=200)
    assert (result.returncode, b"read 1048576/1048576 bytes" in result.stdout) == (0, True), result


def test_the_scenario_holds(desk):
    (desk / "s.toml").write_text(blocks(ROOT / "docs" / "scenarios.md", "toml")[0])
    assert nestraid("run", "s.toml", cwd=desk).stdout


def test_each_link_leads_somewhere_and_the_readme_lists_each_page():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", page.read_text()):
            assert (page.parent / target).exists(), (page, target)
            assert not anchor or f"# {anchor.replace('-', ' ')}\n" in (page.parent / target).read_text().lower()
        assert page == PAGES[0] or f"(docs/{page.name})" in PAGES[0].read_text()


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_lies_on_its_disks_as_its_picture_shows(kind):
    assert f"(img/{kind}.svg)" in (ROOT / "docs" / "layouts.md").read_text()
    assert (ROOT / "docs" / "img" / f"{kind}.svg").read_text() == svg(Layout(parse(KINDS[kind].example)), None)
