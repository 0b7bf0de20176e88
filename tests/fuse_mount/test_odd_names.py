import json
import os
from pathlib import Path

import pytest

from nestraid import Array, mountinfo
from nestraid_fuse import mounts
from support import nestraid


def test_the_table_is_cut_only_where_linux_cuts_it():
    table = (
        b"1 2 7:0 / /a\rb\\040-\\040\xff rw shared:1 - ext4 /dev/loop0 rw\n3 2 0:9 / /\x0b\xc2\x85 rw - tmpfs  rw\n"
    )
    assert mountinfo.parse(table) == [
        ("7:0", Path(os.fsdecode(b"/a\rb - \xff")), "ext4", "/dev/loop0"),
        ("0:9", Path("/\x0b\x85"), "tmpfs", ""),
    ]


@pytest.mark.timeout(120)
@pytest.mark.skipif(bool(mounts.fuse_gap()), reason=mounts.fuse_gap() or "")
def test_names_with_a_carriage_return_and_bytes_that_are_not_utf8(tmp_path):
    directory, mountpoint = (tmp_path / os.fsdecode(name) for name in (b"caf\xe9", b"m\r\xff"))
    Array.create(directory, "5", "1M").close()
    mountpoint.mkdir()
    strict = {"text": False, "env": os.environ | {"PYTHONIOENCODING": "utf-8:strict"}}
    try:
        assert bytes(mountpoint) in nestraid("mount", directory, mountpoint, "--background", **strict).stdout
        status = json.loads(nestraid("status", directory, "--json", **strict).stdout)
        assert status["running"] and Path(status["members"][0]["path"]).parent == directory
        assert mounts.mountpoint_of(directory) == mountpoint
    finally:
        if mounts.mounted_array(mountpoint):
            mounts.unmount(mountpoint)
