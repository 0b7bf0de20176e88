"""The md reader on arrays built in memory, so that these tests need no images."""

import random

import numpy as np
import pytest

from nestraid.layout.notation import parse
from nestraid.md import losses
from nestraid.md.geometry import LINEAR, RAID6_ROTATIONS, ROTATIONS, Copies, Geometry
from nestraid.md.placement import zones_of
from nestraid.md.sources import Source, Window
from nestraid.md.volume import Extent, Volume
from nestraid.ranges import Ranges
from nestraid_kernels.field import PRODUCT

CHUNK = 512
RAID10 = [Copies(2, 1, False), Copies(3, 1, False), Copies(1, 2, False), Copies(1, 3, True), Copies(2, 2, False)]
GEOMETRIES = [
    Geometry(LINEAR, 0, 0, 3),
    *(Geometry(0, order, CHUNK, 4) for order in (1, 2)),
    Geometry(1, 0, 0, 3),
    Geometry(4, 0, CHUNK, 2),
    *(Geometry(5, layout, CHUNK, 4) for layout in ROTATIONS),
    *(Geometry(6, layout, CHUNK, 5) for layout in RAID6_ROTATIONS),
    *(Geometry(10, copies.layout, CHUNK, 5) for copies in [*RAID10, Copies(1, 2, False, sets=2)]),
]


class Memory(Source):
    name = "memory"

    def __init__(self, size):
        self.size, self.bytes = size, np.zeros(size, np.uint8)

    def read_into(self, offset, buffer):
        buffer[:] = self.bytes[offset : offset + len(buffer)]
        return Ranges()


def written(geometry, rng):
    """Return zones, members and content. The checks are summed byte by byte, and no place is written twice."""
    sizes = [CHUNK * (23 if geometry.redundant else rng.randrange(5, 23)) for _ in range(geometry.width)]
    zones, members, taken = zones_of(geometry, sizes), [Memory(size) for size in sizes], set()
    content = np.frombuffer(rng.randbytes(zones[-1].end), np.uint8)
    for zone in zones:
        for number, address in enumerate(range(zone.start, zone.end, zone.stripe_bytes)):
            stripe, shift = zone.stripe(number)
            data = content[address : min(zone.end, address + zone.stripe_bytes)].reshape(stripe.data, -1)
            checks = [np.bitwise_xor.reduce(PRODUCT[np.array(row)[:, None], data]) for row in stripe.checks]
            for (role, offset), chunk in zip(stripe.spots, [*data, *checks], strict=True):
                assert (role, offset + shift) not in taken
                taken.add((role, offset + shift))
                members[role].bytes[offset + shift :][: len(chunk)] = chunk
    return zones, members, content


@pytest.mark.parametrize("geometry", GEOMETRIES, ids=lambda geometry: geometry.notation())
def test_a_read_gives_the_right_bytes_and_loses_just_what_the_status_foretells(geometry):
    rng = random.Random(str(geometry))
    zones, members, content = written(geometry, rng)
    for trial in range(12):
        areas = {}
        for role in rng.sample(range(geometry.width), geometry.width - trial % 3):
            starts = [rng.randrange(members[role].size) for _ in range(trial // 3)]
            holes = Ranges.of((start, start + rng.randrange(3000)) for start in starts)
            areas[role] = Window(members[role], 0, members[role].size, distrusted=holes)
        cut = rng.randrange(len(content))
        halves = [Extent(z.within(*span), areas) for span in ((0, cut), (cut, len(content))) for z in zones]
        volume, buffer = Volume("array", halves), np.zeros(len(content), np.uint8)
        lost = volume.read_into(0, buffer)
        assert volume.losses == (lost.total, lost)
        for start, end in Ranges((0, len(content))) - lost:
            assert (buffer[start:end] == content[start:end]).all()
        if trial <= len(zones[0].round[0].checks):
            assert not lost


def test_losses_too_many_to_list_are_counted_and_an_array_above_doubts_all_beyond_the_list(monkeypatch):
    monkeypatch.setattr(losses, "MOST_LISTED", 10)
    (zone,) = zones_of(Geometry(0, 1, CHUNK, 2), [1 << 40] * 2)
    volume = Volume("array", [Extent(zone, {0: Window(Memory(0), 0, 0), 1: Window(Memory(0), 0, 0)})])
    assert volume.losses == (2 << 40, Ranges((0, 2 << 40)))
    sound = Memory(0)
    sound.size = 1 << 40
    volume = Volume("array", [Extent(zone, {0: Window(sound, 0, sound.size)})])
    assert (volume.losses.total, len(volume.losses.listed)) == (1 << 40, 10)
    assert volume.gaps.within(19 * CHUNK, volume.size).total == volume.size - 19 * CHUNK


def test_what_nestraid_can_create_has_the_same_name_when_adopted():
    plain = [Geometry(10, copies.layout, CHUNK, 5) for copies in RAID10[:4]] + [GEOMETRIES[0]]
    for geometry in plain + [Geometry(level, layout, CHUNK, 5) for level in (5, 6) for layout in range(4)]:
        assert str(parse(geometry.notation())) == geometry.notation()
