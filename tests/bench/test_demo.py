import os

import pytest

from nestraid_fuse.mounts import fuse_gap
from support import nestraid


@pytest.mark.parametrize("mounted", [True, False])
def test_the_demo_tells_the_whole_story_and_cleans_up(tmp_path, mounted):
    if mounted and (gap := fuse_gap()):
        pytest.skip(gap)
    environment = os.environ | {"TMPDIR": str(tmp_path)} | ({} if mounted else {"PATH": ""})
    output = nestraid("demo", env=environment).stdout
    assert ("through the library" in output) != mounted
    for line in (
        "disk 2.3 failed",
        "Verified all",
        "Rebuilt 3 disks",
        "0 mismatches",
        "exponent y = ",
        "the bus is full",
    ):
        assert line in output
    assert list(tmp_path.iterdir()) == []
