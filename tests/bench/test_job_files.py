"""What becomes of a user's job file before fio gets it."""

import struct
import subprocess

import pytest

from nestraid import NestraidError, UsageError
from nestraid_bench.jobs import options
from nestraid_bench.jobs.placing import Room
from nestraid_bench.jobs.screening import Wishes
from nestraid_bench.jobs.staging import staged
from nestraid_bench.workloads.fio import fio_gap

M = 1 << 20
ROOM = Room(12 * M, 12 * M)
needs_fio = pytest.mark.skipif(bool(fio_gap()), reason=fio_gap() or "")


@pytest.fixture
def rewrite(tmp_path, monkeypatch):
    """Returns the options of each job as fio would get them, and the notes."""
    monkeypatch.chdir(tmp_path)

    def rewrite(text, **wishes):
        (tmp_path / "j.fio").write_bytes(text if isinstance(text, bytes) else text.encode())
        with staged(tmp_path / "j.fio", Wishes(**wishes)) as stage:
            sections = stage.text(ROOM).split("\n\n")[1:]
            jobs = [dict(line.partition("=")[::2] for line in section.splitlines()[1:]) for section in sections]
            return jobs, " ".join(stage.notes(ROOM))

    return rewrite


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        *((f"{key}=elsewhere", "line 2: .*--point-at-array") for key in options.TARGETS),
        (" FileName = elsewhere", "--point-at-array"),
        ("include other.fio", "other.fio, line 1: .*--point-at-array"),
        ("${KEY}=elsewhere", "--point-at-array"),
        ("include j.fio", "include itself"),
        ("exec_prerun=true", "runs a command"),
        ("exec_postrun=true", "runs a command"),
        ("ioengine=exec", "runs a command"),
        ("ioengine=net", "talks to a host"),
        ("ioengine=external:./mine.so", "library of its own"),
        ("ioengine=./mine.so", "library of its own"),
        ("iomem=mmap:elsewhere", "buffers to a file"),
        ("profile=tiobench", "their own files"),
        ("cgroup=mine", "control groups"),
        ("merge_blktrace_file=elsewhere", "merges traces"),
        ("write_iolog=other.fio", "is no fio trace"),
        ("write_bw_log=nowhere/log", "needs the directory nowhere"),
        ("read_iolog=-", "no such file"),
        ("read_iolog=other.fio", "neither a blktrace file"),
        ("buffer_pattern='.'", "not a regular file"),
        ("new_target=elsewhere", "no fio option that nestraid knows"),
        ("iodept=4", "did you mean `iodepth`"),
        ("bs=${TWO_LINES}", r"holds '\\n'"),
        ("bs=${INDIRECT}", r"holds '\$'"),
        ("bs=${NOT_SET}", "NOT_SET is not set"),
        (f"bs=4k{' ' * 9000}filename=elsewhere", "4,096 bytes"),
        # fio would take what follows the first 8,191 bytes for a line of its own.
        (f"rwmixread=50{'€' * 2726}xexec_prerun=true", "4,096 bytes"),
        ("buffer_pattern=" + "'p'" * 1000, "4,096 bytes"),
        ("size=1.5g", "no fraction"),
        ("size=(9^9^9)", "does not work out"),
        ("numjobs=5000", "1,024"),
        ("bs=16m", "need 16 MiB"),
        ("[k]\n" * 300, "256 jobs"),
    ],
    ids=lambda text: text[:24],
)
def test_no_option_leads_away_from_the_array(rewrite, line, cause, tmp_path, monkeypatch):
    for name, value in {"KEY": "filename", "TWO_LINES": "4k\nfilename=elsewhere", "INDIRECT": "${KEY}"}.items():
        monkeypatch.setenv(name, value)
    (tmp_path / "other.fio").write_text("filename=elsewhere")
    (tmp_path / "p").write_text("pattern")
    with pytest.raises(UsageError, match=cause):
        rewrite(f"[j]\n{line}\n")


def test_with_consent_no_name_of_the_users_reaches_fio(rewrite, tmp_path):
    (tmp_path / "elsewhere").write_text("fio version 2 iolog\nelsewhere add\nelsewhere write 0 4096\n")
    keys = [*options.TARGETS, *options.LOGS, "name", "read_iolog", "replay_redirect", "ioscheduler"]
    text = "[elsewhere]\nunlink=1\nverify_pattern='elsewhere'\n" + "".join(f"{key}=elsewhere\n" for key in keys)
    (job,), notes = rewrite(text, point_at_array=True)
    assert "elsewhere" not in str(job) and "unlink" not in job
    assert job["filename"] == job["replay_redirect"] == "mount/disk"
    assert "`filename=elsewhere` is replaced by the array" in notes


@needs_fio
def test_each_option_of_this_fio_has_been_judged():
    listing = subprocess.run(["fio", "--cmdhelp=all"], capture_output=True, text=True, check=True).stdout
    names = {line.partition(":")[0].strip() for line in listing.splitlines()}
    assert len(names) > 200
    assert {options.ALIASES.get(name, name) for name in names} <= options.KNOWN


def test_a_job_means_the_same_however_it_was_saved(rewrite):
    clean = "; Größe\n[global]\nbs=4k\n[first]\nrw=read\nsize=1m\n"
    saved = [clean.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")]
    saved += [clean.replace("\n", " \r\n"), clean.replace("=", " = ").replace("[global]\nbs", "[GLOBAL]\nBS")]
    saved += [
        clean.replace("1m", size)
        for size in ("0x100000", "1024KB", "(2*512k)", "1m # one", "$pagesize/$pagesize*1048576")
    ]
    assert [rewrite(text) for text in saved] == [rewrite(clean)] * len(saved)


@pytest.mark.parametrize(
    ("lines", "offset", "step", "size", "note"),
    [
        ("size=16m", 0, 0, 12 * M, "`size=16m` is cut to 12 MiB"),
        ("filesize=1g", 0, 0, 12 * M, "`filesize=1g` is cut"),
        ("size=1mib", 0, 0, 10**6, ""),
        ("offset=25% size=50%", 3 * M, 0, 6 * M, ""),
        ("offset=8m", 8 * M, 0, 4 * M, ""),
        ("offset=1t size=1m", 0, 0, M, "`offset=1t` is cut to 0 B"),
        ("numjobs=4 offset_increment=25% size=25%", 0, 3 * M, 3 * M, ""),
        ("numjobs=4 offset_increment=1g size=1g", 0, 3 * M, 3 * M, "`offset_increment=1g` is cut to 3 MiB"),
        ("numjobs=5 offset_increment=1g size=1g bs=1m", 0, 2 * M, 2 * M, "`size=1g` is cut to 2 MiB"),
        ("size=1% bs=1m", 0, 0, M, ""),
        ("numjobs=4 verify=md5", 0, 3 * M, 3 * M, "each gets 3 MiB"),
    ],
)
def test_a_job_is_fitted_to_the_array_and_each_cut_is_said(rewrite, lines, offset, step, size, note):
    (job,), notes = rewrite("\n".join(["[j]", *lines.split()]))
    assert [int(job[key]) for key in ("offset", "offset_increment", "size")] == [offset, step, size]
    assert note in notes if note else not notes


def test_ranges_that_are_verified_stay_apart_when_they_are_made_to_fit(rewrite):
    text = "[global] verify=md5 filename=f size=1g [a] [b] offset=1g [c] offset=2g offset_increment=1g numjobs=2"
    jobs, notes = rewrite(text.replace(" ", "\n"), point_at_array=True)
    spans = [[int(job[key]) / M for key in ("offset", "offset_increment", "size")] for job in jobs]
    assert spans == [[0, 0, 3], [3, 0, 3], [6, 3, 3]] and "reach 4 GiB" in notes
    with pytest.raises(UsageError, match="that of a holds no block"):
        rewrite(text.replace("[a]", "[a] size=4k").replace(" ", "\n"), point_at_array=True)


def test_a_job_that_may_be_cut_short_of_its_verification_says_so(rewrite):
    assert "not if it is cut short" in rewrite("[j]\nrw=write\nverify=md5", longest_seconds=1)[1]


@needs_fio
def test_a_later_runs_trace_is_not_appended_to_a_file_of_another_kind(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "j.fio").write_text("[j]\nsize=4k\nwrite_iolog=notes")
    (tmp_path / "notes-degraded").write_text("precious")
    (tmp_path / "disk").write_bytes(bytes(4096))
    with (
        staged(tmp_path / "j.fio", Wishes()) as stage,
        pytest.raises(NestraidError, match="notes-degraded was not written"),
        stage.running(tmp_path, ROOM, [], "-degraded") as fio,
    ):
        fio.result()
    assert (tmp_path / "notes-degraded").read_text() == "precious"


def test_shortening_spares_a_writer_whose_data_is_verified_later(rewrite):
    text = "[global]\nverify=md5\nfilename=f\n[a]\nrw=write\ndo_verify=0\n[b]\nstonewall\nruntime=5m\nstartdelay=9"
    (writer, reader), _ = rewrite(text, point_at_array=True, longest_seconds=0.5)
    assert "runtime" not in writer and writer["offset"] == reader["offset"]
    assert (reader["runtime"], reader["startdelay"]) == ("500ms", "500ms")


@pytest.mark.parametrize("order", "<>")
def test_the_blktrace_of_a_larger_device_is_scaled_down(rewrite, tmp_path, order):
    queued_write = 1 | (1 << 1 | 1 << 4) << 16
    record = struct.pack(f"{order}IIQQIIIIIHH", 0x65617407, 0, 0, 1 << 31, 8192, queued_write, 0, 0, 0, 0, 3)
    (tmp_path / "trace").write_bytes((record + b"abc") * 2)
    (job,), notes = rewrite("[j]\nread_iolog=trace")
    assert 11 * M < (1 << 40) // int(job["replay_scale"]) <= 12 * M - 8192
    assert "the trace reaches 1 TiB" in notes


@needs_fio
def test_a_wrong_value_is_found_before_anything_runs(tmp_path):
    (tmp_path / "j.fio").write_text("[mine]\nrw=sideways\n")
    with staged(tmp_path / "j.fio", Wishes()) as stage, pytest.raises(UsageError, match=r"rw=sideways.*job mine"):
        stage.check(ROOM)


@pytest.mark.parametrize(("version", "kept"), [((3, 33), False), ((3, 42), True)])
def test_offloading_is_left_out_where_it_would_hang_fio(rewrite, monkeypatch, version, kept):
    monkeypatch.setattr("nestraid_bench.jobs.screening.fio_version", lambda: version)
    (job,), notes = rewrite("[j]\nio_submit_mode=offload")
    assert ("io_submit_mode" in job, "left out" in notes) == (kept, not kept)
