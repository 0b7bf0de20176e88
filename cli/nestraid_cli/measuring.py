"""mttr measure and bench kernels."""

import itertools
import statistics
from typing import Annotated

import typer

from nestraid.errors import UsageError
from nestraid.units import format_size
from nestraid_cli.common import Json, Scratch, print_json, print_table, progress_bar

app = typer.Typer()
mttr = typer.Typer(help="Time rebuilds, and fit the inefficiency exponent.")
bench = typer.Typer(help="Measure nestraid beside a peer.")
app.add_typer(mttr, name="mttr")
app.add_typer(bench, name="bench")


@mttr.command()
def measure(
    widths: Annotated[str, typer.Option(metavar="N,N,...", help="The groups' widths.")] = "4,6,8,12,16,24",
    level: Annotated[str, typer.Option(metavar="4|5|6")] = "6",
    disk_size: Annotated[str, typer.Option(metavar="SIZE")] = "32M",
    chunk: Annotated[str, typer.Option(metavar="SIZE")] = "64K",
    repeats: Annotated[int, typer.Option(metavar="N")] = 3,
    seed: Annotated[int, typer.Option(metavar="N", help="For the content, the order and the disks that fail.")] = 0,
    directory: Scratch = None,
    json: Json = False,
) -> None:
    """Rebuild fully written groups, and fit y in I = exp(y * data disks).

    Example: nestraid mttr measure --widths 4,8,16 --level 5
    """
    from nestraid_bench.mttr import measure

    try:
        numbers = [int(width) for width in widths.split(",")]
    except ValueError:
        raise UsageError(f"--widths takes whole numbers with commas between, not {widths!r}") from None
    with progress_bar("Timing rebuilds") as progress:
        result = measure(numbers, level, disk_size, chunk, repeats, seed, directory, progress)
    if json:
        print_json(result)
        return
    rows = []
    for disks, group in itertools.groupby(result.timings, lambda timing: timing.disks):
        timings = list(group)
        seconds = statistics.median(timing.seconds for timing in timings)
        inefficiency = statistics.median(timing.inefficiency for timing in timings)
        rows.append((f"raid{level[-1]}:{disks}", timings[0].data_disks, f"{seconds:.4f}", f"{inefficiency:.2f}"))
    print_table(("layout", "data disks", "seconds", "I"), rows)
    print(
        f"M = {format_size(result.media_rate)}/s, from a mirror's rebuild; sources are read through the page cache"
    )
    print(f"exponent y = {result.exponent:.4f} (95%: {result.interval[0]:.4f} to {result.interval[1]:.4f})")


@bench.command()
def kernels(
    isal: Annotated[
        str | None, typer.Option(metavar="PATH", help="An ISA-L library; by default the system's.")
    ] = None,
    chunk: Annotated[str, typer.Option(metavar="SIZE")] = "64K",
    rounds: Annotated[int, typer.Option(metavar="N")] = 41,
    json: Json = False,
) -> None:
    """Run XOR, P+Q and Reed-Solomon 10+4 beside ISA-L.

    Example: nestraid bench kernels
    """
    from nestraid_bench.kernels import bench_kernels

    report = bench_kernels(isal, chunk, rounds)
    if json:
        print_json(report)
        return
    print(f"{report.cpu}, {report.isa} path, against {report.isal}; GB/s of source data")
    rows = [
        (
            c.kernel,
            format_size(c.chunk),
            f"{c.nestraid_gbps:.1f}",
            f"{c.isal_gbps:.1f}",
            f"{c.ratio:.2f}",
            "{:.2f} to {:.2f}".format(*c.quartiles),
        )
        for c in report.cases
    ]
    print_table(("kernel", "chunk", "nestraid", "ISA-L", "ratio", "quartiles"), rows)
