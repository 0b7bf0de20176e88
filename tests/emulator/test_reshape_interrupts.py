"""Ctrl-C at any line of a reshape, or of restriping."""

import itertools
import os
import shutil

import pytest

from nestraid import Array
from reshaping import grown
from support import assert_sound, fill, interrupted_at, put, stepped, whole

STRIDE = int(os.environ.get("NESTRAID_TEST_LINE_STRIDE", "211"))


@pytest.mark.parametrize("work", ["reshape", "restripe"])
def test_an_interrupt_loses_nothing_and_the_work_can_go_on(make, work):
    for line in itertools.count(1, STRIDE):
        array = make("5:3", stripes=2, on_failure="restripe" if work == "restripe" else None)
        content = fill(array)
        if work == "restripe":
            array.fail("1")
        call = array.rebuild if work == "restripe" else lambda array=array: array.reshape("5:4")
        if not interrupted_at(line, call):
            break
        put(array, content, 100, len(content) - 200)
        array.flush()
        killed = shutil.copytree(array.path, array.path.with_name("killed"))
        with Array.open(killed, force=True, environment=stepped()) as after:
            assert whole(after)[: len(content)] == content, line
        call()
        assert_sound(array, grown(array, content))
        array.close()
        for path in (killed, array.path):
            shutil.rmtree(path)
    assert line > 500
