import math
import random

import msgspec
import pytest

from nestraid import NestraidError, UsageError
from nestraid_reliability.mttr import Timing, fit
from nestraid_reliability.timings import load_fit, read_timings
from support import ROOT, in_process, in_process_json

THESIS = ROOT / "examples" / "thesis-timings.csv"
HEADER = "disks,check_disks,disk_size,media_rate,priority,seconds\n"


def test_the_thesis_two_timings():
    true, slipped = (in_process_json("mttr", "fit", THESIS, *more) for more in ((), ("--thesis-units",)))
    assert (round(true["exponent"], 3), round(slipped["exponent"], 3)) == (0.076, 0.080)
    assert (true["best_model"], "too few" in true["verdict"]) == (None, True)
    assert true["predictions"]["seconds"]["thesis"][0] == pytest.approx(20e12 / 300e6 * math.exp(0.32))


def noisy(law, rng, noise=0.05, repeats=3):
    widths = [2, 4, 6, 10, 14, 22, 30, 46] * repeats
    return [Timing(n + 2, 2, 1e9, 1e8, 0.5, 20 * law(n) * rng.lognormvariate(0, noise)) for n in widths]


def test_the_interval_covers_a_planted_exponent_95_times_in_100():
    rng = random.Random(1)
    fits = [fit(noisy(lambda n: math.exp(0.05 * n), rng)[::4]) for _ in range(1000)]
    assert 930 <= sum(low < 0.05 < high for low, high in (each.interval for each in fits)) <= 970


@pytest.mark.parametrize(
    ("name", "law"),
    [
        ("exponential", lambda n: math.exp(0.05 * n)),
        ("exponential-intercept", lambda n: 2 * math.exp(0.05 * n)),
        ("linear", lambda n: 1 + 0.2 * n),
        ("power", lambda n: 0.8 * n**0.5),
        ("flat", lambda n: 1.3),
        ("flat-linear", lambda n: max(1, n / 8)),
    ],
)
def test_the_planted_law_is_named(name, law):
    rng = random.Random(2)
    assert [fit(noisy(law, rng)).best_model for _ in range(10)].count(name) >= 8
    assert fit(noisy(law, rng, noise=0)).best_model == name


SHEET = (
    "My rebuilds;;;\r\n\r\nNote;Disks;Check Disks;DISK_SIZE;media-rate;Priority;Seconds\r\n"
    'ü;16;2;750 GB;300 MB/s;0,2;35666\r\n;;;;;;\r\n"a;b";23;2;7,5E+11;0,3GB/s;19 %;66 005,0\r\n'
)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_spreadsheets_file_gives_the_same_timings(tmp_path, encoding):
    (tmp_path / "t.csv").write_bytes(SHEET.encode(encoding))
    assert read_timings(tmp_path / "t.csv") == read_timings(THESIS)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("disks,seconds\n1,2", "missing: check_disks, disk_size"),
        (HEADER, "no timings"),
        (HEADER + "16,2,750GB,300MB/s,20,5", "row 2: priority is a share"),
        (HEADER + "16,2,750GB,300MB/s,0.2,0", "row 2: seconds must be above 0"),
        (HEADER + "\n16,2,750GB,300MB/s,0.2,nan", "row 3, seconds: 'nan' is not a number"),
        (HEADER + "16,2,750GB,,0.2,5", "row 2, media_rate: it is empty"),
        (HEADER + "16,2,750GB,3 apples,0.2,5", "media_rate: .* is not a rate"),
        (HEADER + "16 GB,2,750GB,300MB/s,0.2,5", "unit that does not fit"),
        (HEADER + "16,2,750GB,300,0.2,35666", r"at 300 B/s .* cannot be meant; .* media_rate \(MB/s\)"),
        (HEADER + "16,2,750,300MB/s,0.2,35666", "a disk of 750 B .* cannot be meant"),
        pytest.param(HEADER + "16,2,1GB,1GB/s,1,5\n" * 10_001, "more than 10,000 timings", id="many rows"),
        (HEADER + "2,2,750GB,300MB/s,0.2,5", "check_disks must be"),
        (HEADER + "16.5,2,750GB,300MB/s,0.2,5", "whole number"),
        (HEADER + '16,2,750GB,300MB/s,0.2,"35,666"', "decimal or a thousands mark"),
        (HEADER + "16,2,750GB,300MB/s,0.2,35,666", "more cells"),
    ],
)
def test_a_wrong_file_names_row_and_cause(tmp_path, text, cause):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(UsageError, match=cause):
        read_timings(tmp_path / "t.csv")


@pytest.mark.parametrize(
    "text",
    [
        "disks,check_disks,disk_size (GB),media_rate (MB/s),priority (%),seconds (min)\n16,2,750,300,20,600\n",
        "Disks;Check disks;Disk size [TB];Media rate in Gbit/s;Priority;Seconds [h]\n16;2;0,75;2,4;0,2;10\n",
        HEADER.replace("media_rate", "media_rate (GB/s)") + "16,2,750GB,2.4Gb/s,20%,36000\n",
    ],
)
def test_a_unit_stands_in_the_header_or_the_cell(tmp_path, text):
    (tmp_path / "t.csv").write_text(text)
    assert read_timings(tmp_path / "t.csv") == [Timing(16, 2, 750e9, 300e6, 0.2, 36000)]


@pytest.mark.parametrize("read", [read_timings, load_fit])
def test_a_huge_file_is_refused_unread(tmp_path, read):
    with (tmp_path / "huge").open("wb") as file:
        file.truncate(20 << 30)
    with pytest.raises(UsageError, match="may hold 4 MiB"):
        read(tmp_path / "huge")


def test_a_saved_law_loads_from_any_encoding_and_release(tmp_path):
    result, path = fit(noisy(lambda n: 1 + n, random.Random(0))), tmp_path / "law.json"
    path.write_text(msgspec.json.encode(result).decode(), "utf-16")
    assert load_fit(path) == result
    first = {
        key: value for key, value in msgspec.to_builtins(result).items() if key in result.__struct_fields__[:9]
    }
    path.write_bytes(msgspec.json.encode(first))
    assert load_fit(path).law == result.law
    path.write_bytes(msgspec.json.encode(first | {"best_model": "magic"}))
    with pytest.raises(NestraidError, match="is damaged"):
        load_fit(path)


def decisions(law, noise):
    """Return what 200 sets of ten timings are decided for, over 4 to 24 disks."""
    found = []
    for rng in map(random.Random, range(200)):
        timings = [
            Timing(n + 2, 2, 1e9, 1e8, 1, 10 * law(n) * rng.lognormvariate(0, noise))
            for n in [2, 6, 10, 14, 22] * 2
        ]
        result = fit(timings)
        assert ("fits best" in result.verdict) == result.decided
        found.append(result.best_model if result.decided else "")
    return found


@pytest.mark.parametrize(
    ("law", "right", "wrong"),
    [(lambda n: 1 + 0.2 * n, "linear", "exponential"), (lambda n: math.exp(0.08 * n), "exponential", "linear")],
)
def test_noise_decides_for_no_wrong_law_and_clean_timings_for_the_right_one(monkeypatch, law, right, wrong):
    monkeypatch.setattr("nestraid_reliability.mttr.bootstrap", lambda *_: [None] * 3)  # It decides nothing.
    assert sum(wrong in name for name in decisions(law, 0.25)) <= 10
    assert decisions(law, 0.01).count(right) >= 190


def test_the_intervals_of_floor_knee_and_slope_cover_the_planted_ones():
    rng = random.Random(3)
    fits = [fit(noisy(lambda n: max(1, n / 8), rng)) for _ in range(100)]
    for name, planted in (("floor", 1), ("knee", 8), ("slope", 1 / 8)):
        intervals = [getattr(each, name).interval for each in fits]
        assert sum(low <= planted <= high for low, high in intervals) >= 90
        assert sum(high - low for low, high in intervals) / len(fits) < 0.25 * planted


def test_the_page_marks_a_best_fit_only_where_it_is_decided(tmp_path):
    def page(noise):
        rows = noisy(lambda n: 1 + 0.2 * n, random.Random(1), noise, repeats=1)
        lines = [",".join(map(str, (*msgspec.structs.astuple(row), "my shelf"))) for row in rows]
        (tmp_path / "t.csv").write_text("\n".join([HEADER.strip() + ",hardware", *lines]))
        return in_process("mttr", "fit", tmp_path / "t.csv")

    clean, rough = page(0.01), page(0.4)
    assert all(text in clean for text in ("linear (best fit)", "my shelf", "n = 2 to 46", "a knee at", "Akaike"))
    assert ("best" in rough, "cannot tell the laws apart" in rough) == (False, True)
