"""The int64 tables that Python and the compiled executor share."""

# The array's table.
KERNEL, CHUNK, DATA_OFFSET, FILE_SIZE, DISKS, BANDS, RESERVED = range(7)

# A row of the disk table. The counters may miss calls that race.
FD, SERIAL, UNFLUSHED, READS, WRITES, BYTES_READ, BYTES_WRITTEN, HEAD = range(8)
DISK_WORDS = 8

# A row of the band table: its disk's number, and its `Placing`.
DISK, START, STRIDE = range(3)
BAND_WORDS = 3

# The phases of a program, as bits. A call returns 0, -1 if a transfer failed, or errno if space is short.
READ, SUM, RESERVE, WRITE = 1, 2, 4, 8
FAILED = -1

# A direct-mapped cache of the granules of member files that are known to be allocated.
GRANULE_BITS = 16
RESERVED_WORDS = 1 << 20
