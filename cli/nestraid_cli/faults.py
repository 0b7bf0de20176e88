"""inject, faults, domain and events."""

from pathlib import Path
from typing import Annotated, Any

import typer

from nestraid.errors import UsageError
from nestraid_cli.common import Dir, Force, Json, print_json, print_table, reach, share_option
from nestraid_cli.upkeep import settled_status

app = typer.Typer()


def _option(metavar: str, help: str) -> Any:
    return typer.Option(metavar=metavar, help=help)


@app.command()
def inject(
    directory: Dir,
    node: Annotated[
        str,
        typer.Argument(
            metavar="NODE",
            help="A disk (1.2), a group (1), a pattern ('*.1'), a name given by `domain`, or `array` for all.",
        ),
    ],
    kind: Annotated[str, typer.Argument(metavar="KIND", help="One of the kinds above.")],
    on: Annotated[str | None, _option("read|write", "Affect only reads, or only writes.")] = None,
    offset: Annotated[
        str | None, _option("SIZE", "Affect only the bytes from this offset of the disk, group or array on.")
    ] = None,
    length: Annotated[str | None, _option("SIZE", "Affect only this many bytes.")] = None,
    file: Annotated[
        Path | None,
        _option(
            "PATH",
            "Aim at this file of a file system on the array's loop device. --offset then counts in the file.",
        ),
    ] = None,
    copies: Annotated[
        int | None, _option("N", "Hit N of the chunks that hold the data: its own, then its copies or checks.")
    ] = None,
    up: Annotated[str | None, _option("TIME", "With --down, a flaky cycle: do nothing for this long, ...")] = None,
    down: Annotated[str | None, _option("TIME", "... then strike for this long, and begin again.")] = None,
    every: Annotated[int | None, _option("N", "Strike only every Nth request.")] = None,
    probability: Annotated[
        float | None, share_option("Strike each request with this probability: 0.2 or 20%.")
    ] = None,
    seed: Annotated[
        int | None, _option("N", "The seed of the fault's random choices; one seed, one outcome.")
    ] = None,
    count: Annotated[int | None, _option("N", "Stop after striking this often.")] = None,
    duration: Annotated[str | None, _option("TIME", "For dropout: the disk comes back after this long.")] = None,
    ber: Annotated[
        float | None, _option("RATE", "For latent: pick the bad sectors by a bit error rate, such as 1e-9.")
    ] = None,
    shift: Annotated[
        str | None, _option("SIZE", "For misdirected-write: how far off it lands; one chunk by default.")
    ] = None,
    latency: Annotated[str | None, _option("TIME", "For slow: the delay of each request; 10ms by default.")] = None,
    lanes: Annotated[
        int | None, _option("N", "For slow: how many requests wait side by side; 1 by default.")
    ] = None,
    timeout: Annotated[
        str | None, _option("TIME", "For hang: the disk fails after this long; 30s by default.")
    ] = None,
    at_write: Annotated[
        int | None, _option("N", "For power-cut: strike at the Nth write to a disk, and not at once.")
    ] = None,
    force: Force = False,
    json: Json = False,
) -> None:
    """Plant a fault on a disk, a group or the whole array.

    \b
    dead               The disk fails for good.
    dropout            The disk vanishes, and returns when the fault is cleared.
    latent             A sector cannot be read until it is written.
    transient          Requests fail, but may succeed when tried again.
    corrupt            Bytes change without any error.
    lost-write         A write is acknowledged and dropped.
    torn-write         Only some sectors of a write land.
    misdirected-write  A write lands in the wrong place.
    slow               Each request is delayed.
    hang               Requests get no answer.
    volatile-cache     From now on, a power cut can lose what is not flushed.
    power-cut          The array stops, and loses some of those writes.

    Example: nestraid inject demo 1.2 latent --offset 1M --length 4K
    """
    given = locals().copy()
    from nestraid.faults.model import Fault, Options, parse_options

    options = {name: given[name] for name in Options.__struct_fields__ if given.get(name) is not None}
    if file:
        from nestraid_fuse.fiemap import aimed_at_file

        options = aimed_at_file(directory, node, kind, options)
    parse_options(kind, options)
    with reach(directory, force) as array:
        layout = array.status().layout
        fault = array.call(Fault, "inject", node, kind, **options)
        if kind != "power-cut":
            settled_status(array)
    if json:
        print_json(fault, layout=layout)
    else:
        understood = fault.options.in_words(fault.kind)
        print(f"Fault {fault.id}: {fault.kind} on {fault.node} of {layout}{f' ({understood})' * bool(understood)}")


@app.command()
def faults(
    directory: Dir,
    clear: Annotated[str | None, _option("ID", "Remove the fault with this id, or with `all` every one.")] = None,
    force: Force = False,
    json: Json = False,
) -> None:
    """List the faults, or clear one.

    Example: nestraid faults demo --clear 1
    """
    with reach(directory, force) as array:
        if clear is not None:
            if clear != "all" and not (clear.isdecimal() and len(clear) < 19):
                raise UsageError(f"--clear takes a fault's id or `all`, not {clear!r}")
            array.call(type(None), "clear_fault", None if clear == "all" else int(clear))
            settled_status(array)
        layout, (planted, domains) = array.status().layout, array.faults()
    if json:
        print_json({"layout": layout, "faults": planted, "domains": domains})
        return
    print(f"{layout} has {len(planted) or 'no'} fault{'s' * (len(planted) != 1)}")
    if planted:
        rows = [(f.id, f.kind, f.node, f.fired, f.options.in_words(f.kind)) for f in planted]
        print_table(("id", "kind", "node", "fired", "options"), rows)
    for name, nodes in domains.items():
        print(f"Domain {name}: {' '.join(nodes)}")


@app.command()
def domain(
    directory: Dir,
    name: Annotated[str, typer.Argument(metavar="NAME", help="What `inject` will call them.")],
    nodes: Annotated[
        list[str] | None,
        typer.Argument(metavar="[NODE]...", help="The disks or groups. Without any, the name is forgotten."),
    ] = None,
    force: Force = False,
    json: Json = False,
) -> None:
    """Name disks that fail together, such as those on one power supply.

    Example: nestraid domain demo psu-a 0.1 1.1 2.1
    """
    with reach(directory, force) as array:
        array.call(type(None), "define_domain", name, *nodes or ())
        layout, (_, domains) = array.status().layout, array.faults()
    if json:
        print_json({"layout": layout, "domains": domains})
    else:
        print(f"Domain {name} of {layout}: {' '.join(domains.get(name, ['forgotten']))}")


@app.command()
def events(
    directory: Dir,
    follow: Annotated[bool, typer.Option("--follow", "-f", help="Go on with new events, until Ctrl-C.")] = False,
) -> None:
    """Print what has happened to the array, as one JSON object on each line.

    Example: nestraid events demo --follow
    """
    import contextlib
    import sys

    from nestraid import eventfile

    if not (directory / eventfile.NAME).is_file():
        reach(directory).status()  # It refuses a directory without an array.
    with contextlib.suppress(KeyboardInterrupt):
        for event in eventfile.events(directory, follow):
            print_json(event)
            sys.stdout.flush()
