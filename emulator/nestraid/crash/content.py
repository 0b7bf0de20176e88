"""What a device holds in one state, as a map from its ranges to bytes in the write log. No data is copied.

The device is cut into *buckets*, each a sorted tuple of extents; what no extent covers is zeros. A tuple is never
changed, only replaced, so two states share all the buckets in which they do not differ.

A state's *fingerprint* is the XOR of a hash of each bucket's bytes, and so can be brought up to date from the
changed buckets alone. It counts from the starting content, which therefore is never hashed as a whole.
"""

import functools
import hashlib
import operator
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from nestraid.ranges import Ranges

BUCKET = 256 << 10
_REMEMBERED_HASHES = 16384
_START, _END = operator.itemgetter(0), operator.itemgetter(1)

ReadLog = Callable[[int, int], bytes]
"""From a position and a length to the log's bytes."""


class Extent(NamedTuple):
    start: int
    end: int
    position: int
    """Where its bytes are in the log."""


Bucket = tuple[Extent, ...]


class Content:
    def __init__(self, read_log: ReadLog) -> None:
        self._read_log = read_log
        self._buckets: dict[int, Bucket] = {}
        self._fingerprint = 0
        self._unhashed: dict[int, Bucket] = {}
        """The buckets that have changed since the fingerprint was worked out, as they were then."""
        self._hash = functools.lru_cache(_REMEMBERED_HASHES)(functools.partial(_hash_of, read_log))

    def copy(self) -> "Content":
        twin = Content.__new__(Content)
        vars(twin).update(vars(self), _buckets=self._buckets.copy(), _unhashed=self._unhashed.copy())
        return twin

    def put(self, start: int, end: int, position: int | None) -> None:
        """Have a range hold the log's bytes from `position` on, or for None zeros."""
        numbers: Iterable[int] = (span := range(start // BUCKET, -(-end // BUCKET) if start < end else 0))
        if position is None and len(span) > len(self._buckets):
            numbers = [number for number in self._buckets if number in span]
        for number in numbers:
            first, last = max(start, number * BUCKET), min(end, (number + 1) * BUCKET)
            old = self._buckets.get(number, ())
            left, right = bisect_right(old, first, key=_END), bisect_left(old, last, key=_START)
            middle = [] if position is None else [Extent(first, last, position + first - start)]
            if left < right and (before := old[left]).start < first:
                middle.insert(0, Extent(before.start, first, before.position))
            if left < right and (after := old[right - 1]).end > last:
                middle.append(Extent(last, after.end, after.position + last - after.start))
            self._unhashed.setdefault(number, old)
            self._buckets[number] = (*old[:left], *middle, *old[right:])

    def read(self, start: int, length: int) -> bytes:
        numbers = range(start // BUCKET, -(-(start + length) // BUCKET))
        return _read(self._read_log, (self._buckets.get(number, ()) for number in numbers), start, start + length)

    def written(self) -> Iterator[tuple[int, int]]:
        """Yield the starts and ends of ranges outside which there are only zeros, in no order."""
        return ((extent.start, extent.end) for bucket in self._buckets.values() for extent in bucket)

    def differences(self, other: "Content") -> Ranges:
        """Return ranges outside which the two hold the same."""
        unshared: set[Extent] = set()
        for number in self._buckets.keys() | other._buckets.keys():
            if (ours := self._buckets.get(number, ())) is not (theirs := other._buckets.get(number, ())):
                unshared |= set(ours) ^ set(theirs)
        return Ranges.of((extent.start, extent.end) for extent in unshared)

    def take_as_start(self) -> None:
        self._fingerprint, self._unhashed = 0, {}

    def fingerprint(self) -> int:
        """Return a number that is the same for two states of one log just if their bytes are."""
        for number, old in self._unhashed.items():
            if old != (new := self._buckets[number]):
                for bucket in (old, new):
                    placed = hashlib.sha256(number.to_bytes(8, "little") + self._hash(bucket))
                    self._fingerprint ^= int.from_bytes(placed.digest(), "little")
        self._unhashed = {}
        return self._fingerprint


def _hash_of(read_log: ReadLog, bucket: Bucket) -> bytes:
    start = bucket[0].start // BUCKET * BUCKET if bucket else 0
    return hashlib.sha256(_read(read_log, [bucket], start, start + BUCKET)).digest()


def _read(read_log: ReadLog, buckets: Iterable[Bucket], start: int, end: int) -> bytes:
    pieces, done = [], start
    for bucket in buckets:
        for extent in bucket[bisect_right(bucket, start, key=_END) : bisect_left(bucket, end, key=_START)]:
            first, last = max(start, extent.start), min(end, extent.end)
            pieces += [bytes(first - done)] if first > done else []
            pieces.append(read_log(extent.position + first - extent.start, last - first))
            done = last
    return b"".join([*pieces, bytes(end - done)] if done < end else pieces)
