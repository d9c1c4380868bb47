"""Data that the package makes or fetches."""
