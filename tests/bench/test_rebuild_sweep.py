import pytest

from nestraid import NestraidError, UsageError
from nestraid.devices.drive import load_drive
from nestraid.plan import program
from nestraid_bench.rebuilds.sweep import Sweep, measure
from nestraid_bench.report import Chart, Page, Series, Table
from support import in_process_json

SMALL = {"widths": (4, 6), "groups": (), "repeats": 2, "disk_size": "512K"}


def test_on_the_host_it_saves_what_fit_reads(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    arguments = "--widths 4,8 --levels 5,6 --priorities 1,0.5 --loads 0,200 --groups 3 --repeats 1 --disk-size 1M"
    result = in_process_json("mttr", "measure", *arguments.split(), "--report", "r.html", "--dir", ".")
    assert len({(run["layout"], run["priority"], run["load"]) for run in result["timings"]}) == 16
    assert result["mode"] in ("direct", "evicted", "memory")
    assert in_process_json("mttr", "fit", tmp_path / result["csv"])["exponent"] == pytest.approx(result["exponent"])
    assert sorted(path.name for path in tmp_path.iterdir()) == ["mttr-timings.csv", "r.html"]
    assert (tmp_path / "r.html").read_text().count("<img") == 2


def test_a_full_bus_gives_a_line_and_equation_9(scratch):
    drive = load_drive("sata-2007", bus="50MB/s")
    result = measure(
        Sweep(widths=(4, 5, 6, 8, 12, 16), groups=(4,), repeats=1, disk_size="4M", drive=drive), None, scratch
    )
    assert (result.mode, result.fit.best_model) == ("virtual", "linear")
    assert result.groups[0].seconds / result.groups[0].equation_9 == pytest.approx(
        4 / 3, rel=0.1
    )  # It writes, too.


def test_an_interrupted_sweep_resumes(scratch):
    def interrupt(done, _total):
        if done == 3:
            raise KeyboardInterrupt

    sweep, path = Sweep(**SMALL, drive=load_drive("nvme")), scratch / "t.csv"
    with pytest.raises(KeyboardInterrupt):
        measure(sweep, path, scratch, interrupt)
    result = measure(sweep, path, scratch)
    assert (result.resumed, result.timings) == (3, measure(sweep, None, scratch).timings)
    before = path.read_text()
    with pytest.raises(UsageError, match="other timings"):
        measure(Sweep(**SMALL), path, scratch)
    assert path.read_text() == before


def test_a_wrong_rebuild_and_an_overload_are_errors(scratch, monkeypatch):
    with pytest.raises(NestraidError, match="cannot keep up"):
        measure(Sweep(**SMALL | {"disk_size": "16M"}, loads=(900,), drive=load_drive("sata-2007")), None, scratch)
    right = program._table
    monkeypatch.setattr(
        program, "_table", lambda rows, isa: right(rows if len(rows) > 1 else ((7, *rows[0][1:]),), isa)
    )
    with pytest.raises(NestraidError, match="differs"):
        measure(Sweep(**SMALL), None, scratch)


def test_text_in_a_report_stays_text(tmp_path):
    text = "<script>$\\bad{$"
    Page(text, [text, Table([text], [[text]]), Chart(text, "", "", [Series(text, [text], [1], "bars")])]).write(
        tmp_path / "r.html"
    )
    assert "<script" not in (tmp_path / "r.html").read_text()
