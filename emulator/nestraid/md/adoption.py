"""The directory that stands for an md array: what it stores, and how the array is found again from that.

It stores the user's choices, and not the array's shape: the superblocks are read anew at each opening.
"""

import contextlib
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import msgspec

from nestraid import stored
from nestraid.environment import log
from nestraid.errors import NestraidError, UsageError, choose
from nestraid.md.assembly import Wishes
from nestraid.md.by_hand import Description, assemble_by_hand, describe, pinned
from nestraid.md.checking import Agreement, agreement
from nestraid.md.geometry import ZONE_ORDERS
from nestraid.md.model import MdArray, Risk
from nestraid.md.report import status_of
from nestraid.md.search import search_image
from nestraid.md.sources import Image
from nestraid.md.stack import Choice, find_array, spelled
from nestraid.meta.config import ADOPTED_FILE
from nestraid.upkeep.status import Status

VERSION = 2
MISSING = "missing"


class Record(msgspec.Struct):
    """Version 1 had the first three fields."""

    version: int
    uuid: str
    images: list[str]
    """With a description they are in role order, and an absent one is `MISSING`."""
    force: bool = False
    accepted: list[str] = []
    """The keys of the risks that the user has accepted. A risk that arises later needs accepting anew."""
    events: dict[str, int] = {}
    """For the UUID of each level, the lowest event count that was current when it was adopted."""
    zone_order: str | None = None
    description: Description | None = None


class AdoptedStatus(Status, kw_only=True):
    uuid: str
    """As mdadm prints it. Empty for an array that was described by hand."""
    warnings: list[str]
    agreement: Agreement | None = None
    """Only from `adopt`, for an array that was described by hand."""


class Opened(NamedTuple):
    record: Record
    array: MdArray
    images: list[Image]

    @property
    def risks(self) -> list[Risk]:
        return [risk for _, level in self.array.levels() for risk in level.risks]

    @property
    def dropouts(self) -> str:
        """Where data is lost: the refusal that names the members which could be forced in."""
        behind = [level.dropouts for _, level in self.array.levels() if level.dropouts]
        if not behind or not self.array.volume.losses.total:
            return ""
        return f"the md array has too few current members: {', and '.join(behind)}"

    def warnings(self) -> list[str]:
        notes = [note for _, level in self.array.levels() for note in level.notes]
        notes += [f"{self.dropouts}; `nestraid adopt --force` takes them back"] * bool(self.dropouts)
        return notes + [risk.text for risk in self.risks]

    def status(self) -> AdoptedStatus:
        common = msgspec.structs.asdict(status_of(self.array))
        return AdoptedStatus(**common, uuid=spelled(self.array.uuid), warnings=self.warnings())

    def warn(self) -> None:
        for warning in self.warnings():
            log.warning("warning: %s", warning)


def refuse(risks: Iterable[Risk]) -> None:
    if lines := [
        f"{risk.text}.\n{risk.way_out}, or accept that with --force (force=True in Python)." for risk in risks
    ]:
        raise NestraidError("\n".join(lines))


@contextlib.contextmanager
def _assembled(record: Record, choice: Choice, paths: list[str]) -> Iterator[Opened]:
    with contextlib.ExitStack() as stack:
        in_order = [
            None if path == MISSING else stack.enter_context(contextlib.closing(Image(Path(path))))
            for path in paths
        ]
        images = [image for image in in_order if image]
        if record.description:
            array = assemble_by_hand(record.description, in_order, record.zone_order)
        else:
            array = find_array(images, choice, Wishes(record.force, record.zone_order))
        yield Opened(record, array, images)


def _load(directory: Path) -> Record:
    cure = "adopt the images again"
    record = stored.load(directory / ADOPTED_FILE, Record, VERSION, cure)
    described = record.description
    per_role = [described.data_offsets, described.members or record.images] if described else []
    if record.zone_order not in (None, *ZONE_ORDERS.values()) or any(
        len(each) != len(record.images) for each in per_role
    ):
        raise NestraidError(f"{directory / ADOPTED_FILE} is damaged; {cure}")
    return record


@contextlib.contextmanager
def opened(directory: Path) -> Iterator[Opened]:
    """An image that is gone counts as a missing member."""
    record = _load(directory)
    paths = [path if os.path.exists(path) else MISSING for path in record.images]
    if set(paths) <= {MISSING}:
        raise NestraidError(f"the images that {directory} names are gone; adopt them again where they are now")
    with _assembled(record, Choice(record.uuid), paths) as found:
        gone = (path for path in record.images if path not in (*paths, MISSING))
        found.array.notes += [f"{path} is gone" for path in gone]
        for _, level in found.array.levels():
            # One event is enough: a crash may end a long run of writes that began before a member dropped out.
            if level.events[1] < record.events.get(level.uuid, 0):
                text = "the newest members of the md array are gone, and those that are left hold older data"
                level.risks.append(Risk(f"older {level.uuid}", text, "Put the images back"))
        yield found


def adopted_status(directory: Path) -> Status:
    with opened(directory) as found:
        return found.status()


def refuse_target(directory: Path, target: Path) -> None:
    """Keep an export from the place of an image that is away, and from a member that was never given to `adopt`."""
    record = _load(directory)
    if os.path.realpath(target) in (os.path.realpath(path) for path in record.images if path != MISSING):
        raise UsageError(f"{target} is a member of an array; name another file")
    try:
        with contextlib.closing(Image(target)) as image:
            members = search_image(image).members
    except (NestraidError, OSError):
        return
    if any(member.superblock.uuid in (record.uuid, *record.events) for member in members):
        raise UsageError(f"{target} is a member of this md array, though it was not adopted; name another file")


def adopt(
    directory: str | os.PathLike[str],
    images: Iterable[str | os.PathLike[str]],
    *,
    partition: int | None = None,
    uuid: str | None = None,
    force: bool = False,
    zone_order: str | None = None,
    layout: str | None = None,
    chunk: int | str | None = None,
    data_offset: int | str | None = None,
    disk_size: int | str | None = None,
) -> AdoptedStatus:
    """Make `directory` stand for the md array on these images or devices. docs/md.md explains the options.

    With `layout` no superblock is read: the images are then in role order, with "missing" for an absent one.
    """
    directory = Path(directory).absolute()
    if directory.exists() and (not directory.is_dir() or any(directory.iterdir())):
        raise UsageError(
            f"{directory} exists and is no empty directory; the images come after a new directory's name"
        )
    if zone_order is not None:
        choose(zone_order, ZONE_ORDERS.values(), "zone order")
    paths = [MISSING if os.fspath(image) == MISSING else os.path.abspath(image) for image in images]
    given = [path for path in paths if path != MISSING]
    distinct = list({os.path.realpath(path): path for path in given}.values())
    if not given:
        raise UsageError("give at least one image")
    if layout is None:
        if (chunk, data_offset, disk_size) != (None, None, None):
            raise UsageError("--chunk, --data-offset and --disk-size go with --layout")
        record = Record(VERSION, "", distinct, force, zone_order=zone_order)
    else:
        if uuid is not None or len(distinct) < len(given):
            raise UsageError("with --layout, give each image once, and no --uuid")
        description = describe(layout, len(paths), chunk, data_offset, disk_size, partition)
        record = Record(VERSION, "", paths, force, zone_order=zone_order, description=description)

    with _assembled(record, Choice(uuid, partition), record.images) as found:
        if force:
            record.accepted = [risk.key for risk in found.risks]
        elif found.dropouts:
            raise NestraidError(
                f"{found.dropouts}.\nAs in mdadm, --force takes back what dropped out last, though data written "
                "since may read back wrong.\nWithout those images, `export --skip-lost` gives just what is certain."
            )
        else:
            # Checks in doubt stop the opening instead, which also takes --force, and the status can be seen first.
            refuse(risk for risk in found.risks if not risk.of_checks)
        report, record.uuid = found.status(), found.array.uuid
        record.events = {level.uuid: level.events[0] for _, level in found.array.levels()}
        if record.description:
            report.agreement = agreement(found.array)
            record.description = pinned(record.description, found.array)
        found.warn()
    directory.mkdir(parents=True, exist_ok=True)
    stored.save(directory / ADOPTED_FILE, record)
    return report
