"""Search for strings of a two-dimensional parity array of which any two may fail.

Take a vertex for each row, one for each column, and a ground vertex. A data disk is the edge between
its row and its column, and a check disk the edge from its row or column to ground. Failed disks can
be decoded exactly when their edges hold no cycle. So the task is to colour the edges such that any
two colours together form a forest.
"""

import functools
import itertools
import random

from nestraid.layout.level import Wrong, require, shuffled

_WORK = 1_500_000


@functools.cache
def resilient_strings(height: int, length: int, count: int) -> list[list[int]]:
    """Return the members of each of `count` strings. Their lengths differ by one at most."""
    ground = height + length
    edges = [
        (row if row < height else ground, height + column)
        for row, column in itertools.product(range(height + 1), range(length + 1))
    ][:-1]
    name = f"parity2d:{height}x{length}"
    # Two strings may hold no more edges than a forest has.
    fitting = (n for n in itertools.count(2) if 2 * (len(edges) // n) + min(2, len(edges) % n) <= ground)
    least = next(fitting)
    require(count <= len(edges), f"{name} has only {len(edges)} disks for its {count} strings")
    require(count >= least, f"no {count} strings of {name} survive every double failure; it takes {least} or more")
    sizes = [len(range(string, len(edges), count)) for string in range(count)]
    for attempt in range(_WORK // count**2 // (patience := 3 * len(edges)) + 1):
        order = shuffled(len(edges), random.Random(attempt))
        if (strings := _Search(edges, sizes, patience).colour(order)) is not None:
            return sorted(map(sorted, strings))
    raise Wrong(f"the search found no {count} strings of {name} that survive every double failure; try {count + 1}")


class _Search:
    def __init__(self, edges: list[tuple[int, int]], sizes: list[int], steps: int) -> None:
        self._edges, self._sizes, self._steps = edges, sizes, steps
        self._strings: list[list[int]] = [[] for _ in sizes]
        vertices = range(max(map(max, edges)) + 1)
        self._trees = [[list(vertices) for _ in sizes] for _ in sizes]
        """For each pair of strings, the tree that each vertex is in."""

    def _choices(self, edge: int) -> list[int]:
        a, b = self._edges[edge]
        return [
            string
            for string, pairs in enumerate(self._trees)
            if len(self._strings[string]) < self._sizes[string] and all(tree[a] != tree[b] for tree in pairs)
        ]

    def colour(self, left: list[int]) -> list[list[int]] | None:
        """Backtrack, always on the edge with the fewest choices."""
        undo: list[tuple[int, list[int], list[int], list[list[int]]]] = []
        while left and self._steps:
            self._steps -= 1
            edge, choices = min(((e, self._choices(e)) for e in left[:32]), key=lambda pair: len(pair[1]))
            choices.sort(key=lambda string: -len(self._strings[string]))
            while not choices:
                if not undo:
                    return None
                edge, choices, left, trees = undo.pop()
                self._strings[string := choices.pop()].pop()
                self._set_trees(string, trees)
            string, (a, b) = choices[-1], self._edges[edge]
            undo.append((edge, choices, left, trees := list(self._trees[string])))
            self._strings[string].append(edge)
            self._set_trees(string, [[tree[a] if t == tree[b] else t for t in tree] for tree in trees])
            left = [other for other in left if other != edge]
        return None if left else self._strings

    def _set_trees(self, string: int, trees: list[list[int]]) -> None:
        for other, tree in enumerate(trees):
            self._trees[string][other] = self._trees[other][string] = tree
