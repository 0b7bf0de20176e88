import hashlib

import pytest

from nestraid import Array
from support import data_area, md_archive


def md_content(size):
    return b"".join((hashlib.sha256(b"%d" % sector).digest()[:7] * 74)[:512] for sector in range(size // 512))


@pytest.mark.parametrize(
    ("name", "layout"),
    [
        ("raid0-3", "raid0:3"),
        ("raid1-2", "raid1:2"),
        ("raid4-4", "raid4:4"),
        ("raid5-4-left-symmetric", "raid5:4"),
        ("raid5-4-right-symmetric", "raid5:4,rotation=right-symmetric"),
        ("raid5-5-left-asymmetric", "raid5:5,rotation=left-asymmetric"),
        ("raid6-5-left-symmetric", "raid6:5"),
        ("raid6-6-left-symmetric", "raid6:6"),
        ("raid6-6-left-asymmetric", "raid6:6,rotation=left-asymmetric"),
        ("raid6-7-right-asymmetric", "raid6:7,rotation=right-asymmetric"),
        ("raid10-4-near2", "raid10:4"),
        ("raid10-4-far2", "raid10:4,layout=far"),
        ("raid10-4-offset2", "raid10:4,layout=offset"),
    ],
)
def test_data_areas_equal_those_of_linux_md(scratch, name, layout):
    images, manifest = md_archive(name, scratch)
    size, count = manifest["array_size_bytes"], len(list(images.glob("m*.img")))
    disk_size = manifest["component_size_bytes"] or size // count
    with Array.create(scratch / "ours", layout, disk_size, manifest["chunk_bytes"] or "64K") as array:
        array.write(0, md_content(size))
        members = array.status().members
    assert (array.size, len(members)) == (size, count)
    for number, member in enumerate(members):
        theirs = (images / f"m{number}.img").read_bytes()[manifest["data_offset_bytes"][number] :][:disk_size]
        assert data_area(member) == theirs
