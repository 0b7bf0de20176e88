"""adopt: open the disks of a Linux md array."""

from pathlib import Path
from typing import Annotated

import typer

from nestraid.units import format_size
from nestraid_cli.common import Dir, Json, print_json

app = typer.Typer()


@app.command()
def adopt(
    directory: Dir,
    images: Annotated[
        list[Path], typer.Argument(metavar="IMAGE...", help="Member images or devices, in any order.")
    ],
    json: Json = False,
) -> None:
    """Open the members of a Linux md array, read-only.

    Example: nestraid adopt old sda1.img sdb1.img sdc1.img
    """
    from nestraid.adopted import adopt

    report = adopt(directory, images)
    if json:
        print_json(report)
    else:
        print(f"Adopted {report.layout}: {format_size(report.size)}, {report.state}")
