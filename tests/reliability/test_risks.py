"""Cases in which a simpler model misleads. All take 1.5% failures a year and a rebuild of one day."""

import dataclasses
import math
import shlex
import subprocess

import pytest

from nestraid import UsageError
from nestraid.layout.notation import parse
from nestraid_reliability.assumptions import YEAR, Assumptions
from nestraid_reliability.caveats import MODELS
from nestraid_reliability.mttdl import mttdl
from nestraid_reliability.papers import thesis_site
from support import in_process, in_process_json

MTTF = YEAR / 0.015
SECTORS = {"disk_size": 20e12, "ber": 1e-15}


def answer(layout, model="markov", **given):
    given = {"mttf": MTTF, "mttf_from_afr": True, "mttr": 24} | given
    return mttdl(parse(layout), Assumptions(**given), model, lambda function, tasks: list(map(function, tasks)))


def loss(layout, model="markov", **given):
    return answer(layout, model, **given, **{"precision": 0.2} if model == "simulate" else {})["loss_probability"]


def assert_near(found, expected, factor=1.5):
    assert expected / factor < found < expected * factor


@pytest.mark.parametrize(
    ("layout", "given", "right"),
    [
        ("6:12", {"weibull": 2}, 1.6e-7),
        ("5:8", {"spares": 1, "resupply": YEAR}, 3e-3),
        ("5:8", SECTORS, 0.33),
        # A group dies at 11 · 10 · MTTR / MTTF², and two of the 11 must be dead at once.
        ("5x5:11x11", {"group_mttr": 2400}, 110 * (110 * 24 / MTTF**2) ** 2 * 2400 * 5 * YEAR),
    ],
)
def test_the_chain_and_the_simulation_give_the_right_risk(layout, given, right):
    chain, simulated = loss(layout, **given), loss(layout, "simulate", **given)
    assert_near(chain, right, 1.3)
    assert_near(simulated, right, 1.3)
    assert_near(chain, simulated)


@pytest.mark.parametrize(
    ("layout", "given"),
    [
        ("6:12", {"weibull": 0.7}),
        ("6:12", SECTORS),
        ("chained:8", SECTORS),
        ("5x5:3x4", SECTORS),
        ("5x5:3x4", SECTORS | {"group_mttr": 500}),
        ("0+1:4x2", {"spares": 1, "resupply": YEAR}),
        ("declustered:20,data=4,checks=2,spares=1", SECTORS),
    ],
)
def test_they_agree_on_other_layouts(layout, given):
    assert_near(loss(layout, **given), loss(layout, "simulate", **given))


def test_a_yearly_rate_holds_over_the_mission_and_a_mean_life_stays_one():
    for shape in (0.5, 2):  # The first failure of two disks loses a stripe set.
        assert loss("0:2", weibull=shape) == pytest.approx(-math.expm1(-2 * 0.075), rel=1e-3)
    assert loss("6:12", weibull=2, mttf_from_afr=False) < 1e-10


def test_a_lost_group_is_rebuilt_by_equation_9_or_the_result_says_what_that_would_cost():
    baek = answer("5x5:11x11")
    assert baek["with_group_rebuild"]["group_mttr_hours"] == 100 * 24
    assert baek["with_group_rebuild"]["loss_probability"] > 100 * baek["loss_probability"]
    assert "equation 9" in baek["warnings"][0]
    derived = answer("5x5:11x11", mttr=None, disk_size=3.6e12, media_rate=1e8)
    assert (derived["group_mttr_hours"], derived["with_group_rebuild"]) == (pytest.approx(100 * 10), None)


def test_the_chance_of_loss_in_one_rebuild_and_the_availability():
    result = answer("5:3", disk_size=3e12, ber=1e-14, restore=48)
    assert result["rebuild_loss_probability"] == pytest.approx(1 - math.exp(-2 * 3e12 * 8e-14), rel=1e-3)
    assert 1 - result["availability"] == pytest.approx(48 * 3 / MTTF * 0.381, rel=1e-2)


def test_declustering_shortens_the_rebuild_and_exposes_less():
    law = {"mttr": None, "disk_size": 1e12, "media_rate": 1e8}
    spread, plain = answer("declustered:21,data=4,checks=1,spares=1", **law), answer("5:5", **law)
    assert plain["mttr_hours"] / spread["mttr_hours"] == pytest.approx(20 / 5)
    read = answer("declustered:21,data=4,checks=1,spares=1", disk_size=1e12, ber=1e-14)
    assert read["rebuild_loss_probability"] == pytest.approx(1 - math.exp(-4 * 0.08), rel=1e-2)


@pytest.mark.parametrize("repair", ["single", "per-group"])
def test_a_repairer_means_the_same_in_the_chain_and_the_closed_form(repair):
    chain, closed = (loss("60:12x100", model, repair=repair, mttr=150) for model in ("markov", "closed-form"))
    assert closed == pytest.approx(chain, rel=0.05)


def test_the_harmonic_mean_decides_no_probability_and_no_recommendation():
    result = answer("6:12", "graid", **SECTORS)
    assert result["loss_probability"] == pytest.approx(-math.expm1(-5 * YEAR / result["details"]["summed_hours"]))
    site = thesis_site(1 << 50)
    theirs, ours = site.recommend("60"), dataclasses.replace(site, as_in_thesis=False).recommend("60")
    assert theirs.summed_hours < site.rated_mtbf < ours.summed_hours


STATED = {
    "media_rate": 1e8,
    "priority": 0.5,
    "exponent": 0.01,
    "cooperative": True,
    "repair": "single",
    "spares": 1,
    "spare_groups": 0,
    "resupply": 100,
    "ber": 1e-14,
    "group_rate": 1e7,
    "iops": 5,
    "strings": "soft",
    "string_mttf": 1e5,
    "essential_mttf": 1e6,
    "weibull": 2,
    "rebuild_times": "exponential",
    "latent_mttf": 1e4,
    "scrub": 100,
    "correlation": 5,
    "group_mttf": 1e5,
    "domain_mttr": 5,
    "group_mttr": 500,
    "seed": 1,
}


@pytest.mark.parametrize("model", [model for model in MODELS if model != "simulate"])
def test_each_input_changes_the_result_or_is_named_in_a_warning(model):
    def run(**given):
        result = answer("5x5:3x3", model, disk_size=1e12, **given)
        return (result["mttdl_hours"], result["details"]), " ".join(result["warnings"])

    plain = run()[0]
    for name, value in STATED.items():
        figures, warnings = run(**{name: value})
        assert figures != plain or f"--{name.replace('_', '-')} " in warnings.replace(";", " "), name
    assert "--scrub; use --model simulate" in run(scrub=100)[1]


def test_the_repair_law_is_named_and_its_range_too():
    wide, measured = (answer(f"6:{n}", mttr=None, disk_size=20e12, media_rate=250e6) for n in (48, 16))
    assert "exp(0.08 n)" in wide["repair_law"]
    assert ("extrapolated to 46" in wide["warnings"][0], measured["warnings"]) == (True, [])


def test_a_layout_too_deep_to_count_is_refused():
    with pytest.raises(UsageError, match="counts up to 2,500"):
        answer("5x5x5x5x5x5x5x5")
    assert answer("5x5x5x5x5x5x5x5", "graid", disk_size=1e12)["mttdl_hours"] > 0
    with pytest.raises(UsageError, match=r"rebuilding 0 involves 6,561 disks"):  # Before any smaller one is tried.
        in_process("mttdl", "5x5x5x5x5x5x5x5", "--afr", "1%", "--drive", "nvme", "--disk-size", "1TB")
    with pytest.raises(UsageError, match="million digits"):
        answer("x".join("5" * 20), "graid", disk_size=1e12)


def test_a_shell_takes_the_commands_that_plan_prints():
    printed = in_process("plan", "1PiB", "--level", "66", "--nines", 9)
    command = printed[printed.index("nestraid create") :].splitlines()[0]
    words = subprocess.run(["sh", "-c", f"printf '%s\\n' {command}"], capture_output=True, text=True, check=True)
    assert words.stdout.splitlines() == shlex.split(command)
    assert parse(words.stdout.splitlines()[3]).disks > 2000
    assert "extrapolated" in printed


def test_mttdl_and_plan_take_a_drive(monkeypatch):
    monkeypatch.setattr("nestraid_bench.rebuilds.predict._TRANSFERS", 2000)  # A full bus shows in a short sample.
    hardware = "--drive", "nearline", "--bus", "500MB/s", "--disk-size", "18TB", "--afr", "1.5%"
    result = in_process_json("mttdl", "5x5:3x4", *hardware)
    assert result["mttr_hours"] == pytest.approx(4 * 10, rel=0.02)  # Three disks are read, and one written.
    assert result["group_mttr_hours"] == pytest.approx(9 * 10, rel=0.05)
    assert ("nearline" in result["repair_law"], result["warnings"]) == (True, [])
    design = in_process_json("plan", "10PB", "--level", "660", *hardware)["designs"][0]
    assert design["mttr_hours"] == pytest.approx((design["data_disks"] + 1) * 10, rel=0.03)
