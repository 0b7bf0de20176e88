"""demo, run, torture and doctor."""

from pathlib import Path
from typing import Annotated

import typer

from nestraid.errors import UsageError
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
    scenario: Annotated[
        Path, typer.Argument(metavar="SCENARIO.toml", help="The experiment: a layout, a workload and timed faults.")
    ],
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
    layout: Annotated[
        str | None,
        typer.Argument(metavar="LAYOUT", help="With --unbounded, each round draws one if none is given."),
    ] = None,
    seed: Annotated[int | None, typer.Option(metavar="N", help="By default a random one.")] = None,
    operations: Annotated[int | None, typer.Option(metavar="N", help="By default 10,000.")] = None,
    unbounded: Annotated[
        bool, typer.Option("--unbounded", help="Draw any number of faults, and shrink a failure to a script.")
    ] = False,
    keep_going: Annotated[
        bool, typer.Option("--keep-going", help="With --unbounded: go on after a failure.")
    ] = False,
    replay: Annotated[
        Path | None, typer.Option(metavar="FILE", help="With --unbounded: run the script of a failure.")
    ] = None,
    through: Annotated[
        str | None, typer.Option(metavar="mount|nbd", help="With --unbounded: send the requests through this.")
    ] = None,
    threads: Annotated[
        int | None, typer.Option(metavar="N", help="With --through: the requests at once; by default 8.")
    ] = None,
    directory: Scratch = None,
    json: Json = False,
) -> None:
    """Draw operations and faults from a seed, and check every read.

    Example: nestraid torture 5x5:3x4 --seed 1
    """
    import random

    from nestraid_bench.experiments.torture import TortureReport, torture
    from nestraid_bench.unbounded import campaign, fronts

    for flag, given in (("--replay", replay), ("--keep-going", keep_going), ("--through", through is not None)):
        if given and not unbounded:
            raise UsageError(f"{flag} goes with --unbounded")
    if threads is not None and through is None:
        raise UsageError("--threads goes with --through mount or --through nbd")
    way = None if through is None else fronts.Through(through, fronts.THREADS if threads is None else threads)
    if replay and (keep_going or (layout, seed, operations) != (None, None, None)):
        raise UsageError(
            "a script says all that is done; give --replay no layout, seed, operations or --keep-going"
        )
    seed = random.getrandbits(32) if seed is None else seed
    operations = 10_000 if operations is None else operations
    report: TortureReport | campaign.UnboundedReport
    with progress_bar("Torturing") as progress:
        if replay:
            report = campaign.replay(replay, directory, way)
        elif unbounded:
            report = campaign.torture_unbounded(
                layout, seed, operations, directory, progress, keep_going=keep_going, through=way
            )
        elif layout is None:
            raise UsageError("give a layout, as in `nestraid torture 5x5:3x4`; only --unbounded draws its own")
        else:
            report = torture(layout, seed, operations, directory, progress)
    if json:
        print_json(report)
    elif report.passed:
        faults, cuts = report.events.get("fault-injected", 0), report.events.get("power-cut", 0)
        counts = counted(report.operations, "operation"), counted(faults, "fault"), counted(cuts, "power cut")
        print(f"PASS  {report.layout or 'all kinds'}: {', '.join(counts)}", f"Replay: {report.replay}", sep="\n")
    elif isinstance(report, TortureReport):
        print(f"FAIL  {report.layout}: {report.failure}", f"Replay: {report.replay}", sep="\n")
    else:
        for each in report.failures:
            print(f"FAIL  {each.layout}, {counted(each.steps, 'step')}: {each.failure}")
            print(f"Replay: {each.replay}")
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
