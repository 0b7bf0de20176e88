"""Which files make the array: stale, foreign, truncated, renamed, diverged and damaged members."""

import errno
import os
import shutil
import struct
import zlib

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nestraid import Array, NestraidError
from nestraid.array import stopped_status
from nestraid.meta.superblock import COPIES
from support import (
    CHUNK,
    assert_sound,
    fill,
    flip,
    kernel_mount,
    lost_of,
    noise,
    put,
    reopened,
    snapshot,
    states,
    stepped,
    whole,
)


def opened(path, **options):
    return Array.open(path, environment=stepped(), **options)


@pytest.mark.parametrize("layout", ["1:2", "5:3"])
def test_a_member_that_was_away_does_not_overwrite_newer_data(make, scratch, layout):
    array = make(layout, stripes=64)
    content = fill(array)
    array.close()
    (array.path / "disk-0.img").rename(scratch / "away")
    with opened(array.path) as array:
        assert states(array) == {"0": "missing"}
        put(array, content, 0, CHUNK)
    (scratch / "away").rename(array.path / "disk-0.img")
    with opened(array.path) as array:
        assert whole(array) == content
        assert array.rebuild().bytes_written == CHUNK
        array.fail("1")
        assert whole(array) == content


def test_an_old_copy_of_a_member_is_stale(make, scratch):
    array = make("5:3")
    fill(array)
    array.close()
    shutil.copy(array.path / "disk-1.img", scratch / "old")
    with opened(array.path) as array:
        content = fill(array, seed=2)
    shutil.copy(scratch / "old", array.path / "disk-1.img")
    with opened(array.path) as array:
        assert states(array) == {"1": "stale"}
        assert whole(array) == content
        array.rebuild()
        assert_sound(array, content)


def test_a_failure_is_durable_before_the_next_write_is_acknowledged(make):
    array = make("1:2")
    content = fill(array)
    array.inject("0", "dead", on="write")
    put(array, content, 0, 100)
    assert stopped_status(array.path).members[0].state == "failed"


@pytest.mark.parametrize("kept", ["0", "1"])
def test_diverged_mirror_halves_are_refused_until_one_is_chosen(make, scratch, kept):
    array = make("1:2")
    array.close()
    contents = {}
    for half, other in ("01", "10"):
        (array.path / f"disk-{other}.img").rename(scratch / "away")
        with opened(array.path) as alone:
            contents[half] = fill(alone, seed=int(half))
        (scratch / "away").rename(array.path / f"disk-{other}.img")
    before = snapshot(array.path)
    with pytest.raises(NestraidError, match=r"(?s)diverged.*--keep"):
        opened(array.path)
    assert snapshot(array.path) == before
    with opened(array.path, keep=kept) as array:
        array.rebuild()
    with opened(array.path) as array:
        assert_sound(array, contents[kept])


def test_create_refuses_existing_members_under_any_name(make):
    array = make("5:3")
    fill(array)
    array.close()
    for number in range(3):
        (array.path / f"disk-{number}.img").rename(array.path / f"backup{number}")
    before = snapshot(array.path)
    with pytest.raises(NestraidError, match="already holds"):
        Array.create(array.path, "6", "1M")
    assert snapshot(array.path) == before


def test_a_members_place_comes_from_its_superblock(make):
    array = make("5x5")
    content = fill(array)
    array.close()
    paths = sorted(array.path.glob("*.img"))
    for old, new in zip(paths, [array.path / "odd name", *paths], strict=False):
        old.rename(new)
    with opened(array.path) as array:
        assert_sound(array, content)
        array.fail("1.1")
        array.replace("1.1")
        array.rebuild()
    with opened(array.path) as array:
        assert_sound(array, content)


def test_a_foreign_member_is_recognised_and_kept(make):
    array, other = make("5:3"), make("5:3")
    content = fill(array)
    fill(other, seed=5)
    array.close()
    other.close()
    foreign = (other.path / "disk-1.img").read_bytes()
    (array.path / "disk-1.img").write_bytes(foreign)
    with opened(array.path) as array:
        assert states(array) == {"1": "foreign"}
        array.replace("1")
        array.rebuild()
        assert_sound(array, content)
    assert (array.path / "disk-1.img.aside-1").read_bytes() == foreign


@pytest.mark.parametrize("keep", [0, 100, (1 << 20) + 5 * CHUNK + 7])
@pytest.mark.parametrize("while_open", [False, True])
def test_a_short_member_is_an_erasure_and_never_zeros(make, keep, while_open):
    array = make("5:3")
    content = fill(array)
    if not while_open:
        array.close()
    os.truncate(array.path / "disk-1.img", keep)
    with array if while_open else opened(array.path) as array:
        put(array, content, array.size - 3 * CHUNK, 3 * CHUNK)
        assert whole(array) == content
        assert states(array) == {"1": "truncated"}
        os.truncate(array.path / "disk-2.img", 1 << 20)
        assert lost_of(array, content)


def test_a_deleted_member_is_noticed_while_open(make):
    environment = stepped()
    array = make("5:3", environment=environment)
    (array.path / "disk-2.img").unlink()
    environment.clock.seconds += 10
    array.tick()
    assert states(array) == {"2": "failed"}


@pytest.mark.parametrize("copy", COPIES)
def test_one_damaged_copy_of_every_superblock_is_mended(make, copy):
    array = make("5:3")
    content = fill(array)
    for damaged in (copy, sum(COPIES) - copy):
        array.close()
        for path in array.path.glob("*.img"):
            flip(path, damaged + 30)
        array = opened(array.path)
        assert_sound(array, content)
    array.close()


def rewrite_superblocks(path, change):
    """Change the version or body of both copies, and make their checksums right."""
    with path.open("r+b") as file:
        for offset in COPIES:
            version, length = struct.unpack("<II", os.pread(file.fileno(), 8, offset + 12))
            version, body = change(version, os.pread(file.fileno(), length, offset + 20))
            tail = struct.pack("<II", version, len(body)) + body
            os.pwrite(file.fileno(), struct.pack("<I", zlib.crc32(tail)) + tail, offset + 8)


def test_a_newer_format_is_refused_by_name(make):
    array = make("5:3")
    array.close()
    rewrite_superblocks(array.path / "disk-1.img", lambda _, body: (99, body))
    with pytest.raises(NestraidError, match=r"disk-1\.img has format version 99"):
        opened(array.path)


@settings(max_examples=150)
@given(
    damage=st.lists(st.tuples(st.integers(0, 2), st.sampled_from(COPIES), st.integers(0, 400), st.integers(1, 64)))
)
def test_damaged_superblocks_give_right_bytes_or_a_message(make, damage):
    array = make("5:3", stripes=3)
    content = fill(array)
    array.close()
    for disk, copy, offset, length in damage:
        flip(array.path / f"disk-{disk}.img", copy + offset, length)
    try:
        stopped_status(array.path)
        array = opened(array.path)
    except NestraidError as error:
        assert "superblocks are damaged" in str(error)  # noqa: PT017
    else:
        with array:
            assert lost_of(array, content) == array.status().lost


ANYTHING = (
    st.sampled_from([None, -1, 0, 1, 2**62])
    | st.integers(-2, 2**63 - 1)
    | st.text(max_size=4)
    | st.lists(st.integers(-1, 2**40), max_size=3)
)


@settings(max_examples=400)
@given(data=st.data(), value=ANYTHING)
def test_nonsense_under_a_right_checksum_gives_a_message(make, data, value):
    array = make("5:3", stripes=3, spares=1)
    array.fail("0", "1")
    array.close()
    with (array.path / "disk-2.img").open("rb") as file:
        head = file.read(4096)
    body = msgspec.msgpack.decode(head[20 : 20 + struct.unpack_from("<I", head, 16)[0]])
    record = msgspec.msgpack.decode(zlib.decompress(body["record"]))
    table = data.draw(st.sampled_from([body["config"], record, record["slots"], record["slots"]["1"]]))
    table[data.draw(st.sampled_from([*sorted(table), "stale", "defects"]))] = value
    body["record"] = zlib.compress(msgspec.msgpack.encode(record))
    for name in ("disk-0.img", "disk-1.img"):
        (array.path / name).unlink()
    rewrite_superblocks(array.path / "disk-2.img", lambda version, _: (version, msgspec.msgpack.encode(body)))
    try:
        stopped_status(array.path)
        with opened(array.path) as array:
            assert array.status().state == "failed"
    except NestraidError as error:
        assert len(str(error).splitlines()) <= 2  # noqa: PT017


@pytest.mark.parametrize("options", [{}, {"checksums": True}, {"consistency": "journal"}], ids=str)
def test_a_full_host_goes_to_the_caller_and_fails_no_member(tmp_path, options):
    with kernel_mount("-t", "tmpfs", "-o", "size=6M", "tmpfs", tmp_path):
        (tmp_path / "ballast").write_bytes(bytes(1 << 20))
        with Array.create(tmp_path / "array", "5x5", "8M", environment=stepped(), **options) as array:
            content, piece = bytearray(array.size), 50_000
            with pytest.raises(OSError) as error:  # noqa: PT011, PT012
                for offset in range(0, array.size, piece):
                    array.write(offset, data := noise(piece, offset))
                    content[offset : offset + piece] = data
            assert error.value.errno == errno.ENOSPC
            assert array.read(0, offset) == content[:offset]
            content[offset : offset + piece] = array.read(offset, piece)
            array.flush()
            assert_sound(array, content)
            with reopened(array) as array:
                (tmp_path / "ballast").unlink()
                put(array, content, offset, piece)
                assert_sound(array, content)
