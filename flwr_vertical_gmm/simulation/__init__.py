"""A whole federation on one machine, whose user is every farm's owner."""
