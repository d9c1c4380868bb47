"""Running both sides: in this process, or as Flower's own programs."""
