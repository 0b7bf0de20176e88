"""mount and unmount."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from nestraid.units import format_size
from nestraid_cli.common import Dir, Force, Json, Keep, print_json, reach

app = typer.Typer()
Mountpoint = Annotated[Path, typer.Argument(metavar="MOUNTPOINT", help="An existing directory.")]


@app.command()
def mount(
    directory: Dir,
    mountpoint: Mountpoint,
    background: Annotated[bool, typer.Option("--background", help="Return once the mount answers.")] = False,
    page_cache: Annotated[
        bool, typer.Option("--page-cache", help="Let Linux cache the file; mmap needs it.")
    ] = False,
    force: Force = False,
    keep: Keep = None,
    json: Json = False,
) -> None:
    """Show the array as the file MOUNTPOINT/disk.

    Example: nestraid mount demo mnt --background
    """
    import os

    from nestraid_fuse import mount as fuse

    def announce(pid: int) -> None:
        status, disk = reach(directory).status(), mountpoint / "disk"
        if json:
            print_json(
                {"layout": status.layout, "size": status.size, "state": status.state, "disk": str(disk), "pid": pid}
            )
        else:
            hint = "" if background else "; Ctrl-C unmounts"
            print(f"Mounted {status.layout} ({format_size(status.size)}, {status.state}) as {disk}{hint}")
        sys.stdout.flush()

    options = fuse.Options(page_cache, force, keep)
    if background:
        announce(fuse.mount_in_background(directory, mountpoint, options))
    else:
        fuse.mount(directory, mountpoint, options, lambda: announce(os.getpid()))


@app.command()
def unmount(mountpoint: Mountpoint, json: Json = False) -> None:
    """Unmount, and wait until the array is closed.

    Example: nestraid unmount mnt
    """
    from nestraid_fuse import mounts

    directory = mounts.unmount(mountpoint)
    status = reach(directory).status() if directory.is_dir() else None
    if json:
        print_json(status or {})
    else:
        unclean = (
            "; it had stopped uncleanly, and is resynced when next opened" if status and status.unclean else ""
        )
        print(f"Unmounted {status.layout if status else mountpoint}{unclean}")
