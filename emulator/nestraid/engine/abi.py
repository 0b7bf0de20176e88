"""The int64 tables that Python and the compiled executor share."""

# The array's table.
KERNEL, CHUNK, DATA_OFFSET, FILE_SIZE, DISKS, BANDS, SUMS_OFFSET, CRC, SUM_OF_ZEROS, NOTES, RESERVED = range(11)

# An entry of the disk table. The counters may miss calls that race.
FD, SERIAL, UNFLUSHED, READS, WRITES, BYTES_READ, BYTES_WRITTEN, HEAD, ALLOCATED = range(9)
DISK_WORDS = 9

# An entry of the band table: its disk's number, and its `Placing`.
DISK, START, STRIDE = range(3)
BAND_WORDS = 3

# The phases of a program, as bits. A call returns 0, one of the failures, or errno if space is short.
READ, SUM, RESERVE, WRITE = 1, 2, 4, 8
READ_FAILED, WRITE_FAILED, NO_FALLOCATE = -1, -2, -3

# A direct-mapped cache of the granules of member files that are known to be allocated.
GRANULE_BITS = 16
RESERVED_WORDS = 1 << 20
SCATTER = 648_047
"""Times a disk's serial, where its granules start in that cache."""

# A thread's work area: checksums, and then addresses.
SUMS_BYTES = 1 << 17
