"""fio."""

import contextlib
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from nestraid.errors import UsageError
from nestraid.units import parse_duration, parse_size
from nestraid_cli.common import Json, Report, present, print_json, progress_bar, reach, share_option

app = typer.Typer()


def _option(metavar: str, help: str) -> Any:
    return typer.Option(metavar=metavar, help=help)


@app.command()
def fio(
    paths: Annotated[
        list[Path],
        typer.Argument(metavar="DIR... [JOBFILE]", help="The arrays to compare, then perhaps a fio job file."),
    ],
    preset: Annotated[
        list[str] | None,
        _option(
            "NAME",
            "A built-in workload: sequential, random, oltp or verify. Give it several times for several. "
            "Without this and a job file, all four run.",
        ),
    ] = None,
    state: Annotated[
        list[str] | None,
        _option(
            "NAME",
            "Measure only while the array is optimal (all disks work), degraded (one is out) or rebuilding. "
            "Give it several times for several.",
        ),
    ] = None,
    runtime: Annotated[
        str | None,
        _option("TIME", "How long each preset job runs; 2s by default. It also cuts a job file's jobs short."),
    ] = None,
    depth: Annotated[int, _option("N", "How many requests the presets keep under way.")] = 16,
    size: Annotated[
        str | None, _option("SIZE", "Use at most this much of each array. By default 1G, or what a job asks for.")
    ] = None,
    priority: Annotated[float, share_option("The share of the disks' time that the rebuild may take.")] = 1.0,
    point_at_array: Annotated[
        bool, typer.Option("--point-at-array", help="Run a job that names a file or a device on the array instead.")
    ] = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Print the job file as fio would get it, and run nothing.")
    ] = False,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Destroy the data that an array holds.")] = False,
    report: Report = None,
    json: Json = False,
) -> None:
    """Benchmark arrays with fio, while whole, lacking a disk, and rebuilding.

    Each array is mounted and filled, so its data is destroyed. Its disks and faults stay as they were.

    Example: nestraid fio five six --preset random --report fio.html
    """
    from nestraid_bench.jobs.screening import Wishes
    from nestraid_bench.jobs.staging import staged
    from nestraid_bench.workloads import results, states

    notes: list[str] = []

    def note(text: str) -> None:
        if text not in notes:
            notes.append(text)
            print(f"nestraid: {text}", file=sys.stderr)

    job_file = _take_job_file(paths)
    if dry_run and not job_file:
        raise UsageError("--dry-run shows what becomes of a job file; name one after the arrays")
    seconds = None if runtime is None else parse_duration(runtime, "runtime")
    with contextlib.ExitStack() as stack:
        job = stack.enter_context(staged(job_file, Wishes(point_at_array, seconds))) if job_file else None
        trial = states.Trial(
            presets=preset or (() if job else tuple(states.PRESETS)),
            job=job,
            states=state or states.STATES,
            seconds=states.Trial.seconds if seconds is None else seconds,
            depth=depth,
            size=None if size is None else parse_size(size),
            priority=priority,
            overwrite=overwrite,
        )
        if job and dry_run:
            rooms = {str(path): trial.room(reach(path).status()) for path in paths}
            for room in rooms.values():
                job.check(room)
                for text in job.notes(room):
                    note(text)
            texts = {path: job.text(room) for path, room in rooms.items()}
            if json:
                print_json({"jobs": texts, "notes": notes})
            else:
                print(*texts.values(), sep="\n", end="")
            return
        found = states.run_trials(paths, trial, note, stack.enter_context(progress_bar("Running fio")))
    page = results.trial_page(found)
    page.footnotes += notes
    present(page, {"version": 1, "results": found, "notes": notes}, json, report)


def _take_job_file(paths: list[Path]) -> Path | None:
    """Remove the job file from the list. An array is a directory, so it is whichever path is none."""
    if missing := next((path for path in paths if not path.exists()), None):
        raise UsageError(f"{missing}: there is no such array or job file")
    files = [path for path in paths if not path.is_dir()]
    if len(files) > 1 or files == paths:
        raise UsageError("name one or more arrays, and at most one job file: nestraid fio DIR... [JOBFILE]")
    for path in files:
        paths.remove(path)
    return files[0] if files else None
