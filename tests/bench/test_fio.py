import pytest

from nestraid import Array
from nestraid_fuse.mounts import fuse_gap, mountpoint_of
from support import ROOT, nestraid, nestraid_json, snapshot

pytestmark = pytest.mark.skipif(bool(fuse_gap()), reason=fuse_gap() or "")


def test_two_layouts_in_three_states(scratch):
    arrays = [scratch / "a: --rw=trim", scratch / "b"]
    for path, layout in zip(arrays, ("5x5:5x5", "0:2"), strict=True):
        Array.create(path, layout, "1M", spares=1).close()
    options = "--preset", "random", "--preset", "verify", "--runtime", "0.2s", "--report", scratch / "r.html"
    results = {
        (r["layout"][:5], r["state"], r["job"]): r for r in nestraid_json("fio", *arrays, *options)["results"]
    }
    assert len(results) == 3 * 3 + 3
    write = results["raid5", "optimal", "random 4K write"]
    assert [(level["read"], level["written"]) for level in write["amplification"]] == [(2, 2), (4, 4)]
    assert (write["depth"], write["latency_us"]["99"] > 0, write["iops"] > 0) == (16, True, True)
    assert results["raid5", "degraded", "random 4K read"]["amplification"][1]["read"] > 1
    assert results["raid5", "rebuilding", "verify"]["rebuild_rate"] > 0
    with Array.open(arrays[0]) as array:
        assert (array.status().state, array.scrub().mismatches, array.faults()) == ("optimal", 0, [])
        assert {spare.state for spare in array.status().spares} == {"spare"}
    assert mountpoint_of(arrays[0]) is None


def test_data_is_safe_unless_told_and_a_job_file_runs_on_a_mount(nestraid_mount, tmp_path):
    array, job = nestraid_mount("6", "1M", drive="nvme"), ROOT / "examples" / "verify.fio"
    with array.disk.open("r+b") as file:
        file.seek(1 << 20)
        file.write(b"precious")
    before = snapshot(array.mountpoint)
    assert "--overwrite" in nestraid("fio", array.directory, job, status=1).stderr
    (tmp_path / "j.fio").write_text(f"[job]\n filename = {tmp_path}/elsewhere\n")
    assert "line 2" in nestraid("fio", array.directory, tmp_path / "j.fio", "--overwrite", status=2).stderr
    assert snapshot(array.mountpoint) == before
    (result,) = nestraid_json("fio", array.directory, job, "--overwrite", "--state", "degraded")["results"]
    assert (result["job"], result["depth"]) == ("verify.fio", 1)
