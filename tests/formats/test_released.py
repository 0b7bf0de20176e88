"""Arrays as each format version stored them. These archives are never made anew."""

import tarfile
from pathlib import Path

import pytest

from nestraid import Array
from support import assert_sound, states, stepped, whole


@pytest.mark.parametrize("archive", sorted(Path(__file__).parent.glob("*.tar.xz")), ids=lambda path: path.name)
def test_a_stored_array_opens_whole(archive, scratch):
    with tarfile.open(archive) as files:
        for entry in files:
            (scratch / entry.name).parent.mkdir(exist_ok=True)
            (scratch / entry.name).write_bytes(files.extractfile(entry).read())
    out = {"degraded": ["0.1"], "journal": ["2"], "bitmap": [], "declustered": ["3"]}
    for name, nodes in out.items():
        with Array.open(scratch / name, environment=stepped()) as array:
            content = bytearray(b"".join(b"%063d\n" % line for line in range(array.size // 64)))
            if name == "journal":  # The power failed while these two chunks were being given their lines back.
                assert array.read(4096, 8192) in (b"x" * 8192, content[4096:12288])
                array.write(4096, content[4096:12288])
            if name == "degraded":
                assert (array.faults()[0].kind, list(array.domains())) == ("latent", ["psu"])
            assert whole(array) == content
            assert bool(states(array)) == bool(nodes)
            for node in nodes:
                array.replace(node)
            array.rebuild()
            array.scrub(repair=True)
            assert_sound(array, content)
            array.reshape("6:12")
            assert_sound(array, content + bytes(array.size - len(content)))
