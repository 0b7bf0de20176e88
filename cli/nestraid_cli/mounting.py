"""mount, unmount, serve and power-on."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from nestraid.errors import NestraidError, UsageError
from nestraid.units import format_size
from nestraid_cli.common import Dir, Force, Json, Keep, print_json, reach

app = typer.Typer()
Mountpoint = Annotated[Path, typer.Argument(metavar="MOUNTPOINT", help="An existing directory.")]
ReadOnly = Annotated[bool, typer.Option("--read-only", help="Refuse all writes.")]
KeepDevice = Annotated[
    bool,
    typer.Option("--keep-device", help="After a power cut do not end, but answer EIO until `nestraid power-on`."),
]
Record = Annotated[
    Path | None,
    typer.Option(
        metavar="LOG",
        help="Put the content, and then every write, trim and flush, in this new file for `crashtest`.",
    ),
]


@app.command()
def mount(
    directory: Dir,
    mountpoint: Mountpoint,
    background: Annotated[
        bool, typer.Option("--background", help="Go on in the background, and return once the file can be used.")
    ] = False,
    loop: Annotated[
        bool, typer.Option("--loop", help="Also make a block device of the file, for mkfs. This needs root.")
    ] = False,
    page_cache: Annotated[
        bool,
        typer.Option("--page-cache", help="Let Linux cache the file. mmap needs this, but the cache hides faults."),
    ] = False,
    read_only: ReadOnly = False,
    keep_device: KeepDevice = False,
    record: Record = None,
    force: Force = False,
    keep: Keep = None,
    json: Json = False,
) -> None:
    """Show the array as the file MOUNTPOINT/disk.

    Example: nestraid mount demo mnt --background
    """
    import os

    from nestraid_cli.sentences import mkfs_hints
    from nestraid_fuse import loop as loops
    from nestraid_fuse import mount as fuse
    from nestraid_fuse import mounts

    def announce(pid: int) -> None:
        status, disk = reach(directory).status(), mountpoint / "disk"
        device = loops.attach(directory, mounts.canonical(disk), read_only) if loop else None
        if json:
            where = {"disk": str(disk), "loop": device, "pid": pid, "mkfs": status.mkfs}
            print_json({"layout": status.layout, "size": status.size, "state": status.state, **where})
        else:
            hint = f" and {device}" * loop + "; Ctrl-C unmounts" * (not background)
            print(f"Mounted {status.layout} ({format_size(status.size)}, {status.state}) as {disk}{hint}")
            for line in mkfs_hints(status.mkfs) if loop else ():
                print(line)
        sys.stdout.flush()

    log = str(record.absolute()) if record else None
    options = fuse.Options(page_cache, force, keep, read_only=read_only, keep_device=keep_device, record=log)
    if not background:
        fuse.mount(directory, mountpoint, options, lambda: announce(os.getpid()))
        return
    pid = fuse.mount_in_background(directory, mountpoint, options)
    try:
        announce(pid)
    except NestraidError:
        mounts.unmount(mountpoint)
        if record:
            record.unlink(missing_ok=True)
        raise


@app.command()
def serve(
    directory: Dir,
    socket: Annotated[Path | None, typer.Option(metavar="PATH", help="Listen on this Unix socket.")] = None,
    port: Annotated[
        int | None, typer.Option(metavar="N", min=0, max=65535, help="Listen on this TCP port instead.")
    ] = None,
    host: Annotated[
        str,
        typer.Option(
            metavar="ADDRESS", help="The address for --port. Whoever can reach it can overwrite the array."
        ),
    ] = "127.0.0.1",
    read_only: ReadOnly = False,
    keep_device: KeepDevice = False,
    record: Record = None,
    force: Force = False,
    keep: Keep = None,
    json: Json = False,
) -> None:
    """Serve the array as a network block device (NBD), until Ctrl-C.

    Example: nestraid serve demo --socket demo.sock
    """
    from nestraid.array import Array
    from nestraid.nbd import server
    from nestraid_fuse.mount import recorded

    if (socket is None) == (port is None):
        raise UsageError("give either --socket PATH or --port N")
    with (
        Array.open(directory, force=force, keep=keep) as array,
        server.on_unix_socket(socket) if socket else server.on_port(host, port or 0) as (listener, uri),
    ):

        def announce() -> None:
            if json:
                print_json({"layout": array.layout, "size": array.size, "uri": uri})
            else:
                print(f"Serving {array.layout} ({format_size(array.size)}) at {uri}; Ctrl-C stops")
            sys.stdout.flush()

        with recorded(array, record, announce) as ready:
            server.serve_until_signalled(array, listener, read_only, ready, keep_device)


@app.command()
def power_on(directory: Dir, force: Force = False, keep: Keep = None, json: Json = False) -> None:
    """Recover from a power cut. A mount or a server with --keep-device then works again.

    Example: nestraid power-on demo
    """
    from nestraid_cli.upkeep import settled_status

    with reach(directory) as array:
        was_off = array.status().power_off
        array.power_on(force, keep, [])
        status = settled_status(array)
    if array.local:
        status = reach(directory).status()
    if json:
        print_json(status)
    else:
        hint = "; no mount or server has it, so start one" * bool(array.local)
        print(
            f"The power is {'on again' if was_off else 'on already'}, and {status.layout} is {status.state}{hint}"
        )


@app.command()
def unmount(mountpoint: Mountpoint, json: Json = False) -> None:
    """Unmount, and wait until the array is closed. This also clears up after a power cut.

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
