import json
import subprocess
import sys

import pytest

from nestraid import Array, NestraidError, eventfile
from support import nestraid


def test_follow_prints_the_past_and_goes_on_across_a_restart(scratch):
    with Array.create(scratch / "a", "6:4", "1M") as array:
        array.fail("1")
    command = [sys.executable, "-m", "nestraid_cli", "events", scratch / "a", "--follow"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        try:
            first = json.loads(process.stdout.readline())
            with Array.open(scratch / "a") as array:
                array.inject("array", "power-cut")
            later = [json.loads(process.stdout.readline())["event"] for _ in range(2)]
        finally:
            process.terminate()
    assert (first["event"], first["node"], first["time"] > 1e9) == ("disk-left", "1", True)
    assert (later, process.returncode) == (["fault-injected", "power-cut"], 0)
    assert "holds no array" in nestraid("events", scratch, status=2).stderr


def test_the_files_stay_small_and_a_follower_misses_nothing(scratch, monkeypatch):
    monkeypatch.setattr(eventfile, "MOST_BYTES", 500)
    file, follower = eventfile.EventFile(scratch), eventfile.events(scratch, follow=True)
    for number in range(35):
        file.append({"event": "tick", "number": number})
        assert next(follower)["number"] == number
    follower.close()
    kept = [event["number"] for event in eventfile.events(scratch, follow=False)]
    assert 5 < len(kept) < 25 and kept == list(range(35 - len(kept), 35))


def test_a_line_that_was_cut_short_is_passed_over_and_a_newer_file_is_refused(scratch):
    (scratch / eventfile.NAME).write_text('{"version":1}\n{"time":1,"eve')
    eventfile.EventFile(scratch).append({"event": "tick"})
    assert [event["event"] for event in eventfile.events(scratch, follow=False)] == ["tick"]
    (scratch / eventfile.NAME).write_text('{"version":2}\n')
    with pytest.raises(NestraidError, match="version 2"):
        list(eventfile.events(scratch, follow=False))
