"""Listen for NBD clients, with a thread for each."""

import contextlib
import errno
import importlib
import ipaddress
import os
import select
import signal
import socket
import stat
import threading
from collections.abc import Callable, Iterator
from pathlib import Path

from nestraid.array import Array, backend_of
from nestraid.devices.nbdwire import short_path
from nestraid.devices.remote import unix_uri
from nestraid.environment import log
from nestraid.errors import NestraidError, PowerCut, UsageError, describe

MOST_CONNECTIONS = 64
_POLL_SECONDS = 0.1


@contextlib.contextmanager
def on_unix_socket(path: Path) -> Iterator[tuple[socket.socket, str]]:
    """Yield the listener and its URI. A socket that nobody listens on is cleared away."""
    path = path.absolute()
    if not path.parent.is_dir():
        raise UsageError(f"{path.parent} does not exist")
    with socket.socket(socket.AF_UNIX) as listener, short_path(path) as short:
        if os.path.lexists(path):
            with socket.socket(socket.AF_UNIX) as probe:
                probe.settimeout(1)
                if not stat.S_ISSOCK(path.lstat().st_mode) or probe.connect_ex(short) != errno.ECONNREFUSED:
                    raise NestraidError(f"{path} is in use; name another socket")
            path.unlink()
        os.fchmod(listener.fileno(), 0o600)  # Linux gives the file the socket's mode.
        listener.bind(short)
        try:
            listener.listen(MOST_CONNECTIONS)
            yield listener, unix_uri(path)
        finally:
            path.unlink(missing_ok=True)


@contextlib.contextmanager
def on_port(host: str, port: int) -> Iterator[tuple[socket.socket, str]]:
    try:
        family, *_, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        listener = socket.create_server(address, family=family)
    except (OSError, UnicodeError) as error:
        raise NestraidError(f"cannot listen on {host} port {port}: {describe(error)}") from None
    with listener:
        host, port = listener.getsockname()[:2]
        warn_unless_loopback(host)
        yield listener, f"nbd://{f'[{host}]' if ':' in host else host}:{port}"


def warn_unless_loopback(address: str) -> None:
    if not ipaddress.ip_address(address).is_loopback:
        log.warning("NBD has no authentication: whoever reaches %s can read and overwrite the array", address)


def serve(
    array: Array, listener: socket.socket, read_only: bool, stop: threading.Event, keep_device: bool = False
) -> None:
    """Return when `stop` is set or the array has stopped, and every request taken has been answered or failed.

    With `keep_device` it outlasts a power cut, and requests fail until the power is on again.
    """
    clients: dict[threading.Thread, socket.socket] = {}
    try:
        while (array.running or keep_device) and not stop.is_set():
            ready = select.poll()
            ready.register(listener, select.POLLIN)
            if not ready.poll(1000 * _POLL_SECONDS):
                continue
            for thread in [thread for thread in clients if not thread.is_alive()]:
                clients.pop(thread).close()
            try:
                client, _ = listener.accept()
            except OSError:
                stop.wait(_POLL_SECONDS)
                continue
            if len(clients) >= MOST_CONNECTIONS:
                client.close()
                continue
            thread = threading.Thread(
                target=_attend, args=(array, client, read_only or array.read_only), daemon=True
            )
            clients[thread] = client
            thread.start()
    finally:
        for client in clients.values():
            _hang_up(client)
        backend_of(array).end_waits()
        for thread, client in clients.items():
            thread.join()
            client.close()


@contextlib.contextmanager
def serving_in_thread(
    array: Array, path: Path, read_only: bool = False, keep_device: bool = False
) -> Iterator[None]:
    stop = threading.Event()
    with on_unix_socket(path) as (listener, _):
        thread = threading.Thread(target=serve, args=(array, listener, read_only, stop, keep_device), daemon=True)
        thread.start()
        try:
            yield
        finally:
            stop.set()
            thread.join()


def _attend(array: Array, client: socket.socket, read_only: bool) -> None:
    from nestraid.nbd.connection import Connection

    try:
        Connection(array, client, read_only).serve()
    finally:
        _hang_up(client)


def _hang_up(client: socket.socket) -> None:
    with contextlib.suppress(OSError):
        client.shutdown(socket.SHUT_RDWR)


def serve_until_signalled(
    array: Array, listener: socket.socket, read_only: bool, on_ready: Callable[[], None], keep_device: bool = False
) -> None:
    with contextlib.suppress(OSError):
        array.read(0, 1)  # Load the kernels now, so that the first request does not wait for them.
    importlib.import_module("nestraid.nbd.connection")  # And the compiled loop.
    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.set())
    on_ready()
    serve(array, listener, read_only, stop, keep_device)
    if not array.running and not keep_device:
        raise PowerCut
