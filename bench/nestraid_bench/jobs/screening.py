"""Turn the sections of a job file into jobs that name no target, or refuse them with the cause."""

import difflib
import os
import re
from dataclasses import dataclass, field
from pathlib import Path

from nestraid.errors import UsageError
from nestraid.tomlfile import at
from nestraid.units import format_duration
from nestraid_bench.jobs import options, values
from nestraid_bench.jobs.syntax import Section, Setting, check_length, find, read_jobs
from nestraid_bench.jobs.traces import Extent, stage_trace
from nestraid_bench.workloads.fio import fio_version

TARGET = "mount/disk"
SOCKET = "nbd.sock"
"""Both are in the directory that fio runs in."""
PERCENTILES = ("50", "99", "99.9")
_MOST_PERCENTILES = 20
MOST_PROCESSES = 1024
_OFFLOAD_MENDED = (3, 42)
"""Before this version, fio waits for ever if one of its submitting threads starts sooner than it expects."""


@dataclass(frozen=True)
class Wishes:
    point_at_array: bool = False
    """Whether a job that names a file or a device may be pointed at the array."""
    longest_seconds: float | None = None
    how_to_agree: str = "add --point-at-array"


@dataclass
class Job:
    name: str
    """As the user calls it. fio gets `tag`, since a name may be a path to it."""
    tag: str
    settings: dict[str, Setting]
    """As the user wrote them."""
    options: dict[str, str | None] = field(default_factory=dict)
    """As fio gets them."""
    logs: dict[str, str] = field(default_factory=dict)
    """Each option that asks for a log, with the name that the user gave it."""
    trace: Extent | None = None
    phase: int = 0
    """A stonewall starts a phase, which waits for the one before it to end."""
    group: int = 0
    """With `group_reporting`, fio gives one report for the jobs of a group."""

    def on(self, key: str) -> bool:
        return key in self.settings and self.settings[key].on

    def text(self, key: str, default: str = "") -> str:
        return (self.settings[key].value if key in self.settings else None) or default

    def number(self, key: str, default: int) -> int:
        if key not in self.settings:
            return default
        with at(f"{self.settings[key].place}: {key}"):
            return values.whole_number(self.text(key), self.kb_base)

    @property
    def kb_base(self) -> int:
        return 1000 if self.text("kb_base") == "1000" else 1024

    @property
    def copies(self) -> int:
        return max(1, self.number("numjobs", 1))

    @property
    def engine(self) -> str:
        return self.options.get("ioengine") or "psync"

    @property
    def trims(self) -> bool:
        if self.trace:
            return self.trace.trims and "trim" not in self.text("replay_skip")
        return "trim" in self.text("rw") or self.on("trim_percentage")

    @property
    def verifies(self) -> bool:
        return self.text("verify", "0") not in ("0", "null") or "verify_pattern" in self.settings

    @property
    def depth(self) -> int:
        return self.number("iodepth", 1) if self.text("ioengine") in options.QUEUEING_ENGINES else 1


class Screen:
    """Files that the jobs read are put into `directory`, where fio will run, under names of our own."""

    def __init__(self, path: Path, directory: Path, wishes: Wishes) -> None:
        self._path, self._directory, self._wishes = path, directory, wishes
        self._traces: dict[str, tuple[str, Extent]] = {}
        self._inputs = 0
        self.notes: list[str] = []
        self.jobs: list[Job] = []
        for section in read_jobs(path):
            self.jobs.append(self._job(section))
        if sum(job.copies for job in self.jobs) > MOST_PROCESSES:
            raise UsageError(f"{path}: `numjobs` may come to {MOST_PROCESSES:,} over all jobs")
        if all(job.engine == "cpuio" for job in self.jobs):
            raise UsageError(f"{path}: its jobs only burn CPU time (`ioengine=cpuio`), and do no I/O")

    def _job(self, section: Section) -> Job:
        job = Job(section.name, f"job-{len(self.jobs) + 1}", section.settings)
        job.name = job.text("name", job.name) if job.on("name") and not job.settings["name"].inherited else job.name
        engine = job.text("ioengine", "psync")
        if engine not in options.ENGINES:
            causes = (cause for names, cause in options.ENGINES_REFUSED.items() if engine in names)
            cause = next(causes, "needs a device or a library of its own")
            setting = job.settings["ioengine"]
            raise UsageError(f"{setting.place}: {setting} {cause}; use psync, libaio or io_uring on the array")
        # What cannot be mended is said before what can.
        for setting in sorted(job.settings.values(), key=lambda setting: setting.key not in options.REFUSED):
            with at(setting.place):
                self._take(job, setting, engine)
        self._ask_for_percentiles(job)
        if job.text("io_submit_mode") == "offload" and fio_version() < _OFFLOAD_MENDED:
            del job.options["io_submit_mode"]
            effect = "latencies then omit the time for which a request waits to be sent"
            self._note(
                job.settings["io_submit_mode"], f"is left out, since it often hangs fio before 3.42; {effect}"
            )
        if job.text("zonemode") == "zbd":
            effect = "they start empty, so there is nothing to read until a job has written"
            self._note(job.settings["zonemode"], f"has fio pretend that the array has zones; {effect}")
        if engine == "cpuio":
            job.options["stats"] = "0"  # fio would report its rounds of computing as reads.
        if job.trims or engine == "nbd":
            self._send_over_nbd(job)
        if self._wishes.longest_seconds is not None:
            self._shorten(job, self._wishes.longest_seconds)
        if self.jobs:
            job.phase = self.jobs[-1].phase + job.on("stonewall")
            job.group = self.jobs[-1].group + (job.on("stonewall") or job.on("new_group"))
        return job

    def _note(self, setting: Setting, text: str) -> None:
        self.notes.append(f"{setting.place}: {setting} {text}")

    def _take(self, job: Job, setting: Setting, engine: str) -> None:
        key = setting.key
        if key not in options.KNOWN:
            close = difflib.get_close_matches(key, options.KNOWN, 1, 0.75)
            hint = f"; did you mean `{close[0]}`?" if close else "; write each option as NAME=VALUE" * (" " in key)
            raise UsageError(f"`{key[:60]}` is no fio option that nestraid knows to be safe{hint}")
        if key in options.IDLE or key == "name" or (key in options.SWITCHES and not setting.on):
            return
        if key in options.REFUSED:
            raise UsageError(f"`{key}` {options.REFUSED[key]}")
        if key in options.LEFT_OUT:
            self._note(setting, f"is left out: {options.LEFT_OUT[key]}")
        elif key in options.TARGETS and not self._wishes.point_at_array:
            raise UsageError(
                f"{setting} names a target of its own. To run the job on the array instead, "
                f"{self._wishes.how_to_agree}, or leave the line out"
            )
        elif key in (*options.TARGETS, "replay_redirect"):
            self._note(setting, "is replaced by the array")
        elif key in options.ENGINE_OPTIONS and key not in options.ENGINES[engine]:
            if not setting.inherited:
                raise UsageError(f"`{key}` is no option of the engine {engine}")
        elif key in options.LOGS:
            job.logs[key] = _file_name(setting.value or job.name)
        else:
            job.options[key] = self._value(job, setting)

    def _value(self, job: Job, setting: Setting) -> str | None:
        key, value = setting.key, setting.value
        if value == "":
            cause = f"the variable {setting.unset[0]} is not set" if setting.unset else "write one after the ="
            raise UsageError(f"`{key}` has no value; {cause}")
        if key == "read_iolog":
            value, job.trace = self._trace(value or "")
            job.options["replay_redirect"] = TARGET
            self._note(setting, "is replayed onto the array, whatever files or devices it names")
        elif key in options.PATTERNS and value:
            value = re.sub(r""""[^"]*"|'([^']*)'?""", self._pattern_file, value)
        elif key == "mem" and value and ":" in value:
            raise UsageError(f"{setting} has fio write its buffers to a file; leave the file's name out")
        elif key == "wait_for":
            earlier = [other.tag for other in self.jobs if other.name == value]
            if len(earlier) != 1:
                raise UsageError(f"{setting} needs exactly one job of that name above it")
            value = earlier[0]
        # fio would expand a `$`, cut the value at `#` or `;`, and take a line end for the start of another option.
        if value and (odd := re.search(r"[$#;\ufffd]|[^ -~\u00a1-\U0010ffff]", value)):
            cure = "save the file as UTF-8" if odd[0] == "\ufffd" else "fio would not read it as written"
            raise UsageError(f"the value of `{key}` holds {odd[0]!r}; {cure}")
        check_length(f"{key}={value}")  # Our names for its files may be longer than the user's.
        return value

    def _new_input(self) -> Path:
        self._inputs += 1
        return self._directory / f"input-{self._inputs}"

    def _trace(self, names: str) -> tuple[str, Extent]:
        """Colons part the traces of a job's copies, unless a backslash comes before them."""
        if names not in self._traces:
            each, staged, extent = re.split(r"(?<!\\):", names), dict[str, Path](), Extent()
            for name in dict.fromkeys(each):
                source = find(_file_name(name.replace("\\:", ":")), self._path)
                staged[name] = self._new_input()
                with at(f"the trace {source}"):
                    stage_trace(source, staged[name], TARGET, extent)
            self._traces[names] = ":".join(staged[name].name for name in each), extent
        return self._traces[names]

    def _pattern_file(self, quoted: re.Match[str]) -> str:
        if quoted[1] is None:
            return quoted[0]
        if not os.path.isfile(source := find(_file_name(quoted[1]), self._path)):
            raise UsageError(f"the pattern {source} is not a regular file")
        (link := self._new_input()).symlink_to(source.absolute())
        return f"'{link.name}'"

    def _ask_for_percentiles(self, job: Job) -> None:
        """The table's three percentiles come on top of those that the job asks for."""
        if not (setting := job.settings.get("percentile_list")):
            return
        try:
            asked = [float(item) for item in re.split("[:,]", job.text("percentile_list"))]
        except ValueError:
            raise UsageError(f"{setting.place}: {setting} is not a list like 50:99:99.9") from None
        wanted = list(dict.fromkeys([*map(float, PERCENTILES), *asked]))
        if len(wanted) > _MOST_PERCENTILES:
            self._note(setting, f"is cut: fio takes {_MOST_PERCENTILES}, and {', '.join(PERCENTILES)} come first")
        job.options["percentile_list"] = ":".join(f"{each:.10g}" for each in sorted(wanted[:_MOST_PERCENTILES]))

    def _send_over_nbd(self, job: Job) -> None:
        """fio trims with an ioctl that only a block device takes, but its NBD engine can trim without one."""
        if job.engine != "nbd":
            self.notes.append(f"the job {job.name} trims, which a file cannot take, so it runs over NBD")
        kept = {key: value for key, value in job.options.items() if key not in options.ENGINE_OPTIONS}
        job.options = kept | {"ioengine": "nbd", "uri": f"nbd+unix:///?socket={SOCKET}", "iodepth": str(job.depth)}

    def _shorten(self, job: Job, longest: float) -> None:
        self.notes.append(f"each job runs, ramps up and waits to start for {format_duration(longest)} at most")
        if job.verifies and job.text("do_verify") == "0" and "write" in job.text("rw"):
            self.notes.append(f"the job {job.name} runs to its end, since a later job verifies what it writes")
            return
        if job.verifies and "write" in job.text("rw") and not job.on("verify_backlog"):
            self.notes.append(f"the job {job.name} verifies only after its last write, so not if it is cut short")
        job.options.setdefault("runtime", "0")
        for key in ("runtime", "ramp_time", "startdelay"):
            with at(f"{job.settings[key].place}: {key}" if key in job.settings else key):
                asked = max(map(values.seconds, re.split("[-:]", job.options.get(key) or "0")))
            if asked > longest or (key == "runtime" and not asked):
                job.options[key] = f"{1000 * longest:.0f}ms"


def _file_name(text: str) -> str:
    if "\ufffd" in text:
        raise UsageError(f"the name {text!r} is in an unknown code page; save the file as UTF-8")
    return text
