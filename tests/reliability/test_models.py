import functools
import math
from fractions import Fraction

import pytest

from nestraid import Array, UsageError
from nestraid.layout.notation import parse
from nestraid.layout.survival import survivors
from nestraid_reliability.assumptions import YEAR, Assumptions
from nestraid_reliability.models import counting, strings
from nestraid_reliability.mttdl import MODELS, mttdl
from support import in_process, in_process_json, nestraid


def answer(layout, model="markov", **given):
    return mttdl(parse(layout), Assumptions(**given), model, lambda function, tasks: list(map(function, tasks)))


def exact_mttdl(layout, mttf, mttr):
    """Baek's matrix in rational numbers, solved by plain elimination."""
    disks, counts = parse(layout).disks, survivors(parse(layout)).counts
    safe = [Fraction(count, math.comb(disks, k)) for k, count in enumerate(counts)]
    rows = [[Fraction(0)] * len(safe) + [Fraction(1)] for _ in safe]
    for k, row in enumerate(rows):
        row[k] = Fraction(disks - k, mttf) + Fraction(k, mttr)
        if k:
            row[k - 1] = -Fraction(k, mttr)
        if k + 1 < len(safe):
            row[k + 1] = -Fraction(disks - k, mttf) * safe[k + 1] / safe[k]
    for k in reversed(range(1, len(safe))):
        rows[k - 1] = [a - b * rows[k - 1][k] / rows[k][k] for a, b in zip(rows[k - 1], rows[k], strict=True)]
    return rows[0][-1] / rows[0][0]


@pytest.mark.parametrize("layout", ["0:4", "5:8", "8:12", "1/0:2x8", "5x5:4x4", "660", "66:6x6", "weaver:8,t=3"])
@pytest.mark.parametrize(("mttf", "mttr"), [(10**6, 1), (1000, 500)])
def test_markov_agrees_with_rational_arithmetic(layout, mttf, mttr):
    hours = answer(layout, mttf=mttf, mttr=mttr)["mttdl_hours"]
    assert hours == pytest.approx(exact_mttdl(layout, mttf, mttr), rel=1e-12)


def test_the_closed_form_is_the_limit_of_the_chain():
    for layout in ("6:8", "7:9", "5x5", "660:11x19x16", "raid0(5:4 6:6)", "chained:8"):
        for repair in ("parallel", "single"):
            chain, closed = (answer(layout, m, mttf=1e9, mttr=1, repair=repair) for m in ("markov", "closed-form"))
            assert closed["mttdl_hours"] == pytest.approx(chain["mttdl_hours"], rel=1e-4)
            assert closed["loss_probability"] == pytest.approx(chain["loss_probability"], rel=1e-3, abs=0)


def test_a_mission_shorter_than_a_repair_is_as_without_repair():
    chain, bare = (
        answer("6:8", m, mttf=1e6, mission=1, **more) for m, more in (("markov", {"mttr": 1e7}), ("no-repair", {}))
    )
    assert chain["loss_probability"] == pytest.approx(bare["loss_probability"], rel=1e-5, abs=0)
    assert bare["loss_probability"] == pytest.approx(56e-18, rel=1e-4, abs=0)


def test_performability_of_a_mirror():
    """Two disks serve for half a lifetime, and then one for a whole one."""
    details = answer("1:2", "no-repair", mttf=10, iops=5)["details"]
    assert (details["lifetimes"], details["performability"]) == ("3/2", pytest.approx(2 * 10 * 3600 * 5))


def test_mcdonalds_terms_for_raid_6_and_mirrored_stripes():
    given = {"mttf": 4e5, "mttr": 10, "disk_size": 1e12, "ber": 1e-15}
    details, bad = answer("6:10", "graid", **given)["details"], -math.expm1(-8 * 8e12 * 1e-15)
    assert details["independent_hours"] == pytest.approx(4e5**3 / (10 * 9 * 8 * 100))
    assert details["correlated_hours"] == pytest.approx(details["independent_hours"] / 1000)
    assert details["unreadable_hours"] == pytest.approx(4e5**2 / (10 * 10 * 9 * bad * 10))
    assert answer("0+1:4x2", "graid", **given)["details"]["correlated_hours"] == pytest.approx(
        4e5**2 / (5 * 64 * 10)
    )


def test_thomasians_controller_cases():
    def hours(case):
        given = {"mttf": 1e5, "mttr": 10, "strings": "none", "controllers": case, "controller_mttf": 1e6}
        return answer("1:2", "strings", **given)["mttdl_hours"]

    assert hours("shared") == pytest.approx(1 / (1e-6 + 2e-9), rel=1e-3)
    assert hours("dedicated") == pytest.approx(1 / (2 * 1.1e-5**2 * 10), rel=1e-3)
    assert hours("crossed") == pytest.approx(1 / (2e-9 + 2e-11), rel=1e-3)


def test_reproduce(tmp_path, monkeypatch):
    monkeypatch.setattr(strings, "_SAMPLES", 50)  # No value that is checked here rests on the sample.
    monkeypatch.setattr(strings, "_survival", functools.cache(strings._survival.__wrapped__))
    values = in_process_json("reproduce", "--report", tmp_path / "r.html")["values"]
    ours = {value["what"]: value["ours"] for value in values}
    for what, checked, tolerance in [
        ("5x5:11x11, days", 7.48105e9, 1e-6),
        ("RAID 5 on 101 disks, days", 7144.89, 1e-6),
        ("their ratio", 1.047e6, 1e-4),
        ("y on 16 disks, thesis units", 0.07997, 1e-4),
        ("y on 23 disks, thesis units", 0.08018, 1e-4),
        ("y on 16 disks, true bytes", 0.07489, 1e-4),
        ("y on 23 disks, true bytes", 0.07680, 1e-4),
        ("660 at 1 PiB, hours", 3.374e23, 2e-4),
        ("case 4 with its three-disk group, hours", 2.61e8, 2e-3),
        *(
            (f"Table 2, case {number}, hours", hours, 3e-3)
            for number, hours in enumerate((2.64e9, 6.19e6, 6.87e7, 2.64e8, 8.14e9, 1.07e12, 3.25e8, 4.27e10), 1)
        ),
        # The checked values of these six are first-order estimates.
        ("4A without string failures, Table 1's rates, years", 0.7, 0.2),
        ("4B without string failures, Table 1's rates, years", 7, 0.05),
        ("4D without string failures, Table 1's rates, years", 680, 0.01),
        ("4A without string failures, disk and essential rates a tenth, years", 71, 0.03),
        ("4B without string failures, disk and essential rates a tenth, years", 676, 0.01),
        ("4D without string failures, disk and essential rates a tenth, years", 11300, 0.01),
    ]:
        assert ours[what] == pytest.approx(checked, rel=tolerance), what
    corrected = {
        "LSI, MTTDL in lifetimes": "82/105",
        "RAID 7, MTTDL in lifetimes": "533/840",
        "Weaver(4,2,2), MTTDL in lifetimes": "13/12",
        "Weaver(8,3,3), MTTDL in lifetimes": "653/840",
        "dual B-code, MTTDL in lifetimes": "29/20",
        "group rotate, leading term": "16 ε^2",
        "SSPiRAL(4+4,3), leading term": "14 ε^4",
        "the same, decoding across levels": 477,
    }
    assert {what: ours[what] for what in corrected} == corrected
    for value in values:
        if value["what"].startswith(("Table 17", "Table 18", "Figure 39")) or (
            value["paper"] in ("Baek", "Thomasian")
            and value["printed"]
            and not value["note"]
            and "ratio" not in value["what"]
        ):
            assert value["ours"] == value["printed"]
        elif value["note"].startswith("by equation"):
            assert value["ours"] == pytest.approx(value["printed"], rel=1e-9)
    assert (tmp_path / "r.html").read_text().count("<img") == 4 + 1 + 4


def test_the_plan_for_100_eib(tmp_path):
    designs = in_process_json("plan", "100EiB", "--thesis-units", "--report", tmp_path / "r.html")["designs"]
    assert [(d["level"], d["disks"]) for d in designs if d["recommended"]] == [
        ("560", 349536240),
        ("650", 366797280),
        ("660", 388373520),
    ]
    assert (tmp_path / "r.html").read_text().count("<img") == 8
    assert [d["level"] for d in in_process_json("plan", "1PiB", "--level", "6x")["designs"]] == ["60", "65", "66"]


def test_a_found_design_can_be_created_and_meets_its_target(scratch):
    figures = "--disk-size", "20TB", "--afr", "2%", "--media-rate", "250MB/s", "--ber", 1e-15, "--priority", 0.5
    found = in_process_json("plan", "1PB", "--nines", 8, *figures)["found"]
    assert [each["disks"] for each in found] == sorted(each["disks"] for each in found)
    status = in_process_json(
        "create", scratch, found[0]["layout"], *found[0]["options"].split(), "--disk-size", "20GB"
    )
    assert (status["size"] > 0.999e12, len(status["members"] + status["spares"])) == (True, found[0]["disks"])
    hours = in_process_json("mttdl", scratch, "--model", "graid", *figures)["details"]["summed_hours"]
    assert hours == pytest.approx(found[0]["mttdl_hours"])
    assert hours > 1e8 * YEAR


def test_measure_fit_and_mttdl_in_a_row(scratch, monkeypatch):
    monkeypatch.chdir(scratch)
    sweep = "--widths 4,5,6,8,10,12 --repeats 1 --disk-size 2M --drive nvme --bus 1GB/s --dir ."
    in_process("mttr", "measure", *sweep.split(), "--groups", "")
    (scratch / "law.json").write_text(in_process("mttr", "fit", scratch / "mttr-timings.csv", "--json"))
    Array.create(scratch / "array", "6:10", "10GB").close()
    for law in ("law.json", "mttr-timings.csv"):
        near, far = in_process_json(
            "mttdl", "array", "6:60", "--afr", "1%", "--mttr-from", law, "--disk-size", "10TB"
        )["layouts"]
        assert near["mttr_hours"] == pytest.approx(9 * 10e12 / 1e9 / 3600, rel=0.1)
        assert (near["warnings"], "fitted on 2 to 10" in far["warnings"][0]) == ([], True)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("mttdl 5 --mttf 0 --mttr 1h", "mttf must be from"),
        ("mttdl 5 --mttf 1e6 --mttr -1h", "not a duration"),
        ("mttdl 5 --mttf nan --mttr 1h", "not a duration"),
        ("mttdl 5 --afr 150% --mttr 1h", "below 100%"),
        ("mttdl 5 --mttf 1e6", "give --mttr"),
        ("mttdl 5 --mttf 1e6 --mttr 1 --model magic", "markov, no-repair"),
        ("mttdl lsi:8 --mttf 1e6 --mttr 1 --model graid", "has no lsi"),
        ("plan 0", "capacity must be"),
        ("plan 1PiB --disk-size 0", "disk-size must be"),
        ("plan 1PiB --exponent inf", "exponent must be"),
        ("plan 1PiB --level 7x", "no level"),
        ("plan 1PiB --nines -3", "nines must be"),
    ],
)
def test_absurd_input_is_refused(arguments, cause):
    with pytest.raises(UsageError, match=cause):
        in_process(*arguments.split())


def test_a_refusal_exits_with_2():
    assert "is not a share" in nestraid("mttdl", 5, "--mttf", 1e6, "--priority", "nan", status=2).stderr


@pytest.mark.parametrize(
    ("model", "more"),
    [("markov", "--ber 1e-15"), ("simulate", "--precision 30%"), *((name, "") for name in list(MODELS)[1:-1])],
)
def test_the_text_puts_each_detail_of_a_model_in_words(model, more):
    arguments = f"mttdl 6:6 --mttf 1e5 --mttr 1d --disk-size 1TB --model {model} {more}".split()
    text, details = in_process(*arguments), in_process_json(*arguments)["details"]
    for value in details.values():
        assert isinstance(value, dict) or (f"{value:.4g}" if isinstance(value, float) else str(value)) in text
    assert details


@pytest.mark.parametrize("model", [model for model in MODELS if model != "simulate"])
@pytest.mark.parametrize(("mttf", "mttr"), [(1e15, 1e-6), (1e-6, 1e15), (1, 1)])
@pytest.mark.parametrize("layout", ["0:2", "1:40", "66"])
def test_extreme_input_gives_finite_figures(model, mttf, mttr, layout):
    result = answer(layout, model, mttf=mttf, mttr=mttr, disk_size=1e12)
    assert 0 < result["mttdl_hours"] < math.inf
    assert (0 < result["loss_probability"] <= 1, math.isfinite(result["nines"])) == (True, True)


def test_a_model_says_where_it_does_not_hold():
    assert "breaks down" in answer("5:20", "graid", mttf=1e3, mttr=10, disk_size=1e12)["warnings"][0]
    assert "no account of --weibull" in answer("5", "closed-form", mttf=1e6, mttr=1, weibull=2)["warnings"][0]
    assert counting.raid5_reliability(5, 100, 1, 0) == 1
