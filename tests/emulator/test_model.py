"""The array against a bytearray."""

import shutil
import tempfile

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule

from nestraid import Array
from nestraid.layout.lines import stripe_of
from nestraid.layout.notation import parse
from nestraid.layout.recovery import recover
from nestraid.layout.tree import Layout
from support import lost_of, noise, reopened, states, stepped

WIDTHS = {
    "raid0:2": 2,
    "raid1:2": 2,
    "raid1:3": 3,
    "raid4:3": 3,
    "raid5:3": 3,
    "raid5:4,rotation=right-asymmetric": 4,
    "raid6:4": 4,
    "raid6:5,rotation=left-asymmetric": 5,
    "rs:2+3": 5,
    "chained:3": 3,
    "raid10:3": 3,
    "weaver:4": 4,
}
CHUNK, STRIPES = 4096, 7


@st.composite
def layouts(draw, depth=3):
    head = draw(st.sampled_from(sorted(WIDTHS)))
    if depth == 1 or draw(st.integers(0, 3)) == 0:
        return head
    if draw(st.booleans()):
        return f"{head}({draw(layouts(depth - 1))})"
    return f"{head}({' '.join(draw(layouts(1) | st.just('disk')) for _ in range(WIDTHS[head]))})"


class ArrayMachine(RuleBasedStateMachine):
    array = None

    @initialize(
        layout=layouts().filter(lambda text: parse(text).disks <= 48),
        consistency=st.sampled_from(["none", "bitmap", "journal"]),
        checksums=st.booleans(),
    )
    def create(self, layout, consistency, checksums):
        options = {"consistency": consistency, "checksums": checksums, "environment": stepped()}
        self.tree = Layout(parse(layout))
        self.array = Array.create(tempfile.mkdtemp(), layout, STRIPES * CHUNK * self.tree.rows, CHUNK, **options)
        self.model = bytearray(self.array.size)

    def span(self, data):
        offset = data.draw(st.integers(0, self.array.size))
        return offset, data.draw(st.integers(0, self.array.size - offset))

    @rule(data=st.data(), seed=st.integers(0, 99))
    def write(self, data, seed):
        offset, length = self.span(data)
        self.model[offset : offset + length] = content = noise(length, seed)
        self.array.write(offset, content)

    @rule(data=st.data())
    def read(self, data):
        offset, length = self.span(data)
        assert self.array.read(offset, length) == self.model[offset : offset + length]

    @rule(data=st.data())
    def fail(self, data):
        node = self.tree.nodes[data.draw(st.sampled_from(sorted(self.tree.nodes)))]
        erased = frozenset(node.bands).union(*(self.tree.nodes[name].bands for name in states(self.array)))
        if not any(recover(stripe_of(self.tree, stripe), erased).lost for stripe in range(STRIPES)):
            self.array.fail(node.name)

    @rule(data=st.data())
    def replace(self, data):
        self.array.replace(data.draw(st.sampled_from(sorted(states(self.array)) or [self.tree.disks[0].name])))

    @rule(data=st.data())
    def readd(self, data):
        if failed := [node for node, state in states(self.array).items() if state == "failed"]:
            self.array.readd(data.draw(st.sampled_from(failed)))

    @rule()
    def rebuild(self):
        self.array.rebuild()
        assert set(states(self.array).values()) <= {"failed"}
        assert self.array.scrub().mismatches == 0

    @rule()
    def reopen(self):
        before = states(self.array)
        self.array = reopened(self.array)
        assert states(self.array) == before

    @invariant()
    def agrees(self):
        assert lost_of(self.array, self.model) == []

    def teardown(self):
        if self.array:
            self.array.close()
            shutil.rmtree(self.array.path)


TestArrayAgainstBytearray = ArrayMachine.TestCase
TestArrayAgainstBytearray.settings = settings(max_examples=60, stateful_step_count=25)
