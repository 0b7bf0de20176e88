import json
import math
import random
import subprocess
import sys
import time

import pytest

from nestraid.layout.notation import parse
from nestraid_reliability.assumptions import Assumptions
from nestraid_reliability.mttdl import mttdl
from nestraid_reliability.parallel import mapping
from nestraid_reliability.simulation import estimate
from support import in_process_json


def answer(layout, model="simulate", **given):
    with mapping() as mapper:
        return mttdl(parse(layout), Assumptions(**given), model, mapper)


def assert_covers(result, expected, slack=1.0):
    """`slack` widens the 95% interval, where a test makes many comparisons or the other side is rough."""
    middle, (low, high) = result["loss_probability"], result["interval"]
    assert abs(expected - middle) <= slack * (high - low) / 2, (expected, middle, low, high)
    assert high - low <= 0.21 * middle


@pytest.mark.parametrize(
    ("layout", "mttf", "mttr"),
    [
        ("5:8", 1e6, 10),
        ("6:8", 2e4, 200),
        ("7:8", 3e5, 10),
        ("8:8", 3000, 300),
        ("0:4", 1e6, 1),
        ("60:6x50", 1e6, 10),
    ],
)
def test_it_agrees_with_the_exact_chain(layout, mttf, mttr):
    given = {"mttf": mttf, "mttr": mttr}
    assert_covers(
        answer(layout, rebuild_times="exponential", **given), answer(layout, "markov", **given)["loss_probability"]
    )


@pytest.mark.parametrize(
    ("layout", "cooperative"),
    [("5x5:3x4", False), ("5x5:3x4", True), ("66:6x5", False), ("weaver:8,t=3", False), ("chained:8(5:3)", False)],
)
def test_it_finds_the_fatal_sets_of_any_layout(layout, cooperative):
    given = {"mttf": 2e5, "mttr": 10, "cooperative": cooperative}
    assert_covers(answer(layout, **given), answer(layout, "markov", **given)["loss_probability"], slack=1.5)


def plain_monte_carlo(disks, checks, life, rebuild, mission, spares=None, resupply=0, runs=40000):
    """A group, written the obvious way."""
    rng, losses = random.Random(1), 0
    for _ in range(runs):
        fails, back, ready = [life(rng) for _ in range(disks)], [0.0] * disks, [0.0] * (spares or 0)
        while (now := min(fails)) < mission:
            if sum(time > now for time in back) >= checks:
                losses += 1
                break
            start, disk = now, fails.index(now)
            if ready:
                start, ready[ready.index(min(ready))] = max(now, min(ready)), now + resupply
            back[disk] = start + rebuild
            fails[disk] = back[disk] + life(rng)
    return losses / runs


@pytest.mark.parametrize("shape", [0.7, 2.0])
def test_weibull_lifetimes(shape):
    scale = 1000 / math.gamma(1 + 1 / shape)
    expected = plain_monte_carlo(6, 2, lambda rng: rng.weibullvariate(scale, shape), 60, 1500)
    assert_covers(answer("6:6", mttf=1000, mttr=60, mission=1500, weibull=shape), expected, slack=2)


def test_finite_spares():
    expected = plain_monte_carlo(5, 1, lambda rng: rng.expovariate(1 / 5000), 5, 4000, spares=1, resupply=300)
    assert_covers(answer("5:5", mttf=5000, mttr=5, mission=4000, spares=1, resupply=300), expected, slack=2)
    assert expected > 2 * answer("5:5", mttf=5000, mttr=5, mission=4000)["loss_probability"]


def test_a_bad_sector_is_fatal_only_where_no_redundancy_is_left():
    given, failures = {"mttf": 1e6, "mttr": 10, "mission": 1e4, "disk_size": 1e12}, 8 * 1e4 / 1e6
    assert_covers(answer("5:8", ber=1e-16, **given), failures * (7e-5 + 1 - math.exp(-7 * 8e-4)), slack=1.5)
    assert_covers(answer("6:8", ber=1e-16, **given), failures * 7e-5 * (3e-5 + 1 - math.exp(-6 * 8e-4)), slack=1.5)
    scrubbed = answer("5:8", latent_mttf=1e5, scrub=100, **given)
    assert_covers(scrubbed, failures * (7e-5 + 7 * 50 / 1e5), slack=1.5)
    assert scrubbed["expected_bytes_lost"] == pytest.approx(failures * 7e-5 * 2 * 7 / 8 * 1e12, rel=0.3)


def test_correlated_and_domain_failures():
    given = {"mttf": 1e6, "mttr": 10, "mission": 1e4}
    assert_covers(answer("6:8", correlation=10, **given), 0.08 * 7e-4 * 3e-4, slack=1.5)
    assert_covers(answer("5x1:4x2", group_mttf=1e6, **given), 0.04 * 3e-5, slack=1.5)
    strings = answer("strings:4x2,4b", "strings", string_mttf=1e5, **given)["loss_probability"]
    assert_covers(answer("strings:4x2,4b", string_mttf=1e5, **given), strings, slack=1.5)


def test_it_never_answers_a_bare_zero(monkeypatch):
    monkeypatch.setattr(estimate, "_WORK", 1)
    result = answer("6:8", mttf=1e12, mttr=1, mission=1)
    assert (result["loss_probability"] > 0, "upper bound" in result["warnings"][0]) == (True, True)


def test_a_dask_cluster_gives_the_same_result(tmp_path):
    address, dask = tmp_path / "scheduler.json", [sys.executable, "-m"]
    quiet = {"cwd": tmp_path, "stderr": subprocess.DEVNULL}
    place = (
        "--host",
        "127.0.0.1",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
        "--scheduler-file",
        address,
    )
    with (
        subprocess.Popen([*dask, "distributed.cli.dask_scheduler", "--port", "0", *place], **quiet) as scheduler,
        subprocess.Popen([*dask, "distributed.cli.dask_worker", "--no-nanny", *place], **quiet) as worker,
    ):
        try:
            while not address.exists() or not address.read_text().endswith("}"):
                assert scheduler.poll() is None
                time.sleep(0.1)
            cluster = "--scheduler", json.loads(address.read_text())["address"]
            for command in ("mttdl 5x5 --model simulate --mttf 1e5 --mttr 10 --seed 7", "plan 1PiB --nines 6"):
                assert in_process_json(*command.split(), *cluster) == in_process_json(*command.split())
        finally:
            worker.kill()
            scheduler.kill()
