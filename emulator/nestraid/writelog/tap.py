"""What a recording shares with compiled code, which logs its own writes: see `native`."""

from nestraid.engine.compiled.records import Record, record


@record
class Tap(Record):
    claims: int
    """The address of an `Exchange` whose claims are on bytes of the array. Its `allowed` opens the tap."""
    fd: int
    size: int
    """Of the array, as the log has it."""
    write: int
    serve: int
    crc_kernel: int
    """The addresses of `native.write`, and of the two functions that it calls."""
    error: int
    """The errno of an append that has failed. None follows it."""
