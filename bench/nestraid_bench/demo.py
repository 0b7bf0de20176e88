"""The whole story on a `5x5`: write, lose three disks under load, verify, rebuild, scrub, fit."""

import contextlib
import random
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from nestraid import Array, NestraidError
from nestraid.devices.drive import load_drive
from nestraid.units import format_size
from nestraid.upkeep.status import Status
from nestraid_bench.rebuilds.pages import exponent_line
from nestraid_bench.rebuilds.stopwatch import hardware_of
from nestraid_bench.rebuilds.sweep import Sweep, measure
from nestraid_bench.workloads.fio import Fio, fio_gap
from nestraid_fuse.mounts import fuse_gap
from nestraid_fuse.testing import MountedArray

LAYOUT, DISK_SIZE = "5x5:3x4", "16M"
VICTIMS = ("1.0", "1.2", "2.3")
_WIDTHS, _BUS = (4, 5, 6, 8, 12, 16, 24), "300MB/s"
_JOB = ("--name=demo", "--rw=randwrite", "--bs=64k", "--verify=crc32c", "--verify_fatal=1")

Say = Callable[[str], None]


def _load_with_fio(array: MountedArray, fail: Callable[[str], None]) -> None:
    victims, size = list(VICTIMS), array.status().size
    with Fio(array.mountpoint, *_JOB, "--do_verify=0", "--rate=32m") as fio:
        while victims and fio.process.poll() is None:
            # The disks take 2 to 12 bytes for each byte written, so all three fail while fio is at work.
            if sum(member.bytes_written for member in array.status().members) > size * (4 - len(victims)) / 3:
                fail(victims.pop(0))
            time.sleep(0.02)
        fio.result()
    if victims:
        raise NestraidError("fio ended before the disks had failed")


def _verify_with_fio(array: MountedArray) -> None:
    with Fio(array.mountpoint, *_JOB, "--verify_only") as fio:
        fio.result()


def _load_directly(array: Array, content: bytes, fail: Callable[[str], None]) -> None:
    offsets = list(range(0, array.size, 1 << 16))
    random.Random(0).shuffle(offsets)
    moments = {len(offsets) * (index + 1) // 4: victim for index, victim in enumerate(VICTIMS)}
    for count, offset in enumerate(offsets):
        if count in moments:
            fail(moments[count])
        array.write(offset, content[offset : offset + (1 << 16)])


def demo(say: Say, show: Callable[[Status], None]) -> None:
    with tempfile.TemporaryDirectory(prefix="nestraid-demo-") as scratch:
        say("Setting up. The first run compiles the kernels, which takes some seconds.")
        gap = fuse_gap() or fio_gap()
        array: MountedArray | Array | None = None
        if not gap:
            try:
                array = MountedArray(Path(scratch), LAYOUT, DISK_SIZE)
            except NestraidError as error:
                gap = str(error)
        if not array:
            say(f"Running through the library, without a mount: {gap}")
            array = Array.create(Path(scratch, "library"), LAYOUT, DISK_SIZE)
        with contextlib.closing(array):
            _story(array, say, show)
    _rebuild_law(say)
    say("Cleaned up.")


def _rebuild_law(say: Say) -> None:
    """Modelled drives in virtual time give the same figures on every machine."""
    drive = load_drive("sata-2007", bus=_BUS)
    say(f"Timing rebuilds of RAID 6 groups of {_WIDTHS[0]} to {_WIDTHS[-1]} modelled disks ({hardware_of(drive)})")
    fit = measure(Sweep(widths=_WIDTHS, groups=(), repeats=1, disk_size="8M", drive=drive)).fit
    assert fit.knee and fit.slope
    say(f"  {exponent_line(fit)}")
    say(
        f"  Up to about {fit.knee.value:.0f} data disks, a rebuild takes as long as copying one disk (I = 1).\n"
        f"  From there on the bus is full, and each further disk adds {fit.slope.value:.0%} of that time.\n"
        "  The exponent forces an exponential curve through those points, so it holds for these widths alone."
    )


def _story(array: MountedArray | Array, say: Say, show: Callable[[Status], None]) -> None:
    status = array.status()
    content = b"" if isinstance(array, MountedArray) else random.Random(0).randbytes(status.size)

    def fail(node: str) -> None:
        array.fail(node)
        say(f"  disk {node} failed")

    def verify() -> None:
        if isinstance(array, MountedArray):
            _verify_with_fio(array)
        elif array.read(0, status.size) != content:
            raise NestraidError("the array gave wrong bytes")
        say(f"Verified all {format_size(status.size)}")

    if isinstance(array, MountedArray):
        say(f"Mounted {LAYOUT} = {status.layout}; fio is writing")
        _load_with_fio(array, fail)
    else:
        say(f"Created {LAYOUT} = {status.layout}; writing")
        _load_directly(array, content, fail)
    show(array.status())
    verify()
    array.replace(*VICTIMS)
    report = array.rebuild()
    say(f"Rebuilt {len(report.nodes)} disks, {format_size(report.bytes_written)}, in {report.seconds:.2f} s")
    verify()
    if mismatches := array.scrub().mismatches:
        raise NestraidError(f"the scrub found {mismatches} mismatches")
    say(f"Scrub found 0 mismatches; the array is {array.status().state}")
