"""NBD servers for tests, and a client that sends whatever it is told to."""

import contextlib
import json
import shutil
import socket
import struct
import subprocess
import sys
import time

import pytest


def need(*programs):
    if missing := [program for program in programs if not shutil.which(program)]:
        pytest.skip(f"{missing[0]} is not installed")


def until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
    return result


@contextlib.contextmanager
def served(directory, *where, status=0):
    """Yield the process of `nestraid serve`, with its `uri`. An error is its only complaint, in one line."""
    where = where or ("--socket", directory.with_suffix(".sock"))
    command = [sys.executable, "-m", "nestraid_cli", "serve", directory, *where, "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            process.uri = json.loads(process.stdout.readline() or pytest.fail(process.stderr.read()))["uri"]
            yield process
        finally:
            process.terminate()
            errors = [line for line in process.stderr if "compiling" not in line]
    assert (process.returncode, len(errors)) == (status, int(status > 0)), errors


@contextlib.contextmanager
def foreign_server(path, *command):
    """Yield the process of nbdkit or qemu-nbd, once its socket at `path` answers."""

    def answers():
        with socket.socket(socket.AF_UNIX) as probe:
            return not probe.connect_ex(str(path))

    need(command[0])
    path.unlink(missing_ok=True)
    with subprocess.Popen(command, stdin=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        try:
            until(answers)
            process.uri = f"nbd+unix:///?socket={path}"
            yield process
        finally:
            process.kill()


def option(number, data=b""):
    return b"IHAVEOPT" + struct.pack(">II", number, len(data)) + data


def request(command, offset=0, length=0, flags=0, cookie=0):
    return struct.pack(">IHHQQI", 0x25609513, flags, command, cookie, offset, length)


READ, WRITE, DISCONNECT, FLUSH, TRIM, ZEROES = 0, 1, 2, 3, 4, 6
HELLO = struct.pack(">I", 3)


class Client(contextlib.AbstractContextManager):
    """Written from the specification, so that it shares no mistake with the server."""

    def __init__(self, path, negotiate=True):
        self.socket = socket.socket(socket.AF_UNIX)
        self.socket.settimeout(60)
        self.socket.connect(str(path))
        assert self.take(18) == b"NBDMAGICIHAVEOPT\0\3"
        if negotiate:
            self.socket.sendall(HELLO + option(1))
            self.size, self.flags = struct.unpack(">QH", self.take(10))

    def __exit__(self, *_):
        self.socket.close()

    def take(self, length):
        data = b""
        while len(data) < length and (more := self.socket.recv(length - len(data))):
            data += more
        return data

    def reply(self):
        magic, error, cookie = struct.unpack(">IIQ", self.take(16))
        assert magic == 0x67446698
        return error, cookie

    def call(self, command, offset=0, length=0, data=b"", flags=0):
        """Return what was read, or the error number."""
        self.socket.sendall(request(command, offset, length or len(data), flags) + data)
        error, _ = self.reply()
        return self.take(length) if command == READ and not error else error
