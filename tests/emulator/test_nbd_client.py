"""The NBD client: against nbdkit and qemu-nbd, and against a server whose every reply the test writes itself."""

import contextlib
import errno
import random
import signal
import socket
import struct
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from nestraid import Array, NestraidError
from nestraid.devices.device import DroppedWrites, Gone, Transient, read_bytes, write_bytes
from nestraid.devices.remote import Remote, keeping_connections
from serving import FLUSH, READ, WRITE, foreign_server, until
from support import K, assert_sound, fill, noise, put, states, whole

SIZE = 4 * K * K


def image(scratch, name):
    with (path := scratch / f"{name}.raw").open("ab") as file:
        file.truncate(SIZE)
    return path


def nbdkit(scratch, *options):
    path = scratch / "kit.sock"
    return foreign_server(path, "nbdkit", "-f", "-U", path, "file", image(scratch, "kit"), *options)


def plain_qemu_nbd(scratch, name="qemu"):
    """It serves one client, and then exits."""
    path = scratch / f"{name}.sock"
    return foreign_server(path, "qemu-nbd", "-f", "raw", "-k", path, image(scratch, name))


@pytest.mark.parametrize("disk_size", [None, "1M"])
def test_one_connection_is_enough_to_create_and_to_open(scratch, disk_size):
    with plain_qemu_nbd(scratch) as server:
        with Array.create(scratch / "a", f"raid5(disk {server.uri} disk)", disk_size) as array:
            content = fill(array)
            assert_sound(array, content)
        assert server.wait(60) == 0
    with plain_qemu_nbd(scratch), Array.open(scratch / "a") as array:
        assert not states(array)
        array.fail("0")
        assert whole(array) == content


def test_one_connection_is_enough_to_replace_to_return_and_to_readd(scratch):
    with Array.create(scratch / "a", "raid5(disk disk disk)", "1M") as array:
        content = fill(array)
        with plain_qemu_nbd(scratch) as server:
            array.replace("1", remote=server.uri)
            assert_sound(array, content)
        put(array, content, 0, 200 * K)
        assert states(array) == {"1": "missing"}
        with plain_qemu_nbd(scratch):
            until(lambda: not states(array))
            assert_sound(array, content)
            array.fail("1")
    with Array.open(array.path) as array, plain_qemu_nbd(scratch):
        put(array, content, 100 * K, 200 * K, seed=2)
        array.readd("1")
        array.rebuild()
        assert_sound(array, content)


def test_a_refused_export_is_let_go(scratch):
    image(scratch, "qemu").write_bytes(noise(SIZE))
    with plain_qemu_nbd(scratch) as server:
        with pytest.raises(NestraidError, match="holds data"):
            Array.create(scratch / "a", f"raid1(disk {server.uri})")
        assert server.wait(60) == 0


@pytest.mark.parametrize("mask", [0, 1, 2])
def test_a_server_with_an_older_handshake_is_a_member(scratch, mask):
    with (
        nbdkit(scratch, f"--mask-handshake={mask}") as server,
        Array.create(scratch / "a", f"raid1({server.uri} disk)") as array,
    ):
        content = fill(array)
        array.fail("1")
        assert whole(array) == content


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--oldstyle"], "newstyle"),
        (["--mask-handshake=0", "--readonly"], "for writing"),
        (["--mask-handshake=0", "--filter=exportname", "exportname-strict=true", "exportname=x"], "no such export"),
    ],
)
def test_a_server_that_will_not_do_is_named(scratch, options, cause):
    with nbdkit(scratch, *options) as server, pytest.raises(NestraidError, match=rf"kit\.sock.*{cause}"):
        Array.create(scratch / "a", f"raid1({server.uri} disk)")


@pytest.mark.parametrize("start", [nbdkit, plain_qemu_nbd])
def test_threads_share_a_connection_and_each_gets_its_own_bytes(scratch, start):
    def work(number):
        draw = random.Random(number)
        for _ in range(40):
            data, offset = draw.randbytes(draw.choice([1, 4 * K, 255 * K])), number * 256 * K + draw.randrange(K)
            write_bytes(remote, offset, data, durable=draw.random() < 0.1)
            assert read_bytes(remote, offset, len(data)).tobytes() == data
        remote.flush()

    with (
        start(scratch) as server,
        contextlib.closing(Remote(Path(), server.uri)) as remote,
        ThreadPoolExecutor(16) as pool,
    ):
        list(pool.map(work, range(16)))


def test_writes_that_die_in_a_servers_cache_are_given_again(scratch):
    def work(number):
        draw, share = random.Random(number), array.size // 8
        while not stop.is_set():
            put(array, content, number * share + draw.randrange(share - 9 * K), 9 * K, draw.randrange(1 << 30))
            done.append(number)

    stop, done = threading.Event(), []
    with contextlib.ExitStack() as stack:
        server = stack.enter_context(nbdkit(scratch, "--filter=cache", "cache=writeback"))
        array = stack.enter_context(Array.create(scratch / "a", f"raid5(disk {server.uri} disk)", "2M", "4K"))
        content = fill(array)
        with ThreadPoolExecutor(8) as pool:
            writers = [pool.submit(work, number) for number in range(8)]
            try:
                until(lambda: len(done) > 100)
                server.kill()
                until(lambda: states(array))
            finally:
                stop.set()
        assert [writer.result() for writer in writers] == [None] * 8
        with nbdkit(scratch):
            until(lambda: not states(array))
            assert_sound(array, content)
            array.fail("0")
            assert whole(array) == content
            array.close()


class Script:
    """The server's end of a connection, written from the specification. It does not know NBD_OPT_GO."""

    def __init__(self, listener):
        self.socket = listener.accept()[0]
        self.socket.sendall(b"NBDMAGICIHAVEOPT\0\3")
        assert self.take(4) == b"\0\0\0\3"
        assert self.option() == 7
        self.socket.sendall(struct.pack(">QIII", 0x3E889045565A9, 7, 1 << 31 | 1, 0))
        assert self.option() == 1
        self.socket.sendall(struct.pack(">QH", SIZE, 1 | 4 | 8))

    def take(self, length):
        return self.socket.recv(length, socket.MSG_WAITALL) if length else b""

    def option(self):
        _, number, length = struct.unpack(">8sII", self.take(16))
        self.take(length)
        return number

    def request(self):
        """Return the next request's command, cookie and offset."""
        _, _, command, cookie, offset, length = struct.unpack(">IHHQQI", self.take(28))
        self.take(length * (command == WRITE))
        return command, cookie, offset

    def reply(self, cookie, error=0, data=b""):
        self.socket.sendall(struct.pack(">IIQ", 0x67446698, error, cookie) + data)


@pytest.fixture
def scripted(scratch):
    """A function that returns a `Remote`, the server's end of it, and threads from which to call it."""
    with contextlib.ExitStack() as stack:
        listener = stack.enter_context(socket.create_server(str(scratch / "s"), family=socket.AF_UNIX))
        pool = stack.enter_context(ThreadPoolExecutor(16))

        def connect():
            accepted = pool.submit(Script, listener)
            remote = stack.enter_context(contextlib.closing(Remote(Path(), f"nbd+unix:///?socket={scratch}/s")))
            stack.enter_context(accepted.result().socket)
            return remote, accepted.result(), pool

        yield connect


def test_sixteen_requests_are_in_flight_and_finish_in_any_order(scripted):
    remote, server, pool = scripted()
    reads = [pool.submit(read_bytes, remote, number, 100) for number in range(16)]
    requests = [server.request() for _ in reads]
    random.Random(0).shuffle(requests)
    for _, cookie, offset in requests:
        assert not reads[offset].done()
        server.reply(cookie, data=noise(100, offset))
        assert reads[offset].result(60).tobytes() == noise(100, offset)


def test_an_error_fails_its_own_request_only(scripted):
    remote, server, pool = scripted()
    writes = [pool.submit(write_bytes, remote, number, b"x") for number in range(3)]
    for _, cookie, offset in [server.request() for _ in writes]:
        server.reply(cookie, [errno.EIO, 0, errno.ENOSPC][offset])
    assert [type(write.exception(60)) for write in writes] == [Transient, type(None), OSError]
    assert remote.is_open


ENDINGS = {
    "hangs up": lambda remote, server, cookie: server.socket.shutdown(socket.SHUT_RDWR),
    "stops within the data": lambda remote, server, cookie: (server.reply(cookie, 0, b"x"), server.socket.close()),
    "answers nobody": lambda remote, server, cookie: server.reply(cookie + 1000),
    "sends nonsense": lambda remote, server, cookie: server.socket.sendall(bytes(16)),
    "shuts down": lambda remote, server, cookie: server.reply(cookie, errno.ESHUTDOWN),
    "is closed by us": lambda remote, server, cookie: remote.close(),
}


@pytest.mark.parametrize("ending", ENDINGS)
def test_a_lost_connection_fails_every_request_in_flight_and_is_never_used_again(scripted, ending, monkeypatch):
    monkeypatch.setenv("NESTRAID_NBD_TIMEOUT", "1000")
    remote, server, pool = scripted()
    calls = [pool.submit(read_bytes, remote, 0, 100) for _ in range(4)]
    calls += [pool.submit(write_bytes, remote, 0, b"x") for _ in range(4)] + [pool.submit(remote.flush)]
    cookies = dict(server.request()[:2] for _ in calls)
    our_end = remote._connection._stream
    with keeping_connections():
        ENDINGS[ending](remote, server, cookies[READ])
        assert {(type(call.exception(60)), call.exception().state) for call in calls} == {(Gone, "missing")}
        with pytest.raises(Gone):
            remote.flush()
        assert (remote.is_open, our_end.fileno()) == (False, -1)
        remote.close()
        assert scripted()[0].is_open


@pytest.mark.parametrize("first", [FLUSH, WRITE])
def test_no_flush_succeeds_beside_or_after_one_that_failed(scripted, first):
    remote, server, pool = scripted()
    calls = [pool.submit(remote.flush) if first == FLUSH else pool.submit(write_bytes, remote, 0, b"x", True)]
    cookie = server.request()[1]
    calls += [pool.submit(remote.flush), pool.submit(read_bytes, remote, 0, 1)]
    assert server.request()[0] == READ
    server.reply(cookie, errno.EIO)
    assert [type(call.exception(60)) for call in calls] == [DroppedWrites] * 3
    assert server.take(1) == b""


def test_a_request_that_is_passed_over_times_out_though_others_are_answered(scripted, monkeypatch):
    remote, server, pool = scripted()
    now = [1000.0]
    monkeypatch.setattr("nestraid.devices.nbdclient.time", type("Clock", (), {"monotonic": lambda: now[0]}))
    calls, cookies = [], []
    for _ in range(6):
        calls.append(pool.submit(write_bytes, remote, 0, b"x"))
        cookies.append(server.request()[1])
    until(lambda: all(request.sent_at == now[0] for request in remote._connection._in_flight.values()))
    for number in (0, 1, 2, 4):  # A queue that takes longer than the limit of 10 s is no fault.
        now[0] += 6
        server.reply(cookies[number])
        calls[number].result(60)
    now[0] += 6
    server.reply(cookies[5])
    assert "timed out" in str(calls[3].exception(60))


def test_an_interrupt_ends_the_connection(scripted):
    def interrupt():
        server.request()
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    remote, server, pool = scripted()
    other = pool.submit(read_bytes, remote, 0, 1)
    server.request()
    pool.submit(interrupt)
    with pytest.raises(KeyboardInterrupt):
        read_bytes(remote, 0, 1)
    assert isinstance(other.exception(60), Gone)
