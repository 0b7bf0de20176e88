import random

import pytest

from nestraid import Array, UsageError
from support import K, assert_sound, fill, put, whole


def used(array):
    return sum(path.stat().st_blocks * 512 for path in array.path.glob("*.img"))


@pytest.mark.parametrize("layout", ["5x5", "6:5", "1/0", "raid3:3", "raid0(raid5:3 raid5:4)", "lsi:6"])
@pytest.mark.parametrize("options", [{}, {"checksums": True, "consistency": "journal"}])
def test_trim_gives_zeros_and_keeps_the_checks_right(make, layout, options):
    array, rng = make(layout, **options), random.Random(0)
    content = fill(array)
    for number in range(20):
        if number == 10:
            array.fail(node := array.status().members[1].node)
        length = rng.randrange((offset := rng.randrange(array.size)), array.size) - offset
        array.trim(offset, length, keep_space=number % 3 == 0)
        content[offset : offset + length] = bytes(length)
        assert whole(array) == content
        put(array, content, rng.randrange(array.size // 2), rng.randrange(array.size // 2), number)
    array.replace(node)
    array.rebuild()
    assert_sound(array, content)


def test_trim_frees_the_space_of_data_and_checks(make):
    array = make("660", chunk=64 * K)
    array.write(0, b"x")
    empty = used(array)
    fill(array)
    full = used(array)
    array.trim(0, array.size, keep_space=True)
    assert used(array) == full > 32 * 24 * 64 * K
    array.trim(0, array.size)
    assert used(array) <= empty
    with pytest.raises(UsageError, match="within"):
        array.trim(1, array.size)


def test_trimming_a_huge_empty_array_writes_next_to_nothing(scratch):
    with Array.create(scratch / "a", "6", "1TB") as array:
        array.write(array.size // 2, b"x")
        array.trim(0, array.size)
        assert array.read(array.size // 2, 1) == b"\0"
        assert sum(member.bytes_written for member in array.status().members) < 100 * K * K
