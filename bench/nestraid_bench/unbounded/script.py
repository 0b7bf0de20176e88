"""A script is an array and the steps done to it. Its file is JSON, with one step on each line.

Any list of steps is a valid script: a step that makes no sense where it stands is skipped. That is
what lets a failing script be shrunk by leaving steps out.
"""

from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec

from nestraid import UsageError, stored

VERSION = 1
SECTOR = 512
BLOCK = 4096
"""What one checksum covers."""

Count = Annotated[int, msgspec.Meta(ge=0)]
Margin = Annotated[int, msgspec.Meta(ge=0, lt=SECTOR // 2)]
Request = Literal["read", "write", "trim", "flush"]
Trouble = Literal["inject", "clear", "fail"]
Upkeep = Literal[
    "readd", "replace", "start-rebuild", "rebuild", "scrub", "tick", "reshape", "add-spare", "remove-spare"
]
Restart = Literal["close", "open", "recover"]
Handling = Literal["copy", "restore", "wipe", "take-away", "bring-back"]
Action = Literal[Request, Trouble, Upkeep, Restart, Handling]


class Violation(Exception):
    """The array has broken a promise. `check` names which, and stays the same while a script is shrunk."""

    def __init__(self, check: str, detail: str) -> None:
        super().__init__(f"{check}: {detail}")
        self.check, self.detail = check, detail


class Setup(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """The arguments of `Array.create`."""

    layout: str
    disk_size: int
    chunk: int
    consistency: str = "bitmap"
    checksums: bool = False
    spares: int = 0
    spare_groups: int = 0
    reads: str | None = None
    on_failure: str | None = None
    changing: bool = False
    """Not for `create`: whether the array may be reshaped. See `changing`."""

    @property
    def is_changing(self) -> bool:
        return self.changing or bool(self.on_failure)

    @property
    def arguments(self) -> dict[str, Any]:
        given = msgspec.structs.asdict(self).items()
        return {key: value for key, value in given if key != "changing" and value is not None}


class Step(msgspec.Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    do: Action
    nodes: tuple[str, ...] = ()
    sector: Count = 0
    sectors: Count = 0
    margins: tuple[Margin, Margin] = (0, 0)
    """The bytes at the start of the first sector, and at the end of the last, that a write or trim leaves alone."""
    kind: str = ""
    """Of the fault to inject or clear."""
    options: dict[str, Any] = {}
    """The keyword arguments of the call."""
    seconds: float = 0.0
    """The time that passes before a tick."""
    force: bool = False
    """If an opening or a replacement is refused, insist. After a recovery, overwrite the array if data is lost."""
    source: str = ""
    """The disk whose copy is restored, if not the disk's own."""
    after: Count = 0
    """The reports of progress, or the waits of a request, that go by before `meanwhile`."""
    meanwhile: tuple["Step", ...] = ()
    """What is done in the middle of this step."""


class Script(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    setup: Setup
    steps: tuple[Step, ...]
    version: int = VERSION

    def text(self) -> str:
        def line(value: object) -> str:
            return msgspec.json.format(msgspec.json.encode(value), indent=0).decode()

        steps = ",\n".join(f"  {line(step)}" for step in self.steps)
        return f'{{"version": {self.version},\n "setup": {line(self.setup)},\n "steps": [\n{steps}\n]}}\n'


def load(path: Path) -> Script:
    if not path.is_file():
        raise UsageError(f"{path} is no file; give a script that `nestraid torture --unbounded` wrote")
    return stored.load(path, Script, VERSION, "give a script that `nestraid torture --unbounded` wrote")
