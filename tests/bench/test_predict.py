"""Predicted rebuild times, against real hardware and hand calculations. See docs/validation.md."""

import pytest

from nestraid import NestraidError, UsageError
from nestraid.devices.drive import PROFILES, load_drive
from nestraid.layout.codefile import read_layout
from nestraid.upkeep.pace import Policy
from nestraid_bench.rebuilds.predict import Conditions, predict
from nestraid_bench.workloads.poisson import poisson_load
from support import in_process, in_process_json, reopened

TB = 10**12


def predicted(layout, node=None, size=16 * TB, load=0.0, policy=(), profile="nearline", new_disk=False, **limits):
    policy = Policy(**{"discipline": "yield"} | dict(policy))
    given = Conditions(load_drive(profile, **limits), size, policy=policy, load=load)
    return predict(read_layout(layout), given, node, new_disk)


@pytest.mark.parametrize(("disks", "priority", "real"), [(16, 0.2, 35666), (23, 0.19, 66005)])
def test_mcdonalds_two_rebuilds(disks, priority, real):
    result = predicted(
        f"6:{disks}", size=750 * 10**9, policy={"priority": priority}, profile="sata-2007", bus="300MB/s"
    )
    assert (result.seconds, result.bottleneck) == (pytest.approx(real, rel=0.25), "bus")


@pytest.mark.parametrize(
    ("data", "new_disk", "hours", "within"), [(6, False, 5.1, 0.25), (14, False, 14.2, 0.25), (14, True, 29, 0.1)]
)
def test_the_rebuilds_of_openzfs_on_90_disks(tmp_path, data, new_disk, hours, within):
    """The drive and the bus are calibrated at 8 data disks."""
    profile = tmp_path / "lowered.toml"
    profile.write_text((PROFILES / "nearline.toml").read_text().replace("291MB", "204MB").replace("182MB", "128MB"))
    layout = f"declustered:90,data={data},checks=1,spares=1"
    result = predicted(layout, profile=profile, bus="6.35GB/s", new_disk=new_disk)
    assert (result.seconds / 3600, result.warnings) == (pytest.approx(hours, rel=within), [])


@pytest.mark.parametrize(
    ("layout", "node", "options", "bottleneck", "seconds"),
    [
        ("5:4", None, {}, ("disk", None), 16 * TB / 236.5e6),
        ("50:4x2", "1.2", {"controller": "100MB/s"}, ("controller", "1"), 3 * 16 * TB / 100e6),
        ("5x5:3x4", "2", {"link": "100MB/s"}, ("link", None), 3 * 16 * TB / 100e6),
        ("5:4", None, {"policy": {"max_rate": 5e7}}, ("max-rate", None), 16 * TB / 5e7),
        ("5:4", None, {"policy": {"priority": 0.5, "discipline": "queued"}}, ("disk", None), 32 * TB / 236.5e6),
    ],
)
def test_the_bottleneck_is_named_and_sets_the_time(caplog, layout, node, options, bottleneck, seconds):
    result = predicted(layout, node, **options)
    assert (result.bottleneck, bottleneck[1] and result.bottleneck_node) == bottleneck
    assert result.seconds == pytest.approx(seconds, rel=0.03)
    assert not caplog.records  # The sample's rates are small, and no mistake of the user's.


def test_the_command_names_time_bottleneck_and_hardware():
    arguments = "mttr", "predict", "5x5", "--group", "--drive", "host", "--bus", "8Gb/s", "--disk-size", "1TB"
    result, text = in_process_json(*arguments), in_process(*arguments)
    assert (result["seconds"], result["bottleneck"]) == (pytest.approx(6000, rel=0.03), "bus")
    for words in ("Rebuilding group 0", "the bus between the array", "bus 1 GB/s", "the disks take no time"):
        assert words in text


def test_the_scaled_sample_takes_as_long_as_real_bytes_under_load(make):
    array = make("5:3", 4096, 1 << 16, drive="nearline")
    piece = b"x" * (1 << 22)
    with array.pacer.untimed():
        for offset in range(0, array.size, len(piece)):
            array.write(offset, piece)
    array.renew("0")
    with reopened(array) as array, poisson_load(array, 60, seed=0):
        seconds = array.rebuild().seconds
    loaded = predicted("5:3", size=1 << 40, load=60).seconds / (1 << 12)
    assert loaded == pytest.approx(seconds, rel=0.25)
    assert loaded > 1.4 * (1 << 28) / 236.5e6


def test_a_yielding_rebuild_is_held_back_only_by_load():
    low = {"priority": 0.2}
    assert predicted("1:2", policy=low).seconds == predicted("1:2").seconds
    assert predicted("1:2", policy=low, load=15).seconds > 4 * predicted("1:2", load=15).seconds


def test_what_cannot_be_predicted_is_refused():
    with pytest.raises(NestraidError, match="cannot keep up"):
        predicted("5:4", load=5000)
    with pytest.raises(UsageError, match="cannot be rebuilt"):
        predicted("0:4")
    with pytest.raises(UsageError, match="from 1 MB/s up, not 50 B/s"):
        predicted("5:4", policy={"max_rate": 50})
    with pytest.raises(UsageError, match="up to 1,024"):
        predicted("55:40x40", "0")
