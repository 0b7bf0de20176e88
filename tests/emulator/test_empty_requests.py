"""A request of no bytes moves none, wherever it is."""

from support import CHUNK, assert_sound, fill


def test_an_empty_request_beyond_the_first_member_of_a_concat(make):
    array = make("concat:2", stripes=2)
    content, memory = fill(array), bytearray(8 * CHUNK)
    nothing = memoryview(memory)[4 * CHUNK : 4 * CHUNK]
    for offset in (3 * CHUNK, array.size):
        array.read_into(offset, nothing)
        assert not any(memory)
        array.write(offset, nothing)
        assert array.read(offset, 0) == b""
    assert_sound(array, content)
