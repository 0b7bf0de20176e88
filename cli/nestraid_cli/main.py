"""The command tree, and errors as one or two lines with an exit status."""

import atexit
import gc
import io
import logging
import os
import signal
import sys
from typing import Annotated, NoReturn

import typer

from nestraid import units
from nestraid.errors import NestraidError, UsageError, describe
from nestraid_cli import (
    adopting,
    arrays,
    benchmarks,
    crashes,
    experiments,
    faults,
    layouts,
    measuring,
    mounting,
    reshaping,
    risk,
    upkeep,
    workloads,
)

_LONGEST_MESSAGE = 4000

app = typer.Typer(
    help="A disk-array emulator: nested RAID over backing files. Start with `nestraid demo`.",
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for part in (
    layouts,
    arrays,
    adopting,
    mounting,
    upkeep,
    reshaping,
    faults,
    crashes,
    experiments,
    workloads,
    measuring,
    risk,
    benchmarks,
):
    app.add_typer(part.app)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"nestraid {version('nestraid')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", is_eager=True, callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    pass


class _Once(logging.Filter):
    """A value may be parsed several times on its way, and should be doubted only once."""

    def __init__(self) -> None:
        super().__init__()
        self._said: set[str] = set()

    def filter(self, record: logging.LogRecord) -> bool:
        new = record.getMessage() not in self._said
        self._said.add(record.getMessage())
        return new


def _die(message: str, status: int) -> NoReturn:
    if len(message) > _LONGEST_MESSAGE:  # It quotes a huge input; the cause is at one of its ends.
        message = f"{message[: _LONGEST_MESSAGE // 2]} ... {message[-_LONGEST_MESSAGE // 2 :]}"
    print(f"nestraid: {message}", file=sys.stderr)
    sys.exit(status)


def main() -> NoReturn:
    # Collecting during the imports and at the exit takes a third of a short command's time.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # No matrix here is large, and its idle threads spin.
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that an open array is closed.
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A file's name is printed as the bytes that it has. In a locale that lacks characters, they are escaped.
        utf8 = sys.stdout.encoding.lower() == "utf-8"
        sys.stdout.reconfigure(errors="surrogateescape" if utf8 else "backslashreplace")
    logging.basicConfig(format="nestraid: %(message)s")
    logging.getLogger(units.__name__).addFilter(_Once())
    try:
        sys.exit(app(sys.argv[1:] or ["--help"], prog_name="nestraid", standalone_mode=False))
    except typer.TyperException as error:
        context = getattr(error, "ctx", None)
        message = error.format_message() if hasattr(error, "format_message") else str(error)
        _die(f"{message}\nSee `{context.command_path if context else 'nestraid'} --help`.", 2)
    except (NestraidError, OSError) as error:
        wrong_path = isinstance(error, FileNotFoundError | NotADirectoryError | IsADirectoryError)
        _die(describe(error), 2 if wrong_path or isinstance(error, UsageError) else 1)
    except ValueError as error:
        from nestraid_kernels import IsaError

        if not isinstance(error, IsaError):
            raise
        _die(str(error), 2)
