"""`Array.reshape`: begin what the user asks for, or take it up where it is under way already."""

from nestraid.devices.drive import Drive, load_drive
from nestraid.engine.members import Members
from nestraid.errors import UsageError
from nestraid.reshape.course import Reshaping, Swap, begin, refuse_unfit
from nestraid.reshape.forecast import modelled_seconds, written_bytes
from nestraid.reshape.halves import successor_id
from nestraid.reshape.mover import mark_of
from nestraid.reshape.target import Geometry, ReshapeReport, Wish, kept_disks, target_of
from nestraid.session import Session
from nestraid.upkeep.pace import Pace, Policy

_USUAL_DRIVE = "nearline"


def _refuse_another(under_way: Reshaping, wish: Wish) -> None:
    engine = under_way.new.engine
    if (goal := Geometry.of(engine.config)) != Geometry.of(target_of(engine.members, wish, "")):
        raise UsageError(
            f"the array is being reshaped to {goal.layout} already; let that end with "
            f"`nestraid reshape DIR '{goal.layout}'`"
        )


def _is_done(report: ReshapeReport, members: Members) -> bool:
    """An array that has restriped lies otherwise than its layout says, even with all its disks back."""
    return report.before == report.after and not members.state.recoding


def start(
    backend: Session | Reshaping, wish: Wish, policy: Policy, swap: Swap
) -> tuple[ReshapeReport, Reshaping | None]:
    """Return the geometries, and the reshape that is now under way unless the array is as wished already."""
    if isinstance(backend, Reshaping):
        _refuse_another(backend, wish)
        backend.mover.pace = Pace(backend.new.engine, policy)  # A pause that an earlier limit calls for is over.
        return backend.outline(), backend
    engine = backend.engine
    with engine.changing():
        config = target_of(engine.members, wish, successor_id(engine.config.array_id, engine.environment.new_id()))
    report = ReshapeReport(Geometry.now(engine.members), Geometry.of(config))
    return report, None if _is_done(report, engine.members) else begin(backend, config, wish, policy, swap)


def forecast(backend: Session | Reshaping, wish: Wish, policy: Policy, drive: str | Drive | None) -> ReshapeReport:
    """Refuse what `start` would, and change nothing."""
    if isinstance(backend, Reshaping):
        _refuse_another(backend, wish)
        members, new = backend.old.engine.members, backend.new.engine.config
        kept, done = mark_of(backend.new.engine).kept, backend.watermark
    else:
        members = backend.engine.members
        new = target_of(members, wish, "")
        kept, done = kept_disks(members, new), 0
    old = members.config
    report = ReshapeReport(Geometry.now(members), Geometry.of(new))
    if _is_done(report, members):
        return report
    if isinstance(backend, Session):
        refuse_unfit(backend, new, wish)
    chosen = drive or old.drive or _USUAL_DRIVE
    report.bytes_moved = max(0, min(written_bytes(members), min(old.size, new.size) - done))
    if model := load_drive(chosen) if isinstance(chosen, str) else chosen:
        report.drive = model
        report.seconds = modelled_seconds(old, new, kept, model, policy, done, report.bytes_moved)
    return report
