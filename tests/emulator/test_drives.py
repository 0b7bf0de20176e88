"""Modelled drives against real ones, and their buffers against hand calculations. See docs/validation.md."""

import random
import statistics

import msgspec
import pytest

from nestraid import UsageError
from nestraid.devices.drive import PROFILES, Drive, load_drive
from support import ROOT

KIB, MIB = 1 << 10, 1 << 20
TRACE = ROOT.parent / "shared" / "traces" / "cheetah9LP.trace"
# From DiskSim's parameters for that drive, and none from its trace.
CHEETAH = """
[disk]
rpm = 10045
seek_track = "0.83ms"
seek_average = "5.4ms"
seek_full = "10.6ms"
rate_outer = "21.8MB/s"
rate_inner = "14.3MB/s"
[cache]
read_ahead = 287232
write_size = 861696
write_requests = 3
read_latency = "0.17ms"
write_latency = "0.76ms"
rate = "4.9MB/s"
"""


def one_disk(make, drive, size=1 << 36):
    """The first `size` bytes of the array are one disk."""
    return make("concat:2", size // MIB, MIB, drive=drive, consistency="none")


def iops(array, depth, count, writing=False, warm_up=0):
    """Keep `depth` random requests of 4 KiB under way, and return how many end in a second."""
    pacer, rng, ends = array.pacer, random.Random(1), []

    def send():
        offset = rng.randrange(array.size // 2 // 4096) * 4096
        with pacer.detached(done):
            array.write(offset, b"x" * 4096) if writing else array.read(offset, 4096)

    def done():
        ends.append(pacer.events.now)
        if len(ends) < warm_up + count:
            pacer.events.after(0, send)

    for _ in range(depth):
        send()
    while len(ends) < warm_up + count:
        pacer.events.sleep(0.05)
    return (count - 1) / (ends[warm_up + count - 1] - ends[warm_up])


def seconds(array, action):
    began = array.pacer.events.now
    action()
    return array.pacer.events.now - began


@pytest.mark.parametrize(("depth", "real"), [(1, 85), (4, 114), (8, 140), (16, 168), (32, 203)])
def test_random_reads_of_a_real_nearline_disk(make, depth, real):
    found = iops(one_disk(make, "nearline"), depth, 1000)
    assert found == pytest.approx(real, rel=0.2)


@pytest.mark.parametrize("size", [1 << 28, 1 << 36])
def test_random_writes_of_a_real_nearline_disk_whatever_the_members_size(make, size):
    found = iops(one_disk(make, "nearline", size), 1, 4000, writing=True, warm_up=8000)
    assert found == pytest.approx(520, rel=0.2)


def test_the_trace_of_a_real_cheetah(make, tmp_path):
    if not TRACE.exists():
        pytest.skip("DiskSim's trace is not beside this checkout")
    (tmp_path / "cheetah.toml").write_text(CHEETAH)
    array, ours, real = one_disk(make, tmp_path / "cheetah.toml", 8684 * MIB), {}, {}
    for kind, _, sector, count, took, pause in map(str.split, TRACE.read_text().splitlines()):
        offset, length, began = int(sector) * 512, int(count) * 512, array.pacer.events.now
        array.write(offset, bytes(length)) if kind == "W" else array.read(offset, length)
        ours.setdefault(kind, []).append(array.pacer.events.now - began)
        real.setdefault(kind, []).append(float(took) / 1e6)
        array.pacer.events.sleep(float(pause) / 1e6)
    for kind in "RW":
        assert statistics.mean(ours[kind]) == pytest.approx(statistics.mean(real[kind]), rel=0.2)


def test_an_ssd_keeps_to_its_data_sheet(make):
    found = [iops(one_disk(make, "nvme"), 128, 2000, writing, 200) for writing in (False, True)]
    assert found == pytest.approx([840e3, 285e3], rel=0.05)


@pytest.mark.parametrize("writing", [False, True])
def test_the_buffer_makes_no_stream_faster_than_the_platters(make, writing):
    array, piece = one_disk(make, "sata-2007"), bytes(128 * KIB)

    def stream(start, stop):
        for offset in range(start * MIB, stop * MIB, len(piece)):
            array.write(offset, piece) if writing else array.read(offset, len(piece))

    stream(0, 8)
    assert 16 * MIB / seconds(array, lambda: stream(8, 24)) == pytest.approx(76.3e6, rel=0.02)


def test_an_idle_drive_reads_ahead_and_writes_back(make):
    array = one_disk(make, "sata-2007")
    array.read(1 << 30, 4096)
    array.pacer.events.sleep(0.1)
    assert seconds(array, lambda: array.read((1 << 30) + 200 * KIB, 3000)) == pytest.approx(0.11e-3)
    for _ in range(2):  # Sixteen writes fill the cache, and a pause empties it.
        times = [seconds(array, lambda n=n: array.write(n << 31, bytes(3000))) for n in range(17)]
        assert times[:16] == pytest.approx([0.21e-3] * 16)
        assert times[16] > 1e-3
        array.pacer.events.sleep(1)


def test_a_profile_and_a_superblock_without_a_cache_keep_their_timing(make, tmp_path):
    text = (PROFILES / "sata-2007.toml").read_text()
    (tmp_path / "old.toml").write_text(text[: text.index("[cache]")])
    drive = load_drive(tmp_path / "old.toml")
    assert b"cache" not in msgspec.json.encode(drive)
    assert msgspec.json.decode(msgspec.json.encode(drive), type=Drive).cache is None
    assert 1 / iops(one_disk(make, drive), 1, 500, writing=True) == pytest.approx(8.7e-3 + 30 / 7200, rel=0.05)


@pytest.mark.parametrize(
    ("profile", "more", "cause"),
    [("nvme", "[cache]\n", "goes with a"), ("nearline", "size = 1\n", "cache: 'size' is no key")],
)
def test_a_wrong_cache_is_refused(tmp_path, profile, more, cause):
    (tmp_path / "p.toml").write_text((PROFILES / f"{profile}.toml").read_text() + more)
    with pytest.raises(UsageError, match=cause):
        load_drive(tmp_path / "p.toml")
