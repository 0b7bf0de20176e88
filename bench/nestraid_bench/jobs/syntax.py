"""Read a fio job file into its jobs, with includes, variables and [global] sections worked in as fio does."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from nestraid.errors import UsageError
from nestraid.textfile import MOST_BYTES, read_text
from nestraid.tomlfile import at
from nestraid.units import format_size
from nestraid_bench.jobs.options import ALIASES
from nestraid_bench.jobs.values import calculate

MOST_SECTIONS = 256
MOST_INCLUDES = 64
MOST_SETTINGS = 20_000
LONGEST_LINE = 4096
"""In bytes. After 8,191 of them fio cuts a line in two, and reads the rest as another option."""


@dataclass(frozen=True)
class Setting:
    key: str
    value: str | None
    """None for an option that stands alone, such as `stonewall`."""
    place: str
    """The file and the line, for messages."""
    unset: tuple[str, ...] = ()
    """The environment variables that it uses and that are not set."""
    inherited: bool = False

    def __str__(self) -> str:
        return f"`{self.key}`" if self.value is None else f"`{self.key}={self.value}`"

    @property
    def on(self) -> bool:
        return self.value != "0"


@dataclass
class Section:
    name: str
    settings: dict[str, Setting]
    """In the order in which they take effect, which matters for pairs such as `direct` and `buffered`."""


def read_jobs(path: Path) -> list[Section]:
    shared: dict[str, Setting] = {}
    jobs: list[Section] = []
    current = None
    for count, (place, line) in enumerate(_Includes().lines(path)):
        with at(place):
            if count >= MOST_SETTINGS or (len(jobs) == MOST_SECTIONS and line.startswith("[")):
                raise UsageError(f"a job file may have {MOST_SECTIONS} jobs and {MOST_SETTINGS:,} options")
            if line.startswith("["):
                if not line.endswith("]") or not (name := line[1:-1].strip()):
                    raise UsageError("a job's name stands alone in square brackets, like [first]")
                current = shared
                if not name.lower().startswith("global"):
                    current = dict(shared)
                    jobs.append(Section(name, current))
            elif current is None:
                raise UsageError(f"{line[:60]!r} stands before the first section; begin with [global] or [NAME]")
            else:
                setting = _setting(line, place)
                current.pop(setting.key, None)
                current[setting.key] = replace(setting, inherited=current is shared)
    if not jobs:
        raise UsageError(f"{path}: it has no job; a job is a section such as [first], with its options below")
    return jobs


class _Includes:
    """The limits hold for a file and all that it includes, so a file that includes itself comes to an end too."""

    def __init__(self) -> None:
        self._files = self._characters = 0

    def lines(self, path: Path) -> Iterator[tuple[str, str]]:
        """Yield each line that says something, after its place."""
        with at(str(path)):
            text = read_text(path, any_code_page=True)
            self._files, self._characters = self._files + 1, self._characters + len(text)
            if self._files > 1 + MOST_INCLUDES or self._characters > MOST_BYTES:
                most = f"{MOST_INCLUDES} files and {format_size(MOST_BYTES)}"
                raise UsageError(f"a job file may include {most} in all; does it include itself?")
        for number, whole in enumerate(text.split("\n"), 1):
            if not (line := whole.partition("#")[0].partition(";")[0].strip()):
                continue
            if include := re.fullmatch(r"(?i)include\b.\s*(.+)", line):
                yield from self.lines(find(include[1], path))
            else:
                yield f"{path}, line {number}", line


def find(name: str, job_file: Path) -> Path:
    """A file that a job reads is looked for in the current directory, and then beside the job file."""
    return Path(name) if os.path.exists(name) else job_file.parent / name


def check_length(line: str) -> None:
    if len(line.encode("utf-8", "surrogateescape")) > LONGEST_LINE:
        raise UsageError(f"a line may have {LONGEST_LINE:,} bytes, with its variables and files' names put in")


def _setting(line: str, place: str) -> Setting:
    check_length(line)
    variable = re.compile(r"\$\{([^${}]*)\}")
    unset = tuple(name for name in variable.findall(line) if name not in os.environ)
    check_length(line := variable.sub(lambda match: os.environ.get(match[1], ""), line))
    key, equals, value = (part.strip() for part in line.partition("="))
    key = key.lower()
    return Setting(ALIASES.get(key, key), _with_keywords(value) if equals else None, place, unset)


def _with_keywords(value: str) -> str:
    """Put in fio's three facts about the machine. A sum with one of them needs no parentheses."""
    page = os.sysconf("SC_PAGE_SIZE")
    facts = {"pagesize": page, "mb_memory": os.sysconf("SC_PHYS_PAGES") * page >> 20, "ncpus": os.cpu_count()}
    value, count = re.subn(rf"\$({'|'.join(facts)})", lambda match: str(facts[match[1]]), value)
    return str(calculate(value)) if count and re.fullmatch(r"[-+*/(). \d]+", value) else value
