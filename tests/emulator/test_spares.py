"""Hot spares that come and go while the array runs."""

import pytest

from nestraid import UsageError
from reshaping import names_in, versions
from support import assert_sound, fill, reopened, states


def spares(array):
    return {spare.node: spare.state for spare in array.status().spares}


def test_an_added_spare_steps_in_at_once_or_later_also_after_a_restart(make):
    array = make("6:5")
    content = fill(array)
    array.fail("1")
    assert array.add_spares(2) == ["s0", "s1"]
    assert (states(array), spares(array)) == ({"1": "rebuilding"}, {"s0": "used", "s1": "spare"})
    with reopened(array) as array:
        array.fail("3")
        array.finish_rebuild()
        assert_sound(array, content)
        assert array.add_spares(1) == ["s0"]


def test_removing_deletes_the_files_and_goes_back_to_format_1(make):
    array = make("5x5:3x3", spares=1)
    before = names_in(array.path)
    assert array.add_spares(1) == ["0.s1", "1.s1", "2.s1"]
    assert versions(array.path) == {2}
    assert array.remove_spares(1) == ["0.s1", "1.s1", "2.s1"]
    assert (names_in(array.path), versions(array.path)) == (before, {1})
    array.remove_spares(1, "1")
    with reopened(array) as array:
        array.fail("1.0")
        assert (states(array), spares(array)) == ({"1.0": "failed"}, {"0.s0": "spare", "2.s0": "spare"})
        array.add_spares(1, "1")
        assert states(array) == {"1.0": "rebuilding"}


def test_an_added_spare_fails_with_its_group_and_lasts_through_a_reshape(make):
    array = make("5:4")
    array.add_spares(2)
    array.fail("s1")
    array.reshape("6:6")
    assert spares(array) == {"s0": "spare"}
    array.add_spares(1)
    array.inject("array", "dead")
    assert set(spares(array).values()) == {"failed"}


@pytest.mark.parametrize(
    ("call", "arguments", "message"),
    [
        ("add_spares", (0,), "from 1 to 64"),
        ("add_spares", (64,), "has 1 already"),
        ("add_spares", (1, "0.1"), "is a disk"),
        ("add_spares", (1, "7"), "no node"),
        ("remove_spares", (2,), "cannot be removed"),
    ],
)
def test_wrong_requests_change_nothing(make, call, arguments, message):
    array = make("5x5:3x3", spares=1)
    before = names_in(array.path)
    with pytest.raises(UsageError, match=message):
        getattr(array, call)(*arguments)
    assert names_in(array.path) == before
