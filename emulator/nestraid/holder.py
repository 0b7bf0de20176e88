"""What an `Array` holds, from its opening to its closing: a backend, which may be swapped, and a recording."""

import atexit
import contextlib
import dataclasses
import os
import threading
import weakref
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn, TypeVar, cast

from nestraid.backend import Backend
from nestraid.control.server import ControlServer
from nestraid.devices.remote import keeping_connections
from nestraid.environment import Environment, log
from nestraid.errors import DataLoss, NestraidError, UsageError, describe
from nestraid.eventfile import EventFile
from nestraid.meta.config import ADOPTED_FILE
from nestraid.reshape import opening
from nestraid.reshape.course import Reshaping
from nestraid.session import Session
from nestraid.upkeep import files
from nestraid.writelog.recording import Recording

T = TypeVar("T")

REMOTE_METHODS = (
    *("status", "fail", "replace", "readd", "rebuild", "scrub", "import_image", "export_image"),
    *("inject", "faults", "clear_fault", "define_domain", "domains", "traffic", "renew"),
    *("power_on", "record", "mark", "stop_recording"),
    *("reshape", "add_spares", "remove_spares"),
)
_FORMER_NAMES = ("tick", "pacer", "renew", "end_waits", "traffic")
"""They belong to the backend, and still work on an `Array`."""
_RECORDING = "recording"


class _Refusing:
    """Stands in for a backend that cannot do what is asked."""

    running = False

    def __init__(self, error: type[NestraidError], message: str) -> None:
        self._error, self._message = error, message

    def __getattr__(self, _name: str) -> NoReturn:
        raise self._error(self._message)


class Holder:
    """The base of `Array`. The backend is another after a power cut, and at the start and the end of a reshape."""

    def __init__(
        self, path: Path, force: bool, keep: str | None, environment: Environment, readd: Sequence[str] = ()
    ) -> None:
        self.path, self._close_lock = path, threading.Lock()
        self._spares_lock = threading.Lock()
        """Held while spares are added or removed, and while a reshape begins, which counts them."""
        self._backend: Backend
        self._session: Session | Reshaping
        self._closed = False
        self._bypass: Callable[[int, int, object], bool] = _no_bypass
        """Tries a request in compiled code at once. It declines where a recording or a reshape has to see it."""
        self._streams: list[None] = []
        self._recording: Recording | None = None
        self._environment = _with_event_file(environment, path) if environment.background else environment
        with keeping_connections(), contextlib.ExitStack() as stack:
            if os.path.isfile(path / ADOPTED_FILE):
                from nestraid.adopted import Adopted

                self._backend = adopted = Adopted(path, stack, force)
                self._session = cast(Session, _Refusing(UsageError, adopted.why_read_only))
            else:
                stack.enter_context(files.held_directory(path))
                self._start_session(force, keep, readd)
                stack.callback(self._stop_session)
            self.size, self.layout, self.read_only = (
                self._backend.size,
                self._backend.layout,
                self._backend.read_only,
            )
            if environment.background:
                try:
                    server = ControlServer(path, {name: self._caller(name) for name in REMOTE_METHODS})
                    stack.callback(server.close)
                except OSError as error:
                    log.warning("other processes cannot reach %s: %s", path, describe(error))
            self._resources = stack.pop_all()
        atexit.register(self.close)
        _arrays.add(self)

    def _start_session(self, force: bool, keep: str | None, readd: Sequence[str]) -> None:
        with keeping_connections():
            opening.open_backend(self.path, self._environment, force, keep, readd, self._swap)

    def _swap(self, backend: Session | Reshaping) -> None:
        """Put another backend behind this array. A request that is under way notices, and is made again."""
        if self._recording:
            backend.engine.divert(_RECORDING)
        self._session = backend  # First, since a request looks at the other to tell whether it was in time.
        self._backend = backend
        before, self.size, self.layout = vars(self).get("size", backend.size), backend.size, backend.layout
        if self.size != before:
            self._environment.emit("resized", size=self.size)

    def _on_backend(self, request: Callable[..., T], *arguments: Any) -> T:
        """Call `request` with the backend, and again if a reshape has begun or ended meanwhile.

        A request that went straight to the old layout may have come too late for the range that it meant.
        """
        while True:
            backend = self._backend
            try:
                result = request(backend, *arguments)
            except (NestraidError, DataLoss):
                if backend is self._backend:
                    raise
            else:
                if backend is self._backend:
                    self._bypass = backend.bypass() or _no_bypass
                    return result

    def _stop_session(self) -> None:
        flushed = False
        try:
            self._session.close()
            flushed = bool(self._recording) and not self._session.power_off
        finally:
            if recording := self._recording:
                self._recording = None
                recording.end(flushed)

    def _caller(self, name: str) -> Any:
        return lambda *args, **kwargs: getattr(self, name)(*args, **kwargs)

    if not TYPE_CHECKING:  # Else a type checker would accept any name.

        def __getattr__(self, name: str) -> Any:
            if name not in _FORMER_NAMES:
                raise AttributeError(f"'Array' object has no attribute {name!r}")
            return getattr(self._backend if hasattr(self._backend, name) else self._session, name)

    def _disown(self) -> None:
        """In a forked child. It shares the parent's files but not its locks or its state, so it may do nothing."""
        message = f"the array in {self.path} was opened by another process, before a fork; only that one can use it"
        self._backend = self._session = cast(Session, _Refusing(NestraidError, message))
        self._close_lock, self._recording, self._closed = threading.Lock(), None, True
        self._bypass, self._spares_lock = _no_bypass, threading.Lock()
        _inherited.append(self._resources.pop_all())  # Neither run nor collected: that would close the array.

    def close(self) -> None:
        """Flush, mark the array clean, and release it. A rebuild under way resumes at the next opening."""
        with self._close_lock:
            atexit.unregister(self.close)
            self._closed = True
            self._resources.close()

    def record(self, log: str | os.PathLike[str]) -> None:
        """Write the array's content to the new file `log`, and from now on every write, trim and flush."""
        with self._close_lock:
            session = self._session
            if self._recording:
                raise UsageError(f"the array is being recorded already, to {self._recording.path}")
            if isinstance(session, Reshaping):
                raise NestraidError("the array is being reshaped; record it when that has ended")
            if session.engine.members.damage.lost_bytes():
                raise NestraidError(
                    "the array has lost data, so its content cannot be recorded; overwrite that first"
                )
            recording = Recording(
                Path(log).absolute(), session.engine.config, self._environment, lambda: self._backend
            )
            with recording.holding_all():
                self._recording = recording
                try:
                    session.engine.divert(_RECORDING)
                    recording.log_start(session.next_data)
                except BaseException:
                    self._recording = None
                    session.engine.undivert(_RECORDING)
                    recording.discard()
                    raise

    def mark(self, name: str) -> None:
        """Add a named point to the recording."""
        self._current_recording().mark(name)
        self._environment.emit("mark", name=name)

    def stop_recording(self) -> None:
        """End the recording, as closing the array does too."""
        with self._close_lock:
            recording = self._current_recording()
            try:
                recording.end()  # First, or a write could pass unlogged before a later one that is logged.
            finally:
                self._recording = None
                self._session.engine.undivert(_RECORDING)
            recording.check()

    def _current_recording(self) -> Recording:
        if not (recording := self._recording):
            raise UsageError(f"{self.path} is not being recorded; mount or serve it with --record LOG")
        return recording

    def power_on(self, *, force: bool = False, keep: str | None = None, readd: Sequence[str] = ()) -> None:
        """After a power cut, recover as `open` does, and work again. If the power is on, nothing happens."""
        with self._close_lock:
            if self._backend.running:
                return
            if self._closed:
                raise NestraidError(f"the array in {self.path} is closed")
            self._session.close()
            recording = self._recording
            with recording.holding_all() if recording else contextlib.nullcontext():
                self._start_session(force, keep, [readd] if isinstance(readd, str) else readd)
                if recording:
                    recording.log_power_cut()


def _no_bypass(_kind: int, _offset: int, _buffer: object) -> bool:
    return False


def _with_event_file(environment: Environment, directory: Path) -> Environment:
    file = EventFile(directory)

    def on_event(event: dict[str, Any]) -> None:
        file.append(event)
        if environment.on_event:
            environment.on_event(event)

    return dataclasses.replace(environment, on_event=on_event)


_arrays: weakref.WeakSet[Holder] = weakref.WeakSet()
_inherited: list[contextlib.ExitStack] = []


def _disown_all() -> None:
    for array in _arrays:
        array._disown()


os.register_at_fork(after_in_child=_disown_all)
