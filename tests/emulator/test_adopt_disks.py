"""Finding the members: on whole disks, beside leftovers, and behind damage."""

import struct
import tempfile
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from disk_images import GAP, gpt_disk, mbr_disk
from md_images import adopted, change, digest, get, put, sha256, unpacked, with_checksum
from nestraid import DataLoss, NestraidError, UsageError
from nestraid.adopted import adopt
from nestraid.md import fields
from support import flip, nestraid, noise, whole

OTHER = noise(GAP)
TABLES = {
    "mbr": lambda member: mbr_disk([OTHER, member]),
    "logical": lambda member: mbr_disk([OTHER], [OTHER, OTHER, member]),
    "gpt": lambda member: gpt_disk([OTHER, member]),
    "mbr, 4 KiB sectors": lambda member: mbr_disk([OTHER], [member], sector=4096),
    "gpt, 4 KiB sectors": lambda member: gpt_disk([member], sector=4096),
}


def wrap(images, table):
    for image in images:
        image.write_bytes(TABLES[table](image.read_bytes()))


@pytest.mark.parametrize("table", TABLES)
@pytest.mark.parametrize("name", ["raid5-3-meta0.90", "raid5-3-meta1.0", "raid1-2"])
def test_members_are_found_in_partitions(scratch, name, table):
    images, manifest = unpacked(name, scratch)
    wrap(images[1:], table)
    assert digest(scratch, images) == digest(scratch, images[1:]) == manifest["sha256"]


def test_several_arrays_are_listed_and_either_can_be_chosen(scratch):
    images, manifest = unpacked("wholedisk-mbr", scratch)
    question, *lines = nestraid("adopt", scratch / "a", *images, status=2).stderr.splitlines()
    assert "--partition N or --uuid" in question and len(lines) == 2
    for line in lines:
        expected = manifest["other_array"] if "RAID 1, 128 KiB, 3 of 3" in line else manifest
        assert digest(scratch, images, uuid=line.split()[0]) == expected["sha256"]
        assert digest(scratch, images, partition=int(line.split()[-1])) == expected["sha256"]
    for choice in ({"partition": 2}, {"uuid": "xyz"}, {"uuid": ""}):
        with pytest.raises(UsageError, match=r"hold no md array(.|\n)*RAID 5"):
            adopt(scratch / "a", images, **choice)


def test_either_copy_of_a_gpt_is_enough(scratch):
    (image,), manifest = unpacked("raid1-1", scratch)
    wrap([image], "gpt")
    put(image, 0, bytes(2048))
    assert digest(scratch, [image]) == manifest["sha256"]
    put(image, 0, TABLES["gpt"](OTHER)[:512])
    flip(image, image.stat().st_size - 2048)
    with pytest.raises(NestraidError, match="both copies of its GPT are damaged"):
        digest(scratch, [image])


def test_a_090_partition_whose_entry_is_lost_does_not_pass_for_the_disk(scratch):
    images, _ = unpacked("wholedisk-meta0.90-last", scratch)
    put(images[0], 446, bytes(16))
    for given_images in (images, images[:1]):
        with pytest.raises(NestraidError, match="entry in the table is lost"):
            adopt(scratch / "a", given_images)
    put(images[0], 0, bytes(512))
    assert "entry in the table is lost" in adopt(scratch / "a", images[:1]).warnings[0]


def test_a_partition_table_inside_a_mirror_is_its_content(scratch):
    images, manifest = unpacked("raid1-resync-unfinished", scratch)
    put(images[0], 0, mbr_disk([OTHER], [OTHER]))
    assert digest(scratch, images) == sha256(images[0].read_bytes()[: manifest["array_size_bytes"]])


@pytest.mark.parametrize("name", ["raid5-3-meta0.90", "raid5-3-meta1.0"])
def test_an_upper_superblock_that_shows_on_a_lower_member_is_not_taken_for_its_own(scratch, name):
    lower, manifest = unpacked(name, scratch)
    (upper,), _ = unpacked("raid1-1", scratch)
    sectors = manifest["array_size_bytes"] // 512 - 32
    change(upper, size=sectors, data_size=sectors)
    superblock, old = upper.read_bytes()[4096:8192], lower[0].read_bytes()[4096:8192]
    parity = bytes(a ^ b ^ c for a, b, c in zip(lower[2].read_bytes()[4096:8192], old, superblock, strict=True))
    with adopted(scratch, lower) as array:
        content = whole(array)[16384:]
    put(lower[0], 4096, superblock)
    put(lower[2], 4096, parity)
    assert digest(scratch, lower) == digest(scratch, lower[1:]) == sha256(content)
    lower[0].write_bytes(lower[0].read_bytes()[:200_000])  # It has now only the superblock that is not its own.
    assert digest(scratch, lower) == sha256(content)


def test_a_leftover_superblock_does_not_hide_a_newer_array(scratch):
    images, manifest = unpacked("raid5-3-meta1.0", scratch)
    (old,), _ = unpacked("raid1-1", scratch)
    wrap(images, "mbr")
    sectors = images[0].stat().st_size // 512 - 32
    change(old, size=sectors, data_size=sectors, ctime=get(old, "ctime") - 10**7)
    put(images[0], 4096, old.read_bytes()[4096:8192])
    put(images[1], 4096, old.read_bytes()[4096:8192])
    with pytest.raises(UsageError, match="2 different md arrays"):
        adopt(scratch / "a", images[:2])
    with adopted(scratch, images, partition=2) as array:
        assert (sha256(whole(array)), array.status().state) == (manifest["sha256"], "optimal")


def test_the_tables_of_fields_leave_no_byte_out():
    for table, size in ((fields.VERSION_1, 4096), (fields.VERSION_090, 4096), (fields.DEVICE_090, 128)):
        assert struct.calcsize("<" + "".join(field.format for field in table)) == size


@pytest.fixture(scope="module")
def samples():
    """Small arrays, each with the places of its superblocks and tables."""
    names = [
        "raid5-reshape-3to4",
        "raid5-badblocks",
        "raid0-zones-original",
        "raid10-4-far2",
        "linear-2",
        "raid1-2",
    ]
    with tempfile.TemporaryDirectory() as folder:
        return [
            [image.read_bytes() for image in unpacked(name, Path(folder))[0]]
            for name in [*names, "raid5-3-meta0.90", "raid6-left-symmetric-6"]
        ]


def adopt_or_refuse(scratch, disks, force):
    """Return the first bytes of the array, or None after a message."""
    with tempfile.TemporaryDirectory(dir=scratch) as folder:
        images = [Path(folder, f"{number}.img") for number in range(len(disks))]
        for image, disk in zip(images, disks, strict=True):
            image.write_bytes(disk)
        try:
            with adopted(Path(folder), images, force=force) as array:
                array.status()
                array.read(max(0, array.size - 4096), min(4096, array.size))
                return array.read(0, min(array.size, 1 << 17))
        except (NestraidError, DataLoss) as refusal:
            message = str(refusal)
    assert len(message) > 20
    return None


EDGES = [0, 1, 2, 3, 4, 5, 6, 8, 10, 91, 255, 256, 0x102, 0x201, 512, 4096, 0xFFFD, 1 << 31, (1 << 32) - 1]
WORDS = st.one_of(st.sampled_from(EDGES), st.integers(0, (1 << 32) - 1), st.integers(0, 2048))
# Where the two formats have what matters: the first 68 words, and 0.90's first devices and its own.
PLACES = st.sampled_from([*range(1, 68), *range(18, 40), *range(128, 133), *range(160, 165), 992])


@settings(max_examples=400)
@given(st.data())
def test_damaged_superblocks_give_bytes_or_a_message(scratch, samples, data):
    disks = [bytearray(disk) for disk in data.draw(st.sampled_from(range(len(samples))).map(samples.__getitem__))]
    changes, resealed = (
        data.draw(st.dictionaries(PLACES, WORDS, min_size=1, max_size=4)),
        data.draw(st.integers(0, 9)),
    )
    for disk in disks[: data.draw(st.sampled_from([1, 9, 9]))]:
        at = disk.index(struct.pack("<I", 0xA92B4EFC))
        for place, word in changes.items():
            struct.pack_into("<I", disk, at + 4 * place, word)
        if resealed:
            disk[at : at + 4096] = with_checksum(disk[at : at + 4096])
    adopt_or_refuse(scratch, disks, data.draw(st.booleans()))


@settings(max_examples=200)
@given(st.data())
def test_damaged_partition_tables_give_the_right_bytes_or_a_message(scratch, samples, data):
    member = samples[5][0]
    disk = TABLES[data.draw(st.sampled_from(list(TABLES)))](member)
    sectors = [at for at in range(0, len(disk), 512) if disk[at + 510 : at + 512] == b"\x55\xaa"]
    headers = [at for at in range(0, len(disk), 512) if disk[at : at + 8] == b"EFI PART"]
    places = [at + byte for at in sectors for byte in (*range(450, 494, 4), 508)]
    places += [at + byte for at in headers for byte in range(0, 92, 4)] + [1024 + 160, 8192 + 32] * bool(headers)
    for place, word in data.draw(st.dictionaries(st.sampled_from(places), WORDS, min_size=1, max_size=5)).items():
        struct.pack_into("<I", disk, place, word)
    assert adopt_or_refuse(scratch, [disk], False) in (None, member[16384:][: 1 << 17])
