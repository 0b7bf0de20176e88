"""The unbounded tester through a real mount and a real NBD connection."""

import itertools
import shlex
import subprocess
import sys
import threading
from pathlib import Path

import pytest

from nestraid import Array, DataLoss, UsageError, mountinfo
from nestraid.nbd.connection import Connection
from nestraid_bench.unbounded import campaign
from nestraid_bench.unbounded.fronts import Through
from nestraid_bench.unbounded.script import Script, Setup, Step, load
from nestraid_bench.unbounded.threaded import cut
from nestraid_bench.unbounded.trial import first_violation
from nestraid_fuse.mounts import fuse_gap
from serving import until
from support import in_process, in_process_json

pytestmark = pytest.mark.timeout(120)
needs_fuse = pytest.mark.skipif(bool(fuse_gap()), reason=fuse_gap() or "")

RAID5 = Setup("raid5:4", disk_size=4096, chunk=1024)
FILL = Step("write", sectors=24), Step("flush")
READ, RECOVER = Step("read", sectors=24), Step("recover")
GENERAL = Step("inject", kind="slow")
"""With this fault, the compiled loops leave every request to `Array`."""


def mounts_under(directory):
    return [mount for mount in mountinfo.mounts() if mount.mountpoint.is_relative_to(directory)]


@pytest.fixture(params=[pytest.param("mount", marks=needs_fuse), "nbd"])
def through(request, scratch):
    yield Through(request.param)
    assert not mounts_under(scratch) and not list(scratch.iterdir())


def verdict(scratch, through, *steps, **limits):
    return str(first_violation(Script(RAID5, steps), scratch, through=through, **limits)[1])


def test_a_seeded_run(scratch, tmp_path, through):
    report = campaign.torture_unbounded(None, 2, 400, scratch, scripts=tmp_path, through=through)
    assert report.passed, f"{report.failure}\n{Path(report.failures[0].script).read_text()}"
    assert report.replay.endswith(f"--through {through.front} --threads 8")
    assert report.events["front-requests"] > report.operations
    assert report.events["disk-left"] and report.events["sectors-recovered"]


def test_requests_take_the_compiled_loop(scratch, through, monkeypatch):
    assert verdict(scratch, None) == "None"  # The code has been learned.
    in_python, right = [], Array.read_into
    monkeypatch.setattr(Array, "read_into", lambda *arguments: in_python.append(right(*arguments)))
    trial, violation = first_violation(Script(RAID5, (*FILL, *[READ] * 200)), scratch, through=through)
    assert not violation and len(in_python) < trial.subject.events["front-requests"] / 2


def test_pieces_are_in_the_array_at_once(scratch, through, monkeypatch):
    assert verdict(scratch, None) == "None"
    sectors = next(sectors for sectors in range(8, 24) if len(cut(0, 512 * sectors, 8)) == 8)
    all_there, right = threading.Barrier(8, timeout=60), Array.write
    monkeypatch.setattr(Array, "write", lambda *arguments: (all_there.wait(), right(*arguments)))
    assert verdict(scratch, through, GENERAL, Step("write", sectors=sectors), READ) == "None"


@pytest.mark.parametrize(("offset", "length"), [(0, 0), (0, 512), (100, 300), (700, 9000), (512, 65536)])
def test_pieces_cover_the_range_and_share_no_sector(offset, length):
    pieces = cut(offset, length, 8)
    assert len(pieces) <= 8
    assert [byte for piece in pieces for byte in range(*piece)] == list(range(offset, offset + length))
    assert all(first.end % 512 == 0 for first, _ in itertools.pairwise(pieces))


def test_wrong_bytes_that_only_a_reader_beside_a_step_sees_are_caught(scratch, through, monkeypatch):
    assert verdict(scratch, through, *FILL, GENERAL, Step("scrub"), READ) == "None"
    scrubbing, seen, right = threading.Event(), threading.Event(), Array.read_into

    def scrub(*_, **__):
        scrubbing.set()
        assert seen.wait(60)
        scrubbing.clear()

    def read_into(array, offset, buffer):
        right(array, offset, buffer)
        if not seen.is_set() and scrubbing.wait(60):
            buffer[-1] ^= 1
            seen.set()

    monkeypatch.setattr(Array, "scrub", scrub)
    monkeypatch.setattr(Array, "read_into", read_into)
    assert verdict(scratch, through, GENERAL, Step("scrub")).startswith("safety: beside the step")


def test_an_eio_costs_just_the_sectors_that_give_it(scratch, through, monkeypatch):
    steps = *FILL, Step("inject", ("0",), kind="dead"), Step("inject", ("1",), kind="dead"), RECOVER
    assert verdict(scratch, through, *steps) == "None"
    right = Array.read_into

    def lose_a_sector(array, offset, buffer):
        right(array, offset, buffer)
        if offset <= 4 * 512 < offset + len(buffer):
            raise DataLoss

    monkeypatch.setattr(Array, "read_into", lose_a_sector)
    monkeypatch.setattr("nestraid.front.crew.compiled_path_of", lambda _: None)
    assert verdict(scratch, through, *steps).startswith(
        "recovery: 1 of the flushed sectors cannot be read, first 4"
    )


def test_a_traceback_behind_an_eio_and_a_hang_are_failures(scratch, through, monkeypatch):
    assert verdict(scratch, through, Step("trim", sectors=1)) == "None"
    monkeypatch.setattr(Array, "trim", lambda *_, **__: {}["key"])
    assert verdict(scratch, through, Step("trim", sectors=1)).startswith("KeyError")
    never = threading.Event()
    monkeypatch.setattr(Array, "trim", lambda *_, **__: never.wait(100))
    try:
        assert verdict(scratch, through, Step("trim", sectors=1), step_seconds=1).startswith("hang")
    finally:
        never.set()


def test_a_bug_of_the_front_is_shrunk_and_replayed_through_it(scratch, tmp_path, monkeypatch):
    right = Connection._execute

    def ignore_trims(connection, request, data):
        return b"" if request.command == 4 else right(connection, request, data)

    monkeypatch.setattr(Connection, "_execute", ignore_trims)
    report = campaign.torture_unbounded("raid1:2", 1, 2000, scratch, scripts=tmp_path, through=Through("nbd", 1))
    (path,) = tmp_path.iterdir()
    assert shlex.split(report.replay)[-6:] == ["--through", "nbd", "--threads", "1", "--replay", str(path)]
    assert "trim" in path.read_text() and len(load(path).steps) <= 6
    assert campaign.replay(path, scratch).passed
    assert campaign.replay(path, scratch, Through("nbd", 1)).failure == report.failure
    monkeypatch.undo()
    assert in_process_json(*shlex.split(report.replay)[1:])["events"]["front-requests"]


def test_a_bug_of_the_engine_gets_a_script_that_needs_no_front(scratch, tmp_path, monkeypatch):
    monkeypatch.setattr(Array, "trim", lambda *_, **__: None)
    report = campaign.torture_unbounded("raid1:2", 1, 2000, scratch, scripts=tmp_path, through=Through("nbd"))
    assert report.failure.startswith("safety") and "--through" not in report.replay


@needs_fuse
def test_a_killed_tester_leaves_no_mount(scratch):
    command = [sys.executable, "-m", "nestraid_cli", "torture", "--unbounded", "--through", "mount", "--seed", "2"]
    with subprocess.Popen([*command, "--dir", scratch], cwd=scratch, stdout=subprocess.DEVNULL) as tester:
        try:
            until(lambda: mounts_under(scratch), 100)
        finally:
            tester.kill()
    until(lambda: not mounts_under(scratch))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("raid5:4", "--through", "nbd"), "goes with --unbounded"),
        (("--unbounded", "--threads", 2), "goes with --through"),
        (("--unbounded", "--through", "ndb"), "did you mean 'nbd'"),
        (("--unbounded", "--through", "nbd", "--threads", 0), "from 1 to 128"),
    ],
)
def test_wrong_use_is_explained(arguments, message):
    with pytest.raises(UsageError, match=message):
        in_process("torture", *arguments)
