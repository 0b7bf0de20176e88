import os
import pty
import re
import select
import signal
import subprocess
import sys
import termios
from pathlib import Path

import pytest
from rich.console import Console

from nestraid import Array
from nestraid_cli.sentences import SENTENCES, event_in_words
from nestraid_cli.watch import frame, rates_between
from support import K, fill


def screen(array, before, height, width=100):
    console, status = Console(width=width, height=height, color_system=None), array.status()
    with console.capture() as captured:
        console.print(frame(status, array.faults(), rates_between(before, status, 1), height, width))
    return captured.get()


def test_the_view_shows_states_rates_faults_progress_events_and_the_margin(make):
    array = make("5x5:3x4", stripes=256, chunk=64 * K)
    before = array.status()
    fill(array)
    assert "Any 3 more disks may fail" in screen(array, before, 40)
    array.inject("2.0", "slow", latency="1us")
    array.renew("1.2")
    array.start_rebuild(unit="1M")
    array.tick()
    text = screen(array, before, 40)
    for part in (
        "1.2  rebuilding",
        "write 16 MiB/s",
        "slow on 2.0",
        "6% done",
        " left",
        "Disk 1.2 was replaced",
        "2 more disks",
    ):
        assert part in text


def test_the_readme_shows_events_as_the_view_prints_them(make):
    array = make("5x5:3x3", spares=1)
    array.fail("0.1")
    array.start_rebuild()
    array.tick()
    shown = re.findall(r"^\d\d:\d\d:\d\d (.*)", (Path(__file__).parents[2] / "README.md").read_text(), re.MULTILINE)
    printed = re.findall(r"^\d\d:\d\d:\d\d (.*?) *$", screen(array, array.status(), 60), re.MULTILINE)
    assert shown and printed[: len(shown)] == shown


def test_every_disk_of_a_small_nested_array_shows_at_80_by_24(make):
    array = make("5x5:3x4", stripes=256, chunk=64 * K, spares=1)
    before = array.status()
    text = screen(array, before, 24, 80)
    assert all(f" {member.node}  optimal" in text for member in before.members)
    fill(array)
    for node in ("2.0", "2.1", "2.2", "2.3"):
        array.inject(node, "slow", latency="1us")
    array.fail("0.1")
    array.start_rebuild(unit="1M")
    array.tick()
    lines = screen(array, before, 24, 80).splitlines()
    assert len(lines) <= 24 and max(map(len, lines)) <= 80
    for part in (
        "0.1  rebuilding",
        "2.3  optimal, fault 4",
        "1  raid5:4  optimal",
        "and 2 more faults",
        "0.1 began",
    ):
        assert any(part in line for line in lines), part
    assert not any("1.0  optimal" in line for line in lines)


def test_each_event_has_a_sentence(make):
    events = []
    array = make("6:4", events=events, spares=1)
    fill(array)
    array.inject("array", "latent")
    array.inject("array", "corrupt", offset="64K")
    array.read(0, 1)
    array.scrub(repair=True)
    array.inject("1", "dropout")
    array.clear_fault()
    array.fail("2")
    array.rebuild()
    array.write(0, b"x")
    array.inject("array", "power-cut")
    array.power_on()
    assert len({event["event"] for event in events}) >= 15
    for event in events:
        assert event_in_words(event) == SENTENCES[event["event"]](event)
    assert event_in_words({"time": 1, "event": "disk-sang", "node": "1"}) == "Disk sang: node 1"


def test_thousands_of_disks_fit_a_screen(scratch):
    with Array.create(scratch / "a", "660:11x19x16", "64K") as array:
        array.fail("7.3.5", "12.0")
        text = screen(array, array.status(), 40)
    assert len(text.splitlines()) <= 40
    for part in ("0 to 6  raid6:19  optimal", "7.3.5  failed", "12.0  raid6:11  failed"):
        assert part in text


@pytest.mark.parametrize("end", ["Ctrl-C", "q"])
def test_watch_follows_a_running_array_to_its_end(scratch, end):
    ours, theirs = pty.openpty()
    as_in_the_background = ["sh", "-c", 'trap "" INT; exec "$@"', "sh"]
    command = [*as_in_the_background, sys.executable, "-m", "nestraid_cli", "status", scratch / "a", "--watch"]

    def wait_for(text):
        seen = b""
        while text not in seen:
            assert select.select([ours], [], [], 30)[0], seen
            seen += os.read(ours, 1 << 16)

    environment = os.environ | {"TERM": "xterm", "LINES": "30", "COLUMNS": "100"}
    with (
        Array.create(scratch / "a", "6", "1M") as array,
        subprocess.Popen(command, stdin=theirs, stdout=theirs, env=environment) as view,
    ):
        try:
            wait_for(b"2 more disks")
            array.fail("1")
            wait_for(b"1 more disk ")
        finally:
            os.write(ours, b"q") if end == "q" else view.send_signal(signal.SIGINT)
            try:
                view.wait(30)
            finally:
                view.kill()
    assert termios.tcgetattr(theirs)[3] & termios.ECHO
    os.close(ours)
    os.close(theirs)
    assert view.returncode == 0
