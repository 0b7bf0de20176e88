import contextlib
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from nestraid import Array, NestraidError, UsageError
from serving import foreign_server, need, until
from support import ROOT, K, assert_sound, fill, lost_of, nestraid, put, states, whole

SIZE = 8 * K * K


def blank(path):
    with path.open("wb") as file:
        file.truncate(SIZE)
    return path


def nbdkit(scratch, name, *filters):
    image, path = scratch / f"{name}.raw", scratch / f"{name}.sock"
    return foreign_server(
        path, "nbdkit", "-f", "-U", path, "file", image if image.exists() else blank(image), *filters
    )


@pytest.fixture
def remote(scratch, monkeypatch):
    """A filled RAID 5 whose disk 1 is behind nbdkit, its content and the server."""
    monkeypatch.setenv("NESTRAID_NBD_TIMEOUT", "2")
    with nbdkit(scratch, "one") as server, Array.create(scratch / "a", f"raid5(disk {server.uri} disk)") as array:
        yield array, fill(array), server


def test_a_controller_is_killed_under_fio_and_catches_up(scratch):
    need("fio")
    environment = os.environ | {
        "TMPDIR": str(scratch),
        "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
    }
    command = ["timeout", "200", ROOT / "examples" / "controllers.sh"]
    result = subprocess.run(command, capture_output=True, text=True, env=environment)
    assert result.returncode == 0, result
    assert "1  missing" in result.stdout and "controller 1 is up to date" in result.stdout
    assert list(scratch.iterdir()) == []


def test_nbdkit_and_qemu_nbd_stand_behind_disks(scratch):
    path = scratch / "q.sock"
    qemu = "qemu-nbd", "--persistent", "-f", "raw", "-x", "a name", "-k", path, blank(scratch / "q.raw")
    with nbdkit(scratch, "one") as one, foreign_server(path, *qemu):
        layout = f"raid0(raid1({one.uri} disk) raid1(disk nbd+unix:///a%20name?socket={path}))"
        with Array.create(scratch / "a", layout, "1M") as array:
            content = fill(array)
        with Array.open(scratch / "a") as array:
            assert_sound(array, content)
            array.fail("0.1", "1.0")
            put(array, content, 3, 300 * K + 1)
            assert whole(array) == content


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGSTOP])
def test_a_dead_or_hung_server_is_a_failed_disk_that_catches_up(remote, scratch, number):
    array, content, server = remote
    array.close()
    with Array.open(array.path) as array:
        server.send_signal(number)
        put(array, content, 0, 200 * K)
        assert (states(array), whole(array)) == ({"1": "missing"}, content)
        server.kill()
        with nbdkit(scratch, "one"):
            report = until(lambda: array.status().last_rebuild)
            assert 0 < report.bytes_written < array.status().disk_size
            assert_sound(array, content)
            array.fail("0")
            assert whole(array) == content


def test_a_server_that_returns_with_old_content_is_rebuilt_whole(remote, scratch):
    array, _, server = remote
    old = (scratch / "one.raw").read_bytes()
    array.close()
    with Array.open(array.path) as array:
        content = fill(array, 7)
    with Array.open(array.path) as array:
        server.kill()
        put(array, content, 0, 200 * K)
        (scratch / "one.raw").write_bytes(old)
        with nbdkit(scratch, "one"):
            until(lambda: not states(array))
            assert_sound(array, content)


@pytest.mark.parametrize("flushed", [True, False])
def test_two_servers_that_restart_lose_nothing(scratch, flushed):
    """Their caches die with them, so what was not flushed has to come from the array."""
    options = "--filter=cache", "cache=writeback"
    with nbdkit(scratch, "one", *options) as one, nbdkit(scratch, "two", *options) as two:
        array = Array.create(scratch / "a", f"raid5({one.uri} {two.uri} disk disk)", "1M")
        content = fill(array)
        if not flushed:
            put(array, content, 0, 600 * K)
    with array:
        assert lost_of(array, content)
        with nbdkit(scratch, "one"), nbdkit(scratch, "two"):
            until(lambda: not states(array))
            assert_sound(array, content)


def test_a_server_without_space_is_not_failed(scratch):
    switch = scratch / "full"
    options = "--filter=error", "error-pwrite=ENOSPC", "error-pwrite-rate=100%", f"error-pwrite-file={switch}"
    with (
        nbdkit(scratch, "one", *options) as one,
        Array.create(scratch / "a", f"raid5({one.uri} disk disk)", "1M") as array,
    ):
        content = fill(array)
        switch.touch()
        with pytest.raises(OSError, match="No space"):
            array.write(0, b"x" * K)
        assert array.read(0, K) in (b"x" * K, content[:K])
        content[:K] = array.read(0, K)
        assert "failed" not in states(array).values()
        switch.unlink()
        array.rebuild()
        assert_sound(array, content)


def test_what_a_server_forgets_does_not_cover_a_newer_write_that_is_held(scratch):
    switch = scratch / "full"
    options = "--filter=error", "error-pwrite=ENOSPC", "error-pwrite-rate=100%", f"error-pwrite-file={switch}"
    with nbdkit(scratch, "one", *options) as one:
        array = Array.create(scratch / "a", f"raid0({one.uri} disk)", "1M")
        array.write(0, b"a" * K)
        switch.touch()
        with pytest.raises(OSError, match="No space"):
            array.write(0, b"b" * K)
        assert array.read(0, K) == b"b" * K
    with array:
        with pytest.raises(OSError):  # noqa: PT011
            array.read(0, K)
        with nbdkit(scratch, "one"):
            until(lambda: not states(array))
            assert array.read(0, K) == b"b" * K


def test_an_array_opens_without_its_server_and_takes_another(remote, scratch):
    array, content, server = remote
    array.close()
    server.kill()
    with Array.open(array.path) as array, nbdkit(scratch, "two") as two:
        assert (states(array), whole(array)) == ({"1": "missing"}, content)
        nestraid("replace", array.path, "1", "--remote", two.uri)
        array.rebuild()
        assert_sound(array, content)


def test_read_errors_of_a_server_are_repaired_from_the_others(scratch):
    switch = scratch / "errors"
    options = "--filter=error", "error-pread-rate=100%", f"error-pread-file={switch}"
    with (
        nbdkit(scratch, "one", *options) as one,
        Array.create(scratch / "a", f"raid1({one.uri} disk)", "1M") as array,
    ):
        content = fill(array)
        switch.touch()
        assert [whole(array), whole(array)] == [content] * 2
        assert array.status().members[0].errors


def test_an_export_that_will_not_do_is_refused_and_left_alone(remote, scratch):
    array, content, server = remote
    for layout, size, error, cause in (
        (f"raid1(disk {server.uri})", "1M", NestraidError, "holds data"),
        (f"raid1(disk {server.uri})", "1G", UsageError, "a member needs"),
        (f"raid1({server.uri} {server.uri})", "1M", UsageError, "must stand once"),
        (f"raid1(disk nbd+unix:///?socket={scratch}/nobody)", "1M", NestraidError, "nobody"),
        ("raid1(disk nbd+unix:///)", "1M", UsageError, "no URI"),
    ):
        with pytest.raises(error, match=cause):
            Array.create(scratch / "b", layout, size)
        assert not (scratch / "b").exists()
    assert_sound(array, content)


def test_two_uris_for_one_export_are_refused(scratch):
    with nbdkit(scratch, "one") as one:
        with pytest.raises(NestraidError, match="holds data"):
            Array.create(scratch / "a", f"raid1({one.uri} nbd+unix:///other?socket={scratch}/one.sock)")
        assert (scratch / "one.raw").read_bytes() == bytes(SIZE)


def test_a_newer_link_is_refused_by_name(remote):
    array = remote[0]
    array.close()
    link = array.path / "disk-1.nbd"
    link.write_text(json.dumps(json.loads(link.read_text()) | {"version": 2}))
    with pytest.raises(NestraidError, match=r"disk-1\.nbd.*version 2"), contextlib.closing(Array.open(array.path)):
        pass
