import contextlib
import email
import errno
import mmap
import os
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from nestraid import Array
from nestraid_bench.workloads.fio import Fio
from nestraid_fuse import loop, mounts
from support import kernel_mount, nestraid, nestraid_json, noise

pytestmark = pytest.mark.timeout(200)

JOB = ("--name=check", "--rw=randwrite", "--bsrange=4k-256k", "--verify=crc32c", "--verify_fatal=1")
SQUARE = [f"{{}}.{enclosure}.{disk}" for enclosure in range(3) for disk in range(3)]


def fio(array, *more):
    with Fio(array.mountpoint, *JOB, *more) as running:
        return running.result()[0]


@pytest.mark.parametrize(
    ("layout", "first", "second"),
    [
        ("5x5", ["0.0", "0.1", "1.0"], ["1.1", "2.1", "2.2"]),
        ("60", ["0.0", "0.1"], ["0.2", "0.3"]),
        ("660", [n.format(0) for n in SQUARE[:8]], [f"0.{e}.{d}" for e in (3, 2, 1) for d in (3, 2, 1)][:8]),
        ("1/0", ["0.0"], ["0.1"]),
    ],
)
def test_fio_verifies_through_two_worst_failures(nestraid_mount, layout, first, second):
    array = nestraid_mount(layout, "4M")
    written = fio(array, "--do_verify=0")["write"]["io_bytes"]
    for nodes in (first, second):
        nestraid("fail", array.directory, *nodes)
        assert fio(array, "--verify_only")["read"]["io_bytes"] == written > array.status().size * 0.9
        nestraid("replace", array.directory, *nodes)
        assert sorted(nestraid_json("rebuild", array.directory)["nodes"]) == sorted(nodes)
    assert nestraid_json("scrub", array.directory)["mismatches"] == 0
    assert nestraid_json("status", array.directory, "--check")["running"]


def test_the_fio_check_can_fail(nestraid_mount):
    array = nestraid_mount("5", "1M")
    fio(array)
    array.inject("0", "corrupt")
    with pytest.raises(Exception, match="fio failed"):
        fio(array, "--verify_only")


@contextlib.contextmanager
def loop_device(path):
    result = subprocess.run(["losetup", "--find", "--show", path], capture_output=True, text=True)
    if result.returncode:
        pytest.skip(f"no loop device is to be had: {result.stderr.strip()}")
    try:
        yield result.stdout.strip()
    finally:
        subprocess.run(["losetup", "--detach", result.stdout.strip()], check=True)


def test_ext4_takes_a_tree_while_a_disk_fails_and_is_rebuilt(nestraid_mount, tmp_path):
    array, tree, copies = nestraid_mount("5x5:3x4", "32M"), Path(email.__file__).parent, []
    with loop_device(array.disk) as device:
        subprocess.run(["mkfs.ext4", "-q", device], check=True)
        with kernel_mount("-o", "sync", device, tmp_path), ThreadPoolExecutor() as pool:
            for step in (lambda: array.fail("1.2"), lambda: array.replace("1.2"), lambda: array.rebuild(0.2)):
                copies.append(tmp_path / str(len(copies)))
                copying = pool.submit(shutil.copytree, tree, copies[-1])
                step()
                copying.result()
        array.fail("1.1")
        subprocess.run(["e2fsck", "-fn", device], check=True, capture_output=True)
        with kernel_mount("-o", "ro", device, tmp_path):
            for copy in copies:
                assert subprocess.run(["diff", "-r", "-x", "*.pyc", tree, copy]).returncode == 0
    assert array.scrub().mismatches == 0


def test_the_file_behaves_like_a_disk(nestraid_mount):
    array, data = nestraid_mount("5", "1M"), noise(3 << 20)
    result = subprocess.run(["dd", f"of={array.disk}", "bs=1M", "iflag=fullblock"], input=data, capture_output=True)
    assert b"No space left" in result.stderr
    assert (os.listdir(array.mountpoint), array.disk.read_bytes()) == (["disk"], data[: 2 << 20])
    with pytest.raises(PermissionError):
        array.disk.unlink()
    array.fail("0", "1")
    with array.disk.open("rb", buffering=0) as file:
        with pytest.raises(OSError, match=os.strerror(errno.EIO)):
            file.read(10)
        assert os.pread(file.fileno(), 10, 128 << 10) == data[128 << 10 :][:10]


def test_fsync_is_durable_across_a_power_cut(nestraid_mount):
    array, data = nestraid_mount("6", "1M"), noise(1 << 20)
    array.inject("array", "volatile-cache")
    with array.disk.open("r+b", buffering=0) as file:
        file.write(data)
        os.fsync(file.fileno())
        file.write(data)
    array.inject("array", "power-cut")
    array.remount()
    content = array.disk.read_bytes()
    assert content[: 1 << 20] == data != content[1 << 20 :]


def test_a_hung_disk_stalls_neither_other_requests_nor_commands(nestraid_mount):
    array = nestraid_mount("0:2", "1M")
    array.inject("0", "hang", timeout="1h")
    with array.disk.open("rb", buffering=0) as file, ThreadPoolExecutor() as pool:
        stuck = pool.submit(os.pread, file.fileno(), 4, 0)
        try:
            while not nestraid_json("faults", array.directory)["faults"][0]["fired"]:
                time.sleep(0.01)
            assert os.pread(file.fileno(), 4, 64 << 10) == bytes(4)
            assert not stuck.done()
        finally:
            array.clear_fault()
        assert stuck.result() == bytes(4)


@pytest.fixture
def places(tmp_path):
    """An array deeper than a socket's path may be, and a mountpoint with an awkward name."""
    if gap := mounts.fuse_gap():
        pytest.skip(gap)
    directory, mountpoint = tmp_path / ("deep, and " * 15) / "array", tmp_path / "mount, point"
    Array.create(directory, "5", "1M").close()
    mountpoint.mkdir()
    yield directory, mountpoint
    if mounts.mounted_array(mountpoint):
        mounts.detach(mountpoint, lazy=True)
        mounts.wait_until_free(directory)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_unmounts_cleanly(places, number):
    directory, mountpoint = places
    command = [sys.executable, "-m", "nestraid_cli", "mount", directory, mountpoint]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert "raid5:3" in process.stdout.readline()
            (mountpoint / "disk").write_bytes(b"kept")
        finally:
            process.send_signal(number)
    assert (process.returncode, mounts.mounted_array(mountpoint)) == (0, None)
    assert not nestraid_json("status", directory)["unclean"]
    with Array.open(directory) as array:
        assert array.read(0, 4) == b"kept"


def test_a_dead_mount_is_cleared_and_unmount_waits_for_the_close(places):
    directory, mountpoint = places
    os.kill(nestraid_json("mount", directory, mountpoint, "--background")["pid"], signal.SIGKILL)
    mounts.wait_until_free(directory)
    nestraid("mount", directory, mountpoint, "--background", "--page-cache")
    with (mountpoint / "disk").open("r+b") as file:
        with mmap.mmap(file.fileno(), 0) as memory:
            memory[:4] = b"mmap"
        assert "in use" in nestraid("unmount", mountpoint, status=1).stderr
    assert "already" in nestraid("mount", directory, mountpoint, status=1).stderr
    mounts.unmount(mountpoint)
    with Array.open(directory) as array:
        assert array.read(0, 4) == b"mmap"


def test_a_mountpoint_that_will_not_do_is_refused(places):
    directory, mountpoint = places
    assert "would cover" in nestraid("mount", directory, directory.parent, status=2).stderr
    assert "does not exist" in nestraid("mount", directory, mountpoint / "no", status=2).stderr
    assert "no array is mounted" in nestraid("unmount", mountpoint, status=2).stderr
    with Array.open(directory):
        assert "in use" in nestraid("mount", directory, mountpoint, "--background", status=1).stderr


def test_mount_attaches_a_loop_device_and_unmount_detaches_it(places, tmp_path):
    directory, mountpoint = places
    with loop_device(directory / "disk-0.img"):
        pass  # It skips where there are none.
    device = nestraid_json("mount", directory, mountpoint, "--background", "--loop")["loop"]
    try:
        assert loop.devices_over(mountpoint / "disk") == [device]
        subprocess.run(["mkfs.ext4", "-q", device], check=True, capture_output=True)
        (inner := tmp_path / "inner").mkdir()
        with kernel_mount(device, inner):
            error = nestraid("unmount", mountpoint, status=1).stderr
            assert device in error and str(inner) in error
            (inner / "file").write_text("still there")
    finally:
        nestraid("unmount", mountpoint)
    assert loop.devices_over(mountpoint / "disk") == []
    assert b"still there" in nestraid("export", directory, "-", text=False).stdout


def test_a_loop_device_of_the_users_own_is_named_and_left_alone(nestraid_mount):
    array = nestraid_mount("5", "1M")
    with loop_device(array.disk) as device:
        assert f"losetup -d {device}" in nestraid("unmount", array.mountpoint, status=1).stderr
        assert loop.devices_over(array.disk) == [device]
