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


# The tests whose names begin so run only with --long, as do those that are marked `long`.
LONG = (
    "test_all_495_sets_of_four_disks_of_5x5",
    "test_the_transcripts_run[walk-crash.md]",
    "test_the_transcripts_run[walk-fio.md]",
    "test_the_transcripts_run[walk-reshape.md]",
    "test_each_suite_runs_briefly_and_cleans_up[scale",
    "test_each_suite_runs_briefly_and_cleans_up[nbd",
    "test_each_suite_runs_briefly_and_cleans_up[reshape",
    "test_the_crash_suite_measures_states_and_recording",
    "test_the_avx2_kernels_agree_with_those_of_isal",
    "test_the_demo_tells_the_whole_story_and_cleans_up[False]",
    "test_pairs_that_never_adapt_agree_with_the_other_simulation",
    "test_the_journal_closes_the_write_hole[660]",
    "test_without_consistency_the_hole_shows[660]",
    "test_the_cache_serves_the_second_process",
    "test_further_arrays_that_linux_md_makes",
    "test_linux_md_reads_a_degraded_raid6_that_we_wrote",
    "test_fio_verifies_through_two_worst_failures[6",
    "test_a_short_seeded_run[6",
    "test_the_rebuilds_of_openzfs_on_90_disks[14",
    "test_the_rebuilds_of_openzfs_on_90_disks[6",
    "test_reproduce",
    "test_a_seeded_run[4]",
    "test_a_controller_is_killed_under_fio_and_catches_up",
    "test_each_suite_runs_briefly_and_cleans_up[engine",
    "test_the_mount_suite_measures_the_chosen_rows",
    "test_on_the_host_it_saves_what_fit_reads",
    "test_the_transcripts_run[walk-mount.md]",
    "test_the_transcripts_run[on-failure.md]",
    "test_a_small_write_makes_the_least_system_calls[5x5",
    "test_a_small_write_makes_the_least_system_calls[660",
    "test_a_plain_cpu_without_a_writable_cache_still_works",
    "test_a_dask_cluster_gives_the_same_result",
    "test_an_idle_only_rebuild_adds_a_residual_vacation",
    "test_two_layouts_in_three_states",
)


def pytest_addoption(parser):
    parser.addoption("--long", action="store_true", help="also run the tests that take long")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--long"):
        long = [item for item in items if item.name.startswith(LONG) or item.get_closest_marker("long")]
        config.hook.pytest_deselected(items=long)
        items[:] = [item for item in items if item not in long]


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
