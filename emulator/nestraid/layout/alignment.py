"""The options that tell a file system of an array's stripes, so that it can write whole ones."""

from nestraid.layout.tree import Layout

_BLOCK = 4096


def mkfs_options(tree: Layout, chunk: int) -> dict[str, str]:
    """Return them by file system. There are none without stripes of one size, or with chunks below a block."""
    unit, width = chunk * tree.top.ways, tree.cells // tree.top.ways
    if unit < _BLOCK or width < 2 or len(tree.top.zones) > 2 or unit % _BLOCK:
        return {}
    return {
        "ext4": f"-b {_BLOCK} -E stride={unit // _BLOCK},stripe_width={unit // _BLOCK * width}",
        "xfs": f"-d su={unit >> 10}k,sw={width}",
    }
