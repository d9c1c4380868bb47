"""From a table's time columns to UTC intervals."""
