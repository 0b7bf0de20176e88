"""fio."""

from pathlib import Path
from typing import Annotated

import typer

from nestraid.units import parse_duration, parse_size
from nestraid_cli.common import Json, Report, present, progress_bar

app = typer.Typer()


@app.command()
def fio(
    paths: Annotated[list[Path], typer.Argument(metavar="DIR... [JOBFILE]", help="Arrays, side by side.")],
    preset: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="sequential, random, oltp or verify. Repeatable.")
    ] = None,
    state: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="optimal, degraded or rebuilding. Repeatable.")
    ] = None,
    runtime: Annotated[str, typer.Option(metavar="TIME", help="Of each preset job.")] = "2s",
    depth: Annotated[int, typer.Option(metavar="N", help="The presets' queue depth.")] = 16,
    size: Annotated[str, typer.Option(metavar="SIZE", help="Use at most this much of each array.")] = "1G",
    priority: Annotated[float, typer.Option(metavar="P", help="The rebuild's share of the resources.")] = 1.0,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Destroy the data that an array holds.")] = False,
    report: Report = None,
    json: Json = False,
) -> None:
    """Benchmark with fio: optimal, degraded and rebuilding.

    Example: nestraid fio five six --preset random --report fio.html
    """
    from nestraid_bench.workloads import states

    job = paths.pop() if len(paths) > 1 and paths[-1].is_file() else None
    presets = preset or (() if job else tuple(states.PRESETS))
    seconds, most = parse_duration(runtime, "runtime"), parse_size(size)
    trial = states.Trial(presets, job, state or states.STATES, seconds, depth, most, priority, overwrite)
    with progress_bar("Running fio") as progress:
        results = states.run_trials(paths, trial, progress)
    present(states.trial_page(results), {"version": 1, "results": results}, json, report)
