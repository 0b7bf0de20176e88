"""Read rebuild timings from a CSV file, as `mttr measure` or a spreadsheet saves it, and a law that was saved."""

import csv
import io
import itertools
import logging
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

import msgspec

from nestraid.errors import NestraidError, NewerFormat, UsageError
from nestraid.textfile import read_text
from nestraid.tomlfile import at
from nestraid.units import ANY, USUAL_RATES, format_rate, format_size, parse_duration, parse_rate, parse_size
from nestraid_reliability import mttr
from nestraid_reliability.mttr import THESIS_UNITS, Fit, Timing

COLUMNS = Timing.__struct_fields__
VERSION = 1
VERSION_COLUMN = "nestraid_format"
HARDWARE_COLUMN = "hardware"
MOST_BYTES = 4 << 20
_MOST_TITLE_ROWS = 100
_UNIT_IN_HEADER = re.compile(r"(.*?)(?:\s*[(\[]\s*(?:in )?([^()\[\]]*?)\s*[)\]]|\s+in\s+(\S+))\s*")
_USUAL_INEFFICIENCY = (0.02, 1e4)
"""From a wide declustered group to a starved rebuild. Beyond that, a unit is missing or wrong."""

_log = logging.getLogger(__name__)


class Table(NamedTuple):
    delimiter: str
    rows: list[tuple[int, dict[str, str]]]
    """Each row below the header, with its line number."""
    units: dict[str, str]
    """What the header gives, as in `media_rate (MB/s)`."""


def _text(path: Path) -> str:
    # The columns that count are ASCII, so another code page does no harm.
    return unicodedata.normalize("NFKC", read_text(path, MOST_BYTES, any_code_page=True))


def _name(cell: str) -> str:
    return "_".join(re.findall(r"[a-z0-9]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", cell).lower()))


def _heading(cell: str) -> tuple[str, str]:
    """Return a column's name and unit."""
    match = _UNIT_IN_HEADER.fullmatch(cell) if len(cell) < 100 else None
    return (_name(match[1]), match[2] or match[3] or "") if match else (_name(cell), "")


def read_table(path: Path) -> Table:
    text, fewest = _text(path), list(COLUMNS)
    for delimiter in ",;\t|":
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        lines = ((reader.line_num, cells) for cells in reader if "".join(cells).strip())
        try:
            for _, cells in itertools.islice(lines, _MOST_TITLE_ROWS):
                headings = [_heading(cell) for cell in cells[:1000]]
                header = [name for name, _ in headings]
                fewest = min(fewest, [name for name in COLUMNS if name not in header], key=len)
                if not fewest:
                    below = itertools.islice(((n, row) for n, row in lines if row != cells), mttr.MOST_TIMINGS + 1)
                    return Table(delimiter, [(n, _row(n, header, row)) for n, row in below], dict(headings))
        except csv.Error as error:
            if not fewest:
                raise UsageError(f"row {reader.line_num} is not CSV: {error}") from None
    raise UsageError(f"no row names all the columns; missing: {', '.join(fewest)}")


def _row(number: int, header: list[str], cells: list[str]) -> dict[str, str]:
    if twice := [name for name in COLUMNS if header.count(name) > 1]:
        raise UsageError(f"the column {twice[0]} stands twice")
    if "".join(cells[len(header) :]).strip():
        raise UsageError(f"row {number} has more cells than the header; is there a comma within a number?")
    row = dict(zip(header, cells, strict=False))
    if (version := row.get(VERSION_COLUMN, "").strip()).isdecimal() and int(version) > VERSION:
        raise UsageError(
            f"it has format version {version}, and this nestraid reads up to {VERSION}; upgrade nestraid"
        )
    return row


def _plain(cell: str, decimal: str) -> str:
    """Return a cell's number with a decimal point and no grouping, followed by its unit."""
    if len(cell) > 100:
        raise UsageError(f"{cell[:20]!r}... is not a number")
    match = re.fullmatch(r"([\d.,' ]*\d[.,]?)([eE][-+]?\d{1,2})? *(\D*)", cell.strip().lstrip("'+"))
    if not match:
        raise UsageError(f"{cell!r} is not a number from 0 up" if cell.strip() else "it is empty")
    digits, power, unit = re.sub("[' ]", "", match[1]), match[2] or "", match[3]
    if grouped := re.fullmatch(r"[1-9]\d{0,2}(?:([.,])\d{3})(?:\1\d{3})*((?!\1)[.,]\d+)?", digits):
        if grouped[2] or digits.count(grouped[1]) > 1:
            digits = digits.replace(grouped[1], "")
        elif grouped[1] != decimal and not power:
            raise UsageError(f"{cell!r} may have a decimal or a thousands mark; write it without grouping")
    try:
        return f"{float(digits.replace(',', '.') + power):.15f}".rstrip("0").rstrip(".") + unit
    except ValueError:
        raise UsageError(f"{cell!r} is not a number") from None


def _value(column: str, text: str, unit: str) -> float:
    """`unit` is the header's, and holds where the cell has none."""
    bare = re.fullmatch(r"[\d.]+", text)
    if column in ("disks", "check_disks") and bare:
        if not float(text).is_integer():
            raise UsageError(f"{text} is not a whole number")
        return int(float(text))
    if column == "priority" and re.fullmatch(r"[\d.]+%?", text):
        return float(text.rstrip("%")) / (100 if "%" in text or unit.lower() in ("%", "percent") else 1)
    if column in ("disks", "check_disks", "priority"):
        raise UsageError(f"{text!r} has a unit that does not fit")
    if bare and not unit:
        return float(text)
    text += unit if bare else ""
    if column == "seconds":
        return parse_duration(text, "the time")
    return parse_size(text) if column == "disk_size" else parse_rate(text, usual=ANY)


def _doubt(timing: Timing) -> str | None:
    """Refuse a row that cannot be meant. Return what is odd about one that can."""
    understood = (
        f"a disk of {format_size(timing.disk_size)} at {format_rate(timing.media_rate)} "
        f"in {timing.seconds:,g} s is an inefficiency of {timing.inefficiency:.3g}"
    )
    cure = "write the units in the cells or in the header, like media_rate (MB/s) and disk_size (GB)"
    if _USUAL_INEFFICIENCY[0] <= timing.inefficiency <= _USUAL_INEFFICIENCY[1]:
        slow = timing.media_rate < USUAL_RATES[0] / 100
        return f"the media rate is taken as {format_rate(timing.media_rate)}; {cure}" if slow else None
    if timing.media_rate < USUAL_RATES[0] / 100 or timing.disk_size < 1e5:
        raise UsageError(f"{understood}, which cannot be meant; {cure}")
    return f"{understood}, which is unusual; check the units"


def read_timings(path: Path, thesis_units: bool = False) -> list[Timing]:
    return read_measured(path, thesis_units)[0]


def read_measured(path: Path, thesis_units: bool = False) -> tuple[list[Timing], list[str]]:
    """Return a file's timings, and the hardware that it names for them."""
    with at(str(path)):
        delimiter, rows, units = read_table(path)
        if not rows:
            raise UsageError("it has no timings below its header")
        if len(rows) > mttr.MOST_TIMINGS:
            raise UsageError(f"it has more than {mttr.MOST_TIMINGS:,} timings, which is the most for a fit")
        cells = [row.get(column, "") for _, row in rows for column in COLUMNS]
        marks = {mark for cell in cells for mark in re.findall(r"(?:^0|\d{4})([.,])\d|\d([.,])\d{1,2}(?!\d)", cell)}
        seen = {a or b for a, b in marks}
        decimal = seen.pop() if len(seen) == 1 else "" if seen else {",": ".", ";": ","}.get(delimiter, "")
        timings, doubts = [], []
        for number, row in rows:
            values: dict[str, float] = {}
            for column in COLUMNS:
                with at(f"row {number}, {column}"):
                    values[column] = _value(column, _plain(row.get(column, ""), decimal), units[column])
            values["disk_size"] *= THESIS_UNITS if thesis_units else 1
            with at(f"row {number}"):
                timings.append(Timing(**values))  # type: ignore[arg-type]
                if doubt := _doubt(timings[-1]):
                    doubts.append(f"row {number}: {doubt}")
    if doubts:
        _log.warning("warning: %s: %s", path, doubts[0])
    hardware = (" ".join(row.get(HARDWARE_COLUMN, "").split()) for _, row in rows)
    return timings, list(dict.fromkeys(filter(None, hardware)))


class _Versioned(msgspec.Struct):
    version: int


def load_fit(path: Path) -> Fit:
    """Read what `mttr fit --json` or `mttr measure --json` printed, or fit a CSV file."""
    with at(str(path)):
        text = _text(path)
    if not text.lstrip().startswith("{"):
        return mttr.fit(read_timings(path))
    try:
        if (version := msgspec.json.decode(text, type=_Versioned).version) > mttr.VERSION:
            raise NewerFormat(str(path), version, mttr.VERSION)
        fit = msgspec.json.decode(text, type=Fit)
        for law in (fit.law, *fit.laws):
            law.inefficiency(2)
    except (msgspec.DecodeError, ValueError, LookupError, StopIteration, RecursionError) as error:
        cure = "save it anew with `nestraid mttr fit TIMINGS.csv --json`"
        raise NestraidError(f"{path} is damaged ({error or 'a law is missing'}); {cure}") from None
    return fit
