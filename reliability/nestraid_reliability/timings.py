"""Read rebuild timings from a CSV file, as `mttr measure` or a spreadsheet saves it."""

import codecs
import csv
import io
import re
import unicodedata
from pathlib import Path

from nestraid.errors import UsageError
from nestraid.tomlfile import at
from nestraid.units import parse_duration, parse_rate, parse_size
from nestraid_reliability.mttr import THESIS_UNITS, Timing

COLUMNS = Timing.__struct_fields__
VERSION = 1
VERSION_COLUMN = "nestraid_format"


def _text(path: Path) -> str:
    if not path.exists() or path.is_dir():
        raise UsageError("there is no such file")
    raw = path.read_bytes()
    if raw.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise UsageError("this is a workbook; save it as CSV")
    encoding = "utf-8-sig"
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif raw[:200].count(0) > len(raw[:200]) // 4:
        encoding = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    # The columns that count are ASCII, so another code page does no harm.
    return unicodedata.normalize("NFKC", raw.decode(encoding, "replace")).replace("\0", "").replace("\x1a", "")


def _name(cell: str) -> str:
    return "_".join(re.findall(r"[a-z0-9]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", cell).lower()))


def read_rows(path: Path) -> tuple[str, list[tuple[int, dict[str, str]]]]:
    """Return the delimiter, and each row below the header with its line number."""
    text, fewest = _text(path), list(COLUMNS)
    for delimiter in ",;\t|":
        reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
        try:
            lines = [(reader.line_num, cells) for cells in reader if "".join(cells).strip()]
        except csv.Error:
            continue
        for index, (_, cells) in enumerate(lines):
            header = [_name(cell) for cell in cells]
            fewest = min(fewest, [name for name in COLUMNS if name not in header], key=len)
            if not fewest:
                return delimiter, [(n, _row(n, header, row)) for n, row in lines[index + 1 :] if row != cells]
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


def _value(column: str, text: str) -> float:
    if re.fullmatch(r"[\d.]+%?", text) and (column == "priority" or "%" not in text):
        value = float(text.rstrip("%")) / (100 if "%" in text else 1)
        if column in ("disks", "check_disks") and not value.is_integer():
            raise UsageError(f"{text} is not a whole number")
        return int(value) if column in ("disks", "check_disks") else value
    if column == "seconds":
        return parse_duration(text, "the time")
    if column in ("disk_size", "media_rate") and not re.search(r"[KMGT]b", text):  # Those would be bits.
        return parse_size(text) if column == "disk_size" else parse_rate(text)
    raise UsageError(f"{text!r} has a unit that does not fit")


def read_timings(path: Path, thesis_units: bool = False) -> list[Timing]:
    with at(str(path)):
        delimiter, rows = read_rows(path)
        if not rows:
            raise UsageError("it has no timings below its header")
        cells = [row.get(column, "") for _, row in rows for column in COLUMNS]
        marks = {mark for cell in cells for mark in re.findall(r"(?:^0|\d{4})([.,])\d|\d([.,])\d{1,2}(?!\d)", cell)}
        seen = {a or b for a, b in marks}
        decimal = seen.pop() if len(seen) == 1 else "" if seen else {",": ".", ";": ","}.get(delimiter, "")
        timings = []
        for number, row in rows:
            values: dict[str, float] = {}
            for column in COLUMNS:
                with at(f"row {number}, {column}"):
                    values[column] = _value(column, _plain(row.get(column, ""), decimal))
            values["disk_size"] *= THESIS_UNITS if thesis_units else 1
            with at(f"row {number}"):
                timings.append(Timing(**values))  # type: ignore[arg-type]
    return timings
