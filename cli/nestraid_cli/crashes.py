"""mark, crashtest and replay."""

from typing import Annotated

import typer

from nestraid.errors import UsageError
from nestraid_cli.common import Dir, Json, print_json

app = typer.Typer()


@app.command()
def mark(
    directory: Dir,
    name: Annotated[str, typer.Argument(metavar="NAME", help="What a check will find in NESTRAID_MARK.")],
    json: Json = False,
) -> None:
    """Add a named point to the recording, such as a promise that your program has just made.

    Example: nestraid mark demo row-17
    """
    from nestraid.control import client

    try:
        client.call(directory, "mark", [name], {})
    except client.NotRunning:
        raise UsageError(f"no array is running in {directory}; mount or serve it with --record LOG") from None
    if json:
        print_json({"mark": name})
