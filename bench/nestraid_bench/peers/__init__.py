"""nestraid beside a peer, or beside the limit of the I/O beneath."""
