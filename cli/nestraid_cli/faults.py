"""inject, faults and domain."""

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
        str, typer.Argument(metavar="NODE", help="A node, a failure domain, a pattern like '*.1', or `array`.")
    ],
    kind: Annotated[str, typer.Argument(metavar="KIND", help="One of the kinds above.")],
    on: Annotated[str | None, _option("read|write", "Only reads, or only writes.")] = None,
    offset: Annotated[str | None, _option("SIZE", "Where the range starts in the node's data.")] = None,
    length: Annotated[str | None, _option("SIZE", "The range's length.")] = None,
    every: Annotated[int | None, _option("N", "Fire at every nth call.")] = None,
    probability: Annotated[float | None, share_option("Fire with this probability: 0.2 or 20%.")] = None,
    seed: Annotated[int | None, _option("N", "For all that the fault draws at random.")] = None,
    count: Annotated[int | None, _option("N", "Stop after firing this often.")] = None,
    duration: Annotated[str | None, _option("TIME", "dropout: come back after this long.")] = None,
    ber: Annotated[float | None, _option("RATE", "latent: draw the sectors from a bit error rate.")] = None,
    shift: Annotated[str | None, _option("SIZE", "misdirected-write: how far off; one chunk by default.")] = None,
    latency: Annotated[str | None, _option("TIME", "slow: each call's delay; 10ms by default.")] = None,
    lanes: Annotated[int | None, _option("N", "slow: the calls served at once; 1 by default.")] = None,
    timeout: Annotated[str | None, _option("TIME", "hang: fail the disk after this long; 30s by default.")] = None,
    at_write: Annotated[int | None, _option("N", "power-cut: strike at the nth member write.")] = None,
    force: Force = False,
    json: Json = False,
) -> None:
    """Plant a fault on a node.

    \b
    The kinds: dead, dropout, latent, transient, corrupt, lost-write, torn-write,
    misdirected-write, slow, hang, volatile-cache, power-cut.

    Example: nestraid inject demo 1.2 latent --offset 1M --length 4K
    """
    given = locals().copy()
    from nestraid.faults.model import Fault, Options, parse_options

    options = {name: given[name] for name in Options.__struct_fields__ if given[name] is not None}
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
    clear: Annotated[str | None, _option("ID", "Clear this fault first, or with `all` every one.")] = None,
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
    name: Annotated[str, typer.Argument(metavar="NAME")],
    nodes: Annotated[
        list[str] | None, typer.Argument(metavar="[NODE]...", help="Without any, the name is forgotten.")
    ] = None,
    force: Force = False,
    json: Json = False,
) -> None:
    """Name nodes that fail together, for inject.

    Example: nestraid domain demo psu-a 0.1 1.1 2.1
    """
    with reach(directory, force) as array:
        array.call(type(None), "define_domain", name, *nodes or ())
        layout, (_, domains) = array.status().layout, array.faults()
    if json:
        print_json({"layout": layout, "domains": domains})
    else:
        print(f"Domain {name} of {layout}: {' '.join(domains.get(name, ['forgotten']))}")
