"""Write logs: all that was written to an array, in order, so that any crash can be staged afterwards."""
