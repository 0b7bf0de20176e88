"""Faults that are aimed at the array's own offsets, and flaky cycles."""

import pytest

from nestraid import DataLoss, UsageError
from nestraid.array import backend_of
from support import CHUNK, assert_sound, fill, lost_of, put, states, stepped


@pytest.mark.parametrize(("layout", "holders"), [("1:3", 3), ("5:4", 2), ("6:5", 3), ("10:4", 2), ("5x5:3x3", 4)])
def test_data_is_lost_when_all_its_copies_are_hit_and_no_sooner(make, layout, holders):
    array = make(layout)
    content, offset = fill(array), 7 * CHUNK
    array.inject("array", "latent", offset=offset, copies=holders - 1)
    assert lost_of(array, content) == []
    array.inject("array", "latent", offset=offset, copies=holders)
    assert lost_of(array, content) == [(offset, CHUNK)]
    with pytest.raises(UsageError, match=f"at most {holders}"):
        array.inject("array", "latent", offset=offset, copies=holders + 1)


def test_copies_stay_within_the_node_and_extents_name_several_ranges(make):
    array = make("5x5:3x3")
    content = fill(array)
    array.inject("1", "latent", copies=2)
    assert lost_of(array, content) == []
    array.inject("array", "latent", extents=[(2 * CHUNK, CHUNK), (40 * CHUNK, CHUNK)], copies=4)
    assert lost_of(array, content) == [(2 * CHUNK, CHUNK), (40 * CHUNK, CHUNK)]


@pytest.mark.parametrize(
    ("node", "options", "message"),
    [
        ("1", {"copies": 2}, "is one disk"),
        ("array", {"copies": 0}, "from 1 up"),
        ("array", {"extents": []}, "cannot reach"),
        ("array", {"extents": [(-1, 2)]}, "cannot reach"),
        ("array", {"extents": [(0, 1)], "offset": 0}, "either"),
        ("array", {"file": "a"}, "mounted array"),
        ("1", {"up": "1s"}, "both up and down"),
        ("1", {"up": "1s", "down": 0}, "longer than 0"),
    ],
)
def test_a_bad_aim_is_refused(make, node, options, message):
    array = make("5:3")
    with pytest.raises(UsageError, match=message):
        array.inject(node, "transient", **options)
    assert array.faults() == []


def test_a_flaky_cycle_strikes_only_while_it_is_down(make):
    array = make("0:2", environment=(environment := stepped()))
    content, failing = fill(array), []
    array.inject("array", "transient", up="3s", down="2s")
    for second in range(10):
        environment.clock.seconds = second + 0.5
        try:
            assert array.read(0, 8) == content[:8]
        except DataLoss:
            failing.append(second)
    assert failing == [3, 4, 8, 9]


def test_a_flaky_dropout_leaves_returns_and_catches_up_again_and_again(make):
    array = make("5:3", environment=(environment := stepped()))
    content, away = fill(array), []
    array.inject("1", "dropout", up="2s", down="1s")
    for second in range(7):
        environment.clock.seconds = second + 0.5
        while backend_of(array).tick():
            pass
        away += [second] * (states(array) == {"1": "missing"})
        put(array, content, second * CHUNK, 3 * CHUNK, seed=second)
    assert away == [2, 5]
    assert_sound(array, content)
