import os
import pty
import select
import signal
import subprocess
import sys

from rich.console import Console

from nestraid import Array
from nestraid_cli.watch import frame, rates_between
from support import K, fill


def screen(array, before, height):
    console, status = Console(width=100, height=height, color_system=None), array.status()
    with console.capture() as captured:
        console.print(frame(status, array.faults(), rates_between(before, status, 1), height))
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
        "disk-replaced",
        "2 more disks",
    ):
        assert part in text


def test_thousands_of_disks_fit_a_screen(scratch):
    with Array.create(scratch / "a", "660:11x19x16", "64K") as array:
        array.fail("7.3.5", "12.0")
        text = screen(array, array.status(), 40)
    assert len(text.splitlines()) <= 40
    for part in ("0 to 6  raid6:19  optimal", "7.3.5  failed", "12.0  raid6:11  failed"):
        assert part in text


def test_watch_follows_a_running_array_until_ctrl_c(scratch):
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
        subprocess.Popen(command, stdout=theirs, env=environment) as view,
    ):
        try:
            wait_for(b"2 more disks")
            array.fail("1")
            wait_for(b"1 more disk ")
        finally:
            view.send_signal(signal.SIGINT)
            try:
                view.wait(30)
            finally:
                view.kill()
    os.close(ours)
    os.close(theirs)
    assert view.returncode == 0
