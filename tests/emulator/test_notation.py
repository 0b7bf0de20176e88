import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nestraid import UsageError
from nestraid.layout.notation import parse
from nestraid.ranges import Ranges
from nestraid.units import parse_duration, parse_size


@pytest.mark.parametrize(
    ("text", "canonical"),
    [
        ("6:8", "raid6:8"),
        ("RAID 5DP", "raid6:4"),
        ("rs:10+4", "rs:10+4"),
        ("60:6x2", "raid0:2(raid6:6)"),
        ("GRAID660:4x5x2", "raid0:2(raid6:5(raid6:4))"),
        ("1/0:2x4", "raid0:4(raid1:2)"),
        ("10", "raid0:2(raid1:2)"),
        ("0+1", "raid1:2(raid0:2)"),
        ("5+1", "raid1:2(raid5:3)"),
        ("HiRAID 5×1", "raid5:3(raid1:2)"),
        ("5x5:3x4", "raid5:3(raid5:4)"),
        ("1x5x5", "raid1:2(raid5:3(raid5:3))"),
        ("0x5", "raid0:2(raid5:3)"),
        ("50", "raid0:2(raid5:3)"),
        ("raid0(raid6:4 raid6:6)", "raid0(raid6:4 raid6:6)"),
        ("raid0(raid6:4 raid6:4)", "raid0:2(raid6:4)"),
        ("raid5:4,rotation=right-asymmetric", "raid5:4,rotation=right-asymmetric"),
    ],
)
def test_every_form_has_one_canonical_form(text, canonical):
    assert str(parse(text)) == canonical
    assert parse(canonical) == parse(text)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "a group is missing"),
        ("raid9", "lists the kinds"),
        ("banana", "no kind of group"),
        ("5:2", "at least 3"),
        ("60:6", "each level takes one width"),
        ("rs:10", "rs:10\\+4"),
        ("rs:300+2", "at most 257"),
        ("raid0:3(raid5 raid6)", "lists 2 members"),
        ("raid0(raid5", "'\\)' is missing"),
        ("5,rotation=up", "left-symmetric"),
        ("0,rotation=left-symmetric", "no option"),
        ("0" * 40, "deeper"),
    ],
)
def test_a_wrong_layout_names_its_cause(text, cause):
    with pytest.raises(UsageError, match=cause):
        parse(text)


@given(st.text("raids0123456789x×:+/(),= ", max_size=20) | st.text(max_size=10))
def test_any_text_parses_to_a_fixed_point_or_is_refused(text):
    with contextlib.suppress(UsageError):
        shape = parse(text)
        assert str(parse(str(shape))) == str(shape)


def test_units():
    assert [parse_size(size) for size in ("64M", "64MiB", "750GB", "1.5k", 7)] == [2**26, 2**26, 750e9, 1536, 7]
    assert [parse_duration(time) for time in ("36h", "1d", "1y", "20ms")] == [129600, 86400, 8760 * 3600, 0.02]
    for wrong in ("", "-1", "1.5", "64X", "nan", 1.5, None):
        with pytest.raises(UsageError):
            parse_size(wrong)


PAIRS = st.lists(st.tuples(st.integers(0, 40), st.integers(0, 40)), max_size=6)


@given(PAIRS, PAIRS, st.integers(0, 40), st.integers(0, 40))
def test_ranges_behave_like_sets(left, right, start, end):
    def points(pairs):
        return {point for first, last in pairs for point in range(first, last)}

    a, b, span = Ranges.of(left), Ranges.of(right), set(range(start, end))
    assert points(a | b) == points(left) | points(right)
    assert points(a - b) == points(left) - points(right)
    assert points(a.plus(start, end)) == points(left) | span
    assert points(a.minus(start, end)) == points(left) - span
    assert points(a.within(start, end)) == points(left) & span
    assert points(a.coarsened(2)) >= points(left)
