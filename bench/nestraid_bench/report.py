"""Charts, and one self-contained HTML page of them. All text that is handed in stays text."""

import base64
import html
import io
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from nestraid.devices.drive import Drive
from nestraid.errors import UsageError
from nestraid.units import format_rate

_STYLE = (
    "body{font:15px/1.5 system-ui,sans-serif;max-width:72em;margin:2em auto;padding:0 1em;color:#1c2833}"
    "table{border-collapse:collapse;margin:1em 0;font-variant-numeric:tabular-nums}"
    "th,td{padding:.2em .8em;border-bottom:1px solid #d5d8dc;text-align:left}img{width:35em;max-width:100%}"
)


@dataclass(frozen=True)
class Series:
    label: str
    x: Sequence[Any]
    y: Sequence[float]
    style: Literal["line", "dashed", "points", "bars"] = "line"


@dataclass(frozen=True)
class Chart:
    title: str
    x_label: str
    y_label: str
    series: Sequence[Series]
    log_x: bool = False
    log_y: bool = False
    y_range: tuple[float, float] | None = None

    def svg(self) -> str:
        import matplotlib
        from matplotlib.colors import TABLEAU_COLORS
        from matplotlib.figure import Figure
        from matplotlib.ticker import LogLocator

        with matplotlib.rc_context({"text.parse_math": False, "svg.fonttype": "none", "svg.hashsalt": "nestraid"}):
            figure = Figure((7, 4.6), layout="constrained")
            axes = figure.add_subplot(title=_drawable(self.title), xlabel=self.x_label, ylabel=self.y_label)
            axes.set_prop_cycle(color=[*TABLEAU_COLORS, "black", "navy"])
            drawn = [self._draw(axes, number, series) for number, series in enumerate(self.series)]
            for log, scale, axis in (
                (self.log_x, axes.set_xscale, axes.xaxis),
                (self.log_y, axes.set_yscale, axes.yaxis),
            ):
                if log:
                    scale("log")
                    low, high = self.y_range or axis.get_view_interval()
                    if high < 100 * low:
                        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
                    axis.set_major_formatter(lambda value, _: f"{value:g}")
                    axis.set_minor_formatter("")
            axes.set_ylim(self.y_range)
            axes.set_axisbelow(True)
            axes.grid(alpha=0.3)
            labels = [_drawable(series.label) for series in self.series]
            columns = max(1, min(4, 70 // (8 + max(map(len, labels), default=0))))
            figure.legend(drawn, labels, loc="outside lower center", ncols=columns, frameon=False, fontsize=9)
            figure.savefig(out := io.StringIO(), format="svg", metadata={"Date": None, "Creator": None})
        return out.getvalue()

    def _draw(self, axes: Any, number: int, series: Series) -> Any:
        if series.style != "bars":
            style = {"line": "-", "dashed": "--", "points": "o"}[series.style]
            return axes.plot(series.x, series.y, style, markersize=4, zorder=2 + (style == "o"))[0]
        names, width = list(dict.fromkeys(x for each in self.series for x in each.x)), 0.8 / len(self.series)
        axes.set_xticks(range(len(names)), names, fontsize=8)
        return axes.bar([names.index(x) - 0.4 + width * (number + 0.5) for x in series.x], series.y, width)


def _drawable(text: str) -> str:
    """A file's name may hold control characters, and bytes that are no characters at all."""
    return "".join(character if character.isprintable() else "?" for character in text)


@dataclass(frozen=True)
class Table:
    header: Sequence[str]
    rows: Sequence[Sequence[object]]


@dataclass
class Page:
    """Its parts are paragraphs, tables and charts."""

    title: str
    parts: list[str | Table | Chart] = field(default_factory=list)
    footnotes: list[str] = field(default_factory=list)
    """Paragraphs for the file alone, since the terminal has shown them already."""

    def write(self, path: Path) -> None:
        check_report_path(path)
        head = f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{html.escape(self.title)}</title>'
        body = "\n".join(map(_html, [*self.parts, *self.footnotes]))
        page = f"{head}<style>{_STYLE}</style>\n<h1>{html.escape(self.title)}</h1>\n{body}\n</html>\n"
        path.write_text(page, "utf-8", "replace")


def drive_in_words(drive: Drive | None) -> str:
    """Say back the timing that an array was given."""
    if not drive:
        return "this machine's own storage"
    limits = {"bus": drive.bus, "controller": drive.controller, "link": drive.link}
    kind = drive.description or ("a modelled drive" if drive.disk or drive.ssd else "this machine's own storage")
    return ", ".join([kind, *(f"{name} {format_rate(rate)}" for name, rate in limits.items() if rate)])


def check_report_path(path: Path | None) -> None:
    if path and (path.suffix.lower() not in (".html", ".htm") or path.is_dir() or not path.parent.is_dir()):
        raise UsageError(f"the report needs a name that ends in .html, in a directory that exists; not {path}")


def _html(part: str | Table | Chart) -> str:
    if isinstance(part, Chart):
        data = base64.b64encode(part.svg().encode("utf-8", "replace")).decode()
        return f'<img alt="{html.escape(part.title)}" src="data:image/svg+xml;base64,{data}">'
    if isinstance(part, Table):
        rows = [("th", part.header), *(("td", row) for row in part.rows)]
        cells = ("".join(f"<{tag}>{html.escape(str(cell))}</{tag}>" for cell in row) for tag, row in rows)
        return f"<table>{''.join(f'<tr>{row}</tr>' for row in cells)}</table>"
    return f"<p>{html.escape(part)}</p>"
