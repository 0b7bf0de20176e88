"""md's superblocks of metadata 0.90, 1.0, 1.1 and 1.2, reduced to what reading needs."""

import struct
from dataclasses import dataclass

import numpy as np

from nestraid.devices.device import SECTOR, Device, DiskError, read_bytes
from nestraid.errors import NestraidError

_MAGIC = 0xA92B4EFC
_BYTES = 4096
_RESERVED = 64 << 10
_NO_ROLE = 0xFF00

_RECOVERING, _REPLACEMENT = 2, 16
_HARMLESS = 1 | _RECOVERING | _REPLACEMENT | 128 | 4096  # A bitmap, recovery by it, and RAID 0's zone order.
_FEATURES = {
    4: "a reshape under way",
    8: "a list of bad blocks",
    256: "clustering",
    512: "a write journal",
    1024: "a partial parity log",
    2048: "a partial parity log",
}


@dataclass(frozen=True)
class MdSuperblock:
    """Sizes are in bytes."""

    uuid: str
    level: int
    layout: int
    chunk: int
    width: int
    used: int
    """Of each member; RAID 0 goes by `available`."""
    events: int
    clean: bool
    roles: dict[int, int]
    """The role of each active device, by its number."""
    number: int
    data_offset: int
    available: int
    recovered: int | None = None
    """How far this member has been rebuilt, if it is not whole."""
    unread: str = ""
    """A feature that keeps us from reading the array."""


def read_superblock(device: Device, size: int, name: str) -> MdSuperblock | None:
    found: list[MdSuperblock] = []
    damaged = False
    places = [(0, _version_1), (_BYTES, _version_1), ((size - 2 * _BYTES) // _BYTES * _BYTES, _version_1)]
    for offset, parse in dict([*places, (size // _RESERVED * _RESERVED - _RESERVED, _version_090)]).items():
        try:
            data = read_bytes(device, offset, _BYTES).tobytes() if 0 <= offset <= size - _BYTES else b""
        except DiskError:
            continue
        if data[:4] == _MAGIC.to_bytes(4, "big"):
            raise NestraidError(f"{name} has big-endian 0.90 metadata, which nestraid does not read")
        if data[:4] == _MAGIC.to_bytes(4, "little"):
            parser = _version_090 if data[4] == 0 and parse is _version_090 else _version_1
            try:
                found += filter(None, [parser(data, offset)])
            except ValueError:
                damaged = True
    # A mirror with its superblock at the end shows that of an array above it, too.
    outer = [a for a in found if all(a is b or _within(b, a) for b in found)]
    if found and not outer:
        raise NestraidError(f"{name} holds {len(found)} md superblocks, and which one is current cannot be told")
    if damaged and not found:
        raise NestraidError(f"{name} has a damaged md superblock; leave it out")
    return outer[0] if outer else None


def _within(inner: MdSuperblock, outer: MdSuperblock) -> bool:
    return not outer.data_offset and inner.data_offset + inner.available <= outer.available and inner != outer


def _check_sum(data: bytes, at: int) -> None:
    words = np.frombuffer(data + bytes(-len(data) % 4), "<u4")
    total = int(words.sum(dtype=np.uint64)) - int(words[at // 4])
    if (total + (total >> 32)) & 0xFFFFFFFF != words[at // 4]:
        raise ValueError("wrong checksum")


def _version_1(data: bytes, offset: int) -> MdSuperblock | None:
    major, features = struct.unpack_from("<II", data, 4)
    level, layout, used, chunk, width = struct.unpack_from("<iIQII", data, 72)
    data_offset, available, own_offset, recovered, number = struct.unpack_from("<QQQQI", data, 128)
    events, synced, _, devices = struct.unpack_from("<QQII", data, 200)
    if major == 0 or own_offset * SECTOR != offset:
        return None  # It belongs to something inside this device.
    if major != 1 or 256 + 2 * devices > _BYTES:
        raise ValueError("no version 1")
    _check_sum(data[: 256 + 2 * devices], 216)
    roles = {n: role for n, role in enumerate(struct.unpack_from(f"<{devices}H", data, 256)) if role < _NO_ROLE}
    unknown = features & ~_HARMLESS
    return MdSuperblock(
        uuid=data[16:32].hex(),
        level=level,
        layout=layout,
        chunk=chunk * SECTOR,
        width=width,
        used=used * SECTOR,
        events=events,
        clean=synced == (1 << 64) - 1,
        roles=roles,
        number=number,
        data_offset=data_offset * SECTOR,
        available=available * SECTOR,
        recovered=recovered * SECTOR if features & (_RECOVERING | _REPLACEMENT) else None,
        unread=_FEATURES.get(unknown & -unknown, f"the feature bits {unknown:#x}") if unknown else "",
    )


def _version_090(data: bytes, offset: int) -> MdSuperblock:
    _check_sum(data, 38 * 4)
    words = struct.unpack("<1024I", data)
    descriptors = (words[at : at + 5] for at in range(128, 992, 32))
    in_sync = {number: role for number, _, _, role, state in descriptors if state & 0b101 == 0b100}
    return MdSuperblock(
        uuid="".join(f"{words[at]:08x}" for at in (5, 13, 14, 15)),
        level=struct.unpack_from("<i", data, 28)[0],
        layout=words[64],
        chunk=words[65],
        width=words[10],
        used=words[8] * 1024,
        events=words[39] | words[40] << 32,
        clean=bool(words[33] & 1),
        roles=in_sync,
        number=words[992],
        data_offset=0,
        available=offset,
        unread="" if words[2] == 90 else _FEATURES[4] if words[2] == 91 else f"metadata 0.{words[2]}",
    )
