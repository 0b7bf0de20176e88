"""What the tests of reshape share."""

from support import fill


def begun(make, old, new, windows=1, **options):
    """Return a full array that is some windows into a reshape, and its content."""
    array = make(old, **options)
    content = fill(array)
    array.reshape(new, wait=False)
    for _ in range(windows):
        array.tick()
    return array, content


def grown(array, content):
    return content + bytes(array.size - len(content))


def names_in(directory):
    return sorted(path.name for path in directory.glob("*.img*"))


def allocated(directory):
    return sum(path.stat().st_blocks * 512 for path in directory.glob("*.img"))


def versions(directory):
    """Return the versions of all first superblocks."""
    found = set()
    for path in directory.glob("*.img"):
        with path.open("rb") as file:
            found.add(int.from_bytes(file.read(16)[12:], "little"))
    return found
