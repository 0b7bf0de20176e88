"""The other commands on an adopted array: what they show of it, and that none writes to an image."""

import contextlib
import os
import shutil
import subprocess

import msgspec
import pytest

from md_images import change, sha256, unpacked
from nestraid import Array, UsageError
from nestraid.access import Access
from nestraid.adopted import adopt
from nestraid.environment import no_progress
from nestraid_cli.tree import summary
from nestraid_fuse.loop import loop_gap
from support import snapshot

SPARE = 0xFFFF


def export(directory, target):
    with Access(directory) as access:
        access.export_file(target, False, no_progress)


@contextlib.contextmanager
def loop_device(file, *options):
    if gap := loop_gap():
        pytest.skip(gap)
    losetup = shutil.which("losetup", path=f"{os.environ['PATH']}:/usr/sbin:/sbin")
    device = subprocess.check_output([losetup, "--find", "--show", *options, file], text=True, timeout=60).strip()
    try:
        yield type(file)(device)
    finally:
        subprocess.run([losetup, "--detach", device], check=True, timeout=60)


def test_export_writes_to_no_image_whether_it_serves_waits_or_was_left_out(scratch):
    (first, left_out), manifest = unpacked("raid1-2", scratch)
    spare, other = (shutil.copyfile(first, first.with_name(name)) for name in ("spare.img", "other.img"))
    change(spare, dev_number=2, roles=[0, 1, SPARE])
    change(other, set_uuid=bytes(range(16)))
    report = adopt(scratch / "a", [first, spare, other], uuid=adopt(scratch / "b", [first]).uuid)
    assert [disk.state for disk in report.spares] == ["spare", "unused"]
    (link := first.with_name("link.img")).hardlink_to(other)
    before = snapshot(first.parent)
    for target in (first, spare, other, link, left_out):
        with pytest.raises(UsageError, match="is a member"):
            export(scratch / "a", target)
    assert snapshot(first.parent) == before
    spare.unlink()
    with pytest.raises(UsageError, match="is a member"):
        export(scratch / "a", spare)
    export(scratch / "b", other)  # To this array it is a file like any other.
    assert sha256(other.read_bytes()) == manifest["sha256"]


def test_export_knows_an_image_under_the_name_of_a_device(scratch):
    (image,), manifest = unpacked("raid1-1", scratch)
    size = image.stat().st_size
    os.truncate(image, 2 * size)
    before = image.read_bytes()[:size]
    adopt(scratch / "file", [image])
    with loop_device(image, f"--sizelimit={size}") as front, loop_device(image, f"--offset={size}") as back:
        adopt(scratch / "device", [front])
        for directory, target in (("file", front), ("file", back), ("device", image)):
            with pytest.raises(UsageError, match="would overwrite"):
                export(scratch / directory, target)
        with Array.open(scratch / "file") as array, front.open("r+b") as device, pytest.raises(UsageError):
            array.export_image(device.fileno())
        export(scratch / "device", back)
    assert image.read_bytes()[:size] == before
    assert sha256(image.read_bytes()[size:][: manifest["array_size_bytes"]]) == manifest["sha256"]


@pytest.mark.parametrize("name", ["raid1-1", "raid5-2", "raid6-left-symmetric-6"])
def test_an_array_that_only_md_can_make_has_no_faults(scratch, name):
    adopt(scratch / "a", unpacked(name, scratch)[0])
    assert Access(scratch / "a").faults() == ([], {})


def test_the_status_shows_the_warnings_whether_the_array_runs_or_not(scratch):
    report = adopt(scratch / "a", unpacked("raid1-resync-unfinished", scratch)[0])
    stopped = Access(scratch / "a").status()
    with Array.open(scratch / "a"):
        running = Access(scratch / "a").status()
    assert running.running and running.uuid == report.uuid
    for status in (stopped, running):
        assert summary(status)[-1].plain == f"Warning: {report.warnings[0]}"


def test_the_summary_says_what_a_crash_left_in_doubt(make):
    status = make("raid5:3").status()
    in_doubt = msgspec.structs.replace(status, lost=[(0, 8192)], lost_bytes=8192, unverified_bytes=4096)
    assert "4 KiB in doubt" in summary(in_doubt)[-1].plain
    assert not any("doubt" in line.plain for line in summary(status))
