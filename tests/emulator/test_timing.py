"""Modelled drives against hand calculations. Only one test takes real time, and it compares two runs."""

import contextlib
import functools

import msgspec
import pytest

from nestraid import UsageError
from nestraid.devices.drive import PROFILES, load_drive, scaled
from nestraid.environment import Environment
from nestraid.timing.stations import Service
from nestraid.upkeep.pace import MODELLED_UNIT
from nestraid_bench.workloads.poisson import poisson_load
from support import assert_sound, fill, member, reopened, stepped

KIB, MIB = 1 << 10, 1 << 20
MEAN_RATE = 62e6
TURN = 60 / 7200


def ready(make, layout, size=16 * MIB, profile="sata-2007", environment=None, factor=1, **changes):
    """Return a full array whose first member waits to be rebuilt, and its content. A byte stands for `factor`."""
    drive = load_drive(profile, **changes)
    array = make(layout, size // (64 * KIB), 64 * KIB // factor, drive=drive and scaled(drive, factor))
    with array.pacer.untimed() if array.pacer else contextlib.nullcontext():
        content = fill(array)
    array.renew("0")
    return reopened(array, environment=environment or stepped()), content


def rebuild_seconds(make, layout, policy=(), factor=1, **options):
    array, content = ready(make, layout, factor=factor, **options)
    with array:
        seconds = array.rebuild(**dict(policy), unit=None if factor == 1 else MODELLED_UNIT // factor).seconds
        array.end_waits()
        assert_sound(array, content)
    return seconds


@pytest.mark.parametrize(("width", "factor"), [(4, 1), (12, 64), (24, 64)])
def test_without_a_shared_limit_the_time_is_flat_and_on_a_full_bus_linear(make, width, factor):
    def seconds(**limits):
        return rebuild_seconds(make, f"5:{width}", factor=factor, **limits)

    assert seconds() == pytest.approx(16 * MIB / MEAN_RATE, rel=0.05)
    assert seconds(bus="100MB/s") == pytest.approx(width * 16 * MIB / 100e6, rel=0.05)


def test_a_controller_and_a_link_limit_what_passes_them(make):
    seconds = functools.partial(rebuild_seconds, make, factor=32)
    assert seconds("5:5", controller="50MB/s") == pytest.approx(4 * 16 * MIB / 50e6, rel=0.05)
    assert seconds("5x5:3x4", link="30MB/s") == pytest.approx(3 * 16 * MIB / 30e6, rel=0.05)
    assert seconds("5:5", link="1MB/s") == pytest.approx(16 * MIB / MEAN_RATE, rel=0.05)


def test_real_and_virtual_time_agree(make):
    options = {"size": 4 * MIB, "bus": "8MB/s"}
    real = rebuild_seconds(make, "5:4", environment=Environment(), **options)
    assert real == pytest.approx(rebuild_seconds(make, "5:4", **options), rel=0.1)


@pytest.mark.parametrize("changes", [{}, {"bus": "100MB/s"}, {"profile": "nvme"}], ids=str)
def test_priority_is_a_share(make, changes):
    slow, fast = (rebuild_seconds(make, "6:6", {"priority": priority}, 32, **changes) for priority in ("20%", 1))
    assert slow / fast == pytest.approx(5, rel=0.1)


def test_on_the_host_a_pause_follows_each_step(make):
    def seconds(priority):
        array = make("5:3", stripes=64)
        fill(array)
        array.inject("1", "slow", latency="10ms")
        array.renew("0")
        return array.rebuild(priority, unit="16K").seconds

    assert (seconds(1), seconds(0.2)) == pytest.approx((0.16, 0.8))


@pytest.mark.parametrize(("users", "seconds"), [(False, 0.16), (True, 0.8)])
def test_on_the_host_a_yielding_rebuild_pauses_only_for_users(make, users, seconds):
    array = make("50:3x2", stripes=64)
    fill(array)
    array.inject("0.1", "slow", latency="10ms")
    array.renew("0.0")
    array = reopened(array)
    with array:
        other_group = 2 * 4096
        report = array.rebuild(
            0.2, unit="16K", discipline="yield", progress=lambda *_: users and array.read(other_group, 1)
        )
    assert report.seconds == pytest.approx(seconds)


@pytest.mark.parametrize("profile", ["host", "nvme"])
def test_a_rate_limit(make, profile):
    seconds = rebuild_seconds(make, "5:3", {"max_rate": "2MB/s"}, profile=profile)
    assert seconds == pytest.approx(16 * MIB / 2e6, rel=0.02)


def mean_wait(rate, user):
    """Pollaczek and Khinchine, from the moments of the service times."""
    return rate * user.squares / user.requests / (2 * (1 - rate * user.served / user.requests))


def test_a_disk_under_poisson_load_is_an_mg1_queue(make):
    array = make("0:2", 1024, 64 * KIB, drive="sata-2007")
    with poisson_load(array, 2 * 40, seed=1):
        array.pacer.events.sleep(500)
    user = Service(*map(sum, zip(*(msgspec.structs.astuple(member(array, n).service) for n in "01"), strict=True)))
    assert user.served / user.requests == pytest.approx(8.7e-3 + TURN / 2 + 4096 / MEAN_RATE, rel=0.02)
    assert user.waited / user.requests == pytest.approx(mean_wait(40, user), rel=0.05)


def test_an_idle_only_rebuild_adds_a_residual_vacation(make):
    """Thomasian's equation 4. The disk is rebuilt again and again, to gather enough requests."""
    array = make("1:2", 8192, 512, drive=scaled(load_drive("sata-2007"), 128))  # A chunk stands for 64 KiB.
    fill(array)
    with reopened(array) as array, poisson_load(array, 40, seed=2, length=4096 // 128):
        while member(array, "1").service.requests < 12000:
            array.renew("0")
            array.rebuild(discipline="idle", redirect=False, unit=MIB // 128)
        user, vacations = member(array, "1").service, member(array, "1").rebuild_service
    expected = mean_wait(40, user) + vacations.squares / (2 * vacations.served)
    assert user.waited / user.requests == pytest.approx(expected, rel=0.05)


def under_load(make, rate=50, **policy):
    array, _ = ready(make, "1:2", 32 * MIB)
    with array, poisson_load(array, rate, seed=3) as times:
        seconds = array.rebuild(**policy).seconds
        return seconds, sum(times) / len(times), member(array, "0").bytes_read


def test_disciplines_units_and_redirection_trade_as_thomasian_says(make):
    idle, queued = (under_load(make, discipline=name, redirect=False) for name in ("idle", "queued"))
    assert idle[1] < queued[1]
    redirected = under_load(make, discipline="idle")
    assert (redirected[0] < idle[0], redirected[2] > 0, idle[2]) == (True, True, 0)
    large = under_load(make, unit="4M", redirect=False)
    assert large[0] < queued[0]
    assert large[1] > queued[1]


def test_virtual_time_is_deterministic(make):
    assert under_load(make) == under_load(make)


def test_smarter_queues_wait_less(make):
    def response(read_share=1.0, **changes):
        array = make("0:2", 1024, 64 * KIB, drive=load_drive("sata-2007", **changes))
        with poisson_load(array, 2 * 70, 4, read_share) as times:
            array.pacer.events.sleep(30)
        return sum(times) / len(times)

    times = {queue: response(queue=queue) for queue in ("fcfs", "scan", "sstf", "satf")}
    assert times["satf"] < min(times["sstf"], times["scan"]) <= max(times["sstf"], times["scan"]) < times["fcfs"]


@pytest.mark.parametrize("reads_first", [False, True])
def test_reads_before_writes(make, reads_first):
    array, order = make("0:2", drive=load_drive("sata-2007", reads_first=reads_first)), []
    for name in ("write", "write", "read"):
        with array.pacer.detached(lambda name=name: order.append(name)):
            array.write(0, b"x") if name == "write" else array.read(0, 1)
    array.pacer.events.sleep(1)
    assert order.index("read") == (1 if reads_first else 2)


def test_an_ssd_serves_its_lanes_at_once(make):
    environment = stepped()
    array, done = make("0:2", drive="nvme", environment=environment), []
    for _ in range(2 * 77):
        with array.pacer.detached(lambda: done.append(environment.clock.seconds)):
            array.read(0, 1)
    array.pacer.events.sleep(1)
    assert (done[76], done[77]) == pytest.approx((92e-6, 184e-6), rel=0.01)


def test_each_levels_traffic(make):
    array = make("5x5:5x5")
    array.traffic()
    array.write(0, bytes(100))
    assert array.traffic() == [(0, 100), (200, 200), (400, 400)]
    array.fail("0.0")
    array.read(0, 10)
    assert array.traffic() == [(10, 100), (210, 200), (440, 400)]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("rpm =", "rmp =", "disk: 'rmp' is no key.*did you mean 'rpm'"),
        ('"8.7ms"', '"80ms"', "seeks must rise"),
        ('"76.3MB/s"', '"fast"', "rate_outer 'fast' is not a rate"),
        ("version = 1", "version = 2", "profile version 2"),
        ("version = 1", 'queue = "lifo"', "fcfs, sstf, scan, satf"),
        ("[disk]", "[tape]", r"\[disk\] or an \[ssd\]"),
    ],
)
def test_a_wrong_profile_is_refused(tmp_path, old, new, cause):
    (tmp_path / "p.toml").write_text((PROFILES / "sata-2007.toml").read_text().replace(old, new))
    with pytest.raises(UsageError, match=cause):
        load_drive(tmp_path / "p.toml")


def test_every_shipped_profile_loads():
    assert len({load_drive(path.stem) for path in PROFILES.iterdir()}) == 4
