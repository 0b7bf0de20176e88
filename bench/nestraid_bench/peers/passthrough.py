"""Compile and mount the mount's peer, `passthrough.c`."""

import contextlib
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

from nestraid.errors import NestraidError
from nestraid_bench.peers.rounds import check
from nestraid_fuse import mounts

_SOURCE = Path(__file__).with_suffix(".c")
_CURE = "install what it needs with `sudo apt-get install gcc libc6-dev libfuse3-dev pkg-config`"


def _output_of(*command: str | Path) -> str:
    if not shutil.which(command[0]):
        raise NestraidError(f"the pass-through cannot be compiled without {command[0]}; {_CURE}")
    result = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace")
    if result.returncode:
        complaint = result.stderr.strip().partition("\n")[0]
        raise NestraidError(f"the pass-through cannot be compiled ({complaint}); {_CURE}")
    return result.stdout


@contextlib.contextmanager
def compiled_program() -> Iterator[Path]:
    """Yield the program. It does not lie with the disks, since /dev/shm often forbids running any."""
    flags = shlex.split(_output_of("pkg-config", "--cflags", "--libs", "fuse3"))
    with tempfile.TemporaryDirectory(prefix="nestraid-peer-") as directory:
        program = Path(directory) / "passthrough"
        _output_of("cc", "-O2", "-pthread", "-o", program, _SOURCE, *flags)
        yield program


@contextlib.contextmanager
def mounted(program: Path, file: Path, mountpoint: Path) -> Iterator[None]:
    """Show `file` as `disk` in the mountpoint."""
    with subprocess.Popen([program, file, mountpoint], stdin=subprocess.DEVNULL, stdout=subprocess.PIPE) as process:
        try:
            check(process.stdout and process.stdout.readline(), "the pass-through did not mount")
            try:
                yield
            finally:
                with contextlib.suppress(NestraidError):  # On Ctrl-C it has unmounted itself.
                    mounts.detach(mountpoint, lazy=True)
        finally:
            process.kill()
