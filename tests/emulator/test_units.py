import pytest

from nestraid import UsageError
from nestraid.devices.drive import load_drive
from nestraid.faults.model import parse_options
from nestraid.units import format_duration, format_rate, parse_duration, parse_rate, parse_share, parse_size


@pytest.mark.parametrize(
    ("spellings", "bytes_a_second"),
    [
        (["6Gb/s", "6Gbit/s", "6Gbps", "6gbps", "6 GBIT/S", "6 Gbits/sec", "6Gb", "6000Mb/s"], 750e6),
        (["300MB/s", "300mb/s", "300MBps", "300 MB / s", "300\u00a0MB/s", "3e8", 3e8, "300MByte/s"], 300e6),
        (["64M", "64MiB/s", "64mib/s", "512Mib/s", "512Mibit/s"], 64 << 20),
    ],
)
def test_a_rate_is_in_bits_or_bytes_as_written(spellings, bytes_a_second, caplog):
    assert {text: parse_rate(text) for text in spellings} == dict.fromkeys(spellings, bytes_a_second)
    assert not caplog.messages


def test_bits_count_in_a_profile_too(tmp_path):
    rates = 'read_rate = "8Gbps"\nwrite_rate = "4Gbit/s"'
    (tmp_path / "p.toml").write_text(f'[ssd]\nread_latency = "1us"\nwrite_latency = "1us"\nlanes = 1\n{rates}')
    drive = load_drive(tmp_path / "p.toml", bus="6Gb/s")
    assert (drive.ssd.read_rate, drive.ssd.write_rate, drive.bus) == (1e9, 5e8, 750e6)


def test_a_header_gives_the_unit_of_bare_numbers_only(caplog):
    assert [parse_rate(text, unit="MB/s") for text in ("300", "6Gb/s")] == [300e6, 750e6]
    assert [parse_size(text, unit="GB") for text in ("1.5", "2TB")] == [1.5e9, 2e12]
    assert [parse_duration(text, unit="hours") for text in ("2", "90 min", "5\u00b5s")] == [7200, 5400, 5 * 1e-6]
    assert not caplog.messages


@pytest.mark.parametrize(
    ("parse", "value", "warning"),
    [
        (lambda: load_drive(bus="300").bus, 300, "bus 300 is taken as 300 B/s"),
        (lambda: parse_rate("300TB/s"), 3e14, "taken as 300 TB/s"),
        (lambda: parse_options("slow", {"latency": "20"}).latency, 20, "latency 20 is taken as 20 s"),
        (lambda: parse_size("750Gb"), 750e9, "bytes, not bits"),
        (lambda: parse_options("slow", {"latency": "20s"}).latency, 20, None),
        (lambda: parse_rate("100kB/s"), 1e5, None),
    ],
)
def test_a_value_that_is_hardly_meant_is_kept_and_said_back(parse, value, warning, caplog):
    assert parse() == value
    assert [warning in message for message in caplog.messages] == [True] * bool(warning)


def test_shares():
    assert {parse_share(text) for text in ("20%", "20 %", "0.2", 0.2, "2e-1")} == {0.2}
    options = parse_options("slow", {"probability": "20%", "latency": "20ms"})
    assert options.in_words("slow") == "probability 20%, latency 20 ms, lanes 1"
    with pytest.raises(UsageError, match="did you mean 20%"):
        parse_share("20")


@pytest.mark.parametrize("parse", [parse_size, parse_rate, parse_duration, parse_share])
def test_what_is_no_quantity_is_refused(parse):
    for wrong in ("", "-1", -1, "nan", float("inf"), True, None, [1], "1,5", "3 furlongs", "101%", "9" * 5000):
        with pytest.raises(UsageError, match="is not a"):
            parse(wrong)


def test_what_is_printed_reads_back():
    for rate in (300, 999_999, 62.5e6, 3.5e9):
        assert parse_rate(format_rate(rate)) == pytest.approx(rate, rel=1e-3)
    for seconds in (21e-6, 0.0087, 0.5, 90, 4e7):
        assert parse_duration(format_duration(seconds)) == pytest.approx(seconds, rel=5e-3)
