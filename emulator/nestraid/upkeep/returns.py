"""Remote members that were lost, and answer again."""

from collections.abc import Callable

from msgspec.structs import replace

from nestraid.devices.device import DiskError
from nestraid.devices.remote import LINK_SUFFIX
from nestraid.engine.core import Engine
from nestraid.meta.assemble import examine
from nestraid.upkeep import files


def reconnect(engine: Engine, on_change: Callable[[], None]) -> None:
    """Put them back in service, to catch up."""
    members = engine.members
    missing = {slot.media: name for name, slot in members.changed.items() if slot.state == "missing"}
    if not missing:
        return
    serving = {disk.file.path for disk in list(members.disks.values()) if disk.file.is_open}
    for path in sorted(set(members.directory.glob(f"*{LINK_SUFFIX}")) - serving):
        found = examine(str(path), path.name)
        if not found.copies or found.settled.config != members.config or found.size < members.config.file_size:
            continue
        if not (name := missing.get(found.settled.media)):
            continue
        try:
            disk = files.open_disk(path, members.config)
        except DiskError:
            continue
        try:
            with engine.quiet():
                slot = members.slot(name)
                if (slot.state, slot.media) == ("missing", found.settled.media):
                    if found.ids.isdisjoint(slot.left):  # It is not as it was when it left.
                        members.update({name: replace(slot, stale=members.config.whole_disk)})
                    disk, members.disks[name] = members.disks.get(name), disk  # type: ignore[assignment]
                    members.rewire([name])
                    on_change()
                    members.readmit(name)
                    engine.marks.forget(name)
                    members.commit()
        finally:
            if disk:
                disk.file.close()
