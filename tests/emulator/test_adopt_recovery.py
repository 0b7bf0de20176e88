"""Arrays as people bring them for recovery: half-synced, mid-reshape, with members dropped or superblocks gone."""

import itertools
import json
import os
import shutil
import struct

import pytest

from md_images import adopted, change, digest, get, put, sha256, unpacked, with_checksum
from nestraid import Array, DataLoss, NestraidError, UsageError
from nestraid.adopted import adopt
from support import flip, lost_of, nestraid, nestraid_json, noise, snapshot, whole

FAILED, JOURNAL = 0xFFFE, 0xFFFD
AT_END = (2 << 20) - 8192
"""Where raid1-resync-unfinished has its superblocks."""

# The options that each archive needs, and the members that md can do without, one at a time.
RECOVERY = {
    "linear-2": ({}, []),
    "raid0-zones-original": ({}, []),
    "raid1-1": ({}, []),
    "raid1-resync-unfinished": ({}, [1]),
    "raid5-2": ({}, [0, 1]),
    "raid5-badblocks": ({}, []),
    "raid5-reshape-3to4": ({}, [0, 1, 2, 3]),
    "raid5-two-dropped": ({"force": True}, [1]),
    "raid6-left-symmetric-6": ({}, [0, 1, 2, 3, 4]),
    "wholedisk-mbr": ({"partition": 5}, [0, 1, 2]),
    "wholedisk-meta0.90-last": ({}, [0, 1]),
}
BY_HAND = {"layout": "raid5:3", "chunk": "16K", "data_offset": "16K"}


@pytest.mark.parametrize("name", RECOVERY)
def test_each_gives_what_md_read_in_any_order_and_without_what_md_can_spare(scratch, name):
    (images, manifest), (options, spare) = unpacked(name, scratch), RECOVERY[name]
    before = snapshot(images[0].parent)
    orders = [list(order) for order in itertools.permutations(images)]
    for given in [*orders[:: 1 + len(orders) // 25], *(images[:n] + images[n + 1 :] for n in spare)]:
        assert digest(scratch, given, **options) == manifest["sha256"], given
    assert snapshot(images[0].parent) == before


@pytest.mark.parametrize("name", ["linear-2", "raid1-1", "raid5-2", "raid5-badblocks", "raid5-reshape-3to4"])
def test_a_scrub_finds_nothing_in_sound_arrays(scratch, name):
    with adopted(scratch, unpacked(name, scratch)[0]) as array:
        assert (report := array.scrub()).mismatches == 0 < report.bytes_read


@pytest.mark.parametrize("absent", [0, 1, 2])
def test_bad_blocks_are_lost_where_nothing_can_stand_in(scratch, absent):
    images, _ = unpacked("raid5-badblocks", scratch)
    with adopted(scratch, images) as array:
        content = whole(array)
        assert [member.unreadable_bytes for member in array.status().members] == [0, 4096, 8192]
        assert (array.status().state, array.status().tolerates) == ("degraded", 0)
    with adopted(scratch, images[:absent] + images[absent + 1 :]) as array:
        assert lost_of(array, content) == array.status().lost != []


def test_an_unfinished_mirror_is_not_called_optimal_and_its_second_copy_is_a_guess(scratch):
    images, manifest = unpacked("raid1-resync-unfinished", scratch)
    result = nestraid("adopt", scratch / "a", *images, "--json")
    report = json.loads(result.stdout)
    assert (report["state"], report["tolerates"], report["unclean"]) == ("degraded", 0, True)
    assert "resync" in result.stderr and "resync" in report["warnings"][0]
    with pytest.raises(NestraidError, match=r"1\.438 MiB would come from a copy(.|\n)*--force"):
        digest(scratch, images[1:])
    assert digest(scratch, images[1:], force=True) == sha256(images[1].read_bytes()[: manifest["array_size_bytes"]])


def test_a_write_mostly_copy_is_read_last(scratch):
    images, manifest = unpacked("raid1-resync-unfinished", scratch)
    change(images[0], AT_END, devflags=1)
    second = sha256(images[1].read_bytes()[: manifest["array_size_bytes"]])
    assert digest(scratch, images) == second != manifest["sha256"]


@pytest.mark.parametrize("harm", ["cut short", "bad block", "half rebuilt"])
def test_parity_that_was_never_written_does_not_stand_in(scratch, harm):
    images, _ = unpacked("raid6-5-left-symmetric", scratch)
    for image in images:
        change(image, resync_offset=256)
    if harm == "cut short":
        os.truncate(images[1], 300_000)
    elif harm == "half rebuilt":
        change(images[1], feature_map=2, recovery_offset=512)
    else:
        change(images[1], feature_map=8, bblog_offset=16, bblog_size=8)
        put(images[1], 12288, struct.pack("<Qq", 400 << 10 | 500, -1))
    with pytest.raises(NestraidError, match=r"would come from parity(.|\n)*--force"):
        digest(scratch, images)


def test_parity_stands_in_only_as_far_as_the_resync_came_when_a_read_fails_later(scratch):
    images, _ = unpacked("raid6-5-left-symmetric", scratch)
    for image in images:
        change(image, resync_offset=512)
    with adopted(scratch, images) as array:
        content = whole(array)
        os.truncate(images[1], 20_000)
        assert lost_of(array, content)[0][0] >= 3 * 512 * 512
        assert array.scrub().findings[0].node == "1"


def test_losses_below_count_against_an_unclean_array_above(scratch):
    lower, _ = unpacked("raid0-3", scratch)
    upper, manifest = unpacked("raid1-2", scratch)
    for image in upper:
        change(image, resync_offset=0)
    chunk, member = get(lower[0], "chunksize") * 512, upper[0].read_bytes()
    for number in range(len(member) // chunk):
        put(lower[number % 3], 16384 + number // 3 * chunk, member[number * chunk :][:chunk])
    assert digest(scratch, [*lower, upper[1]]) == manifest["sha256"]
    os.truncate(lower[2], 100_000)
    with pytest.raises(NestraidError, match="would come from a copy"):
        digest(scratch, [*lower, upper[1]])


def test_force_takes_the_member_that_dropped_out_last_and_says_how_far_behind_it_is(scratch):
    images, manifest = unpacked("raid5-two-dropped", scratch)
    behind = f"m3.img is {get(images[0], 'events') - get(images[3], 'events')} event"
    refusal = nestraid("adopt", scratch / "a", *images, status=1).stderr
    assert "--force" in refusal and behind in refusal and not (scratch / "a").exists()
    assert behind in nestraid("adopt", scratch / "a", *images, "--force").stderr
    exported = nestraid("export", scratch / "a", "-", text=False)
    assert sha256(exported.stdout) == manifest["sha256"] and behind.encode() in exported.stderr
    images[3].unlink()  # The member that dropped out before it was never accepted.
    with pytest.raises(NestraidError, match=r"m1\.img is \d+ events"):
        Array.open(scratch / "a")


def test_force_takes_no_member_that_is_not_needed(scratch):
    images, manifest = unpacked("raid5-4-stale", scratch)
    assert digest(scratch, images, force=True) == manifest["sha256"]


def test_the_old_and_the_new_disk_of_a_replacement_go_together_in_any_order(scratch):
    (first, old), manifest = unpacked("raid1-2", scratch)
    new = shutil.copyfile(old, scratch / "new.img")
    flip(old, 20_000, 1000)
    change(first, roles=[0, FAILED, 1], events=50)
    change(new, roles=[0, FAILED, 1], events=50, dev_number=2)
    for order in [*itertools.permutations([first, old, new]), (new, old), (old, new)]:
        assert digest(scratch, order) == manifest["sha256"]
    adopt(scratch / "a", [new, old])
    new.unlink()
    with pytest.raises(NestraidError, match="older data"):
        Array.open(scratch / "a")


def test_a_spare_that_is_one_event_behind_its_promotion_holds_nothing(scratch):
    images, manifest = unpacked("raid5-4-left-symmetric", scratch)
    change(images[1], roles=[0, 0xFFFF, 2, 0xFFFF, 3], events=get(images[0], "events") - 1)
    flip(images[1], 20_000, 100_000)
    assert digest(scratch, images) == manifest["sha256"]


def test_a_reshape_that_may_have_overwritten_its_own_source_needs_force(scratch):
    images, _ = unpacked("raid5-reshape-3to4", scratch)
    for image in images:
        change(image, reshape_position=0)
    with pytest.raises(NestraidError, match="backup-file"):
        adopt(scratch / "a", images)
    assert "overwrites stripes" in adopt(scratch / "a", images, force=True).warnings[0]


def test_a_raid0_of_unequal_members_is_not_guessed(scratch):
    images, _ = unpacked("raid0-zones-original", scratch)
    with pytest.raises(NestraidError, match="lacks its member number 0"):
        digest(scratch, images[1:])
    with pytest.raises(NestraidError, match="records the original"):
        digest(scratch, images, zone_order="alternate")
    for image in images:  # With a first zone of an odd count of chunks, the two orders differ.
        change(image, feature_map=0, data_size=get(image, "data_size") - 32)
    with pytest.raises(NestraidError, match="--zone-order"):
        digest(scratch, images)
    assert digest(scratch, images, zone_order="original") != digest(scratch, images, zone_order="alternate")


def test_a_journal_must_hold_nothing_that_the_array_lacks(scratch):
    images, manifest = unpacked("raid5-4-left-symmetric", scratch)
    with adopted(scratch, images) as array:
        page = array.read(8192, 4096)
    journal = shutil.copyfile(images[0], scratch / "journal.img")
    change(journal, dev_number=5)
    for image in [*images, journal]:
        roles = struct.unpack_from("<5H", get(image, "dev_roles"))
        change(image, feature_map=512, roles=[*roles, JOURNAL])
    record = struct.pack("<I4xB3xIQQ", 0x6433C509, 1, 52, 7, 0) + struct.pack("<H2xIQ4x", 0, 8, 16)
    put(journal, 16384, record.ljust(4096, b"\0") + page)
    assert digest(scratch, [journal, *images]) == manifest["sha256"]
    with pytest.raises(NestraidError, match=r"journal .* is not among the images"):
        digest(scratch, images)
    assert digest(scratch, images, force=True) == manifest["sha256"]
    flip(journal, 16384 + 5000)
    with pytest.raises(NestraidError, match="holds writes that its array lacks"):
        digest(scratch, [journal, *images])


def test_metadata_090_from_a_big_endian_host(scratch):
    images, manifest = unpacked("raid5-3-meta0.90", scratch)
    for image in images:
        at = image.stat().st_size // 65536 * 65536 - 65536
        words = list(struct.unpack("<1024I", with_checksum(image.read_bytes()[at:][:4096])))
        words[39:43] = words[40], words[39], words[42], words[41]  # The halves of the event counts.
        put(image, at, struct.pack(">1024I", *words))
    assert digest(scratch, images[1:]) == manifest["sha256"]


def test_without_superblocks_the_user_describes_the_array(scratch):
    images, manifest = unpacked("raid5-no-superblocks", scratch)
    assert "--layout" in nestraid("adopt", scratch / "a", *images, status=2).stderr
    options = ["--layout", "raid5:3", "--chunk", "16K", "--data-offset", "16K"]
    assert "32 of 32 stripes (100%)" in nestraid("adopt", scratch / "a", *images, *options).stdout
    with Array.open(scratch / "a") as array:
        assert sha256(whole(array)) == manifest["sha256"]
    report = nestraid_json("adopt", scratch / "b", images[0], "missing", images[2], *options)
    assert (report["state"], report["agreement"]["share"]) == ("degraded", None)
    for absent in range(3):
        given = [*images[:absent], "missing", *images[absent + 1 :]]
        assert digest(scratch, given, **BY_HAND) == manifest["sha256"]


def test_a_wrong_description_shows_in_the_share_that_agrees(scratch):
    images, manifest = unpacked("raid6-6-left-asymmetric", scratch)
    right = {"layout": "raid6,rotation=left-asymmetric", "chunk": manifest["chunk_bytes"], "data_offset": "16K"}
    assert adopt(scratch / "right", images, **right).agreement.share == 1
    guesses = [{"layout": "raid6,right-symmetric"}, {"layout": "raid5"}, {"chunk": "4K"}, {"data_offset": "12K"}]
    for number, guess in enumerate(guesses):
        assert adopt(scratch / str(number), images, **right | guess).agreement.share < 0.6, guess
    assert adopt(scratch / "order", images[::-1], **right).agreement.share < 0.6


@pytest.mark.parametrize(
    ("name", "layout"),
    [("raid10-4-far2", "raid10,f2"), ("raid0-3", "0"), ("linear-2", "linear"), ("raid4-4", "raid4")],
)
def test_other_levels_by_hand(scratch, name, layout):
    images, manifest = unpacked(name, scratch)
    options = {"layout": layout, "chunk": manifest["chunk_bytes"], "data_offset": manifest["data_offset_bytes"][0]}
    assert digest(scratch, images, **options) == manifest["sha256"]
    if layout in ("0", "linear"):
        with pytest.raises(UsageError, match="its size decides"):
            digest(scratch, ["missing", *images[1:]], **options)


@pytest.mark.parametrize(
    ("wrong", "cause"),
    [
        ({"layout": "raid5:4"}, "write missing"),
        ({"layout": "50"}, "one md level"),
        ({"layout": "raid5,left-symetric"}, "did you mean"),
        ({"layout": "raid6"}, "at least 4"),
        ({"layout": None}, "go with --layout"),
        ({"chunk": None}, "needs --chunk"),
        ({"chunk": "12K"}, "chunk of 12288"),
        ({"data_offset": None}, "needs --data-offset"),
        ({"data_offset": "1G"}, "no room"),
        ({"data_offset": "100"}, "whole sectors"),
        ({"data_offset": "0,0"}, "one for each"),
        ({"partition": 1}, "no partition 1"),
    ],
)
def test_a_description_that_cannot_be_is_refused(scratch, wrong, cause):
    images = [scratch / f"{number}.img" for number in range(3)]
    for image in images:
        image.write_bytes(noise(1 << 16))
    with pytest.raises(UsageError, match=cause):
        adopt(scratch / "a", images, **BY_HAND | wrong)


def test_a_directory_of_format_version_1_opens(scratch):
    for name, lost in (("raid5-4-stale", False), ("raid5-two-dropped", True)):
        images, manifest = unpacked(name, scratch)
        (directory := scratch / f"{name}-adopted").mkdir()
        record = {"version": 1, "uuid": get(images[0], "set_uuid").hex(), "images": list(map(str, images))}
        (directory / "adopted.json").write_text(json.dumps(record))
        with Array.open(directory) as array:
            if lost:
                with pytest.raises(DataLoss):
                    whole(array)
            else:
                assert sha256(whole(array)) == manifest["sha256"]
        with pytest.raises(NestraidError, match="is closed"):
            array.read(0, 512)


def test_the_status_counts_what_is_read_of_each_disk(scratch):
    with adopted(scratch, unpacked("raid60", scratch)[0]) as array:
        before = sum(member.bytes_read for member in array.status().members)
        whole(array)
        assert sum(member.bytes_read for member in array.status().members) - before == array.size


def test_a_raid0_that_lacks_a_member_gives_the_rest_with_a_warning(scratch):
    images, _ = unpacked("raid0-3", scratch)
    with adopted(scratch, images) as array:
        content = whole(array)
    with adopted(scratch, images[1:]) as array:
        assert sum(length for _, length in lost_of(array, content)) == len(content) // 3
        assert "as large as the others" in array.status().warnings[0]


def test_a_spare_that_knows_of_a_failure_keeps_the_failed_member_from_passing_as_current(scratch):
    (failed, spare), _ = unpacked("raid1-2", scratch)
    change(spare, roles=[FAILED, 1, 0xFFFF], events=50, dev_number=2)
    with pytest.raises(NestraidError, match=r"too few current members: .*m0\.img is \d+ events"):
        digest(scratch, [failed, spare])


def test_a_raid10_in_which_md_misplaces_copies_is_refused(scratch):
    images, _ = unpacked("raid10-4-offset2", scratch)
    layout, chunk = get(images[0], "layout"), get(images[0], "chunksize")
    for image in images:
        change(image, feature_map=4 | 64, new_level=10, new_layout=layout, new_chunk=chunk // 2, new_offset=chunk)
    with pytest.raises(NestraidError, match="write over other data"):
        digest(scratch, images)
    for image in images:
        change(image, feature_map=0, layout=layout + 1 + (2 << 17), raid_disks=9)
    with pytest.raises(NestraidError, match="two chunks to one place"):
        digest(scratch, images)
