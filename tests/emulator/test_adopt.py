import contextlib
import hashlib
import os
import random
import struct
import subprocess

import pytest

from nestraid import Array, NestraidError, UsageError
from nestraid.adopted import adopt
from nestraid_fuse.mounts import fuse_gap
from support import MD_IMAGES, data_area, flip, lost_of, md_archive, nestraid, nestraid_json, noise, snapshot, whole

ARCHIVES = sorted(path.name.removesuffix(".tar.xz") for path in MD_IMAGES.glob("*.tar.xz")) or ["absent"]


def sha256(data):
    return hashlib.sha256(data).hexdigest()


@contextlib.contextmanager
def adopted(directory, images, **options):
    adopt(directory, images)
    with Array.open(directory, **options) as array:
        yield array


@pytest.mark.parametrize("name", ARCHIVES)
def test_every_archive_adopts_in_any_order_and_exports(scratch, name):
    folder, manifest = md_archive(name, scratch)
    images, before = sorted(folder.glob("*.img")), snapshot(folder)
    random.Random(name).shuffle(images)
    with adopted(scratch / "a", images) as array, (scratch / "out").open("wb") as out:
        array.export_image(out.fileno())
        assert array.scrub().mismatches == 0
        assert array.status().state == ("degraded" if "stale" in name else "optimal")
    assert sha256((scratch / "out").read_bytes()) == manifest["sha256"]
    if "stale" not in name and "raid0" not in name:
        with adopted(scratch / "b", images[1:]) as array:
            assert (sha256(whole(array)), array.status().state) == (manifest["sha256"], "degraded")
    assert snapshot(folder) == before


def test_the_commands_on_a_nested_array(scratch):
    folder, manifest = md_archive("raid60", scratch)
    images, directory = sorted(folder.glob("*.img")), scratch / "a"
    assert "raid0:2(raid6:4)" in nestraid("adopt", directory, *images[1:]).stdout
    members = nestraid_json("status", directory)["members"]
    assert [(m["node"], m["state"]) for m in members[:2]] == [("0.0", "missing"), ("0.1", "optimal")]
    assert sha256(nestraid("export", directory, "-", text=False).stdout) == manifest["sha256"]
    before = snapshot(folder)
    for command in (["fail", "0.1"], ["scrub", "--repair"], ["import", images[0]], ["rebuild"]):
        assert "read-only" in nestraid(command[0], directory, *command[1:], status=2).stderr
    assert "member of an array" in nestraid("export", directory, images[5], status=2).stderr
    assert snapshot(folder) == before
    flip(images[6], 100_000)
    assert nestraid_json("scrub", directory, status=1)["findings"][0]["node"] == "1.2"


def test_an_adopted_array_mounts_read_only(scratch):
    if gap := fuse_gap():
        pytest.skip(gap)
    folder, manifest = md_archive("raid5-4-stale", scratch)
    adopt(scratch / "a", folder.glob("*.img"))
    (scratch / "m").mkdir()
    nestraid("mount", scratch / "a", scratch / "m", "--background")
    try:
        assert sha256((scratch / "m" / "disk").read_bytes()) == manifest["sha256"]
        with pytest.raises(OSError, match="Read-only"):
            (scratch / "m" / "disk").write_bytes(b"x")
        assert nestraid_json("status", scratch / "a")["running"]
    finally:
        nestraid("unmount", scratch / "m")


def test_loss_below_and_short_images_cost_their_ranges_only(scratch):
    folder, _ = md_archive("raid60", scratch)
    images = sorted(folder.glob("*.img"))
    with adopted(scratch / "whole", images) as array:
        content = whole(array)
    os.truncate(images[2], 500_000)
    with adopted(scratch / "cut", images[2:]) as array:
        assert lost_of(array, content) == array.status().lost != []
        assert array.status().state == "failed"


def rewrite(image, offset, layout, *values):
    """Change a field of a 1.2 superblock, and make its checksum right."""
    with image.open("r+b") as file:
        block = bytearray(os.pread(file.fileno(), 4096, 4096))
        struct.pack_into(layout, block, offset, *values)
        struct.pack_into("<I", block, 216, 0)
        words = 64 + struct.unpack_from("<I", block, 220)[0] // 2
        total = sum(struct.unpack_from(f"<{words}I", block))
        struct.pack_into("<I", block, 216, (total + (total >> 32)) & 0xFFFFFFFF)
        os.pwrite(file.fileno(), block, 4096)


@pytest.mark.parametrize(
    ("offset", "value", "cause"),
    [
        (8, 4, "a reshape under way"),
        (8, 8, "bad blocks"),
        (8, 256, "clustering"),
        (8, 1 << 20, "feature bits 0x100000"),
        (12, 1, "the field pad0"),
        (184, 4, "device flag bits 0x4"),
        (240, 1, "the field pad3"),
        (72, 0xFFFFFFFC, "level multipath"),
        (72, 45, "level 45"),
        (76, 8, "RAID 5 layout number 8"),
        (88, 0, "chunk of 0 bytes"),
        (92, 0, "0 members, where a RAID 5 takes at least 2"),
    ],
)
def test_what_we_do_not_read_is_refused_by_name(scratch, offset, value, cause):
    images = sorted(md_archive("raid5-4-left-symmetric", scratch)[0].glob("*.img"))
    for image in images:
        rewrite(image, offset, "<I", value)
    with pytest.raises(NestraidError, match=cause):
        adopt(scratch / "a", images)
    assert not (scratch / "a").exists()


def test_a_half_rebuilt_member_counts_as_far_as_it_goes(scratch):
    folder, manifest = md_archive("raid5-4-left-symmetric", scratch)
    images = sorted(folder.glob("*.img"))
    rewrite(images[1], 8, "<I", 2)
    rewrite(images[1], 152, "<Q", 100)
    flip(images[1], 16384 + 100 * 512, 500_000)
    with adopted(scratch / "a", images) as array:
        assert sha256(whole(array)) == manifest["sha256"]


def test_dirty_and_degraded_needs_force(scratch):
    folder, manifest = md_archive("raid5-4-left-symmetric", scratch)
    images = sorted(folder.glob("*.img"))[1:]
    for image in images:
        rewrite(image, 208, "<Q", 0)
    adopt(scratch / "a", images)
    with pytest.raises(NestraidError, match="--force"):
        Array.open(scratch / "a")
    with Array.open(scratch / "a", force=True) as array:
        assert sha256(whole(array)) == manifest["sha256"]


def test_images_that_make_no_one_array_are_refused(scratch):
    mirror, other = (sorted(md_archive(n, scratch)[0].glob("*.img")) for n in ("raid1-2", "raid4-4"))
    with pytest.raises(UsageError, match="different md arrays"):
        adopt(scratch / "a", mirror + other)
    with pytest.raises(UsageError, match="no md superblock"):
        adopt(scratch / "a", [mirror[0].with_name("manifest.json")])
    with pytest.raises(UsageError, match="no empty directory"):
        adopt(mirror[0], mirror[1:])
    flip(other[0], 4096 + 90)
    with pytest.raises(NestraidError, match="damaged md superblock"):
        adopt(scratch / "a", other)
    rewrite(mirror[0], 256, "<HH", 0, 0xFFFE)
    rewrite(mirror[1], 256, "<HH", 0xFFFE, 1)
    with pytest.raises(NestraidError, match="used apart"):
        adopt(scratch / "a", mirror)


def with_linux_md(scratch, script, images):
    """Run a script beside the real md driver, with the images as /dev/vda and on."""
    if not (MD_IMAGES / "mdvm").exists():
        pytest.skip("the virtual machine with Linux md is not beside this checkout")
    (scratch / "script").write_text(f"set -e\n{script}")
    command = [MD_IMAGES / "mdvm", scratch / "script", *images]
    result = subprocess.run(command, capture_output=True, text=True, env=os.environ | {"MDVM_TIMEOUT": "150"})
    if result.returncode == 125:
        pytest.skip(f"the virtual machine does not run here: {result.stderr[-200:]}")
    assert result.returncode == 0, result.stdout
    return result.stdout


def test_linux_md_reads_a_degraded_raid6_that_we_wrote(scratch):
    with Array.create(scratch / "ours", "raid6:6", "2M") as array:
        array.write(0, content := noise(array.size))
        members = array.status().members
    before = [data_area(member) for member in members]
    script = """
        mdadm --create /dev/md0 --run --assume-clean --metadata=1.2 --bitmap=none --level=6 --raid-devices=6 \\
            --chunk=64K --layout=left-symmetric --data-offset=1M /dev/vda missing /dev/vdb /dev/vdc missing /dev/vdd
        sha256sum /dev/md0
    """
    assert sha256(content) in with_linux_md(scratch, script, [members[n].path for n in (0, 2, 3, 5)])
    assert [data_area(member) for member in members] == before


def test_further_arrays_that_linux_md_makes(scratch):
    cases = {
        "near": (3, "--level=10 --layout=n2 --chunk=8K --metadata=1.1"),
        "far": (5, "--level=10 --layout=f3 --chunk=16K --metadata=1.0"),
        "offset": (3, "--level=10 --layout=o2 --chunk=8K"),
        "old": (2, "--level=1 --metadata=0.90"),
    }
    images, script = {}, "make() { name=$1; shift; mdadm --create /dev/$name --run --assume-clean $@; }\n"
    script += "seal() { head -c $(($(cat /sys/block/$1/size) * 512)) /dev/urandom >/dev/$1; sha256sum /dev/$1; }\n"
    devices = (f"/dev/vd{letter}" for letter in "abcdefghijklmnopqrstuvwxyz")

    def members(case, count):
        for _ in range(count):
            images.setdefault(case, []).append(path := scratch / f"{case}{len(images.get(case, ()))}")
            path.write_bytes(bytes((3 << 20) + 24 * 1024))
        return f"--raid-devices={count} {' '.join(next(devices) for _ in range(count))}"

    for number, (case, (count, options)) in enumerate(cases.items()):
        script += f"make md{number} {options} {members(case, count)}; seal md{number}\n"
    script += f"make md10 --level=5 --chunk=16K --data-offset=1M {members('nested', 3)}\n"
    script += f"make md11 --level=1 --metadata=1.0 {members('nested', 2)}\n"
    script += "make md12 --level=1 --data-offset=1M --raid-devices=2 /dev/md10 /dev/md11; seal md12\n"
    script += "for n in 12 11 10 3 2 1 0; do mdadm --stop /dev/md$n; done\n"
    output = with_linux_md(scratch, script, [path for paths in images.values() for path in paths])
    for case, paths in images.items():
        for skip in (0, 1):
            with adopted(scratch / f"{case}-{skip}", paths[skip:]) as array:
                assert sha256(whole(array)) in output, case
                assert array.scrub().mismatches == 0
    assert array.layout == "raid1(raid5:3 raid1:2)"
