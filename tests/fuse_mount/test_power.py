"""What a mount and a server do about a power cut, and what else makes them fit for testing other software."""

import contextlib
import errno
import os
import socket
import subprocess
import sys
import threading
from pathlib import Path

import pytest

from nestraid import Array, NestraidError, UsageError, mountinfo
from nestraid.access import Access
from nestraid_fuse import loop, mounts
from nestraid_fuse.mount import Options, mount_in_background
from serving import FLUSH, READ, WRITE, Client, served, until
from support import K, kernel_mount, nestraid, nestraid_json, noise

pytestmark = pytest.mark.timeout(200)

CYCLES = int(os.environ.get("NESTRAID_CUT_CYCLES", 2))


@pytest.fixture
def loops():
    if gap := loop.loop_gap():
        pytest.skip(gap)


def cut(directory):
    Access(directory).call(dict, "inject", "array", "power-cut")


def processes_of(directory):
    def command_line(path):
        try:
            return path.read_bytes()
        except OSError:
            return b""

    return [path for path in Path("/proc").glob("[0-9]*/cmdline") if os.fsencode(directory) in command_line(path)]


def orphaned_loop_devices():
    """Those whose mount was removed under them, so that their file has no directory any more."""
    return set(loop.devices_over(Path("/disk")))


def test_after_a_cut_no_write_succeeds_until_the_array_is_mounted_again(nestraid_mount):
    def dd():
        command = ["dd", f"of={array.disk}", "conv=fsync", "status=none"]
        return subprocess.run(command, input=b"acknowledged", capture_output=True).returncode

    array = nestraid_mount("5", "1M")
    array.close()
    command = [sys.executable, "-m", "nestraid_cli", "mount", array.directory, array.mountpoint]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as foreground:
        try:
            assert foreground.stdout.readline() and dd() == 0
            array.inject("array", "power-cut")
            assert dd() != 0
            assert (foreground.wait(60), b"power cut" in foreground.stderr.read()) == (1, True)
        finally:
            foreground.terminate()
    assert dd() != 0
    assert "The power is off" in nestraid("status", array.directory, "--check", status=1).stdout
    (array.directory / "disk-0.img").rename(array.directory.parent / "away")
    with pytest.raises(NestraidError, match="stopped uncleanly"):
        mount_in_background(array.directory, array.mountpoint, Options())
    assert dd() != 0
    (array.directory.parent / "away").rename(array.directory / "disk-0.img")
    array.power_on()
    assert (array.disk.read_bytes()[:12], array.status().power_off, dd()) == (b"acknowledged", False, 0)
    array.close()
    assert list(array.mountpoint.iterdir()) == []


def test_status_outlasts_a_process_that_ends_without_answering(scratch):
    def hang_up():
        connection, _ = listener.accept()
        (scratch / "array" / "control.sock").unlink()
        connection.close()

    with Array.create(scratch / "array", "5", "1M") as array:
        array.inject("array", "power-cut")
    with socket.create_server(str(array.path / "control.sock"), family=socket.AF_UNIX) as listener:
        (thread := threading.Thread(target=hang_up)).start()
        assert Access(array.path).status().power_off
        thread.join()


def test_a_mount_warns_of_the_file_that_it_covers_and_can_be_read_only(nestraid_mount):
    array = nestraid_mount("5", "1M")
    array.disk.write_bytes(b"array")
    array.close()
    array.disk.write_bytes(b"stray")
    result = nestraid("mount", array.directory, array.mountpoint, "--background", "--read-only")
    assert f"covers the file {array.disk}" in result.stderr
    with pytest.raises(OSError, match=os.strerror(errno.EROFS)):
        array.disk.open("r+b")
    assert array.disk.read_bytes()[:5] == b"array"
    array.close()
    with pytest.raises(UsageError, match="cover the log"):
        mount_in_background(array.directory, array.mountpoint, Options(record=str(array.mountpoint / "log")))


@pytest.mark.timeout(200 + 20 * CYCLES)
def test_cycles_of_cut_and_recovery_leak_nothing(nestraid_mount, loops):
    array = nestraid_mount("5", "1M")
    array.close()
    orphans = orphaned_loop_devices()
    for cycle in range(CYCLES):
        mount_in_background(array.directory, array.mountpoint, Options())
        device = loop.attach(array.directory, array.disk)
        assert [mount.mountpoint for mount in mountinfo.mounts()].count(array.mountpoint) == 1
        assert loop.devices_over(array.disk) == [device] and orphaned_loop_devices() <= orphans
        with open(device, "r+b", buffering=0) as file:
            assert int.from_bytes(os.pread(file.fileno(), 4, 0)) == cycle
            file.write((cycle + 1).to_bytes(4))
            os.fsync(file.fileno())
        cut(array.directory)
        if cycle % 2:  # Else the next mount clears up.
            until(lambda: mounts.is_dead(array.mountpoint))
            mounts.unmount(array.mountpoint)
    array.close()
    assert not mounts.mounted_array(array.mountpoint)
    assert not loop.devices_over(array.disk) and orphaned_loop_devices() <= orphans
    until(lambda: not processes_of(array.directory))


def test_a_kept_device_answers_eio_and_then_works_again(nestraid_mount, loops):
    array, data = nestraid_mount("5", "1M", keep_device=True), noise(8 * K)
    device = loop.attach(array.directory, array.disk)
    with array.disk.open("r+b", buffering=0) as file, open(device, "r+b", buffering=0) as block:
        fds = file.fileno(), block.fileno()

        def fails(call, *arguments):
            try:
                call(*arguments)
            except OSError as error:
                return error.errno == errno.EIO
            return False

        for cycle in range(CYCLES):
            for fd in fds:
                os.pwrite(fd, data[cycle:], 0)
                os.fsync(fd)
            cut(array.directory)
            assert fails(os.pwrite, fds[0], b"lost", 0)
            until(lambda: all(fails(os.pread, fd, 4, 0) for fd in fds))
            assert all(fails(os.fsync, fd) for fd in fds) and array.status().power_off
            array.power_on()
            assert [os.pread(fd, 100, 0) for fd in fds] == [data[cycle:][:100]] * 2
        file.write(b"dirty")
        cut(array.directory)
        (array.directory / "disk-1.img").unlink()
        assert "--force" in nestraid("power-on", array.directory, status=1).stderr
        assert fails(os.pread, fds[0], 4, 0)
        assert nestraid_json("power-on", array.directory, "--force")["state"] == "degraded"
        assert os.pread(fds[0], 4, 100) == data[CYCLES - 1 :][100:104]
    cut(array.directory)
    array.close()
    assert (loop.devices_over(array.disk), mounts.mounted_array(array.mountpoint)) == ([], None)


def test_an_nbd_connection_outlasts_a_cut_and_is_recorded(scratch):
    Array.create(directory := scratch / "array", "5", "1M").close()
    options = "--socket", scratch / "socket", "--keep-device", "--record", scratch / "log"
    with served(directory, *options), Client(scratch / "socket") as client:
        assert client.call(WRITE, 0, 6, b"before") == client.call(FLUSH) == 0
        nestraid("mark", directory, "cut")
        cut(directory)
        assert [client.call(READ, 0, 6), client.call(WRITE, 0, 4, b"lost")] == [errno.EIO] * 2
        Access(directory).power_on(False, None, [])
        assert client.call(WRITE, 6, 5, b"after") == 0
        assert client.call(READ, 0, 11) == b"beforeafter"
    for state, content in (("cut", b"before\0\0\0\0\0"), ("end", b"beforeafter")):
        assert nestraid("replay", scratch / "log", state, "-", text=False).stdout[:11] == content


@contextlib.contextmanager
def ext4_far_into(disk, mountpoint):
    """Mount a new ext4 on a loop device with an offset, and where Linux allows on a partition of that."""
    command = ["losetup", "--find", "--show", "--partscan", "--offset", "1M", disk]
    device = subprocess.run(command, check=True, capture_output=True, text=True).stdout.strip()
    try:
        subprocess.run(["sh", "-c", 'addpart "$0" 1 2048 24576', device], capture_output=True)
        target = f"{device}p1" if os.path.exists(f"{device}p1") else device
        subprocess.run(["mkfs.ext4", "-q", "-b", "4096", target], check=True, capture_output=True)
        with kernel_mount(target, mountpoint):
            yield
    finally:
        subprocess.run(["losetup", "--detach", device], check=True)


def test_a_fault_aimed_at_a_file_hits_just_that_part_of_it(nestraid_mount, loops, tmp_path):
    array, data = nestraid_mount("5:3", "8M"), noise(400 * K)
    with ext4_far_into(array.disk, tmp_path), (tmp_path / "file").open("w+b", buffering=0) as file:
        for offset in range(0, len(data), 8 * K):  # The holes make more extents than one call returns.
            os.pwrite(file.fileno(), data[offset : offset + 4 * K], offset)
        aim = "--file", tmp_path / "file", "--offset", "16K", "--length", "360K"
        fault = nestraid_json("inject", array.directory, "array", "latent", *aim, "--copies", 2)
        assert sum(length for _, length in fault["options"]["extents"]) == 180 * K
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_RANDOM)
        unreadable = []
        for offset in range(0, len(data), 8 * K):
            try:
                assert os.pread(file.fileno(), 4 * K, offset) == data[offset : offset + 4 * K]
            except OSError:
                unreadable.append(offset)
        assert unreadable == list(range(16 * K, 376 * K, 8 * K))
        assert "Fault 1: latent on array" in nestraid("status", array.directory).stdout
        for options, message in [
            ({"file": tmp_path / "file", "offset": "4K"}, "has a hole"),
            ({"file": tmp_path / "file", "offset": "1M"}, "cannot reach"),
            ({"file": tmp_path}, "not a regular file"),
            ({"file": __file__}, "not in a file system on a loop device"),
        ]:
            with pytest.raises(UsageError, match=message):
                array.inject("array", "corrupt", **options)
