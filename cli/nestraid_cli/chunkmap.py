"""A layout's chunk map, in the terminal or as SVG."""

from xml.sax.saxutils import escape

from rich.console import Console
from rich.text import Text

from nestraid.layout.tree import Layout, Node
from nestraid.plan.analysis import Chunk, chunk_map

_TINTS = ("#a6cee3", "#b2df8a", "#fdbf6f", "#cab2d6", "#ffed6f", "#fbb4ae", "#8dd3c7")
_MOST_ROWS = 32
_MOST_SVG_DISKS = 128


def _colours(chunk: Chunk) -> tuple[str, str]:
    """Return the ink and the ground."""
    fixed = {"check": ("#ffffff", "#37474f"), "unused": ("#555555", "#e0e0e0")}
    return fixed.get(chunk.role, ("#000000", _TINTS[chunk.colour % len(_TINTS)]))


def _rows(tree: Layout, stripes: int | None, disks: list[Node]) -> list[list[Chunk]]:
    count = stripes or max(1, min(max(tree.period, 2), 8 // tree.rows))
    return chunk_map(tree, count, disks)[: None if stripes else _MOST_ROWS]


def show(tree: Layout, stripes: int | None) -> None:
    console = Console(highlight=False, soft_wrap=True)
    disks = tree.disks[: console.width // 3]
    rows = _rows(tree, stripes, disks)
    width = 1 + max(*(len(chunk.label) for row in rows for chunk in row), *(len(disk.name) for disk in disks))
    gaps = [" " * (1 + (at > 0 and disk.parent is not disks[at - 1].parent)) for at, disk in enumerate(disks)]
    shown = sum(sum(map(len, gaps[:count])) + count * width <= console.width for count in range(1, len(disks) + 1))
    console.print(
        Text(
            "".join(gap + disk.name.center(width) for gap, disk in zip(gaps[:shown], disks, strict=False)).rstrip()
        )
    )
    for row in rows:
        cells = (
            (gap, (c.label.center(width), " on ".join(_colours(c))))
            for gap, c in zip(gaps[:shown], row, strict=False)
        )
        console.print(Text.assemble(*(part for cell in cells for part in cell)))
    if shown < len(tree.disks):
        print(f" (the first {shown} of {len(tree.disks):,} disks)")


def svg(tree: Layout, stripes: int | None) -> str:
    disks = tree.disks[:_MOST_SVG_DISKS]
    rows = _rows(tree, stripes, disks)
    width = 14 + 8 * max(3, *(len(chunk.label) for row in rows for chunk in row), *(len(d.name) for d in disks))
    lefts = [6]
    for disk, after in zip(disks, [*disks[1:], disks[-1]], strict=True):
        lefts.append(lefts[-1] + width + (3 if disk.parent is after.parent else 14))
    parts = [f'<text x="{x + width // 2}" y="16">{disk.name}</text>' for x, disk in zip(lefts, disks, strict=False)]
    for number, row in enumerate(rows):
        for x, chunk in zip(lefts, row, strict=False):
            (ink, ground), y = _colours(chunk), 22 + 22 * number
            faint = ' opacity=".5"' if chunk.role == "copy" else ""
            parts.append(f'<rect x="{x}" y="{y}" width="{width}" height="20" fill="{ground}"{faint}/>')
            parts.append(f'<text x="{x + width // 2}" y="{y + 14}" fill="{ink}">{escape(chunk.label)}</text>')
    size = f'width="{lefts[-1] + 3}" height="{26 + 22 * len(rows)}"'
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="monospace" font-size="12" '
        'text-anchor="middle">'
        f'<title>{escape(str(tree))}</title><rect {size} fill="#ffffff"/>{"".join(parts)}</svg>\n'
    )
