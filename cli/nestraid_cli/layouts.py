"""layout."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from nestraid.errors import UsageError
from nestraid.units import format_size, parse_size
from nestraid_cli.common import Json, counted, print_json, print_table, working

if TYPE_CHECKING:
    from nestraid.plan.analysis import Figures

app = typer.Typer()
_COUNTS_SHOWN = 6


@app.command()
def layout(
    text: Annotated[
        str | None,
        typer.Argument(metavar="[LAYOUT]", help="Such as raid6:8 or 5x5:3x4. Without one, the kinds are listed."),
    ] = None,
    disk_size: Annotated[
        str, typer.Option(metavar="SIZE", help="The size of a disk, for the capacity and for --locate.")
    ] = "1T",
    chunk: Annotated[str, typer.Option(metavar="SIZE", help="The size of a chunk, for --locate.")] = "64K",
    cooperative: Annotated[
        bool,
        typer.Option(
            "--cooperative",
            help="Let the levels repair data together, as nestraid does. That survives more than each level "
            "on its own.",
        ),
    ] = False,
    failed: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NODE",
            help="Work out the read load without this disk or group; by default the first disk. Give it several "
            "times for several.",
        ),
    ] = None,
    locate: Annotated[
        str | None,
        typer.Option(metavar="OFFSET", help="Show on which disks this byte of the array and its parity lie."),
    ] = None,
    stripes: Annotated[
        int | None, typer.Option(metavar="N", min=1, max=256, help="How many stripes to draw.")
    ] = None,
    svg: Annotated[Path | None, typer.Option(metavar="FILE.svg", help="Draw the picture into this file.")] = None,
    json: Json = False,
) -> None:
    """Draw a layout, and work out what it holds and survives.

    Example: nestraid layout 5x5:3x4 --cooperative
    """
    from nestraid.meta.config import configure
    from nestraid.plan import analysis
    from nestraid_cli import chunkmap

    if text is None:
        _list_kinds(json)
        return
    if svg and svg.suffix.lower() != ".svg":
        raise UsageError(f"--svg takes a name that ends in .svg, not {svg}")
    config = configure("", text, disk_size, chunk, 0, 0, "none", False)
    places = [] if locate is None else analysis.locate(config, parse_size(locate, "offset"))
    if svg:
        svg.write_text(chunkmap.svg(config.tree, stripes))
    if places and not json:
        print(f"{config.layout}, offset {locate}:")
        print_table(("role", "disk", "offset in its data area"), ((p.role, p.node, p.offset) for p in places))
        return
    with working("Counting the failures that it survives"):
        figures = analysis.figures(config, cooperative, failed or [])
    if json:
        print_json(figures, **({"located": places} if places else {}))
        return
    print(config.layout)
    if not svg:
        chunkmap.show(config.tree, stripes)
    _print_figures(figures, config.disk_size)


def _list_kinds(json: bool) -> None:
    from nestraid.layout.kinds import KINDS

    rows = [(name, kind.example, kind.summary) for name, kind in KINDS.items()]
    if json:
        print_json({"kinds": [dict(zip(("kind", "example", "summary"), row, strict=True)) for row in rows]})
    else:
        print_table(("kind", "example", "what it is"), rows)


def _print_figures(figures: "Figures", disk_size: int) -> None:
    reads, writes = figures.small_write.reads, figures.small_write.writes
    lines = {
        "Capacity": f"{format_size(figures.capacity)} on {figures.disks:,} disks of {format_size(disk_size)}, "
        f"{figures.efficiency:.1%} usable",
        "Survives": _survival(figures),
        "Survivors": _survivors(figures) if figures.tolerates_at_best else "",
        "Small write": f"{reads:.3g} read{'s' * (reads != 1)} and {writes:.3g} write{'s' * (writes != 1)}",
        "Read load": _read_load(figures) if figures.tolerates_at_best else "",
    } | {name: " ".join(nodes) for name, nodes in figures.strings.items()}
    for name, line in lines.items():
        if line:
            print(f"{name:12} {line}")


def _survival(figures: "Figures") -> str:
    if not figures.tolerates_at_best:
        return "no failed disk"
    best = f"at best {figures.tolerates_at_best:,}{' or more' * (figures.sampled_from is not None)}"
    if not figures.tolerates:
        text = f"the loss of some disks but not of others, and {best} at once"
    elif figures.tolerates == figures.tolerates_at_best and figures.sampled_from is None:
        text = f"any {counted(figures.tolerates, 'failed disk')}, and never more"
    else:
        text = f"any {counted(figures.tolerates, 'failed disk')}, and {best}"
    if "(" not in figures.layout:
        return text
    return f"{text}, with {'the levels together' if figures.cooperative else 'each level on its own'}"


def _survivors(figures: "Figures") -> str:
    """Begin where the line above leaves off: at the fewest failed disks that can lose data."""
    exact = len(figures.survivors) if figures.sampled_from is None else figures.sampled_from
    sizes = range(figures.tolerates + 1, len(figures.survivors))
    shares = [
        f"{_share(figures.survivors[size], math.comb(figures.disks, size))} ways to lose {counted(size, 'disk')}"
        + ", by a sample" * (size >= exact)
        for size in sizes[:_COUNTS_SHOWN]
    ]
    shares += ["and so on; --json has them all"] * (len(sizes) > _COUNTS_SHOWN)
    return f"\n{'':13}".join(shares)


def _share(survived: int, ways: int) -> str:
    from decimal import Decimal

    if ways < 10**9:
        return f"{survived:,} of the {ways:,}"
    if survived >= ways:
        return "all of the"
    if 100 * survived > 99 * ways:
        odds = ways // (ways - survived)
        return f"all but 1 in {Decimal(odds):{',' if odds < 10**9 else '.3g'}} of the"
    return f"{100 * Decimal(survived) / ways:.3g}% of the"


def _read_load(figures: "Figures") -> str:
    loads = figures.load.values()
    each = f"; disk by disk: {' '.join(f'{load:.3g}' for load in loads)}" if len(loads) <= 16 else ""
    return f"with {', '.join(figures.failed)} out, a disk reads up to {max(loads):.3g} times as much{each}"
