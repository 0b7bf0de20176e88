"""What an open array does by itself: spares, rebuilds that are due, and clearing the bitmap."""

import threading
from collections.abc import Callable

from nestraid.engine.core import Engine
from nestraid.environment import log
from nestraid.errors import NestraidError, describe
from nestraid.upkeep.media import Media
from nestraid.upkeep.rebuild import Rebuilder
from nestraid.upkeep.reconcile import Reconciler
from nestraid.upkeep.returns import Returns

SWEEP_SECONDS = 5.0
_POLL_SECONDS = 0.25
_CALL_SECONDS = 1.0


class Keeper:
    def __init__(
        self, engine: Engine, media: Media, returns: Returns, rebuilder: Rebuilder, also: Callable[[], None]
    ) -> None:
        self._returns = returns
        self._engine, self._media, self._rebuilder, self._also = engine, media, rebuilder, also
        self._next_sweep = engine.environment.clock.now() + SWEEP_SECONDS
        self._next_call = 0.0
        self._thread = threading.Thread(target=self._loop, name="nestraid-keeper", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def join(self) -> None:
        """Wait for the thread, once the engine is closing."""
        self._engine.members.wake.set()
        if self._thread.is_alive():
            self._thread.join()

    def tick(self, wait: bool) -> bool:
        """Do a small piece of what is due. Return whether a rebuild has more."""
        engine = self._engine
        self._also()
        if (now := engine.environment.clock.now()) >= self._next_sweep:
            self._next_sweep = now + SWEEP_SECONDS
            self._media.notice_damaged_files()
            with engine.changing():
                engine.marks.clear_idle(engine.locks)
            self._returns.deliver_held()
            Reconciler(engine, thorough=False).run()
        if now >= self._next_call:
            self._next_call = now + _CALL_SECONDS
            self._returns.reconnect()
        self._media.use_spares()
        if self._rebuilder.waiters:
            return False
        busy = bool(self._rebuilder.current)  # Its end may free a distributed spare.
        return self._rebuilder.step(wait) or busy

    def _seconds_to_rest(self) -> float:
        """With all disks in service and no fault, nothing falls due before the next sweep."""
        members = self._engine.members
        if members.fences or members.damage.absent or members.damage.stale:
            return _POLL_SECONDS
        return min(SWEEP_SECONDS, max(_POLL_SECONDS, self._next_sweep - self._engine.environment.clock.now()))

    def _loop(self) -> None:
        engine, wake = self._engine, self._engine.members.wake
        while not engine.closing.is_set() and not engine.locks.refusal:
            wake.clear()
            try:
                if not self.tick(True):
                    wake.wait(self._seconds_to_rest())
            except (NestraidError, OSError, ValueError) as error:
                if not (engine.locks.refusal or engine.closing.is_set()):
                    log.warning("background work has stopped, and will be tried again: %s", describe(error))
                    engine.closing.wait(SWEEP_SECONDS)
