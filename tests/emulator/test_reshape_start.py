"""What may come between the wish for a reshape and its first window."""

import concurrent.futures

import pytest

from nestraid import NestraidError, PowerCut
from nestraid.array import session_of
from nestraid.reshape import course
from reshaping import grown
from support import CHUNK, assert_sound, fill, states, whole


def while_the_new_half_is_made(monkeypatch, action):
    """Act when the new files exist, and the array knows nothing of them yet."""
    assemble = course.assemble

    def acting(*arguments):
        action()
        return assemble(*arguments)

    monkeypatch.setattr(course, "assemble", acting)


@pytest.mark.parametrize(("layout", "name"), [("6:6", "1"), ("5x5:3x3", "0.1")])
def test_a_disk_that_fails_meanwhile_stays_out(make, monkeypatch, layout, name):
    array = make("5:4")
    content = fill(array)
    while_the_new_half_is_made(monkeypatch, lambda: array.fail("1"))
    array.reshape(layout)
    assert states(array) == {name: "failed"} and whole(array) == grown(array, content)


def test_a_spare_that_steps_in_meanwhile_is_used_up(make, monkeypatch):
    array = make("5:4", spares=1)
    content = fill(array)
    while_the_new_half_is_made(monkeypatch, lambda: array.fail("1"))
    array.reshape("6:6")
    array.rebuild()
    assert [spare.state for spare in array.status().spares] == ["used"]
    assert_sound(array, grown(array, content))


def test_a_fail_that_the_start_overtakes_reaches_both_halves(make, monkeypatch):
    array = make("5:4")
    content, fail = fill(array), session_of(array).fail
    monkeypatch.setattr(session_of(array), "fail", lambda nodes: (array.reshape("6:6", wait=False), fail(nodes)))
    array.fail("1")
    array.reshape("6:6")
    assert states(array) == {"1": "failed"} and whole(array) == grown(array, content)


@pytest.mark.parametrize("change", ["add_spares", "remove_spares"])
def test_a_change_of_spares_meanwhile_is_refused(make, monkeypatch, change):
    array, calls = make("5:4", spares=1), []
    with concurrent.futures.ThreadPoolExecutor(1) as other:

        def call():
            calls.append(other.submit(getattr(array, change), 1))
            concurrent.futures.wait(calls, timeout=0.1)

        while_the_new_half_is_made(monkeypatch, call)
        array.reshape("6:6", wait=False)
    with pytest.raises(NestraidError, match="being reshaped"):
        calls[0].result()
    array.reshape("6:6")
    assert [spare.state for spare in array.status().spares] == ["spare"]


def test_the_power_comes_back_after_a_cut_that_only_the_old_half_saw(make, monkeypatch):
    array = make("5:4")
    content, old = fill(array), session_of(array)

    def cut_before_joining(*sides):
        monkeypatch.undo()
        array.inject("array", "power-cut")
        old.board.join(*sides)

    monkeypatch.setattr(old.board, "join", cut_before_joining)
    with pytest.raises(PowerCut):
        array.reshape("6:6")
    assert not array.running
    array.power_on()
    assert whole(array) == content
    array.reshape("6:6")
    assert_sound(array, grown(array, content))


def test_a_bad_sector_in_the_part_to_cut_off_needs_the_size(make):
    array = make("0:4")
    content = fill(array)[: array.size // 2]
    array.trim(len(content), len(content))
    array.write(array.size - CHUNK, b"x" * CHUNK)
    array.inject("array", "latent", offset=array.size - CHUNK)
    with pytest.raises(NestraidError, match=r"(?s)cannot be read to see whether it is all zeros.*--size"):
        array.reshape("0:2")
    assert array.status().lost_bytes
    with pytest.raises(NestraidError, match="has lost data"):
        array.reshape("0:5", size=array.size // 4 * 5)
    array.reshape("0:2", size=len(content))
    assert_sound(array, content)
