"""Scenario files: their schema, and a check of all that can be known before anything runs."""

import contextlib
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import msgspec
from msgspec import Meta

from nestraid.devices.drive import HOST, load_drive
from nestraid.errors import UsageError, choose
from nestraid.faults.board import check_fault, domain_members
from nestraid.layout.codefile import read_layout
from nestraid.layout.notation import parse
from nestraid.meta.config import MAX_SPARES, Config, configure
from nestraid.reshape.names import OLD
from nestraid.reshape.target import Wish
from nestraid.tomlfile import at, convert, read
from nestraid.units import USUAL_LATENCIES, format_size, parse_duration, parse_share, parse_size
from nestraid.upkeep.pace import Policy, policy_of
from nestraid_bench.experiments.oracle import MOST_BYTES
from nestraid_bench.jobs.placing import Room
from nestraid_bench.jobs.screening import Wishes
from nestraid_bench.jobs.staging import staged

VERSION = 1
Count = Annotated[int, Meta(ge=0)]
Spares = Annotated[int, Meta(ge=1, le=MAX_SPARES)]

TRIGGERS = ("at_time", "at_operation", "at_rebuild", "at_reshape")
_RESHAPE_OPTIONS = (*Wish._fields, "priority", "max_rate")
ACTIONS = {
    "fail": ("node",),
    "replace": ("node",),
    "readd": ("node",),
    "rebuild": ("wait", *Policy._fields),
    "inject": ("node", "kind"),
    "clear": ("fault",),
    "scrub": ("repair", "trust_data"),
    "reshape": ("wait", *_RESHAPE_OPTIONS),
    "spare": ("add", "remove", "group"),
    "expect": ("layout",),
    "flush": (),
    "reopen": (),
    "verify": (),
}
"""Each action with its keys. `inject` takes its fault's options too."""
STATES = ("optimal", "degraded", "rebuilding", "failed")
EVENTS = (
    *("disk-left", "disk-returned", "disk-replaced", "spare-used", "rebuild-started", "rebuild-finished"),
    *("fault-injected", "fault-fired", "fault-cleared", "read-error", "write-error", "repaired", "mismatch"),
    *("scrub-finished", "power-cut", "resynced", "journal-replayed", "opened", "request-failed", "wrong-bytes"),
    *("power-on", "reshape-started", "reshape-paused", "reshape-finished", "resized", "restriped", "adapted"),
)


class Workload(msgspec.Struct):
    fill: bool = True
    fio_job: str | None = None
    point_at_array: bool = False
    operations: Count = 1000
    read_share: float = 0.5
    min_size: int | str = 1
    max_size: int | str = "256K"
    flush_every: Count = 50
    interval: float | str = "1ms"

    @property
    def wishes(self) -> Wishes:
        return Wishes(self.point_at_array, how_to_agree="set `point_at_array = true` under [workload]")


class Step(msgspec.Struct):
    action: str
    at_time: float | str | None = None
    at_operation: Count | None = None
    at_rebuild: float | None = None
    at_reshape: float | None = None
    node: str | list[str] = []
    kind: str = ""
    wait: bool = False
    fault: int | None = None
    repair: bool = False
    trust_data: bool = False
    add: Spares | None = None
    remove: Spares | None = None
    group: str | None = None
    layout: str = ""
    options: dict[str, Any] = {}

    @property
    def nodes(self) -> list[str]:
        return [self.node] if isinstance(self.node, str) else self.node


class _NewGeometry(msgspec.Struct):
    """The types of the keys of `Wish`."""

    layout: str
    disk_size: int | str | None = None
    chunk: int | str | None = None
    checksums: bool | None = None
    consistency: str | None = None
    size: int | str | None = None


class Traffic(msgspec.Struct):
    read: int | str
    written: int | str


class Expect(msgspec.Struct):
    wrong_bytes: bool = False
    data_loss: bool = False
    state: str | None = None
    mismatches: bool | None = None
    max_lost_bytes: int | str | None = None
    min_slowest_request: float | str | None = None
    max_slowest_request: float | str | None = None
    events: list[str] = []
    layout: str | None = None
    rebuilds: list[Traffic] | None = None
    max_read_amplification: float | None = None


class Geometry(msgspec.Struct):
    layout: str
    disk_size: int | str = "8M"
    chunk: int | str = "64K"
    spares: int = 0
    spare_groups: int = 0
    consistency: str = "bitmap"
    checksums: bool = False
    reads: str | None = None
    drive: Any = HOST
    on_failure: str | None = None


class Scenario(Geometry):
    version: int = VERSION
    description: str = ""
    seed: int = 0
    force: bool = False
    domains: dict[str, list[str]] = {}
    workload: Workload = msgspec.field(default_factory=Workload)
    timeline: list[Step] = []
    expect: Expect = msgspec.field(default_factory=Expect)

    @property
    def geometry(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in Geometry.__struct_fields__}


def load(path: Path) -> Scenario:
    with at(str(path)):
        table = read(path, "scenario", VERSION)
        parts = {key: table.pop(key, empty) for key, empty in (("workload", {}), ("timeline", []), ("expect", {}))}
        scenario = convert(table, Scenario)
        scenario.layout = str(read_layout(scenario.layout, path.parent))
        with at("drive"):
            changes = dict(scenario.drive) if isinstance(scenario.drive, dict) else {"profile": scenario.drive}
            scenario.drive = load_drive(str(changes.pop("profile", HOST)), path.parent, **changes)
        config = configure("", **scenario.geometry)
        _check_size(config)
        for name, nodes in scenario.domains.items():
            with at(f"domains.{name}"):
                scenario.domains[name] = domain_members(config, name, nodes)
                if not nodes:
                    raise UsageError("name at least one node")
        with at("workload"):
            scenario.workload = _workload(parts["workload"], path, config.size)
        if not isinstance(parts["timeline"], list):
            raise UsageError("timeline: write each step under [[timeline]], in double brackets")
        configs = [config]
        for number, entry in enumerate(parts["timeline"], 1):
            with at(f"timeline step {number}"):
                scenario.timeline.append(step := _step(entry, configs, scenario))
                if step.action == "reshape":
                    configs.append(_reshaped(step, configs[-1], scenario, path))
        with at("expect"):
            scenario.expect = _expect(parts["expect"])
    return scenario


def _check_size(config: Config) -> None:
    if config.size > MOST_BYTES:
        raise UsageError(
            f"disk_size: every read is checked, so the array may hold {format_size(MOST_BYTES)} at most"
        )


def _reshaped(step: Step, old: Config, scenario: Scenario, path: Path) -> Config:
    """Check a step's new geometry, and return it."""
    new = convert({key: value for key, value in step.options.items() if key in Wish._fields}, _NewGeometry)
    step.options["layout"] = str(read_layout(new.layout, path.parent))
    policy_of(**{key: value for key, value in step.options.items() if key not in Wish._fields})
    parse_size(new.size or 0, "size")
    config = configure(
        "",
        step.options["layout"],
        old.disk_size if new.disk_size is None else new.disk_size,
        old.chunk if new.chunk is None else new.chunk,
        old.spares,
        0,
        new.consistency or old.consistency,
        bool(old.sums_offset) if new.checksums is None else new.checksums,
    )
    _check_size(config)
    if config.size < old.size and scenario.workload.fio_job:
        raise UsageError("the array would shrink under fio; give a larger disk_size")
    return config


def _in_some_layout(configs: list[Config], node: str, check: Callable[[Config, str], object]) -> None:
    """After a reshape step, a node may be of the new layout or, while that lasts, of the old."""
    if len(configs) > 1:
        with contextlib.suppress(UsageError):
            check(configs[-2], node.removeprefix(OLD))
            return
    check(configs[-1], node)


def steps_out_of_order(timeline: list[Step]) -> list[str]:
    """Return a warning for each step that is kept waiting by one before it, past its own trigger."""
    warnings, latest = [], dict[str, tuple[float, int]]()
    for number, step in enumerate(timeline, 1):
        if step.at_rebuild is None:
            latest.pop("at_rebuild", None)  # This step may start another rebuild.
        if step.action == "reshape":
            latest.pop("at_reshape", None)
        for trigger in (trigger for trigger in TRIGGERS if getattr(step, trigger) is not None):
            due = parse_duration(step.at_time or 0) if trigger == "at_time" else getattr(step, trigger)
            if trigger in latest and due < latest[trigger][0]:
                warnings.append(
                    f"timeline step {number} has an earlier {trigger} than step {latest[trigger][1]}, "
                    "but steps run in the order of the file, so it comes late"
                )
            else:
                latest[trigger] = due, number
    return warnings


def _with_share(table: Any, key: str) -> Any:
    """Turn a share such as "20%" into its number."""
    return table | {key: parse_share(table[key], key)} if isinstance(table, dict) and key in table else table


def _workload(table: Any, path: Path, size: int) -> Workload:
    workload = convert(_with_share(table, "read_share"), Workload)
    parse_duration(workload.interval, "interval", usual=USUAL_LATENCIES)
    if not 1 <= parse_size(workload.min_size, "min_size") <= parse_size(workload.max_size, "max_size"):
        raise UsageError("min_size must be from 1 up to max_size")
    if workload.fio_job is not None:
        for key in table:
            choose(key, ("fio_job", "fill", "point_at_array"), "key of a fio workload")
        workload.fio_job = str(path.absolute().parent / workload.fio_job)
        if not Path(workload.fio_job).is_file():
            raise UsageError(f"fio_job: {workload.fio_job} is not a file")
        with staged(Path(workload.fio_job), workload.wishes) as stage:
            stage.check(Room(size, size))
            if stage.socket or any(job.engine == "mmap" for job in stage.jobs):
                raise UsageError("fio_job: a scenario checks plain reads and writes, so no trims, NBD or mmap")
    return workload


def _step(table: Any, configs: list[Config], scenario: Scenario) -> Step:
    if not isinstance(table, dict) or not isinstance(action := table.get("action"), str):
        raise UsageError(f"the key `action` is missing; the choices are: {', '.join(ACTIONS)}")
    with at("action"):
        choose(action, ACTIONS, "action")
    keys = ("action", *TRIGGERS, *ACTIONS[action])
    for key in table if action != "inject" else ():
        choose(key, keys, f"key of {action}")
    table = functools.reduce(_with_share, ("at_rebuild", "at_reshape", "priority"), table)
    own = [key for key in keys if key not in (_RESHAPE_OPTIONS if action == "reshape" else Policy._fields)]
    step = convert({key: value for key, value in table.items() if key in own}, Step)
    step.options = {key: value for key, value in table.items() if key not in own}
    if action == "rebuild":
        policy_of(**step.options)
    if sum(key in table for key in TRIGGERS) > 1:
        raise UsageError(f"give only one of {', '.join(TRIGGERS)}")
    if step.at_time is not None:
        parse_duration(step.at_time, "at_time")
    if "node" in keys and not step.nodes:
        raise UsageError(f"{action} needs the key `node`")
    if action == "spare" and (step.add is None) == (step.remove is None):
        raise UsageError("spare needs either the key `add` or `remove`")
    if action == "expect":
        with at("layout"):
            step.layout = str(parse(step.layout))
    if step.at_reshape is not None and len(configs) == 1:
        raise UsageError("at_reshape: no reshape comes before this step")
    most_added = sum(earlier.add or 0 for earlier in scenario.timeline)
    for node in step.nodes:
        if action == "inject":
            _in_some_layout(
                configs, node, lambda c, n: check_fault(c, scenario.domains, n, step.kind, step.options)
            )
        else:
            with at("node"):
                _in_some_layout(configs, node, lambda c, n: _with_spares(c, most_added).slots_under(n))
    injected = sum(len(earlier.nodes) for earlier in scenario.timeline if earlier.action == "inject")
    if step.fault is not None and not 1 <= step.fault <= injected:
        raise UsageError(f"fault: faults count from 1 as they are injected, and {injected} come before this step")
    if (
        step.at_operation is not None
        and not scenario.workload.fio_job
        and step.at_operation > scenario.workload.operations
    ):
        raise UsageError(f"at_operation: the workload has only {scenario.workload.operations} operations")
    return step


def _with_spares(config: Config, more: int) -> Config:
    return msgspec.structs.replace(config, spares=min(MAX_SPARES, config.spares + more))


def _expect(table: Any) -> Expect:
    expect = convert(table, Expect)
    with at("state"):
        choose(expect.state or STATES[0], STATES, "state")
    for event in expect.events:
        with at("events"):
            choose(event, EVENTS, "event")
    with at("layout"):
        expect.layout = expect.layout and str(parse(expect.layout))
    for traffic in expect.rebuilds or ():
        traffic.read, traffic.written = (parse_size(size, "rebuilds") for size in (traffic.read, traffic.written))
    parse_size(expect.max_lost_bytes or 0, "max_lost_bytes")
    parse_duration(expect.min_slowest_request or 0, "min_slowest_request")
    parse_duration(expect.max_slowest_request or 0, "max_slowest_request")
    return expect
