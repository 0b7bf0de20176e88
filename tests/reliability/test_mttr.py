import math
import random

import pytest

from nestraid import UsageError
from nestraid_reliability.mttr import Timing, fit
from nestraid_reliability.timings import read_timings
from support import ROOT, nestraid_json

THESIS = ROOT / "examples" / "thesis-timings.csv"
HEADER = "disks,check_disks,disk_size,media_rate,priority,seconds\n"


def test_the_thesis_two_timings():
    true, slipped = (nestraid_json("mttr", "fit", THESIS, *more) for more in ((), ("--thesis-units",)))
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
        (HEADER + "16,2,750GB,3Gb/s,0.2,5", "unit that does not fit"),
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
