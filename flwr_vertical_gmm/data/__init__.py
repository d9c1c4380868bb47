"""A farm's production data: reading it, and making it up for demonstrations."""
