"""Keeps a write log in step with a running array.

The log must tell the array's true content, whatever happens to a request:

- A write is logged after the array has taken it, and before its caller hears of that. Its range is held
  meanwhile, so writes that overlap stand in the log in the order in which they took effect.
- Compiled code does both for the writes that it can (`native`).
- A write that fails may have changed some of its range. What the array then holds there is logged in its place.
- A flush vouches only for the writes that had been answered when it was asked for. Its entry says which those are.
- After a power cut, the ranges that were not flushed are read again and logged.

If the log cannot go on, as on a full host, the array does: the log ends there, and lacks its `END`.
"""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from nestraid.backend import Backend
from nestraid.devices.device import Bytes
from nestraid.engine.compiled.records import DONE
from nestraid.engine.locks import StripeLocks
from nestraid.environment import Environment, log
from nestraid.errors import DataLoss, NestraidError, PowerCut, UsageError, describe
from nestraid.meta.config import Config
from nestraid.ranges import FOREVER, Ranges
from nestraid.writelog.logfile import LONGEST_MARK, Header, Kind, LogWriter
from nestraid.writelog.tap import Tap

if TYPE_CHECKING:
    from nestraid.engine.compiled_path import CompiledPath

_PIECE = 4 << 20
_BLOCK = 4096
_LONGEST_NATIVE = 1 << 30
"""Compiled code appends with one call, and Linux takes less than 2 GiB in one."""
_NO_BYTES = (-1, 0)
"""What flushes and marks hold, so that they wait for whoever holds everything, and for no write."""


class Recording:
    def __init__(
        self, path: Path, config: Config, environment: Environment, backend: Callable[[], Backend]
    ) -> None:
        """`backend` gives the array as it is now, which is another after a power cut."""
        from nestraid.engine.compiled import entries  # These load numba.
        from nestraid.engine.shared_claims import SharedClaims
        from nestraid.writelog import checksum, native

        geometry = config.layout, config.disk_size, config.chunk, config.consistency, bool(config.sums_offset)
        self.path, self._size, self._environment, self._backend = path, config.size, environment, backend
        self._log = LogWriter(path, Header(config.size, *geometry))
        self._locks = StripeLocks()
        self._powered_at = 0
        """The length of the log when it last told all of the array's content: at the start, or after a cut."""
        self._ended = False
        self._shared = SharedClaims()
        self._locks.share_with(self._shared)
        self.tap = Tap(
            claims=self._shared.address,
            fd=self._log.fd,
            size=self._size,
            write=native.write.address,
            serve=entries.serve.address,
            crc_kernel=checksum.KERNEL,
        )
        self._write_natively, self._locate = native.write.call, entries.locate.call
        self._trouble = ""
        """Why it has ended early."""

    def holding_all(self) -> contextlib.AbstractContextManager[None]:
        return self._locks.held(_NO_BYTES[0], FOREVER)

    def log_start(self, next_data: Callable[[int], int]) -> None:
        """Log the array's content, without its zeros. The caller holds all."""
        buffer, offset = np.empty(_PIECE, np.uint8), 0
        while (offset := next_data(offset)) < self._size:
            self._backend().read_into(offset, piece := buffer[: self._size - offset])
            for start, end in _not_zero(piece):
                self._log.append(Kind.CONTENT, offset + start, piece[start:end].data)
            offset += len(piece)
        self._log.append(Kind.START)
        self._shared.exchange.allowed = True
        self._powered_at = self._log.length

    def discard(self) -> None:
        """Delete a log that could not begin. The caller holds all."""
        self._ended = True
        self._log.discard()

    def try_write(self, compiled: "CompiledPath", offset: int, data: Bytes) -> bool:
        """Try a write and its entry in compiled code. If that fails, it has to be made again, by `change`."""
        exchange, workspace = compiled.addresses()
        if not exchange or len(data) > _LONGEST_NATIVE or not (address := self._locate(id(data), workspace)):
            return False
        try:
            status = self._write_natively(self.tap.address, exchange, workspace, offset, len(data), address)
        finally:
            compiled.finish_write()
        self._heed_tap()
        return status == DONE

    def change(self, offset: int, length: int, data: Bytes | None, perform: Callable[[], None]) -> None:
        """Have `perform` write `data`, or for None trim, and log that."""
        try:
            claim = self._locks.acquire(offset, offset + length, True)
            had_power = self._backend().running
            try:
                perform()
                self._log_change(offset, length, data)
            except BaseException:
                if self._backend().running:
                    self._log_present(Kind.WRITE, offset, offset + length)
                elif had_power:  # The cut has struck this very request, so any of it may have landed.
                    self._log_change(offset, length, data)
                raise
            self._locks.release(claim)
        except BaseException:
            self._locks.release_own()
            raise

    def _log_change(self, offset: int, length: int, data: Bytes | None) -> None:
        self._heed_tap()
        if self._ended or not length:
            return
        try:
            if offset + length > self._size:
                self._give_up("the array has grown")
            elif data is None:
                self._log.append_trim(offset, length)
            else:
                self._log.append(Kind.WRITE, offset, data.data)
        except OSError as error:
            self._give_up(describe(error))

    def note(self, start: int, end: int) -> None:
        """Log as a write what the array holds in a range that was changed past `change`."""
        with self._locks.held(start, end):
            self._log_present(Kind.WRITE, start, end)

    def _log_present(self, kind: Kind, start: int, end: int) -> None:
        """What is lost is left out: it has no content to tell of."""
        end = min(end, self._size)
        with self._or_giving_up():
            for offset in range(start, end, _PIECE) if not self._ended else ():
                piece = np.empty(min(_PIECE, end - offset), np.uint8)
                readable = Ranges((offset, offset + len(piece)))
                try:
                    self._backend().read_into(offset, piece)
                except DataLoss as loss:
                    readable -= Ranges.of((at, at + length) for at, length in loss.ranges)
                for first, last in readable:
                    self._log.append(kind, first, piece[first - offset : last - offset].data)

    def flush(self, perform: Callable[[], None]) -> None:
        with self._locks.held(*_NO_BYTES, exclusive=False):
            covered = 0 if self._ended else self._log.length
            perform()
            with self._or_giving_up():
                if not self._ended:
                    self._log.append(Kind.FLUSH, covered)

    def mark(self, name: str) -> None:
        try:
            text = os.fsencode(name) if isinstance(name, str) else b""
        except UnicodeEncodeError:
            text = b""
        if not 0 < len(text) <= LONGEST_MARK or 0 in text:
            raise UsageError(f"a mark's name is a text of 1 to {LONGEST_MARK:,} bytes, none of them zero")
        with self._locks.held(*_NO_BYTES, exclusive=False):
            if not self._backend().running:
                raise PowerCut
            with self._or_giving_up():
                if not self._ended:
                    self._log.append(Kind.MARK, 0, text)
        self.check()

    def log_power_cut(self) -> None:
        """Once the array runs again, log what is left of the writes that were not flushed. The caller holds all."""
        with self._or_giving_up():
            if not self._ended:
                entries = functools.partial(self._log.entries_from, self._powered_at)
                covered = max((entry.offset for entry in entries() if entry.kind is Kind.FLUSH), default=0)
                changed = (e for e in entries() if e.kind in (Kind.WRITE, Kind.TRIM) and e.end > covered)
                in_doubt = Ranges.of((entry.offset, entry.offset + entry.length) for entry in changed)
                self._log.append(Kind.CUT)
                for start, end in in_doubt:
                    self._log_present(Kind.CONTENT, start, end)
                self._powered_at = self._log.length

    def end(self, flushed: bool = False) -> None:
        """`flushed` says that the array has made every write durable, as it does when it closes."""
        with self.holding_all(), self._or_giving_up():
            self._shared.pause()
            try:
                if not self._ended and flushed:
                    self._log.append(Kind.FLUSH, self._log.length)
                if not self._ended:
                    self._log.append(Kind.END)
            finally:
                self._log.close()
            self._ended = True

    def check(self) -> None:
        """Raise if the log has missed anything."""
        self._heed_tap()
        if self._trouble:
            raise NestraidError(f"the recording to {self.path} has stopped early: {self._trouble}")

    @contextlib.contextmanager
    def _or_giving_up(self) -> Iterator[None]:
        try:
            self._heed_tap()
            yield
        except (OSError, NestraidError) as error:
            self._give_up(describe(error))

    def _heed_tap(self) -> None:
        if self.tap.error:
            self._give_up(os.strerror(self.tap.error))

    def _give_up(self, cause: str) -> None:
        self._shared.exchange.allowed = 0
        if not self._ended:
            self._ended, self._trouble = True, cause
            log.warning("the recording to %s has stopped early: %s", self.path, cause)
            self._environment.emit("recording-failed", log=str(self.path), cause=cause)


def _not_zero(data: Bytes) -> Ranges:
    blocks = np.flatnonzero(np.maximum.reduceat(data, np.arange(0, len(data), _BLOCK)))
    return Ranges.of((block * _BLOCK, min(len(data), (block + 1) * _BLOCK)) for block in blocks.tolist())
