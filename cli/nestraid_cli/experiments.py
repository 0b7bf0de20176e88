"""demo, run, torture and doctor."""

from pathlib import Path
from typing import Annotated

import typer

from nestraid_cli.common import Json, Scratch, counted, print_json, progress_bar

app = typer.Typer()


@app.command()
def demo() -> None:
    """Mount a 5x5, break it under load, rebuild it, and time rebuilds.

    Example: nestraid demo
    """
    from nestraid_bench.demo import demo
    from nestraid_cli.tree import show

    demo(lambda line: print(line, flush=True), show)


@app.command()
def run(
    scenario: Annotated[Path, typer.Argument(metavar="SCENARIO.toml")],
    log: Annotated[Path | None, typer.Option(help="The event log; by default NAME.events.jsonl, here.")] = None,
    seed: Annotated[int | None, typer.Option(metavar="N", help="In place of the scenario's seed.")] = None,
    directory: Annotated[Path | None, typer.Option("--dir", help="Make the array here, and keep it.")] = None,
    json: Json = False,
) -> None:
    """Run a fault experiment, and judge it.

    Example: nestraid run examples/unreadable-sector-raid6.toml
    """
    from nestraid_bench.experiments import runner
    from nestraid_bench.experiments.scenario import load

    plan = load(scenario)
    runner.check_tools(plan)
    plan.seed = plan.seed if seed is None else seed
    log = log or Path(f"{scenario.stem}.events.jsonl")
    with runner.event_log(log) as write:
        verdict = runner.run(plan, write, directory)
    if json:
        print_json(verdict, log=str(log))
    else:
        print(f"{'PASS' if verdict.passed else 'FAIL'}  {plan.description or scenario}")
        print(
            f"{verdict.layout}, seed {verdict.seed}: {counted(verdict.operations, 'operation')}, "
            f"{counted(verdict.wrong_bytes, 'wrong byte')}, {counted(verdict.failed_requests, 'failed request')}, "
            f"{counted(verdict.lost_bytes, 'byte')} lost; {verdict.state}"
        )
        print(*(f"  {failure}" for failure in verdict.failures), f"Events: {log}", sep="\n")
    raise typer.Exit(int(not verdict.passed))


@app.command()
def torture(
    layout: Annotated[str, typer.Argument(metavar="LAYOUT")],
    seed: Annotated[int | None, typer.Option(metavar="N", help="By default a random one.")] = None,
    operations: Annotated[int, typer.Option(metavar="N")] = 10_000,
    directory: Scratch = None,
    json: Json = False,
) -> None:
    """Draw operations and survivable faults from a seed.

    Example: nestraid torture 5x5:3x4 --seed 1
    """
    import random

    from nestraid_bench.experiments.torture import torture

    with progress_bar("Torturing") as progress:
        report = torture(layout, random.getrandbits(32) if seed is None else seed, operations, directory, progress)
    if json:
        print_json(report)
    else:
        faults, cuts = report.events.get("fault-injected", 0), report.events.get("power-cut", 0)
        summary = (
            f"{counted(report.operations, 'operation')}, {counted(faults, 'fault')}, {counted(cuts, 'power cut')}"
        )
        print(f"PASS  {report.layout}: {summary}" if report.passed else f"FAIL  {report.layout}: {report.failure}")
        print(f"Replay: {report.replay}")
    raise typer.Exit(int(not report.passed))


@app.command()
def doctor(json: Json = False) -> None:
    """Check this machine, and give the cure for each gap.

    Example: nestraid doctor
    """
    from nestraid_bench.doctor import checks

    found = list(checks())
    if json:
        print_json({"checks": found})
    for check in () if json else found:
        print(f"{'ok ' if check.ok else 'gap'}  {check.name:13} {check.detail}")
    raise typer.Exit(int(not all(check.ok for check in found)))
