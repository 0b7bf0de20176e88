"""bench."""

from typing import Annotated

import typer

from nestraid.units import format_size
from nestraid_cli.common import Json, print_json, print_table

app = typer.Typer()
bench = typer.Typer(help="Measure nestraid beside a peer.")
app.add_typer(bench, name="bench")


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
