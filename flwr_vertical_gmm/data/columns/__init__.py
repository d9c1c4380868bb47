"""What a column means: its numbers, its unit and whose it is."""
