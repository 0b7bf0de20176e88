"""Calls to a running array's control socket."""

import socket
from pathlib import Path
from typing import Any

import msgspec

from nestraid import jsontext
from nestraid.control import wire
from nestraid.environment import Progress
from nestraid.errors import NestraidError


class NotRunning(Exception):
    """No process listens in this directory."""


class Unanswered(NestraidError):
    """The process has ended with the request under way, which may or may not have been done."""


def ask(directory: Path, method: str) -> Any:
    """Call a method that changes nothing. A process that is just ending, as after a power cut, counts as gone."""
    try:
        return call(directory, method, [], {})
    except Unanswered:
        return call(directory, method, [], {})


def call(
    directory: Path,
    method: str,
    args: list[Any],
    kwargs: dict[str, Any],
    progress: Progress | None = None,
    fd: int | None = None,
) -> Any:
    """Return the method's result as plain data. `fd` becomes its first argument."""
    with socket.socket(socket.AF_UNIX) as connection:
        try:
            with wire.socket_path(directory) as path:
                connection.connect(path)
        except (FileNotFoundError, NotADirectoryError, ConnectionRefusedError):
            raise NotRunning from None
        except PermissionError:
            raise NestraidError(f"{directory} is run by another user; give the command as that user") from None
        request = wire.line(wire.Request(wire.VERSION, method, args, kwargs, progress is not None))
        try:
            sent = socket.send_fds(connection, [request], [] if fd is None else [fd])
            if request[sent:]:
                connection.sendall(request[sent:])
            with connection.makefile("rb") as stream:
                for line in stream:
                    reply = jsontext.decode(line, wire.Reply)
                    if reply.progress is None:
                        break
                    if progress:
                        progress(*reply.progress)
                else:
                    raise ConnectionResetError
        except (ConnectionError, msgspec.DecodeError):
            raise Unanswered(f"the process that ran {directory} stopped before it answered") from None
    if reply.failure:
        raise reply.failure.error()
    return reply.result
