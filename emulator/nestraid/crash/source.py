"""A write log as a source of crash states, above the array or below it."""

import contextlib
import queue
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from nestraid.crash.content import Content
from nestraid.crash.images import Image, remove_tree
from nestraid.crash.points import content_at, points
from nestraid.crash.states import State, parse_state
from nestraid.environment import log as messages
from nestraid.errors import NestraidError, UsageError, choose
from nestraid.units import format_size
from nestraid.writelog.logfile import WriteLog

if TYPE_CHECKING:
    from nestraid.crash.members import Rig


class Source:
    def __init__(self, recorded: WriteLog, log: WriteLog, scratch: Path) -> None:
        self.recorded, self.scratch = recorded, scratch
        self.log = log
        """The one that the states are drawn from: the recorded one, or that of the array's disks."""
        self._idle_rigs: queue.SimpleQueue[Rig] = queue.SimpleQueue()

    @contextlib.contextmanager
    def image(self, content: Content, lost: tuple[str, ...]) -> Iterator[Image]:
        """Several threads may each hold one."""
        if not self.log.header.disks:
            yield Image(self.log.header.size, content.read, content.written)
            return
        from nestraid.crash.members import Rig

        try:
            rig = self._idle_rigs.get_nowait()
        except queue.Empty:
            rig = Rig(self.log, self.scratch)
        with rig.recovered(content, lost) as image:
            yield image
        self._idle_rigs.put(rig)


@contextlib.contextmanager
def source_of(path: Path, members: bool, consistency: str | None, directory: Path | None) -> Iterator[Source]:
    """`directory` is where scratch files go."""
    if consistency and not members:
        raise UsageError("the consistency matters only below the array; it goes with --members")
    if directory and not directory.is_dir():
        raise UsageError(f"{directory} is not a directory")
    with contextlib.ExitStack() as stack:
        recorded = log = stack.enter_context(contextlib.closing(WriteLog(path)))
        if recorded.header.disks:
            raise UsageError(f"{path} is a scratch file of a crash test; give the log that --record has written")
        if recorded.bytes_left_out:
            left_out = format_size(recorded.bytes_left_out)
            messages.warning("warning: %s is cut short or damaged; its last %s are left out", path, left_out)
        scratch = Path(tempfile.mkdtemp(prefix="nestraid-crash-", dir=directory)).resolve()
        stack.callback(remove_tree, scratch)
        if members:
            from nestraid.crash.members import config_of, member_log

            log = member_log(recorded, config_of(recorded, consistency), scratch)
            stack.callback(log.close)
        yield Source(recorded, log, scratch)


@contextlib.contextmanager
def named_image(path: Path, name: str, consistency: str | None, directory: Path | None) -> Iterator[Image]:
    """Yield the image of a state, of a mark (also written `mark:NAME`), or of the log's `end`."""
    state = parse_state(name)
    with source_of(path, bool(state and state.below_array), consistency, directory) as source:
        if state:
            content = _content_of(source.log, state)
        else:
            content = content_at(source.log, None if name == "end" else name.removeprefix("mark:"))
        with source.image(content, state.lost if state else ()) as image:
            if image.lost_bytes:
                raise NestraidError(f"in state {name} the array has lost {format_size(image.lost_bytes)}")
            yield image


def _content_of(log: WriteLog, state: State) -> Content:
    for disk in state.lost:
        choose(disk, log.header.disks, "disk of the array")
    for point in points(log, fingerprinted=False):
        if point.number == state.point:
            return state.content(point)
    raise UsageError(f"there is no state {state.name}: the points of this log are 0 to {point.number}")
