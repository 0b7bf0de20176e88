"""Several faults at once, and images that change. Each byte that an adopted array gives is right."""

import collections
import json
import os
import shutil

import numpy as np
import pytest

from md_images import change, digest, get, put, sha256, unpacked
from md_wrecks import CHUNK, DATA_OFFSET, wreck
from nestraid import Array, NestraidError
from nestraid.adopted import adopt
from support import flip, lost_of, stepped, whole

FAILED = 0xFFFE


def harm(random, images, removals):
    """Remove and cut short some images, this many and 0.4 on average. Their superblocks stay."""
    for image in [image for image in images if image.exists()]:
        if (luck := random.random() * len(images)) < removals:
            image.unlink()
        elif luck < removals + 0.4:
            os.truncate(image, random.integers(DATA_OFFSET, image.stat().st_size + 1))


def exported(folder, seed):
    """Wreck an array, harm its images before and after they are adopted and opened, and return how that ends."""
    random = np.random.default_rng(seed)
    force, depth = bool(random.random() < 0.3), int(random.random() < 0.4)
    members, content = wreck(random, random.integers(0, 256, (24, CHUNK), np.uint8), depth, force)
    images = [folder / f"{number}.img" for number in random.permutation(len(members))]
    for image, member in zip(images, members, strict=True):
        image.write_bytes(member.image)
    # Nothing could show that a member has dropped out, if none that saw it were given.
    harm(random, [image for image, member in zip(images, members, strict=True) if not member.witness], 0.5)
    try:
        adopt(folder / "a", sorted(filter(os.path.exists, images)), force=force)
        harm(random, images, 0.5)
        with Array.open(folder / "a", environment=stepped()) as array, (folder / "out").open("wb") as out:
            harm(random, images, 0)
            lost = array.export_image(out.fileno(), skip_lost=True).lost
    except NestraidError:
        return "refused"
    expected = content.flatten()
    for offset, length in lost:
        expected[offset : offset + length] = 0
    assert sha256((folder / "out").read_bytes()) == sha256(expected), seed
    return "partly lost" if lost else "whole"


def test_whatever_is_exported_of_a_wrecked_array_is_right(scratch):
    outcomes = collections.Counter()
    for seed in range(200):
        (folder := scratch / "wreck").mkdir()
        outcomes[exported(folder, seed)] += 1
        shutil.rmtree(folder)
    assert outcomes["whole"] > 70 and outcomes["partly lost"] > 40 and outcomes["refused"] > 10, outcomes


def test_a_copy_from_before_the_last_use_is_refused_though_its_event_count_is_the_same(scratch):
    images, manifest = unpacked("raid5-4-left-symmetric", scratch)
    change(images[2], utime=get(images[2], "utime") - 7200)
    flip(images[2], 20_000, 1000)
    with pytest.raises(NestraidError, match=r"m2\.img was last written 2 h before .*\nLeave it out"):
        adopt(scratch / "a", images)
    assert digest(scratch, images[:2] + images[3:]) == manifest["sha256"] != digest(scratch, images, force=True)
    change(images[2], events=get(images[2], "events") - 1)
    assert "which a crash can cause" in adopt(scratch / "a", images).warnings[0]


def test_a_mirror_does_not_fall_back_on_a_member_that_dropped_out_one_event_before_a_crash(scratch):
    (dropped, kept), _ = unpacked("raid1-2", scratch)
    change(dropped, resync_offset=0)
    change(kept, resync_offset=0, roles=[FAILED, 1], events=get(kept, "events") + 1)
    adopt(scratch / "a", [dropped, kept])
    kept.unlink()
    with pytest.raises(NestraidError, match="older data"):
        Array.open(scratch / "a")


def test_a_mirror_falls_back_on_a_member_whose_superblock_a_crash_left_one_event_behind(scratch):
    (behind, ahead), manifest = unpacked("raid1-2", scratch)
    change(ahead, resync_offset=0, events=get(ahead, "events") + 1)
    adopt(scratch / "a", [behind, ahead])
    ahead.unlink()
    with Array.open(scratch / "a") as array:
        assert sha256(whole(array)) == manifest["sha256"]


def test_a_mirror_does_not_hide_a_wrong_guess_at_the_size_of_a_raid0_below_it(scratch):
    lower, _ = unpacked("raid0-3", scratch)
    upper, manifest = unpacked("raid1-2", scratch)
    chunk, member = get(lower[0], "chunksize") * 512, upper[0].read_bytes()
    # The last of the three has four chunks, and the other two hold the rest.
    roles = [0, 1, 2] * 4 + [0, 1] * (len(member) // chunk)
    for number in range(len(member) // chunk):
        row = roles[:number].count(roles[number])
        put(lower[roles[number]], DATA_OFFSET + row * chunk, member[number * chunk :][:chunk])
    for image, rows in zip(lower, (row + 1, row + 1, 4), strict=True):
        change(image, data_size=rows * chunk // 512, feature_map=4096, layout=2)
    assert digest(scratch, [*lower, upper[1]]) == manifest["sha256"]
    with pytest.raises(NestraidError, match="lacks a member that was smaller"):
        digest(scratch, [*lower[:2], upper[1]])


def described(name, layout, scratch):
    images, manifest = unpacked(name, scratch)
    offset, chunk = manifest["data_offset_bytes"][0], manifest["chunk_bytes"]
    adopt(scratch / "a", images, layout=layout, chunk=chunk, data_offset=offset)
    with Array.open(scratch / "a") as array:
        content = whole(array)
    assert sha256(content) == manifest["sha256"]
    return images, content


@pytest.mark.parametrize("left", [100_000, 0, None])
@pytest.mark.parametrize(("name", "layout"), [("linear-2", "linear"), ("raid0-3", "raid0"), ("raid4-4", "raid4")])
def test_an_array_described_by_hand_keeps_its_shape_when_an_image_shrinks_or_goes(scratch, name, layout, left):
    images, content = described(name, layout, scratch)
    images[0].unlink() if left is None else os.truncate(images[0], left)
    with Array.open(scratch / "a") as array:
        assert array.size == len(content)
        assert bool(lost_of(array, content)) == (layout != "raid4")


def test_images_of_an_array_described_by_hand_must_not_change_places(scratch):
    (first, second, _), _ = described("raid5-no-superblocks", "raid5", scratch)
    first.rename(scratch / "aside")
    second.rename(first)
    (scratch / "aside").rename(second)
    with pytest.raises(NestraidError, match=r"m0\.img has changed since it was adopted"):
        Array.open(scratch / "a")


@pytest.mark.parametrize(
    "damage", [{"data_offsets": [-512] * 3}, {"members": [{"size": 512, "samples": []}]}, {"disk_size": 100}]
)
def test_a_damaged_description_is_refused(scratch, damage):
    described("raid5-no-superblocks", "raid5", scratch)
    record = json.loads((file := scratch / "a/adopted.json").read_text())
    file.write_text(json.dumps(record | {"description": record["description"] | damage}))
    with pytest.raises(NestraidError, match="adopt the images again"):
        Array.open(scratch / "a")
