"""Arrays that were stored in the middle of trouble. These archives are never made anew.

Release 0.1.0 wrote those of version 1. Each sector holds its own number, but the first three chunks held x's
until the trouble began. So a disk that has missed a write has wrong bytes, and no opening may trust it.
"""

import tarfile
from pathlib import Path

import pytest

from nestraid import Array, NestraidError
from nestraid.meta.superblock import COPIES
from support import CHUNK, assert_sound, lost_of, member, states, stepped, whole


@pytest.fixture
def unpack(scratch):
    def files_of(name, version=1):
        with tarfile.open(Path(__file__).with_name(f"version-{version}") / f"{name}.tar.xz") as archive:
            for entry in archive:
                (scratch / entry.name).write_bytes(content := archive.extractfile(entry).read())
                if entry.name in ("disk-0.img", "disk-0.0.img"):
                    assert {int.from_bytes(content[at + 12 : at + 16], "little") for at in COPIES} == {version}
        return scratch

    return files_of


def opened(path, **options):
    return Array.open(path, environment=stepped(), **options)


def numbered(array):
    return b"".join(b"%0511d\n" % sector for sector in range(array.size // 512))


def assert_mends(array, content):
    """A rebuild makes it whole, and for good."""
    assert whole(array) == content
    array.rebuild()
    assert_sound(array, content)
    array.close()
    with opened(array.path) as again:
        assert_sound(again, content)


@pytest.mark.parametrize("cure", ["readd", "replace"])
@pytest.mark.parametrize(
    ("name", "out", "options"),
    [
        ("two-out-raid6", ["0", "1"], {}),
        ("raid3-degraded", ["1"], {}),
        ("degraded-crashed-bitmap", ["1"], {"force": True}),
        # The power failed between a data chunk and its parity, on which the absent disk's chunk depends.
        ("degraded-crashed-journal", ["1"], {}),
    ],
)
def test_degraded(unpack, name, out, options, cure):
    with opened(unpack(name), **options) as array:
        assert states(array) == dict.fromkeys(out, "failed")
        assert whole(array) == numbered(array)
        getattr(array, cure)(*out)
        assert_mends(array, numbered(array))


def test_a_degraded_crash_under_a_bitmap_still_needs_force(unpack):
    with pytest.raises(NestraidError, match="--force"):
        opened(unpack("degraded-crashed-bitmap"))


def test_more_disks_out_than_the_layout_bears(unpack):
    with opened(unpack("two-out-raid5")) as array:
        assert lost_of(array, numbered(array))
        array.readd("0", "1")
        assert_mends(array, numbered(array))


@pytest.mark.parametrize("name", ["half-rebuilt", "half-rebuilt-crashed"])
def test_a_rebuild_goes_on_where_it_was(unpack, name):
    with opened(unpack(name)) as array:
        assert states(array) == {"1": "rebuilding"}
        assert member(array, "1").stale_bytes == 2 * CHUNK
        assert_mends(array, numbered(array))


def test_a_crash_that_tore_a_checksummed_block(unpack):
    with opened(unpack("crashed-checksums")) as array:
        content = bytearray(numbered(array))
        for at in range(0, CHUNK, 512):
            if array.read(at, 512) == b"x" * 512:  # Each sector of that write may be old or new.
                content[at : at + 512] = b"x" * 512
        assert_mends(array, content)


def test_one_dropout_has_struck_and_one_waits(unpack):
    with opened(unpack("dropout-pending")) as array:
        assert states(array) == {"0": "missing"}
        assert whole(array) == numbered(array)
        assert states(array) == {"0": "missing", "2": "missing"}
        array.clear_fault()
        assert_mends(array, numbered(array))


def test_torn_ranges_and_held_writes(unpack):
    """Group 0 crashed while a disk was out. In group 1 a disk dropped out in a write, while another was blank."""
    with opened(unpack("torn-and-held", version=2)) as array:
        assert len(list(array.path.glob("held-*.bin"))) == 1
        array.clear_fault()
        lost = lost_of(array, numbered(array))
        assert sum(length for _, length in lost) == array.status().unverified_bytes > 0
        array.scrub(trust_data=True)
        assert_mends(array, numbered(array))
        assert not list(array.path.glob("held-*.bin"))


def test_a_reshape_goes_on_where_it_was(unpack):
    with opened(unpack("half-reshaped", version=2)) as array:
        content, reshape = numbered(array), array.status().reshape
        assert (reshape.from_layout, array.layout, len(content)) == ("raid5:4", "raid6:6", 24 * CHUNK)
        assert 0 < reshape.progress < 1 and whole(array) == content
        array.reshape("6:6")
        assert_mends(array, content + bytes(8 * CHUNK))


def test_a_restriped_array_keeps_its_level_and_gets_the_old_one_back(unpack):
    with opened(unpack("restriped", version=2)) as array:
        assert (array.status().layout, states(array)) == ("raid5:4", {"1": "retired"})
        assert whole(array) == numbered(array) and not array.scrub().mismatches
        array.replace("1")
        assert_mends(array, numbered(array))
        assert array.status().layout == "raid6:5"
