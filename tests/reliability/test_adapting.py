"""The simulation of mirrors that adapt."""

import math

import pytest

from nestraid import UsageError
from nestraid.layout.notation import parse
from nestraid_reliability.assumptions import Assumptions
from nestraid_reliability.mttdl import mttdl
from nestraid_reliability.parallel import mapping
from nestraid_reliability.simulation import adapting

WAITING = {"mttf": 1e5, "mttr": 5, "spares": 0, "resupply": 500, "precision": 0.2}


def answer(layout, model="simulate", **given):
    with mapping() as mapper:
        return mttdl(parse(layout), Assumptions(**given), model, mapper)


def test_with_no_new_disks_four_pairs_last_until_the_fifth_failure():
    found = answer("1/0:2x4", mttf=1e5, mttr=1e-3, spares=0, resupply=1e9, mission=5e4, on_failure="adapt")
    failed = -math.expm1(-0.5)
    exact = sum(math.comb(8, n) * failed**n * (1 - failed) ** (8 - n) for n in range(5, 9))
    assert found["loss_probability"] == pytest.approx(exact, rel=0.08)


def test_pairs_that_never_adapt_agree_with_the_other_simulation_and_adapting_is_far_safer(monkeypatch):
    plain, adapted = answer("1/0:2x4", **WAITING), answer("1/0:2x4", **WAITING, on_failure="adapt")
    assert adapted["loss_probability"] < plain["loss_probability"] / 10
    monkeypatch.setattr(adapting, "_following", lambda *_: None)
    idle = answer("1/0:2x4", **WAITING, on_failure="adapt")
    assert idle["loss_probability"] == pytest.approx(plain["loss_probability"], rel=0.25)


def test_restriping_changes_no_figure_and_says_so():
    plain, restriped = answer("6:6", **WAITING), answer("6:6", **WAITING, on_failure="restripe")
    assert restriped["loss_probability"] == plain["loss_probability"]
    assert any("survives the same failures" in warning for warning in restriped["warnings"])


@pytest.mark.parametrize(
    ("layout", "changes", "message"),
    [
        ("5:4", {}, "mirrored pairs"),
        ("1/0:2x4", {"spares": None}, "--spares 0"),
        ("1/0:2x4", {"weibull": 2}, "does not go with --weibull"),
        ("1/0:2x4", {"on_failure": "restripe"}, "cannot restripe"),
    ],
)
def test_what_it_cannot_simulate_is_refused(layout, changes, message):
    with pytest.raises(UsageError, match=message):
        answer(layout, **WAITING | {"on_failure": "adapt"} | changes)
