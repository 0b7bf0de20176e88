"""What reaches the array through a mount: many requests at once, discards, and questions about holes."""

import ctypes
import errno
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from nestraid import Array
from nestraid.access import Access
from nestraid_bench.workloads.fio import Fio
from nestraid_fuse import loop, mounts
from serving import need, until
from support import K, kernel_mount, nestraid, noise

pytestmark = pytest.mark.timeout(200)

M = K * K
KEEP_SIZE, PUNCH_HOLE, COLLAPSE, ZERO_RANGE = 1, 2, 8, 16
libc = ctypes.CDLL(None, use_errno=True)


def fallocate(fd, mode, offset, length):
    """Return the errno, or 0."""
    return ctypes.get_errno() if libc.fallocate(fd, mode, ctypes.c_int64(offset), ctypes.c_int64(length)) else 0


def fired(array):
    return Access(array.directory).faults()[0][0].fired


def allocated(directory):
    return sum(path.stat().st_blocks * 512 for path in Path(directory).glob("disk-*.img"))


def test_fallocate_frees_and_reserves_the_members_space_and_seeks_find_the_holes(nestraid_mount):
    array, content = nestraid_mount("5:3", "4M"), bytearray(noise(8 * M))
    with array.disk.open("r+b", buffering=0) as file:
        fd = file.fileno()
        with pytest.raises(OSError, match=os.strerror(errno.ENXIO)):
            os.lseek(fd, 0, os.SEEK_DATA)
        assert os.pwrite(fd, content, 0) == os.lseek(fd, 0, os.SEEK_HOLE) == 8 * M
        full = allocated(array.directory)
        for mode, start, end in ((PUNCH_HOLE | KEEP_SIZE, M - 5, 2 * M + 5), (ZERO_RANGE, 4 * M, 7 * M)):
            assert fallocate(fd, mode, start, end - start) == 0
            content[start:end] = bytes(end - start)
        assert allocated(array.directory) <= full - 5.9 * M
        seeks = ((0, os.SEEK_HOLE), (M, os.SEEK_DATA), (2 * M, os.SEEK_HOLE), (5 * M, os.SEEK_DATA))
        assert [os.lseek(fd, *seek) for seek in seeks] == [M, 2 * M, 4 * M, 7 * M]
        assert fallocate(fd, 0, 0, 8 * M) == 0 and allocated(array.directory) >= full
        assert (fallocate(fd, 0, M, 8 * M), fallocate(fd, COLLAPSE, 0, M)) == (errno.ENOSPC, errno.EOPNOTSUPP)
        assert os.pread(fd, 9 * M, 0) == content
    assert array.scrub().mismatches == 0


def test_fstrim_and_blkdiscard_free_the_members_space(tmp_path):
    if gap := mounts.fuse_gap() or loop.loop_gap():
        pytest.skip(gap)
    need("mkfs.ext4", "fstrim", "blkdiscard")
    directory, mountpoint, tree = tmp_path / "array", tmp_path / "mount", tmp_path / "tree"
    Array.create(directory, "5:3", "16M").close()
    mountpoint.mkdir(), tree.mkdir()
    lines = nestraid("mount", directory, mountpoint, "--background", "--loop").stdout.splitlines()
    try:
        device, options = lines[0].split()[-1], dict(line.split(": ") for line in lines[1:])
        assert options["Stripe options for mkfs.xfs"] == "-d su=64k,sw=2"
        subprocess.run(["mkfs.ext4", "-q", *options["Stripe options for mkfs.ext4"].split(), device], check=True)
        with kernel_mount(device, tree):
            (tree / "kept").write_bytes(noise(M))
            with (tree / "deleted").open("wb") as file:
                file.write(noise(12 * M))
                os.fsync(file.fileno())
            full = allocated(directory)
            (tree / "deleted").unlink()
            subprocess.run(["sync", "--file-system", tree], check=True)
            subprocess.run(["fstrim", tree], check=True)
            assert allocated(directory) < full - 16 * M
        with kernel_mount(device, tree):
            assert (tree / "kept").read_bytes() == noise(M)
        subprocess.run(["blkdiscard", "--force", device], check=True, capture_output=True)
        assert allocated(directory) < M and (mountpoint / "disk").read_bytes() == bytes(32 * M)
    finally:
        mounts.unmount(mountpoint)


@pytest.mark.parametrize(
    "job",
    [
        ("--rw=read", "--ioengine=libaio", "--direct=1", "--iodepth=128", "--size=1m"),
        ("--rw=write", "--ioengine=libaio", "--direct=1", "--iodepth=128", "--size=1m"),
        ("--rw=write", "--numjobs=4", "--offset_increment=8k", "--size=8k"),
    ],
    ids=["reads", "writes", "writing processes"],
)
def test_all_the_requests_that_programs_have_under_way_reach_the_disks(nestraid_mount, job):
    array = nestraid_mount("0:2", "1M", chunk="4K")
    array.inject("array", "hang", timeout="1h")
    with Fio(array.mountpoint, "--name=deep", "--bs=8k", *job) as fio:
        try:
            until(lambda: fired(array) == (4 if "--numjobs=4" in job else 128))
        finally:
            array.clear_fault()
        assert {report["error"] for report in fio.result()} == {0}


def test_a_killed_server_leaves_nothing_that_hangs(nestraid_mount):
    array = nestraid_mount("0:2", "1M")
    array.inject("0", "hang", timeout="1h")
    with subprocess.Popen(["cat", array.disk], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as reader:
        try:
            until(lambda: fired(array))
        finally:
            os.kill(array.pid, signal.SIGKILL)
        assert reader.wait(60) == 1
    assert mounts.is_dead(array.mountpoint)


WITHOUT_ROOT = """
import os, subprocess, sys, tempfile
from pathlib import Path
from nestraid import Array
from nestraid.access import Access
from nestraid_fuse import mount, mounts, session

root = Path(sys.argv[1])
with Array.create(root / "warm", "5:3", "1M") as array:  # This user may not be able to read the modules.
    array.write(0, b"x")
if not os.geteuid():
    os.chown(root, 65534, 65534)
    os.setgroups([]), os.setgid(65534), os.setuid(65534)
(root / "mount").mkdir()
Array.create(root / "array", "5:3", "1M").close()

def use():
    script = 'printf hello | dd of=mount/disk conv=fsync status=none; head -c5 mount/disk; fusermount3 -u mount'
    subprocess.run(["sh", "-ec", script], cwd=root, check=True, timeout=60)

mount.mount(root / "array", root / "mount", mount.Options(), use)
print("", os.geteuid() != 0, mounts.mounted_array(root / "mount"))
"""


def test_a_mount_needs_no_root(scratch):
    if gap := mounts.fuse_gap():
        pytest.skip(gap)
    need("fusermount3", "unshare")
    command = [sys.executable, "-c", WITHOUT_ROOT, scratch]
    if not os.geteuid():  # Containers keep the device to root, so give this test alone one that all may open.
        own_device = (
            'mount -t tmpfs tmpfs "$0" && mknod -m 666 "$0/fuse" c 10 229 && mount --bind "$0/fuse" /dev/fuse'
        )
        command = ["unshare", "--mount", "sh", "-c", f'{own_device} || exit 77; exec "$@"', scratch, *command]
    result = subprocess.run(command, capture_output=True, text=True, timeout=150)
    if result.returncode == 77 or result.stderr.startswith("unshare:"):
        pytest.skip("a private mount namespace is not allowed here")
    assert result.stdout == "hello True None\n", result.stderr


def test_a_foreground_mount_ends_quietly_when_someone_else_unmounts_it(scratch):
    if gap := mounts.fuse_gap():
        pytest.skip(gap)
    Array.create(scratch / "array", "5:3", "1M").close()
    (scratch / "mount").mkdir()
    command = [sys.executable, "-m", "nestraid_cli", "mount", scratch / "array", scratch / "mount"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as server:
        try:
            assert server.stdout.readline().startswith("Mounted")
            mounts.detach(scratch / "mount", lazy=False)
            assert server.wait(100) == 0
        finally:
            server.terminate()
        assert [line for line in server.stderr if "compiling" not in line] == []


def test_synchronous_writes_outlast_a_power_cut(nestraid_mount):
    array, data = nestraid_mount("5:3", "1M", keep_device=True), noise(20 * 4096)
    array.inject("array", "volatile-cache")
    for number, (flags, call_flags) in enumerate([(os.O_SYNC, 0), (os.O_DSYNC, 0), (0, os.RWF_DSYNC)]):
        with os.fdopen(os.open(array.disk, os.O_RDWR | flags), "r+b", buffering=0) as file:
            os.pwritev(file.fileno(), [data], number * len(data), call_flags)
            array.inject("array", "power-cut")
            array.power_on()
            assert os.pread(file.fileno(), len(data), number * len(data)) == data


def test_truncation_does_not_move_the_end_of_the_file(nestraid_mount):
    array = nestraid_mount("5:3", "1M")
    array.disk.write_bytes(b"first")
    with (
        array.disk.open("wb"),
        array.disk.open("ab", buffering=0) as file,
        pytest.raises(OSError, match="No space"),
    ):
        file.write(b"appended")
    assert array.disk.read_bytes()[:8] == b"first\0\0\0"
