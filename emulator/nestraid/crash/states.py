"""One way in which a crash can turn out, its name, and the drawing of such states at a point."""

import itertools
import math
import random
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from nestraid.crash.content import Content
from nestraid.crash.points import Point, Write
from nestraid.errors import UsageError
from nestraid.ranges import Ranges

SECTOR = 512
_MOST_TEARS = 16
_TEAR_SEEDS = 1000
_TEARS_OF_A_WRITE = 3
_FEW_LOSSES = 1000
_NUMBER = "[0-9]{1,12}"
_ITEM = rf"{_NUMBER}(?:-{_NUMBER}|t{_NUMBER}(?:s[1-9][0-9]{{0,11}})?)?"
_NAME = re.compile(rf"(m?)({_NUMBER})(?::({_ITEM}(?:,{_ITEM})*))?(?:@([0-9.,]+))?")


class Tear(NamedTuple):
    place: int
    seed: int
    """It decides which of the write's sectors land."""
    sector: int = SECTOR

    @property
    def name(self) -> str:
        return f"{self.place + 1}t{self.seed}" + f"s{self.sector}" * (self.sector != SECTOR)


class State(NamedTuple):
    """A write's *place* is its index among the point's pending writes. In a name, places count from 1."""

    point: int
    landed: Ranges = Ranges()
    """The places of the writes that have landed whole."""
    torn: Tear | None = None
    lost: tuple[str, ...] = ()
    """The disks that are gone afterwards."""
    below_array: bool = False

    @property
    def name(self) -> str:
        """Such as `7:1-3,5t42`: at point 7 the first three writes land, and some sectors of the fifth."""
        items = [(start, f"{start + 1}-{end}" if end - start > 1 else f"{end}") for start, end in self.landed]
        items += [(self.torn.place, self.torn.name)] if self.torn else []
        landed = f":{','.join(text for _, text in sorted(items))}" if items else ""
        return f"{'m' * self.below_array}{self.point}{landed}{'@' * bool(self.lost)}{','.join(self.lost)}"

    @property
    def made(self) -> int:
        """How many of the pending writes must have been made by the time of the crash."""
        return max(self.landed.bounds[-1] if self.landed else 0, self.torn.place + 1 if self.torn else 0)

    @property
    def gaps(self) -> list[int]:
        """The places of the writes among those that have not landed whole."""
        return [place for pair in Ranges.of([(0, self.made)]) - self.landed for place in range(*pair)]

    def content(self, point: Point) -> Content:
        if self.made > len(point.pending):
            raise UsageError(f"there is no state {self.name}: point {point.number} has {len(point.pending)} writes")
        content = point.durable.copy()
        whole = (place for pair in self.landed for place in range(*pair))
        for place in sorted([*whole, self.torn.place]) if self.torn else whole:
            write = point.pending[place]
            for part in _torn_parts(write, self.torn) if self.torn and place == self.torn.place else [write]:
                part.land_on(content)
        return content


def parse_state(name: str) -> State | None:
    """Return None for what is no state's name."""
    if not (match := _NAME.fullmatch(name)):
        return None
    below_array, point, items, lost = match.groups("")
    landed, tears = [], []
    for item in filter(None, items.split(",")):
        numbers = [int(number) for number in re.split("[-ts]", item)]
        if "t" in item:
            tears.append(Tear(numbers[0] - 1, *numbers[1:]))
        else:
            landed.append((numbers[0] - 1, numbers[-1]))
    pairs = sorted([*landed, *((tear.place, tear.place + 1) for tear in tears)])
    rising = all(start < end for start, end in pairs) and all(a[1] <= b[0] for a, b in itertools.pairwise(pairs))
    if not rising or len(tears) > 1 or (pairs and pairs[0][0] < 0) or (lost and not below_array):
        return None
    disks = tuple(filter(None, lost.split(",")))
    return State(int(point), Ranges.of(landed), tears[0] if tears else None, disks, bool(below_array))


def _inner_bounds(write: Write, sector: int) -> range:
    return range(write.start - write.start % sector + sector, write.end, sector)


def _torn_parts(write: Write, tear: Tear) -> list[Write]:
    """Cut a write at some bounds of its sectors, and return every other part."""
    rng, bounds = random.Random(tear.seed), _inner_bounds(write, tear.sector)
    count = 1 if rng.random() < 0.5 else rng.randint(1, _MOST_TEARS)
    cuts = [write.start, *sorted(rng.sample(bounds, min(count, len(bounds)))), write.end]
    return [write.part(start, end) for start, end in list(itertools.pairwise(cuts))[tear.seed % 2 :: 2]]


def _places(places: Iterable[int]) -> Ranges:
    return Ranges.of((place, place + 1) for place in places)


def draw_states(point: Point, samples: int, sector: int, seed: int, disks: Sequence[str], lose: int) -> list[State]:
    """Return the point's state without any pending write, about `samples` subsets of them, and some torn writes."""
    rng, count = random.Random(f"{seed}/{point.number}"), len(point.pending)
    subsets = _all_subsets(count) if count < samples.bit_length() else _some_subsets(count, samples, rng)
    states = [State(point.number, landed) for landed in subsets]
    # A state without a new write belongs to the point before, and one with all writes to the next.
    states = [s for s in states if s.made > count - point.new and not (point.all_land and s.landed.total == count)]
    states = [State(point.number), *states, *_torn_states(point, max(1, samples // 4), sector, rng)]
    if not disks:
        return states
    losses = _losses(disks, lose, rng)
    repeats = min(math.comb(len(disks), lose), max(1, samples // len(states)))
    return [state._replace(lost=next(losses), below_array=True) for state in states for _ in range(repeats)]


def _all_subsets(count: int) -> list[Ranges]:
    return [_places(place for place in range(count) if bits >> place & 1) for bits in range(1, 1 << count)]


def _some_subsets(count: int, samples: int, rng: random.Random) -> list[Ranges]:
    """Up to half of them lack just one write, since a missing fsync mostly shows so."""
    everything = Ranges((0, count))
    found = [
        everything,
        *(everything.minus(at, at + 1) for at in rng.sample(range(count), min(count, samples // 2))),
    ]
    while len(found) <= samples:
        made = rng.randint(1, count)
        so_far, earlier = Ranges((0, made)), rng.randrange(made)
        found += [
            so_far,
            so_far.minus(earlier, earlier + 1),
            _places([made - 1]),
            _places(place for place in range(count) if rng.random() < 0.5),
        ]
    return found[: samples + 1]


def _torn_states(point: Point, most: int, sector: int, rng: random.Random) -> Iterator[State]:
    count = len(point.pending)
    tearable = [place for place in range(count - point.new, count) if _inner_bounds(point.pending[place], sector)]
    rng.shuffle(tearable)
    for turn, place in enumerate((tearable * _TEARS_OF_A_WRITE)[:most]):
        made = count if rng.random() < 0.5 else place
        seed = 2 * rng.randrange(_TEAR_SEEDS) + turn // len(tearable) % 2  # Once the start lands, once not.
        yield State(point.number, Ranges.of([(0, made)]).minus(place, place + 1), Tear(place, seed, sector))


def _losses(disks: Sequence[str], lose: int, rng: random.Random) -> Iterator[tuple[str, ...]]:
    """Yield sets of disks without end: each in turn if they are few, else at random."""
    if math.comb(len(disks), lose) <= _FEW_LOSSES:
        every = list(itertools.combinations(disks, lose))
        yield from itertools.cycle(rng.sample(every, len(every)))
    while True:
        yield tuple(disks[number] for number in sorted(rng.sample(range(len(disks)), lose)))
