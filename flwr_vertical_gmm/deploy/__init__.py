"""A federation of separate owners on Flower's SuperLink and SuperNodes: keys and processes."""
