"""From a request and the damage to a program of reads, sums and writes. No I/O."""
