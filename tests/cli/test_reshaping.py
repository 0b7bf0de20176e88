"""The command `reshape` on a mounted, a served and a stopped array."""

import json
import signal
import subprocess
import sys

import pytest

from nestraid import Array
from nestraid.access import Access
from nestraid.array import stopped_status
from nestraid_bench.workloads.fio import Fio
from nestraid_cli.tree import summary
from serving import READ, WRITE, Client, served, until
from support import assert_sound, fill, nestraid, nestraid_json, noise

pytestmark = pytest.mark.timeout(200)

JOB = ("--name=check", "--rw=randwrite", "--bs=16k", "--verify=crc32c", "--verify_fatal=1", "--size=12M")


def test_fio_verifies_throughout_and_the_file_grows(nestraid_mount):
    array = nestraid_mount("5:4", "4M")
    for layout, size in (("6:7", 20 << 20), ("5x5:3x4", 24 << 20)):
        reshaping = subprocess.Popen(
            [
                sys.executable,
                "-m",
                "nestraid_cli",
                "reshape",
                array.directory,
                layout,
                "--max-rate=3MB/s",
                "--json",
            ],
            stdout=subprocess.PIPE,
        )
        with reshaping:
            while reshaping.poll() is None:
                with Fio(array.mountpoint, *JOB, "--verify_backlog=64") as running:
                    running.result()
            assert json.load(reshaping.stdout)["size"] == size == array.disk.stat().st_size
        with Fio(array.mountpoint, *JOB, "--verify_only") as running:
            assert running.result()[0]["read"]["io_bytes"] == 12 << 20
    assert array.scrub().mismatches == 0


def test_a_server_goes_on_with_it_by_itself_and_serves_through_another(scratch):
    with Array.create(scratch / "a", "5:4", "1M") as array:
        content = fill(array)
        array.reshape("6:7", max_rate=1, wait=False)
        until(lambda: array.status().reshape.progress)
    nestraid("fail", scratch / "a", "3")
    assert stopped_status(scratch / "a").reshape.progress < 1
    with served(scratch / "a"):
        until(lambda: not Access(scratch / "a").status().reshape)
        with Client(scratch / "a.sock") as early:
            assert not early.call(WRITE, 0, data=noise(5000, 1))
            content[:5000] = noise(5000, 1)
            assert nestraid_json("reshape", scratch / "a", "6:8")["after"]["size"] == 6 << 20
            assert early.call(READ, 0, len(content)) == content
        with Client(scratch / "a.sock") as late:
            assert late.call(READ, 0, late.size) == content + bytes(3 << 20)


def test_the_same_command_goes_on_after_a_kill(scratch):
    with Array.create(scratch / "a", "5:4", "1M") as array:
        content = fill(array)
    words = ["reshape", scratch / "a", "6:6", "--chunk=16K", "--checksums"]
    with subprocess.Popen([sys.executable, "-m", "nestraid_cli", *words, "--max-rate=1KB/s"]) as first:
        until(lambda: (reshape := stopped_status(scratch / "a").reshape) and reshape.progress)
        first.send_signal(signal.SIGKILL)
    report = nestraid_json(*words)
    assert 0 < report["bytes_moved"] < len(content) and report["after"]["chunk"] == 16384
    with Array.open(scratch / "a") as array:
        assert_sound(array, content + bytes(1 << 20))


def test_status_counts_retired_disks_apart_and_names_both_layouts(make):
    array = make("6:5", on_failure="restripe")
    array.fail("1")
    array.rebuild()
    assert summary(array.status())[0].plain.startswith("4 disks of 96 KiB and 1 retired, ")
    array.reshape("6:6", wait=False)
    assert "Reshape from raid5:4 to raid6:6 (384 KiB): 0% done" in map(str, summary(array.status()))
