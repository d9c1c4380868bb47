"""Runs on the coordinator's machine: its processes and its folder. It holds no farm's data."""
