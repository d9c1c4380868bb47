"""From tables to farms."""
