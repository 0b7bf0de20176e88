"""Serves an object's methods on an array's control socket, a thread for each connection."""

import contextlib
import errno
import os
import socket
import stat
import struct
import threading
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import msgspec

from nestraid import jsontext
from nestraid.control import wire
from nestraid.environment import log
from nestraid.errors import NestraidError

_PROGRESS_SECONDS = 0.05
_PATIENCE_SECONDS, _ANSWER_SECONDS = 10, 2
_AWAITED = ("inject",)
"""A power cut makes the process end, and its caller must still get the answer."""


class ControlServer:
    """The caller holds the directory, so a socket found there is a dead one."""

    def __init__(self, directory: Path, methods: Mapping[str, Callable[..., Any]]) -> None:
        self._methods, self._directory = methods, directory
        self._answering: set[threading.Thread] = set()
        self._listener = socket.socket(socket.AF_UNIX)
        try:
            self._remove()
            os.fchmod(self._listener.fileno(), 0o600)  # Linux gives the file the socket's mode.
            with wire.socket_path(directory) as path:
                self._listener.bind(path)
            self._listener.listen(64)
        except OSError:
            self._listener.close()
            raise
        self._thread = threading.Thread(target=self._accept, name="nestraid-control", daemon=True)
        self._thread.start()

    def _remove(self) -> None:
        path = self._directory / wire.SOCKET_NAME
        with contextlib.suppress(FileNotFoundError):
            if stat.S_ISSOCK(path.lstat().st_mode):
                path.unlink()

    def close(self) -> None:
        self._remove()
        self._listener.shutdown(socket.SHUT_RDWR)
        self._thread.join()
        self._listener.close()
        for thread in self._answering.copy():
            thread.join(_ANSWER_SECONDS)

    def _accept(self) -> None:
        while True:
            try:
                connection, _ = self._listener.accept()
            except OSError as error:
                if error.errno == errno.EINVAL:  # Shut down.
                    return
                time.sleep(_PROGRESS_SECONDS)
                continue
            threading.Thread(target=self._serve, args=[connection], daemon=True).start()

    def _serve(self, connection: socket.socket) -> None:
        fds: list[int] = []
        with connection, contextlib.suppress(OSError):
            _, uid, _ = struct.unpack("3i", connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))
            if uid not in (0, os.geteuid()):
                return
            connection.settimeout(_PATIENCE_SECONDS)
            try:
                data, fds, _, _ = socket.recv_fds(connection, 4096, 1)
                if data and not data.endswith(b"\n"):
                    with connection.makefile("rb") as stream:
                        data += stream.readline(wire.LONGEST_REQUEST)
                reply = wire.Reply(result=self._call(connection, data, fds))
            except Exception as error:
                if not isinstance(error, NestraidError | OSError | ValueError | msgspec.DecodeError):
                    log.exception("a control request failed")
                reply = wire.Reply(failure=wire.Failure.of(error))
            finally:
                for fd in fds:
                    os.close(fd)
            connection.sendall(wire.line(reply))
        self._answering.discard(threading.current_thread())

    def _call(self, connection: socket.socket, data: bytes, fds: list[int]) -> Any:
        request = jsontext.decode(data, wire.Request)
        if request.version != wire.VERSION or request.method not in self._methods:
            raise NestraidError("the array runs under another version of nestraid; stop it and try again")
        if request.method in _AWAITED:
            self._answering.add(threading.current_thread())
        due = 0.0

        def progress(done: int, total: int) -> None:
            """Raises when the client has gone, which stops the work."""
            nonlocal due
            if time.monotonic() >= due:
                due = time.monotonic() + _PROGRESS_SECONDS
                connection.sendall(wire.line(wire.Reply(progress=(done, total))))

        extra = {"progress": progress} if request.progress else {}
        return self._methods[request.method](*fds, *request.args, **request.kwargs, **extra)
