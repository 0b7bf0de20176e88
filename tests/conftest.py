import contextlib
import gc
import os
import signal
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

pytest.register_assert_rewrite("support", "serving")

from nestraid import Array  # noqa: E402
from nestraid.layout.codefile import read_layout  # noqa: E402
from nestraid.layout.tree import Layout  # noqa: E402
from support import CHUNK, stepped  # noqa: E402

gc.set_threshold(50_000)  # At its default, the collector takes a sixth of the time.
# Started in the background, pytest inherits an ignored SIGINT, and would hand that on to its commands.
signal.signal(signal.SIGINT, signal.default_int_handler)
settings.register_profile("seeded", derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
settings.load_profile("seeded")


@pytest.fixture
def scratch():
    """A directory in memory where there is room, since these tests flush thousands of times."""
    roomy = os.path.isdir("/dev/shm") and (fs := os.statvfs("/dev/shm")).f_bavail * fs.f_frsize > 1 << 30
    with tempfile.TemporaryDirectory(prefix="nestraid-test-", dir="/dev/shm" if roomy else None) as directory:
        yield Path(directory)


@pytest.fixture
def make(scratch):
    """Creates small arrays without background threads, and closes them afterwards."""
    with contextlib.ExitStack() as stack:

        def create(layout, stripes=24, chunk=CHUNK, events=None, **options):
            options.setdefault("environment", stepped(events))
            path = Path(tempfile.mkdtemp(dir=scratch))
            disk_size = stripes * chunk * Layout(read_layout(layout)).rows
            return stack.enter_context(Array.create(path, layout, disk_size, chunk, **options))

        yield create
