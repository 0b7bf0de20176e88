import contextlib
import errno
import itertools
import json
import socket
import struct
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nestraid import Array
from nestraid.access import Access
from nestraid.nbd.server import serving_in_thread, warn_unless_loopback
from nestraid_bench.workloads.fio import Fio
from serving import FLUSH, HELLO, READ, TRIM, WRITE, ZEROES, Client, need, option, request, served, until
from support import K, nestraid, nestraid_json, noise, snapshot

M = K * K


def run(*command):
    result = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert result.returncode == 0, result
    return result.stdout


@pytest.fixture
def small(scratch):
    """A `5` of 2 MiB, its socket's path and its content."""
    with Array.create(scratch / "a", "5", "1M") as array:
        array.write(0, content := noise(array.size))
    return scratch / "a", scratch / "a.sock", content


@contextlib.contextmanager
def failing_and_rebuilding(directory, node):
    """Fail and rebuild a disk over and over, from before the block until after it."""
    rounds, over = [], []

    def churn():
        with Access(directory) as access:
            while not over:
                for method, arguments in (("fail", [node]), ("replace", [node]), ("rebuild", [0.2])):
                    access.call(object, method, *arguments)
                rounds.append(None)

    with ThreadPoolExecutor() as pool:
        churning = pool.submit(churn)
        try:
            until(lambda: rounds or churning.done())
            yield
        finally:
            over.append(None)
        churning.result()
    assert len(rounds) > 1


def test_real_clients_work_on_660_while_disks_fail_and_are_rebuilt(scratch):
    need("nbdinfo", "nbdcopy", "qemu-img", "qemu-io")
    directory, first, second = scratch / "a", scratch / "first", scratch / "second"
    Array.create(directory, "660", "2M").close()
    first.write_bytes(noise(16 * M, 1))
    second.write_bytes(noise(5 * M, 2) + bytes(6 * M) + noise(5 * M, 3))
    with served(directory) as server:
        uri = server.uri
        job = "--name=v", "--ioengine=nbd", f"--uri={uri}", "--rw=randwrite", "--bsrange=4k-256k", "--iodepth=16"
        job += "--verify=crc32c", "--verify_fatal=1"
        with failing_and_rebuilding(directory, "0.1.2"):
            info = json.loads(run("nbdinfo", "--json", "--list", uri))
            assert info["protocol"] == "newstyle-fixed"
            (export,) = info["exports"]
            assert (export["export-size"], export["block_size_maximum"]) == (16 * M, 32 * M)
            assert all(export[f"can_{what}"] for what in ("flush", "fua", "trim", "zero", "multi_conn"))
            run("nbdcopy", "--connections=4", "--flush", first, uri)
            run("nbdcopy", uri, scratch / "copy")
            assert (scratch / "copy").read_bytes() == first.read_bytes()
            run("qemu-img", "convert", "-n", "-f", "raw", "-O", "raw", second, uri)
            assert "identical" in run("qemu-img", "compare", "-f", "raw", "-F", "raw", second, uri)
            steps = "write -f -P 7 1 3M", "discard 4k 1M", "write -z 2M 70000", "flush", "read -P 7 1 4095"
            steps += "read -P 0 4k 1M", "read -P 7 1028k 1020k", "read -P 0 2M 70000"
            output = run("qemu-io", "-f", "raw", *itertools.chain(*(("-c", step) for step in steps)), uri)
            assert "failed" not in output
            with Fio(scratch, *job, "--loops=3") as fio:
                assert fio.result()[0]["read"]["io_bytes"] > 40 * M
        assert nestraid_json("scrub", directory)["mismatches"] == 0
        nestraid("fail", directory, "0.1.0", "0.1.1", "0.0", "0.2")  # The rebuilt disk has to serve.
        run("nbdcopy", uri, scratch / "copy")
    assert nestraid("export", directory, "-", text=False).stdout == (scratch / "copy").read_bytes()


def test_a_wrong_request_gets_its_error_and_the_connection_goes_on(small):
    directory, path, content = small
    with served(directory), Client(path) as client:
        assert path.stat().st_mode & 0o777 == 0o600
        assert client.call(READ, 2 * M - 1, 2) == client.call(TRIM, 2**64 - 1, 2) == errno.EINVAL
        assert client.call(WRITE, 2 * M, data=b"x") == client.call(ZEROES, M, 2 * M) == errno.ENOSPC
        assert client.call(99) == client.call(WRITE, data=b"x", flags=64) == errno.EINVAL
        assert client.call(READ, 0, 33 * M) == errno.EOVERFLOW
        assert client.call(READ, 0, 2 * M) == content
        nestraid("fail", directory, "0", "1")
        assert client.call(READ, 0, 10) == errno.EIO
        assert client.call(READ, 128 * K, 10) == content[128 * K :][:10]
    assert not path.exists()


def test_a_read_only_export_changes_nothing(small):
    directory, path, content = small
    before = snapshot(directory)
    with served(directory, "--socket", path, "--read-only"), Client(path) as client:
        assert client.flags & 2
        assert {client.call(WRITE, data=b"x"), client.call(TRIM, 0, K), client.call(ZEROES, 0, K)} == {errno.EPERM}
        assert client.call(READ, 5, 5) == content[5:10]
    assert snapshot(directory) == before


@pytest.mark.parametrize("how", ["flush", "fua", "neither"])
def test_flush_and_fua_outlast_a_power_cut(small, how):
    directory, path, _ = small
    with served(directory, status=1) as server, Client(path) as client:
        nestraid("inject", directory, "array", "volatile-cache")
        assert client.call(WRITE, data=(data := noise(M, 5)), flags=int(how == "fua")) == 0
        assert how != "flush" or client.call(FLUSH) == 0
        nestraid("inject", directory, "array", "power-cut")
        assert client.take(1) == b""
        server.wait()
    with Array.open(directory) as array:
        assert (array.read(0, M) == data) == (how != "neither")


def test_a_hung_disk_holds_up_only_its_own_requests(scratch):
    Array.create(scratch / "a", "0:2", "1M").close()
    with served(scratch / "a"), Client(scratch / "a.sock") as client:
        nestraid("inject", scratch / "a", "0", "hang", "--timeout", "1h")
        client.socket.sendall(request(READ, 0, 4, cookie=1) + request(READ, 64 * K, 4, cookie=2))
        assert (client.reply(), client.take(4)) == ((0, 2), bytes(4))
        nestraid("faults", scratch / "a", "--clear", 1)
        assert (client.reply(), client.take(4)) == ((0, 1), bytes(4))


def test_it_listens_on_loopback_and_warns_of_other_addresses(small, caplog):
    need("nbdinfo")
    with served(small[0], "--port", "0") as server:
        assert server.uri.startswith("nbd://127.0.0.1:")
        assert int(run("nbdinfo", "--size", server.uri)) == 2 * M
    warn_unless_loopback("::1")
    assert not caplog.text
    warn_unless_loopback("0.0.0.0")
    assert "no authentication" in caplog.text


def test_a_socket_in_use_is_refused_and_a_dead_one_cleared(small, scratch):
    directory, path, _ = small
    Array.create(scratch / "b", "5", "1M").close()
    path.write_text("precious")
    assert "in use" in nestraid("serve", directory, "--socket", path, status=1).stderr
    assert path.read_text() == "precious"
    path.unlink()
    with served(directory, status=-9) as server:
        assert "in use" in nestraid("serve", scratch / "b", "--socket", path, status=1).stderr
        server.kill()
    with served(directory), Client(path) as client:
        assert client.size == 2 * M


_NUMBERS = st.sampled_from([0, 1, 511, 2 * M - 1, 2 * M, 32 * M, 32 * M + 1, 2**31, 2**32 - 1])
_OPTIONS = st.one_of(
    st.builds(option, st.integers(2, 12), st.binary(max_size=20)),
    st.builds(lambda number, length: b"IHAVEOPT" + struct.pack(">II", number, length), st.integers(0, 9), _NUMBERS),
    st.builds(lambda length: option(7, struct.pack(">IH", length, 1)), _NUMBERS),
    st.binary(max_size=40),
)
_REQUESTS = st.one_of(
    st.builds(request, st.sampled_from([READ, FLUSH, 5, 7, 0xFFFF]), _NUMBERS, _NUMBERS, st.integers(0, 3)),
    st.builds(request, st.sampled_from([TRIM, ZEROES]), st.integers(2 * M, 2**64 - 1), _NUMBERS),
    st.builds(request, st.sampled_from([TRIM, ZEROES]), st.just(0), _NUMBERS, st.integers(4, 0xFFFF)),
    st.builds(lambda offset: request(WRITE, offset, 3) + b"bad", st.integers(2 * M - 2, 2**64 - 1)),
    st.builds(request, st.just(WRITE), _NUMBERS, st.sampled_from([M, 32 * M, 2**32 - 1])),  # Its data never comes.
    st.binary(max_size=40),
)


def _peak_mib(process):
    return int(Path(f"/proc/{process.pid}/status").read_text().partition("VmHWM:")[2].split()[0]) // K


def test_malformed_traffic_costs_its_own_connection_only(small):
    directory, path, content = small
    with served(directory) as server, Client(path) as bystander:
        before = _peak_mib(server)

        @settings(max_examples=400)
        @given(
            st.one_of(
                st.tuples(st.just(HELLO) | st.binary(min_size=4, max_size=4), st.lists(_OPTIONS, max_size=6)),
                st.tuples(st.just(HELLO + option(1)), st.lists(_REQUESTS, max_size=12)),
            ),
            st.integers(0, 30),
            st.booleans(),
        )
        def abuse(talk, cut, listens):
            stream = talk[0] + b"".join(talk[1])
            with Client(path, negotiate=False) as client, contextlib.suppress(ConnectionError):
                client.socket.sendall(stream[: len(stream) - cut])
                client.socket.shutdown(socket.SHUT_WR)
                while listens and client.socket.recv(M):
                    pass
            assert bystander.call(READ, 7, 9) == content[7:16]

        abuse()
        with Client(path) as deaf:  # It asks for 2 GiB and reads nothing.
            deaf.socket.sendall(request(READ, 0, 2 * M, flags=1) * 1000)
            assert bystander.call(READ, 0, 2 * M) == content
        assert _peak_mib(server) < before + 200
        assert nestraid_json("scrub", directory)["mismatches"] == 0


def test_clients_see_the_holes(scratch):
    need("nbdinfo", "qemu-img", "qemu-io")
    Array.create(scratch / "a", "5:3", "4M").close()
    with served(scratch / "a") as server:

        def output(*command):
            return subprocess.run([*command, server.uri], check=True, capture_output=True, timeout=100).stdout

        output("qemu-io", "-f", "raw", "-c", "write -P 7 1M 5M", "-c", "discard 2M 1M", "-c", "read -P 7 3M 3M")
        ours = [(each["offset"] >> 20, each["type"]) for each in json.loads(output("nbdinfo", "--map", "--json"))]
        assert ours == [(0, 3), (1, 0), (2, 3), (3, 0), (6, 3)]
        theirs = json.loads(output("qemu-img", "map", "-f", "raw", "--output=json"))
        assert [(each["start"] >> 20, 0 if each["data"] else 3) for each in theirs] == ours


def test_128_requests_of_one_connection_are_under_way_at_once(scratch):
    with Array.create(scratch / "a", "0:2", "1M", "4K") as array, serving_in_thread(array, scratch / "sock"):
        array.inject("array", "hang", offset=0, length=1 << 20, timeout="1h")
        with Client(scratch / "sock") as client:
            client.socket.sendall(b"".join(request(WRITE, n << 13, 1, cookie=n) + b"x" for n in range(128)))
            until(lambda: array.faults()[0].fired == 128)
            assert client.call(READ, 1 << 20, 2) == bytes(2)
            array.clear_fault()
            assert sorted(client.reply() for _ in range(128)) == [(0, n) for n in range(128)]
