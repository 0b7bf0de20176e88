"""The `nestraid_mount` fixture. pytest loads this wherever nestraid is installed, so it imports little."""

import contextlib
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from nestraid_fuse.testing import MountedArray


@pytest.fixture
def nestraid_mount(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Callable[..., "MountedArray"]]:
    """A function that makes and mounts an array, with `Array.create`'s arguments. All are unmounted afterwards.

    `record=True` records it for `crashtest`, and `keep_device=True` keeps its file open through a power cut.
    """
    from nestraid_fuse.mounts import fuse_gap
    from nestraid_fuse.testing import MountedArray

    if gap := fuse_gap():
        pytest.skip(gap)
    with contextlib.ExitStack() as stack:

        def mount(layout: str, disk_size: int | str = "16M", **options: Any) -> MountedArray:
            array = MountedArray(tmp_path_factory.mktemp("nestraid"), layout, disk_size, **options)
            stack.callback(array.close)
            return array

        yield mount
