"""A federation of separate owners around Flower's SuperLink: keys, folders and processes."""
