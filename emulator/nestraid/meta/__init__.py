"""What members say about the array: its configuration, its state, the bitmap and the journal."""
