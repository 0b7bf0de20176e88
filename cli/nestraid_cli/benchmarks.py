"""bench."""

import statistics
from pathlib import Path
from typing import Annotated

import typer

from nestraid.errors import UsageError, choose
from nestraid_cli.common import Json, print_json, print_table, progress_bar

app = typer.Typer()
_SUITES = {"kernels": ("kernels", 21), "engine": ("engine", 15), "rebuild": ("engine", 15)}
_SUITES |= {"mount": ("served", 5), "nbd": ("served", 5), "scale": ("scale", 15), "reshape": ("reshaping", 7)}
_SUITES |= {"crash": ("crashes", 5)}


@app.command()
def bench(
    suite: Annotated[
        str,
        typer.Argument(
            metavar="SUITE",
            help="What to measure: kernels (parity arithmetic), engine (reads and writes from Python), rebuild, "
            "reshape, mount, nbd, crash (recording and crash states), or scale (thousands of disks).",
        ),
    ],
    rounds: Annotated[int | None, typer.Option(metavar="N", help="How often each side is measured.")] = None,
    brief: Annotated[
        bool, typer.Option("--brief", help="Run briefly, to check the outputs; the figures then mean little.")
    ] = False,
    isal: Annotated[
        str | None,
        typer.Option(
            metavar="PATH", help="The copy of Intel's ISA-L library to compare with; by default the system's."
        ),
    ] = None,
    directory: Annotated[
        Path | None, typer.Option("--dir", help="Where to put the disks' files; by default /dev/shm.")
    ] = None,
    only: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="Measure only the row of this name, in which * stands for any text. May be given several times.",
        ),
    ] = None,
    json: Json = False,
) -> None:
    """Measure nestraid's own speed against other software.

    The two take turns at the same work. A ratio above 1 means that nestraid is the faster. The target is
    the least ratio that the project aims for.

    Example: nestraid bench kernels
    """
    import importlib

    from nestraid_bench.peers.rounds import Row, Settings, cpu_name
    from nestraid_kernels import active_isa

    choose(suite, _SUITES, "suite")
    module, usual = _SUITES[suite]
    settings = Settings(
        (1 if brief else usual) if rounds is None else rounds, brief, directory, isal, tuple(only or ())
    )
    found = []
    with progress_bar("Measuring") as progress:
        for item in getattr(importlib.import_module(f"nestraid_bench.peers.{module}"), suite)(settings):
            found.append(item)
            progress(len(found), len(found) + 3)
    rows, figures = ([item for item in found if isinstance(item, Row) == wanted] for wanted in (True, False))
    if not (rows := [row for row in rows if settings.wants(row.what)]):
        raise UsageError(
            f"no row of {suite} has such a name; give a row's whole name, or a part of it between two *"
        )
    mean = statistics.geometric_mean(row.ratio for row in rows)
    if json:
        print_json(
            {
                "suite": suite,
                "cpu": cpu_name(),
                "isa": active_isa(),
                "rows": rows,
                "figures": figures,
                "geometric_mean": mean,
            }
        )
        return
    print(f"{cpu_name()}, {active_isa()} kernels")
    cells = [
        (
            r.what,
            r.peer,
            f"{r.ours:.3g}",
            f"{r.theirs:.3g}",
            r.unit,
            f"{r.ratio:.2f}",
            "" if r.target is None else f"{r.target:.2f}" + " missed" * (r.ratio < r.target),
            "{:.2f} to {:.2f}".format(*r.quartiles),
        )
        for r in rows
    ]
    print_table(("what", "peer", "nestraid", "peer's", "unit", "ratio", "target", "quartiles"), cells)
    if suite == "kernels":
        print(f"Geometric mean {mean:.2f}; least {min(row.ratio for row in rows):.2f}")
    for figure in figures:
        print(f"{figure.what}: {figure.value:.3g} {figure.unit}")
