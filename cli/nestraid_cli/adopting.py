"""adopt: open the disks of a Linux md array."""

from typing import TYPE_CHECKING, Annotated

import typer

from nestraid.units import format_size
from nestraid_cli.common import Dir, Json, counted, print_json

if TYPE_CHECKING:
    from nestraid.md.checking import Agreement

app = typer.Typer()


@app.command()
def adopt(
    directory: Dir,
    images: Annotated[
        list[str],
        typer.Argument(metavar="IMAGE...", help="Images or devices of whole disks or of partitions, in any order."),
    ],
    partition: Annotated[
        int | None, typer.Option(metavar="N", help="Of several arrays, take the one in this partition.")
    ] = None,
    uuid: Annotated[
        str | None,
        typer.Option("--uuid", metavar="UUID", help="Of several arrays, take the one whose UUID starts so."),
    ] = None,
    force: Annotated[
        bool,
        typer.Option(
            "--force", help="Take back members that dropped out, and accept the risks that a refusal names."
        ),
    ] = False,
    zone_order: Annotated[
        str | None,
        typer.Option(metavar="original|alternate", help="For a RAID 0 of unequal members that does not record it."),
    ] = None,
    layout: Annotated[
        str | None,
        typer.Option(
            "--layout",
            metavar="LAYOUT",
            help="Read no superblocks, and take this level, such as raid5 or raid10,layout=far. "
            "The images are then in role order, with the word missing for an absent one.",
        ),
    ] = None,
    chunk: Annotated[str | None, typer.Option(metavar="SIZE", help="With --layout: the chunk.")] = None,
    data_offset: Annotated[
        str | None,
        typer.Option(
            metavar="SIZE", help="With --layout: where the data starts, or a list with one for each member."
        ),
    ] = None,
    disk_size: Annotated[
        str | None,
        typer.Option(metavar="SIZE", help="With --layout: how much of each member holds data, if not all."),
    ] = None,
    json: Json = False,
) -> None:
    """Open the disks of a Linux md array, read-only.

    Example: nestraid adopt old sda.img sdb.img sdc.img
    """
    from nestraid.adopted import adopt

    report = adopt(
        directory,
        images,
        partition=partition,
        uuid=uuid,
        force=force,
        zone_order=zone_order,
        layout=layout,
        chunk=chunk,
        data_offset=data_offset,
        disk_size=disk_size,
    )
    if json:
        print_json(report)
        return
    print(f"Adopted {report.layout}: {format_size(report.size)}, {report.state}")
    if report.agreement:
        print(_verdict(report.agreement))


def _verdict(agreement: "Agreement") -> str:
    """Say what the share shows, and what it cannot."""
    test_the_files = "Test the files, as with fsck -n, before you trust them."
    if agreement.share is None:
        return f"No stripe has both data and a check to compare, so a wrong guess does not show. {test_the_files}"
    percent = 100 * agreement.agreeing // agreement.stripes
    measured = f"The checks agree in {agreement.agreeing:,} of {counted(agreement.stripes, 'stripe')} ({percent}%)."
    if agreement.agreeing < agreement.stripes:
        return f"{measured} The description is wrong, or a member is out of date or damaged."
    return (
        f"{measured}\nA single parity and plain copies also agree under a wrong order, chunk, rotation or "
        f"common offset. {test_the_files}"
    )
