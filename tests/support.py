"""What many tests share."""

import contextlib
import hashlib
import json
import os
import random
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np
import pytest

from nestraid import Array, DataLoss
from nestraid.array import session_of
from nestraid.environment import Environment, VirtualClock
from nestraid.layout.lines import stripe_of
from nestraid.layout.recovery import recover
from nestraid.ranges import Ranges

ROOT = Path(__file__).resolve().parent.parent
MD_IMAGES = ROOT.parent / "shared" / "md"
K = 1024
CHUNK = 4 * K


def noise(length, seed=0):
    return np.random.default_rng(seed).bytes(length)


def stepped(events=None):
    """An environment without threads or real time: background work happens only in `tick`."""
    on_event = None if events is None else events.append
    return Environment(VirtualClock(), random.Random(), background=False, on_event=on_event)


def fill(array, seed=0):
    content = bytearray(noise(array.size, seed))
    array.write(0, content)
    array.flush()
    return content


def put(array, content, offset, length, seed=1):
    content[offset : offset + length] = data = noise(length, seed)
    array.write(offset, data)


def whole(array):
    return array.read(0, array.size)


def lost_of(array, content):
    """Read everything. Return the lost ranges, having checked that all other bytes are right."""
    buffer, lost = bytearray(array.size), []
    try:
        array.read_into(0, buffer)
    except DataLoss as loss:
        lost = loss.ranges
    for start, end in Ranges((0, array.size)) - Ranges.of((at, at + length) for at, length in lost):
        assert buffer[start:end] == content[start:end], f"wrong bytes from {start} to {end}"
    return lost


def survivable(tree, disks):
    erased = frozenset(band for disk in disks for band in tree.disks[disk].bands)
    return not any(recover(stripe_of(tree, phase), erased).lost_cells for phase in range(tree.period))


def assert_sound(array, content):
    assert whole(array) == content
    assert array.scrub().mismatches == 0
    assert array.status().state == "optimal"


def states(array):
    return {member.node: member.state for member in array.status().members if member.state != "optimal"}


def member(array, node):
    return next(member for member in array.status().members if member.node == node)


def data_area(status_member):
    return Path(status_member.path).read_bytes()[status_member.data_offset :]


def flip(path, offset, length=1):
    with open(path, "r+b") as file:
        old = os.pread(file.fileno(), length, offset)
        os.pwrite(file.fileno(), bytes(byte ^ 0x5A for byte in old), offset)


def general_only(array):
    """Have every request take the general way, and none the compiled one."""
    compiled = session_of(array).engine.compiled
    compiled.possible = 0
    compiled.pause()


def crash(array, seed=0):
    array.inject("array", "power-cut", seed=seed)
    array.close()


def interrupted_at(line, call):
    """Raise KeyboardInterrupt at the nth line of nestraid that the call runs. Return whether it got so far."""
    lines = 0

    def trace(frame, event, _argument):
        nonlocal lines
        if "nestraid" not in frame.f_globals.get("__name__", ""):
            return None
        # Python looks for signals between statements, but not between a `with` block's end and its exit.
        at_exit = event == "line" and frame.f_lineno in seen.setdefault(id(frame), set())
        seen.setdefault(id(frame), set()).add(frame.f_lineno)
        if event == "line" and not at_exit and (lines := lines + 1) == line:
            raise KeyboardInterrupt
        return trace

    seen = {}
    sys.settrace(trace)
    try:
        call()
    except KeyboardInterrupt:
        return True
    finally:
        sys.settrace(None)
    return False


def reopened(array, **options):
    array.close()
    return Array.open(array.path, **{"environment": stepped(), **options})


def killed(array, meanwhile=lambda path: None, **options):
    """Open the files as they would be if the array's process were killed now."""
    path = Path(shutil.copytree(array.path, f"{array.path}-killed", ignore=shutil.ignore_patterns("*.sock")))
    meanwhile(path)
    return Array.open(path, **{"environment": stepped(), **options})


def snapshot(directory):
    files = sorted(path for path in Path(directory).rglob("*") if path.is_file())
    return {path: hashlib.sha256(path.read_bytes()).digest() for path in files}


def nestraid(*arguments, status=0, **options):
    """Run the command line, and return what it printed."""
    command = [sys.executable, "-m", "nestraid_cli", *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, timeout=200, **{"text": True, **options})
    assert "Traceback" not in str(result.stderr), result.stderr
    assert result.returncode == status, (result.stdout, result.stderr)
    return result


def nestraid_json(*arguments, **options):
    return json.loads(nestraid(*arguments, "--json", **options).stdout)


def in_process(*arguments):
    """Run a command without starting Python anew, and return what it printed. An error is raised as it is."""
    from typer.testing import CliRunner

    from nestraid_cli.main import app

    result = CliRunner().invoke(app, [*map(str, arguments)], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def in_process_json(*arguments):
    return json.loads(in_process(*arguments, "--json"))


def md_archive(name, directory):
    """Unpack members that Linux md wrote. Return their directory and manifest."""
    if not MD_IMAGES.is_dir():
        pytest.skip("the images written by Linux md are not beside this checkout")
    with tarfile.open(MD_IMAGES / f"{name}.tar.xz") as archive:
        for entry in archive:
            if entry.isfile():
                (directory / entry.name).parent.mkdir(exist_ok=True)
                (directory / entry.name).write_bytes(archive.extractfile(entry).read())
    return directory / name, json.loads((directory / name / "manifest.json").read_text())


@contextlib.contextmanager
def kernel_mount(*arguments):
    """Mount with mount(8), whose last argument is the mountpoint; skip where that is not allowed."""
    result = subprocess.run(["mount", *map(str, arguments)], capture_output=True, text=True)
    if result.returncode:
        pytest.skip(f"this user cannot mount: {result.stderr.strip()}")
    try:
        yield
    finally:
        subprocess.run(["umount", str(arguments[-1])], check=True)
