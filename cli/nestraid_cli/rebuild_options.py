"""The options that describe a rebuild on modelled drives, which `mttr`, `mttdl` and `plan` share."""

from typing import TYPE_CHECKING, Annotated

import typer

from nestraid.errors import UsageError
from nestraid.units import parse_size

if TYPE_CHECKING:
    from nestraid.devices.drive import Drive
    from nestraid_bench.rebuilds.predict import Conditions

USUAL_DISK_SIZES = (1e6, 1e15)

Profile = Annotated[
    str | None,
    typer.Option(
        "--drive",
        metavar="PROFILE",
        help="Predict the rebuild time on this drive: sata-2007, sas-15k, nearline, nvme, or a TOML file.",
    ),
]
Load = Annotated[
    float | None,
    typer.Option(metavar="N", help="Users' random reads of 4 KiB a second during the rebuild; none by default."),
]
Unit = Annotated[str | None, typer.Option(metavar="SIZE", help="How much of each disk one step rebuilds.")]
MaxRate = Annotated[str | None, typer.Option(metavar="RATE", help="Write at most this much to each disk: 100MB/s.")]
Redirect = Annotated[bool, typer.Option(help="Serve reads from the part that is rebuilt already.")]
DISCIPLINE_HELP = (
    "When the priority holds the rebuild back. yield: only while users are at work, as Linux md does. "
    "queued: always. idle: always, and users' requests go first."
)
Discipline = Annotated[
    str | None, typer.Option(metavar="yield|queued|idle", help=f"{DISCIPLINE_HELP} [default: yield]")
]


def conditions_of(
    drive: "Drive | None",
    disk_size: float | None,
    priority: float,
    *,
    load: float | None = None,
    discipline: str | None = None,
    max_rate: str | None = None,
    unit: str | None = None,
    redirect: bool = True,
    chunk: str | int = "64K",
) -> "Conditions":
    from nestraid.upkeep.pace import policy_of
    from nestraid_bench.rebuilds.predict import Conditions

    if not drive:
        raise UsageError(
            "a prediction needs a modelled drive, such as --drive nearline; `mttr measure` times the host"
        )
    if not disk_size:
        raise UsageError("--drive needs --disk-size, such as 20TB")
    policy = policy_of(priority, max_rate, unit, (discipline or "yield").lower(), redirect)
    return Conditions(drive, round(disk_size), parse_size(chunk, "chunk"), policy, load or 0.0)


def check_needs_drive(drive: str | None, **options: object) -> None:
    stated = [f"--{name.replace('_', '-')}" for name, value in options.items() if value is not None]
    if stated and not drive:
        raise UsageError(
            f"{stated[0]} describes a rebuild on modelled drives; add --drive, such as --drive nearline"
        )
