"""Open and alter the member images that Linux md wrote."""

import contextlib
import hashlib
import json
import os
import struct
import tarfile

import pytest

from nestraid import Array
from nestraid.adopted import adopt
from nestraid.md import fields
from support import MD_IMAGES, stepped, whole

FIELDS = {field.name: (offset, f"<{field.format}") for offset, field in fields.offsets(fields.VERSION_1)}


def sha256(data):
    return hashlib.sha256(data).hexdigest()


def unpacked(name, directory):
    """Return the images of an archive in role order, and its manifest."""
    archives = [*MD_IMAGES.glob(f"{name}.tar.xz"), *MD_IMAGES.glob(f"recovery/{name}.tar.xz")]
    if not archives:
        pytest.skip("the images written by Linux md are not beside this checkout")
    (folder := directory / name).mkdir()
    with tarfile.open(archives[0]) as archive:
        for entry in filter(tarfile.TarInfo.isfile, archive):
            (folder / os.path.basename(entry.name)).write_bytes(archive.extractfile(entry).read())
    return sorted(folder.glob("*.img")), json.loads((folder / "manifest.json").read_text())


@contextlib.contextmanager
def adopted(scratch, images, **options):
    """Adopt the images in a new directory, and open that."""
    directory = scratch / f"adopted-{len(list(scratch.iterdir()))}"
    adopt(directory, images, **options)
    with Array.open(directory, environment=stepped()) as array:
        yield array


def digest(scratch, images, **options):
    with adopted(scratch, images, **options) as array:
        return sha256(whole(array))


def with_checksum(block):
    """Return a superblock of version 0.90 or 1 with its sum made right."""
    block = bytearray(block)
    old = block[4] == 0
    at, length = (152, 4096) if old else (216, min(4096, 256 + 2 * struct.unpack_from("<I", block, 220)[0]))
    struct.pack_into("<I", block, at, 0)
    total = sum(word for (word,) in struct.iter_unpack("<I", block[:length] + bytes(-length % 4)))
    struct.pack_into("<I", block, at, (total + (total >> 32)) & 0xFFFFFFFF)
    return block


def put(image, offset, data):
    with image.open("r+b") as file:
        os.pwrite(file.fileno(), data, offset)


def get(image, name, at=4096):
    offset, layout = FIELDS[name]
    return struct.unpack_from(layout, image.read_bytes(), at + offset)[0]


def change(image, at=4096, roles=None, **values):
    """Change fields of the version 1 superblock that lies `at` this offset."""
    block = bytearray(image.read_bytes()[at:][:4096])
    if roles is not None:
        values["dev_roles"] = struct.pack(f"<{len(roles)}H", *roles).ljust(2 * get(image, "max_dev", at), b"\xff")
    for name, value in values.items():
        struct.pack_into(FIELDS[name][1], block, FIELDS[name][0], value)
    put(image, at, with_checksum(block)[: 256 + 2 * get(image, "max_dev", at)])
