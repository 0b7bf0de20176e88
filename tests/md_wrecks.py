"""Make md arrays that have several faults at once, with no placement or parity of nestraid's.

Whatever md would not vouch for is overwritten with noise: a listed bad block, the rest of a half-rebuilt member, a
member that dropped out, and the checks that a resync has not reached. So a reader that trusts any of it is wrong.
Content is an array with one row for each chunk.
"""

import struct
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from md_images import FIELDS, with_checksum

CHUNK, SECTORS = 4096, 8
DATA_OFFSET = 4 * CHUNK
_FAILED, _NEVER, _EVENTS, _TIME = 0xFFFE, (1 << 64) - 1, 40, 1_700_000_000
_REBUILDING, _RESHAPING, _BAD_BLOCKS = 2, 4, 8
_CHECKS = {0: 0, 5: 1, 6: 2}
_LAYOUTS = {0: 0, 1: 0, 5: 2, 6: 2, 10: 0x102}
"""Left-symmetric, and two near copies."""


class Disk(NamedTuple):
    image: bytes
    witness: bool
    """Whether it may be the only one to know that another has dropped out."""


@dataclass
class _Story:
    level: int
    faults: list[str]
    """Of each role: dropped, rebuilding, bad or nothing."""
    rows: int
    growing: bool
    """Whether a reshape is adding the last role."""
    moved: int
    """The chunks that the reshape has moved."""
    synced: int | None
    """The stripes that a resync has done."""


def _stripe(level, width, number):
    """Return the (role, row) of each data chunk of a stripe, and those of its checks."""
    if level in (1, 10):
        copies = width if level == 1 else 2
        spots = [divmod(number * copies + copy, width)[::-1] for copy in range(copies)]
        return spots[:1], spots[1:]
    first = width - 1 - number % width if level else 0
    spots = [((first + place) % width, number) for place in range(width)]
    return spots[_CHECKS[level] :], spots[: _CHECKS[level]]


def _checks(level, data, count):
    if level in (1, 10):
        return [data[0]] * count
    q = np.zeros(CHUNK, np.uint8)
    for chunk in data[::-1]:
        q = (q << 1) ^ (q >> 7) * np.uint8(0x1D) ^ chunk
    return [np.bitwise_xor.reduce(data), q][:count]


def _noise(random, *shape):
    return random.integers(0, 256, (*shape, CHUNK), np.uint8)


def _draw(random, chunks, depth):
    """Return a story with room for this many chunks, and how many it holds."""
    level = int(random.choice(list(_LAYOUTS)))
    width = int(random.integers(4 if level == 6 else 2, 6 - depth))
    growing = level in (5, 6) and width > 2 * _CHECKS[level] and random.random() < 0.3
    per_row = {1: 1, 10: width / 2}.get(level) or width - growing - _CHECKS[level]
    rows = -int(-chunks // (2 * per_row)) * 2
    size = int(rows * per_row)
    moved = int(random.integers(1, size // (per_row + 1))) * (per_row + 1) if growing else 0
    faults = [str(random.choice([""] * 8 + ["dropped", "rebuilding", "bad"] * bool(level))) for _ in range(width)]
    faults[random.integers(width)] = ""
    synced = int(random.integers(rows)) if level and random.random() < 0.25 else None
    return _Story(level, faults, rows, growing, moved, synced), size


def _data_areas(random, story, content, forcible):
    width = len(story.faults)
    areas = _noise(random, width, story.rows)
    for roles, start, end in ((width - story.growing, story.moved, len(content)), (width, 0, story.moved)):
        count = len(_stripe(story.level, roles, 0)[0])
        for number in range(start // count, end // count):
            data, checks = _stripe(story.level, roles, number)
            spots, chunks = data + checks, content[number * count :][:count]
            chunks = [*chunks, *_checks(story.level, chunks, len(checks))]
            right = len(spots)
            if story.synced is not None and number >= story.synced and not forcible:
                # Of a mirror md reads the first copy that works.
                works = [story.faults[role] in ("", "bad") for role, _ in spots]
                right = [*works, True].index(True) + 1 if story.level in (1, 10) else count
            for index, (spot, chunk) in enumerate(zip(spots, chunks, strict=True)):
                areas[spot] = chunk if index < right else _noise(random)
    return areas


def _member(random, story, uuid, role, area, forcible):
    """Return a member with a superblock of version 1.2, and with its fault."""
    head, row = bytearray(DATA_OFFSET), int(random.integers(story.rows))
    features, events = _RESHAPING * story.growing, _EVENTS
    roles = [_FAILED if fault == "dropped" else number for number, fault in enumerate(story.faults)]
    if story.faults[role] == "dropped":
        events, roles = _EVENTS - int(random.choice([1, 1, 7])), range(len(roles))
        if not forcible:  # It keeps the superblock of an array above.
            area[2:] = _noise(random, story.rows - 2)
    elif story.faults[role] == "rebuilding":
        features |= _REBUILDING
        area[row:] = _noise(random, story.rows - row)
    elif story.faults[role] == "bad":
        features |= _BAD_BLOCKS
        area[row, 512:1536] = 0x5A
        struct.pack_into("<Qq", head, 2 * CHUNK, (DATA_OFFSET // 512 + row * SECTORS + 1) << 10 | 2, -1)
    values = {
        "magic": 0xA92B4EFC,
        "major_version": 1,
        "feature_map": features,
        "set_uuid": uuid,
        "ctime": _TIME,
        "level": story.level,
        "layout": _LAYOUTS[story.level],
        "chunksize": SECTORS,
        "size": story.rows * SECTORS,
        "raid_disks": len(roles),
        "new_level": story.level,
        "new_layout": _LAYOUTS[story.level],
        "new_chunk": SECTORS,
        "reshape_position": story.moved * SECTORS,
        "delta_disks": story.growing,
        "data_offset": DATA_OFFSET // 512,
        "data_size": story.rows * SECTORS,
        "super_offset": SECTORS,
        "recovery_offset": row * SECTORS,
        "dev_number": role,
        "bblog_size": SECTORS,
        "bblog_offset": SECTORS,
        "utime": _TIME + events,
        "events": events,
        "max_dev": len(roles),
        "resync_offset": _NEVER if story.synced is None else story.synced * SECTORS,
        "dev_roles": struct.pack(f"<{len(roles)}H", *roles),
    }
    for name, value in values.items():
        struct.pack_into(FIELDS[name][1], head, CHUNK + FIELDS[name][0], value)
    head[CHUNK : 2 * CHUNK] = with_checksum(head[CHUNK : 2 * CHUNK])
    return np.concatenate([np.frombuffer(head, np.uint8).reshape(-1, CHUNK), area])


def wreck(random, content, depth, forcible):
    """Return the disks of an array that starts with `content`, and all that it holds.

    Its members may be arrays, down to `depth` levels. With `forcible`, what --force takes on trust is right.
    """
    story, size = _draw(random, len(content), depth)
    content = np.concatenate([content, _noise(random, size - len(content))])
    uuid, disks = random.bytes(16), []
    for role, area in enumerate(_data_areas(random, story, content, forcible)):
        member = _member(random, story, uuid, role, area, forcible)
        nested = depth and random.random() < 0.7
        below = wreck(random, member, depth - 1, forcible)[0] if nested else [Disk(member.tobytes(), False)]
        witness = "dropped" in story.faults and role == story.faults.index("")
        disks += [Disk(disk.image, disk.witness or witness) for disk in below]
    return disks, content
