"""What the host and the calling program can do to an array: fork, interrupt it, and run out of space."""

import contextlib
import errno
import os
import random
import subprocess
import sys

import pytest

from nestraid import Array, stored
from nestraid.devices import file
from nestraid.faults.store import Store
from serving import need
from support import (
    CHUNK,
    assert_sound,
    fill,
    general_only,
    interrupted_at,
    kernel_mount,
    noise,
    put,
    reopened,
    states,
    stepped,
    whole,
)

FORK = """
import os, sys
from nestraid import Array, NestraidError

array = Array.create(sys.argv[1], "5:4", "256K")
array.write(0, b"parent")
closed, tell = os.pipe()
if not (child := os.fork()):
    calls = (lambda: array.write(0, b"child!"), lambda: array.read(0, 1), array.flush, lambda: array.fail("0"))
    for call in (*calls, array.status, array.rebuild, lambda: array.trim(0, 6), lambda: array.tick()):
        try:
            call()
        except NestraidError as error:
            print("fork" in str(error), flush=True)
    array.close()
    os.read(closed, 1)
    sys.exit()
array.close()
with Array.open(sys.argv[1]) as array:  # While the child lives, and has the descriptors.
    os.write(tell, b"x")
    print(os.waitpid(child, 0)[1], array.read(0, 6), array.status().state)
"""


def test_a_forked_child_cannot_use_the_array_or_keep_it_locked(scratch):
    result = subprocess.run([sys.executable, "-c", FORK, scratch], capture_output=True, text=True, timeout=200)
    assert result.stdout == "True\n" * 8 + "0 b'parent' optimal\n", result.stderr


@pytest.mark.parametrize(("consistency", "compiled"), [("bitmap", True), ("bitmap", False), ("journal", False)])
@pytest.mark.parametrize("failed", [(), ("0",)])
@pytest.mark.parametrize("length", [512, 2 * CHUNK])
def test_an_interrupt_at_any_line_of_a_write_leaves_the_array_usable(make, consistency, compiled, failed, length):
    array = make("6:5", stripes=2, consistency=consistency)
    if not compiled:
        general_only(array)
    content, line = fill(array), 0
    if failed:
        array.fail(*failed)
    put(array, content, 0, length)
    while interrupted_at(line := line + 1, lambda: array.write(0, noise(length, line))):
        found = array.read(0, length)
        assert found in (content[:length], noise(length, line))
        content[:length] = found
        assert not array.scrub().mismatches
    assert line > (4 if compiled else 100)
    content[:length] = noise(length, line)
    with reopened(array) as array:
        if failed:
            array.readd(*failed)
            array.rebuild()
        assert_sound(array, content)


@pytest.mark.parametrize("working", [True, False])
def test_an_interrupt_in_a_replacement_leaves_right_bytes(make, working):
    for line in range(1, 100_000, 23):
        with make("5:3", stripes=2) as array:
            content = fill(array)
            if not working:
                array.fail("0")
            reached = interrupted_at(line, lambda array=array: array.replace("0"))
            assert whole(array) == content
            with reopened(array) as again:
                assert whole(again) == content
        if not reached:
            break
    assert 500 < line < 90_000


def fill_up(directory):
    with (directory / "filler").open("wb", buffering=0) as filler, contextlib.suppress(OSError):
        while True:
            filler.write(bytes(1024))


def test_on_a_full_host_the_record_makes_do_with_its_page(tmp_path):
    with kernel_mount("-t", "tmpfs", "-o", "size=20M", "tmpfs", tmp_path):
        with Array.create(tmp_path / "array", "60:4x4", "1M", 512, environment=stepped()) as array:
            content, rng = fill(array), random.Random(1)
            array.fail(*(failed := [f"{group}.{disk}" for group in range(4) for disk in (0, 1)]))
            fill_up(tmp_path)
            for seed in range(2000):
                put(array, content, rng.randrange(array.size // 512) * 512, 512, seed)
            array.flush()
        with reopened(array) as array:
            assert whole(array) == content
            array.readd(*failed)
            array.rebuild()
            assert_sound(array, content)


@pytest.mark.parametrize("options", [{}, {"checksums": True}], ids=str)
def test_a_full_host_without_fallocate_fails_no_member(tmp_path, options):
    need("mkfs.ext3")
    (host := tmp_path / "host").mkdir()
    subprocess.run(["mkfs.ext3", "-q", tmp_path / "image", "8M"], check=True, capture_output=True)
    with (
        kernel_mount("-o", "loop", tmp_path / "image", host),
        Array.create(host / "array", "5:4", "8M", environment=stepped(), **options) as array,
    ):
        content, piece = bytearray(array.size), 50_000
        with pytest.raises(OSError) as error:  # noqa: PT011, PT012
            for offset in range(0, array.size, piece):
                array.write(offset, data := noise(piece, offset))
                content[offset : offset + piece] = data
        assert (error.value.errno, states(array)) == (errno.ENOSPC, {})
        content[offset : offset + piece] = array.read(offset, piece)
        with reopened(array) as array:
            assert_sound(array, content)


def test_a_python_without_durable_writes_flushes_instead(tmp_path, monkeypatch):
    flushed = []
    monkeypatch.setattr(file, "_DURABLE", 0)
    monkeypatch.setattr(os, "fdatasync", flushed.append)
    with contextlib.closing(file.MemberFile(tmp_path / "disk", 4096, create=True)) as member:
        for durable in (False, True):
            member.write(0, file.read_bytes(member, 0, 512), durable)
        assert flushed == [member.fd]


def test_a_stored_file_has_its_new_name_synced(tmp_path, monkeypatch):
    synced = []
    monkeypatch.setattr(
        os, "fsync", lambda fd: synced.append((os.readlink(f"/proc/self/fd/{fd}"), os.listdir(tmp_path)))
    )
    stored.save(tmp_path / "faults.json", Store())
    assert synced[-1] == (str(tmp_path), ["faults.json"])
